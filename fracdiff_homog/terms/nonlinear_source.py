"""A source that depends on the solution:  (φ f(x, t, u), v)."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import ufl

from ..discrete.assembly import Assembly
from ..discrete.coefficients import at_points
from ..discrete.nodal_laws import LumpedSource
from ..discrete.nonlinear import NonlinearForm, PointLaw
from ..discrete.tables import JUMP_WIDTH, Knots
from ..discrete.term import TermScales
from ..fields.curves import Kind, Output
from ..media.state import OfState
from ..meshes.quadrature import Quadrature, radial_weight
from ..plumbing import callables
from ..plumbing.parallel import together
from ..plumbing.types import Array
from ..problem.domains import Domain
from .laws import AtTypicalValues, StateTerm, evaluated, require_valid

# A source makes a sharp front if it can switch on or off within 1/this of the range of u.
_SWITCH = 100.0


@dataclass(frozen=True)
class NonlinearSource(StateTerm):
    f: OfState
    capacity: float = field(compare=False)
    """The least of the zones' typical c."""
    name, amplifies_errors = "the source", True

    @cached_property
    def _all_places(self) -> Array:
        return np.concatenate([self._places(k) for k in range(len(self.body.zones))])

    def _table(self, t: float, values: Array) -> Array:
        """With a row for each value of u, and a column for each of some places."""
        places = self._all_places
        x, u = callables.padded(np.tile(places, (len(values), 1))), values.repeat(len(places))
        return evaluated(self.name, self.f, t, u, x).reshape(len(values), -1)

    def scales(self, domain: Domain) -> TermScales:
        return self._scales

    def _at(self, x: Array, t: float, u: Array) -> Array:
        return evaluated(self.name, self.f, t, u, x)

    @cached_property
    def _scales(self) -> TermScales:
        samples = (values := self.values(0.0)).samples()
        slopes = np.abs(np.diff(self._table(0.0, samples), axis=0).T / np.diff(samples))
        rate = np.median(slopes[np.isfinite(slopes)]) if np.isfinite(slopes).any() else 0.0
        datum = AtTypicalValues(self._at, self.f, values)
        return TermScales(data=[datum], rate=float(rate) / self.capacity)

    def _telling_times(self, end: float) -> Array:
        """At the start of a pulse, f shows how it depends on u."""
        if not self.f.uses_t:
            return np.zeros(1)
        return np.r_[end * (np.arange(4) + 0.4142) / 4, self.f.switch_times(end)[:8] * (1 + 1e-9)]

    def makes_sharp_fronts(self, end: float) -> bool:
        return self._where_it_may_go(end, partial(self._is_sharp, end))

    def _is_sharp(self, end: float, u: Array) -> bool:
        with np.errstate(invalid="ignore"):
            f = np.hstack([self._table(t, u) for t in self._telling_times(end)])
            steepest = np.fmax.reduce(np.abs(np.diff(f, axis=0).T / np.diff(u)), axis=1)
        return bool((steepest * np.ptp(u) > _SWITCH * np.fmax.reduce(np.abs(f))).any())

    def assemble(self, assembly: Assembly) -> None:
        space, medium, reach = assembly.space, assembly.coefficients, self._reach(assembly)
        quadrature, end = Quadrature(space), assembly.setup.times.end
        x = callables.padded(space.geometry.map(quadrature.places))
        reach.add_check(
            "the source is not finite", lambda u: np.isfinite(self._table(end, u)).any(axis=1)
        )

        def function(t: float, u: Array, x: Array = x) -> Array:
            f = reach.continued(partial(self._at, x, t), u)
            require_valid(self.name, "is not finite", np.isfinite(f), u)
            return f

        sampler, (datum,), subdivided = assembly.sampler, self._scales.data, None
        if sampler.is_rough(self.name, datum):
            subdivided = partial(sampler.subdivision, self.name, datum)
        law, produced = (
            PointLaw(space.comm, function, self.f.uses_t, subdivided),
            Output("produced", Kind.GAIN),
        )
        assembly.outputs.append(produced)
        if assembly.is_lumped:
            weights = space.weights(quadrature.rule, slice(space.cell_count))
            radial = radial_weight(medium.coordinates, x[0].reshape(weights.shape))
            weights = weights * radial * at_points(space, medium.porosity)
            times = np.array(assembly.data_times.telling() if self.f.uses_t else [0.0])
            with together(space.comm):
                rises = self._where_it_may_go(end, partial(self._steepest, times))
                knots = Knots(reach, rises, JUMP_WIDTH)
                knots()
            assembly.nonlinear_parts.append(LumpedSource(quadrature, weights, law, knots, produced))
            return

        def form(f: Any, u: Any, v: Any) -> ufl.Form:
            return -medium.weight * medium.porosity * f * v * quadrature.dx

        assembly.nonlinear_parts.append(NonlinearForm(quadrature, law, form, reach, (), produced))

    def _steepest(self, times: Array, u: Array) -> Callable[[Array], Array]:
        """The rises of f between knots, at the time and the place where it is steepest in u."""
        rises = np.abs(np.diff([np.nan_to_num(self._table(t, u)) for t in times], axis=1))
        when, _, where = np.unravel_index((rises / np.diff(u)[:, None]).argmax(), rises.shape)
        place = callables.padded(self._all_places[where : where + 1])

        def between(knots: Array) -> Array:
            f = self._at(place.repeat(len(knots), axis=1), times[when], knots)
            return np.nan_to_num(np.diff(f), posinf=0.0, neginf=0.0)[None]

        return between
