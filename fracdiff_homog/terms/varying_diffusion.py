"""Diffusion whose κ depends on u or on time:  (κ(x, t, u) ∇u, ∇v).

If κ = k(y) g(u, t), Kirchhoff's transform shows that the homogenized coefficient is κ* g(u0, t),
with the correctors of k. So one term serves the fine and the homogenized equation.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import ufl

from ..discrete.assembly import Assembly, Phase
from ..discrete.coefficients import kappa_at_points
from ..discrete.nonlinear import Mirror, NonlinearForm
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
from .laws import LEAST_SHARE, AtTypicalValues, StateTerm, evaluated, require_valid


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

    def at(self, medium: Array, x: Array, t: float, u: Array) -> Array:
        """From the `medium`'s κ, for values along the first axis."""
        kappa = medium if self.whole is None else self.whole(x, np.float64(t), u)
        if self.factor is None:
            return kappa
        return (kappa.T * evaluated("kappa", self.factor, t, u)).T

    def ratios(self, places: Array, t: float, values: Array) -> Array:
        """To the medium's κ, with a row for each value of u. NaN where there is no valid κ."""
        own = np.ones(len(places))
        if self.reference is not None:
            own = conductivity.magnitude(self.reference(places))
            places, own = places[own > 0], own[own > 0]
        x, u = np.tile(places, (len(values), 1)), values.repeat(len(places))
        with np.errstate(all="ignore"):
            kappa = self.at(np.ones(len(u)), x, t, u)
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

    def assemble(self, assembly: Assembly) -> None:
        space, medium, quadrature = (
            assembly.space,
            assembly.coefficients,
            Quadrature(assembly.space),
        )
        numbers, values = self.body.zone_of_cells(space, assembly.resolution), self._range(assembly)
        own, t = kappa_at_points(space, medium, len(quadrature.places)), assembly.setup.times.end
        is_open = (
            np.ones(space.cell_count, bool) if medium.open_cells is None else medium.open_cells
        )
        parts, is_matrix, times = [], own.ndim > 2, assembly.data_times.telling()
        with together(space.comm):
            for k, zone in enumerate(self.zones):
                places, cells = self._places(k), (numbers == k) & is_open
                mirror = Mirror.around(values, partial(_has_kappa, zone, places, t))
                assembly.mirrors.append((self.name, cells, mirror))
                parts.append(_KappaOnCells(zone, mirror, quadrature, cells, own))
                _require_closed(
                    zone, quadrature, (numbers == k) & ~is_open, times, values.samples(3)
                )
                is_matrix |= zone.at(np.ones(1), places[:1], t, np.zeros(1)).ndim > 1
        shape = (space.dim, space.dim) if is_matrix else ()

        def law(t: float, u: Array) -> Array:
            kappa = np.zeros(u.shape + shape)
            for part in parts:
                found = part.at(t, u[part.cells].ravel())
                found = conductivity.as_matrices(found, space.dim) if shape else found
                kappa[part.cells] = found.reshape(-1, u.shape[1], *shape)
            return kappa

        def form(kappa: Any, u: Any, v: Any) -> ufl.Form:
            return diffusion_form(replace(medium, kappa=kappa, dx=quadrature.dx), u, v)

        laws = [each for zone in self.zones for each in zone.laws]
        uses_u, uses_t = any(each.uses_u for each in laws), any(each.uses_t for each in laws)
        assembly.nonlinear_forms.append(
            NonlinearForm(quadrature, law, form, shape, uses_u=uses_u, uses_t=uses_t)
        )
        least, most = space.comm.bcast((self._least(t), self._greatest(t, times)))
        assembly.coefficients = replace(
            medium,
            kappa_factor=least,
            diffusivity=(least * medium.diffusivity[0], most * medium.diffusivity[1]),
            largest_kappa=most * medium.largest_kappa,
        )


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


def _has_kappa(zone: ZoneKappa, places: Array, t: float, values: Array) -> Array:
    return np.isfinite(zone.ratios(places, t, values)).all(axis=1)


class _KappaOnCells:
    """One zone's κ at the Gauss points of its cells on this rank."""

    def __init__(
        self, zone: ZoneKappa, mirror: Mirror, quadrature: Quadrature, mask: Array, own: Array
    ) -> None:
        self._zone, self._mirror = zone, mirror
        self.cells = slice(None) if mask.all() else np.flatnonzero(mask)
        self._medium, self._x = own[self.cells].reshape(-1, *own.shape[2:]), np.empty(0)
        if zone.whole is not None:
            mesh, places = quadrature.space.geometry, quadrature.places
            self._x = mesh.map(
                0 * places + mesh.middle if zone.is_piecewise else places, self.cells
            )

    def at(self, t: float, u: Array) -> Array:
        if not len(u):
            return u
        kappa = self._mirror.even(partial(self._zone.at, self._medium, self._x, t), u)
        require_valid("kappa", "is negative or not finite", _is_conductivity(kappa), u)
        return kappa
