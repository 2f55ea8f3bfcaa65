"""Nonlinear storage:  ∂^α (c θ(u), v).

The history carries the amount c θ(u) itself, so mass is conserved whatever the steps are.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..discrete.assembly import Assembly, Phase
from ..discrete.matrices import lump, matrix_of
from ..discrete.nodal_laws import NodalLaw
from ..discrete.tables import Knots
from ..discrete.term import TermScales
from ..exceptions import InputError
from ..media.state import OfState
from ..plumbing import callables
from ..plumbing.parallel import together
from ..plumbing.types import Array
from ..problem.domains import Domain
from .diffusion import storage_form
from .laws import FINEST, LEAST_SHARE, StateTerm, evaluated, indicator, varies_sharply


@dataclass(frozen=True)
class Isotherm(StateTerm):
    """c ∂^α θ(u) in one zone. `Storage` has c u, so it adds c (θ(u) − u)."""

    theta: OfState
    zone: int
    alpha: float
    name, phase = "the isotherm", Phase.STORAGE

    def _at(self, u: Array) -> Array:
        return evaluated(self.name, self.theta, 0.0, u)

    def _added(self, u: Array) -> Array:
        return self._at(u) - u

    def scales(self, domain: Domain) -> TermScales:
        return TermScales(added_capacity=self._added_capacity)

    def _added_capacity(self, z: float) -> float:
        samples = self.values(z ** (-1 / self.alpha)).samples()
        slopes = np.diff(self._at(samples)) / np.diff(samples)
        slopes = slopes[(slopes > 0) & (slopes < np.inf)]
        return min(slopes.max(), slopes.mean() / LEAST_SHARE) - 1 if len(slopes) else 0.0

    def makes_sharp_fronts(self, end: float) -> bool:
        return self._where_it_may_go(end, self._is_sharp)

    def _is_sharp(self, u: Array) -> bool:
        with np.errstate(invalid="ignore"):
            return varies_sharply(np.diff(self._at(u)) / np.diff(u))

    def _rises(self, u: Array) -> Array:
        """The mask of the values up to which θ has been finite and monotone."""
        theta = self._at(u)
        with np.errstate(invalid="ignore"):
            change = np.diff(theta, prepend=theta[0]) * np.sign(u[-1] - u[0])
            return np.logical_and.accumulate(np.isfinite(theta) & (change >= -1e-14 * abs(theta)))

    def assemble(self, assembly: Assembly) -> None:
        space, reach = assembly.space, self._reach(assembly)
        cells = self.body.zone_of_cells(space, assembly.resolution) == self.zone
        inside, knots = indicator(space, cells), Knots(reach, self._steps, FINEST)
        with together(space.comm):
            self._require_rising(np.linspace(*reach.ends, 1025))
            self._require_rising(knots())
        reach.add_check("the isotherm is not finite, or has stopped rising,", self._rises)

        medium = replace(assembly.coefficients, tile=None)
        medium = replace(medium, capacity=inside * medium.capacity)
        matrix = matrix_of(space, medium, [storage_form])
        if assembly.is_lumped:
            lump(matrix)
        law = NodalLaw(space, matrix, cells, knots, lambda _, u: self._added(u), is_storage=True)
        assembly.nonlinear_parts.append(law)
        load = assembly.volume_load(medium.capacity)

        def initial(a: Any) -> Array:
            added = _Composed(partial(reach.continued, self._added), a)
            return load("initial", added if callable(a) else added(np.zeros((3, 1)))[0])

        assembly.nonlinear_initial.append(initial)

    def _steps(self, knots: Array) -> Array:
        return np.nan_to_num(np.diff(self._at(knots)), posinf=0.0, neginf=0.0)[None]

    def _require_rising(self, samples: Array) -> None:
        if not (rises := self._rises(samples)).all():
            raise InputError(
                f"The isotherm must be finite and rise with u, and does not at u = "
                f"{samples[rises.argmin()]:.4g}, which is within the initial and boundary values."
            )


@dataclass(frozen=True)
class _Composed:
    """A law of a(x)."""

    law: Callable[[Array], Array]
    a: Any

    @property
    def is_local(self) -> bool:
        return getattr(self.a, "is_local", False)

    def __call__(self, x: Array) -> Array:
        a = callables.real("initial", self.a(x) if callable(self.a) else self.a)
        return self.law(np.broadcast_to(a.ravel(), x.shape[1]))
