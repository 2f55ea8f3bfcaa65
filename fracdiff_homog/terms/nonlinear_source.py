"""A source that depends on the solution:  (φ f(x, t, u), v)."""

from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import ufl

from ..discrete.assembly import Assembly
from ..discrete.nonlinear import Mirror, NonlinearForm
from ..discrete.term import TermScales
from ..fields.curves import Kind, Output
from ..media.state import OfState
from ..meshes.quadrature import Quadrature
from ..plumbing import callables
from ..plumbing.parallel import together
from ..plumbing.types import Array
from ..problem.domains import Domain
from .laws import AtTypicalValues, StateTerm, evaluated, require_valid


@dataclass(frozen=True)
class NonlinearSource(StateTerm):
    f: OfState
    capacity: float = field(compare=False)
    """The least of the zones' typical c."""
    name = "the source"

    def _table(self, t: float, values: Array) -> Array:
        """With a row for each value of u, and a column for each of some places."""
        places = np.concatenate([self._places(k) for k in range(len(self.body.zones))])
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

    def assemble(self, assembly: Assembly) -> None:
        space, medium, quadrature = (
            assembly.space,
            assembly.coefficients,
            Quadrature(assembly.space),
        )
        values, end = self._range(assembly), assembly.setup.times.end
        with together(space.comm):
            mirror = Mirror.around(values, lambda u: np.isfinite(self._table(end, u)).any(axis=1))
        x = callables.padded(space.geometry.map(quadrature.places))

        def law(t: float, u: Array, x: Array = x) -> Array:
            f = mirror.odd(partial(self._at, x, t), u)
            require_valid(self.name, "is not finite", np.isfinite(f), u)
            return f

        sampler, (datum,), subdivided = assembly.sampler, self._scales.data, None
        if sampler.is_rough(datum):
            subdivided = partial(sampler.subdivision, self.name, datum)

        def form(f: Any, u: Any, v: Any) -> ufl.Form:
            return -medium.weight * medium.porosity * f * v * quadrature.dx

        produced = Output("produced", Kind.GAIN)
        assembly.nonlinear_forms.append(
            NonlinearForm(
                quadrature, law, form, uses_t=self.f.uses_t, output=produced, subdivided=subdivided
            )
        )
        assembly.mirrors.append((self.name, np.ones(space.cell_count, bool), mirror))
        assembly.outputs.append(produced)
