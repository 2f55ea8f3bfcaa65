"""Nonlinear storage:  ∂^α (c θ(u), v).

The history carries the amount c θ(u) itself, so mass is conserved whatever the steps are.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import ufl

from ..discrete.assembly import Assembly, Phase
from ..discrete.nonlinear import Mirror, NonlinearForm
from ..discrete.term import TermScales
from ..exceptions import InputError
from ..media.state import OfState
from ..meshes.quadrature import Quadrature, fill
from ..plumbing import callables
from ..plumbing.parallel import together
from ..plumbing.types import Array
from ..problem.domains import Domain
from .laws import LEAST_SHARE, StateTerm, evaluated, require_valid


@dataclass(frozen=True)
class Isotherm(StateTerm):
    """c ∂^α θ(u) in one zone. `Storage` has c u, so it adds c (θ(u) − u)."""

    theta: OfState
    zone: int
    alpha: float
    name, phase = "the isotherm", Phase.STORAGE

    def _at(self, u: Array) -> Array:
        return evaluated(self.name, self.theta, 0.0, u)

    def scales(self, domain: Domain) -> TermScales:
        return TermScales(added_capacity=self._added_capacity)

    def _added_capacity(self, z: float) -> float:
        samples = self.values(z ** (-1 / self.alpha)).samples()
        slopes = np.diff(self._at(samples)) / np.diff(samples)
        slopes = slopes[(slopes > 0) & (slopes < np.inf)]
        return min(slopes.max(), slopes.mean() / LEAST_SHARE) - 1 if len(slopes) else 0.0

    def _rises(self, u: Array) -> Array:
        """The mask of the values up to which θ has been finite and monotone."""
        theta = self._at(u)
        with np.errstate(invalid="ignore"):
            rises = np.diff(theta, prepend=theta[0]) * np.diff(u, prepend=u[0]) >= 0
        return np.logical_and.accumulate(rises & np.isfinite(theta))

    def assemble(self, assembly: Assembly) -> None:
        space, medium, quadrature = (
            assembly.space,
            assembly.coefficients,
            Quadrature(assembly.space),
        )
        values, mask = (
            self._range(assembly),
            self.body.zone_of_cells(space, assembly.resolution) == self.zone,
        )
        with together(space.comm):
            self._require_rising(values.samples(257))
            mirror, anchor = Mirror.around(values, self._rises), values.samples(3)[1:2]
            at_anchor = self._at(anchor)
        cells = slice(None) if mask.all() else np.flatnonzero(mask)

        def law(t: float, u: Array) -> Array:
            added, own = np.zeros(u.shape), u[cells]
            theta = mirror.odd(self._at, own)
            require_valid(self.name, "is not finite", np.isfinite(theta), own)
            slack = 1e-9 * np.abs(at_anchor * (own - anchor))
            require_valid(
                self.name, "has stopped rising", (theta - at_anchor) * (own - anchor) >= -slack, own
            )
            added[cells] = theta - own
            return added

        def form(added: Any, u: Any, v: Any) -> ufl.Form:
            return medium.weight * medium.capacity * added * v * quadrature.dx

        assembly.nonlinear_forms.append(NonlinearForm(quadrature, law, form, is_storage=True))
        assembly.mirrors.append((self.name, mask, mirror))
        inside = Quadrature(space, centres=True).coefficient()
        fill(inside, slice(space.cell_count), mask)
        load = assembly.volume_load(inside * medium.capacity)

        def initial(a: Any) -> Array:
            theta = _Composed(partial(mirror.odd, self._at), a)
            return load("initial", theta if callable(a) else theta(np.zeros((3, 1)))[0]) - load(
                "initial", a
            )

        assembly.nonlinear_initial.append(initial)

    def _require_rising(self, samples: Array) -> None:
        if not (rises := self._rises(samples)).all():
            raise InputError(
                f"The isotherm must be finite and rise with u, and does not at u = "
                f"{samples[rises.argmin()]:.4g}, which is within the initial and boundary values."
            )


@dataclass(frozen=True)
class _Composed:
    """θ(a(x))."""

    theta: Callable[[Array], Array]
    a: Any

    @property
    def is_local(self) -> bool:
        return getattr(self.a, "is_local", False)

    def __call__(self, x: Array) -> Array:
        a = callables.real("initial", self.a(x) if callable(self.a) else self.a)
        return self.theta(np.broadcast_to(a.ravel(), x.shape[1]))
