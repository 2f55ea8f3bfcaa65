"""Diffusion whose κ depends on u or on time:  (κ(x, t, u) ∇u, ∇v).

If κ = k(y) g(u, t), Kirchhoff's transform shows that the homogenized coefficient is κ* g(u0, t),
with the correctors of k. So one term serves the fine and the homogenized equation. In the same
way, that term is (k ∇Φ(u), ∇v) with a potential Φ. Any other κ is taken at the Gauss points.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import ufl

from ..discrete.assembly import Assembly, Phase
from ..discrete.nonlinear import NonlinearForm, PointLaw
from ..discrete.reach import Reach
from ..discrete.term import TermScales, Trait
from ..exceptions import InputError
from ..media import conductivity
from ..media.state import OfState
from ..meshes.quadrature import Quadrature
from ..plumbing import checks
from ..plumbing.parallel import together
from ..plumbing.types import Array
from ..problem.domains import Domain
from .diffusion import diffusion_form
from .kirchhoff import add_potential
from .laws import (
    LEAST_SHARE,
    AtTypicalValues,
    StateTerm,
    evaluated,
    indicator,
    require_valid,
    varies_sharply,
)


def _is_conductivity(kappa: Array) -> Array:
    """For values along the first axis."""
    if kappa.ndim == 1:
        return (kappa >= 0) & (kappa < np.inf)
    sizes = np.abs(kappa).max(axis=(1, 2), initial=1e-300, keepdims=True)
    with np.errstate(all="ignore"):
        scaled = (kappa + kappa.transpose(0, 2, 1)) / sizes
        minors = [np.linalg.det(scaled[:, :k, :k]) for k in range(1, kappa.shape[1] + 1)]
    return np.min(minors, axis=0) >= -1e-12


@dataclass(frozen=True)
class ZoneKappa:
    """κ in one zone: the `whole` of it, or else the medium's; in either case times a `factor`."""

    whole: OfState | None
    """It takes points of shape (n, dim), and gives values along the first axis."""
    factor: OfState | None
    reference: Callable[[Array], Array] | None = None
    """The medium's own κ at such points, which stands for the whole one in its scales."""
    is_piecewise: bool = False

    @property
    def laws(self) -> list[OfState]:
        return [law for law in (self.whole, self.factor) if law is not None]

    def at(self, x: Array, t: float, u: Array) -> Array:
        """For values along the first axis. The medium's own κ counts as 1."""
        kappa = np.ones(len(u)) if self.whole is None else self.whole(x, np.float64(t), u)
        if self.factor is None:
            return kappa
        return (kappa.T * evaluated("kappa", self.factor, t, u)).T

    def ratios(self, places: Array, t: float, values: Array) -> Array:
        """To the medium's κ, with a row for each value of u. NaN where there is no valid κ."""
        places = places if self.whole else places[:1]
        own = np.ones(len(places))
        if self.reference is not None:
            own = conductivity.magnitude(self.reference(places))
            places, own = places[own > 0], own[own > 0]
        x, u = np.tile(places, (len(values), 1)), values.repeat(len(places))
        with np.errstate(all="ignore"):
            kappa = self.at(x, t, u)
            sizes = np.where(_is_conductivity(kappa), conductivity.magnitude(kappa), np.nan)
        return sizes.reshape(len(values), -1) / own


@dataclass(frozen=True)
class VaryingDiffusion(StateTerm):
    """−div(κ(x, t, u) ∇u). It takes the place of `Diffusion`."""

    zones: tuple[ZoneKappa, ...]
    name, phase = "kappa", Phase.DIFFUSION

    @property
    def traits(self) -> Trait:
        periodic = self.body.media
        if any(k.whole and zone.name in periodic for k, zone in zip(self.zones, self.body.zones)):
            return Trait.HAS_JACOBIAN
        return super().traits

    def lacking(self, trait: Trait) -> str:
        if trait is not Trait.HOMOGENIZABLE:
            return super().lacking(trait)
        return (
            "kappa depends on u or t, and is not known to have the form k(y) g(u, t). Solve the "
            "fine problem alone; or write it as such a product, in Python with g as kappa_factor."
        )

    def scales(self, domain: Domain) -> TermScales:
        return self._scales

    @cached_property
    def _scales(self) -> TermScales:
        return TermScales(kappa_factor=cache(self._least))

    def _ratios(self, zone: int, end: float, times: Sequence[float] | Array) -> Array:
        """κ as a multiple of the medium's: by time, by value of u until `end`, and by place."""
        kappa, places, samples = self.zones[zone], self._places(zone), self.values(end).samples()
        uses_t = any(law.uses_t for law in kappa.laws)
        return np.array([kappa.ratios(places, t, samples) for t in (times if uses_t else [0.0])])

    def _least(self, end: float) -> float:
        """The least such multiple that matters until `end`. A burst adds to the depth of a front,
        so a few times do.
        """
        times, found = (end or 1.0) * (np.arange(8) + 0.5) / 8, []
        for k in range(len(self.zones)):
            ratios = self._ratios(k, end, times).mean(axis=0)
            if len(ratios := ratios[ratios > 0]):
                found.append(max(ratios.min(), LEAST_SHARE * ratios.mean()))
        return float(min(found, default=1.0))

    def _greatest(self, end: float, times: Sequence[float]) -> float:
        found = [np.nan_to_num(self._ratios(k, end, times)) for k in range(len(self.zones))]
        return max(float(each.max(initial=0.0)) for each in found) or 1.0

    def in_time(self, domain: Domain) -> Sequence[Any]:
        return self._in_time

    @cached_property
    def _in_time(self) -> list[AtTypicalValues]:
        return [
            AtTypicalValues(partial(self._size, zone, law), law, self.values(0.0))
            for zone in self.zones
            for law in zone.laws
            if law.uses_t and not law.is_periodic
        ]

    def _size(self, zone: ZoneKappa, law: OfState, x: Array, t: float, u: Array) -> Array:
        if law is zone.factor:
            return evaluated(self.name, law, t, u)
        return conductivity.magnitude(law(x[: self.body.domain.dim].T, np.float64(t), u))

    def makes_sharp_fronts(self, end: float) -> bool:
        return self._where_it_may_go(end, partial(self._is_sharp, end))

    def _is_sharp(self, end: float, u: Array) -> bool:
        return any(
            varies_sharply(zone.ratios(self._places(k), t, u[1:-1]))
            for k, zone in enumerate(self.zones)
            if any(law.uses_u for law in zone.laws)
            for t in (0.4142 * end, end)
        )

    def assemble(self, assembly: Assembly) -> None:
        space, medium, reach = assembly.space, assembly.coefficients, self._reach(assembly)
        numbers, end = self.body.zone_of_cells(space, assembly.resolution), assembly.setup.times.end
        times = assembly.data_times.telling()
        for k, zone in enumerate(self.zones):
            is_valid = partial(_has_kappa, zone, self._places(k), times[:1] + times[-1:])
            reach.add_check("kappa is negative or not finite", is_valid)
            if zone.whole is not None:
                continue
            own = medium
            if len(self.zones) > 1:
                own = replace(
                    medium, kappa=indicator(space, numbers == k) * medium.kappa, tile=None
                )
            if zone.factor is not None:
                add_potential(assembly, own, numbers == k, zone.factor, reach)
            else:
                u, v = ufl.TrialFunction(space.V), ufl.TestFunction(space.V)
                assembly.stiffness_additions.append(diffusion_form(own, u, v))
        if any(zone.whole for zone in self.zones):
            self._add_form(assembly, numbers, reach)
        least, most = space.comm.bcast((self._least(end), self._greatest(end, times)))
        assembly.coefficients = replace(
            medium,
            kappa_factor=least,
            diffusivity=(least * medium.diffusivity[0], most * medium.diffusivity[1]),
            largest_kappa=most * medium.largest_kappa,
        )

    def _add_form(self, assembly: Assembly, numbers: Array, reach: Reach) -> None:
        """For the zones whose κ is no product."""
        space, medium, quadrature = (
            assembly.space,
            assembly.coefficients,
            Quadrature(assembly.space),
        )
        is_open = np.ones(len(numbers), bool) if medium.open_cells is None else medium.open_cells
        zones = {k: zone for k, zone in enumerate(self.zones) if zone.whole}
        parts, is_matrix, times = [], False, assembly.data_times.telling()
        with together(space.comm):
            for k, zone in zones.items():
                parts.append(_KappaOnCells(zone, quadrature, (numbers == k) & is_open))
                values = np.linspace(*reach.ends, 3)
                _require_closed(zone, quadrature, (numbers == k) & ~is_open, times, values)
                is_matrix |= zone.at(self._places(k)[:1], times[-1], values[1:2]).ndim > 1
        shape = (space.dim, space.dim) if is_matrix else ()

        def function(t: float, u: Array) -> Array:
            kappa = np.zeros(u.shape + shape)
            for part in parts:
                found = part.at(t, u[part.cells].ravel().clip(*reach.ends))
                found = conductivity.as_matrices(found, space.dim) if shape else found
                kappa[part.cells] = found.reshape(-1, u.shape[1], *shape)
            return kappa

        def form(kappa: Any, u: Any, v: Any) -> ufl.Form:
            return diffusion_form(replace(medium, kappa=kappa, dx=quadrature.dx), u, v)

        laws = [each for zone in zones.values() for each in zone.laws]
        law = PointLaw(space.comm, function, any(each.uses_t for each in laws))
        within = reach if any(each.uses_u for each in laws) else None
        assembly.nonlinear_parts.append(NonlinearForm(quadrature, law, form, within, shape))


def _require_closed(
    zone: ZoneKappa, quadrature: Quadrature, cells: Array, times: Sequence[float], values: Array
) -> None:
    """Cells in which κ was 0 at one state are left out, so it has to stay 0 there."""
    if zone.whole is None or not cells.any():
        return
    x = quadrature.space.geometry.centres[cells]
    for t, u in itertools.product(times, values):
        sizes = conductivity.magnitude(zone.whole(x, np.float64(t), np.full(len(x), u)))
        if (sizes > 0).any():
            raise InputError(
                f"At {checks.point(x[np.argmax(sizes > 0)])}, kappa is 0 at some times or values "
                "of u, as in a solid, and positive at others. Add a small positive number to it."
            )


def _has_kappa(zone: ZoneKappa, places: Array, times: Sequence[float], values: Array) -> Array:
    """At any of these times: one that fails later is refused when it does."""
    return np.any([np.isfinite(zone.ratios(places, t, values)).all(axis=1) for t in times], axis=0)


class _KappaOnCells:
    """One zone's κ at the Gauss points of its cells on this rank."""

    def __init__(self, zone: ZoneKappa, quadrature: Quadrature, mask: Array) -> None:
        self._zone, self.cells = zone, slice(None) if mask.all() else np.flatnonzero(mask)
        mesh, places = quadrature.space.geometry, quadrature.places
        self._x = mesh.map(0 * places + mesh.middle if zone.is_piecewise else places, self.cells)

    def at(self, t: float, u: Array) -> Array:
        if not len(u):
            return u
        kappa = self._zone.at(self._x, t, u)
        require_valid("kappa", "is negative or not finite", _is_conductivity(kappa), u)
        return kappa
