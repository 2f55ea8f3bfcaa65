"""A linear term times a factor g(t): a flow that stops or turns, or a side that opens and closes.

A flow's terms are proportional to its speed, but not to its sign. So each is assembled once for
each direction, and taken times |g|.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..discrete.assembly import Assembly
from ..discrete.loads import LoadVector
from ..discrete.matrices import matrix_of, with_additions
from ..discrete.nonlinear import NonlinearPart
from ..discrete.term import Term, TermScales, Trait
from ..discrete.unknowns import Unknowns
from ..exceptions import InputError
from ..fields.curves import Kind
from ..fractional.inputs import Input
from ..plumbing.linear import Product
from ..plumbing.types import Array
from ..problem.data import Separable, checked_in_time
from ..problem.domains import Domain

# The extremes of g are looked for at so many times, besides its switches.
_SAMPLES = 2000


@dataclass(frozen=True)
class Paced(Term):
    pace: Any
    """g."""
    forward: Term
    backward: Term | None = None
    """The term while g < 0, if it may be."""

    def __post_init__(self) -> None:
        vars(self).update(phase=self.forward.phase, amplifies_errors=self.forward.amplifies_errors)

    @property
    def name(self) -> str:
        return self.forward.name

    @property
    def traits(self) -> Trait:
        return Trait.HAS_JACOBIAN | Trait.HOMOGENIZABLE

    def lacking(self, trait: Trait) -> str:
        return f"{self.name} varies in time."

    @property
    def input_count(self) -> int:
        return 1

    def in_time(self, domain: Domain) -> Sequence[Any]:
        return [*self.forward.in_time(domain), Separable([(self.pace, 1.0)])]

    def scales(self, domain: Domain) -> TermScales:
        own = self.forward.scales(domain)
        return replace(own, rate=0.0, drift=own.drift and replace(own.drift, pace=self._extremes))

    def _extremes(self, end: float) -> Array:
        switches = getattr(self.pace, "switch_times", lambda _: np.empty(0))(end)
        times = np.r_[np.linspace(0, end, _SAMPLES)[1:], switches * (1 + 1e-9)]
        values = checked_in_time(self.name, self.pace)(times[times > 0])
        return np.array([values.min(), values.max()])

    def assemble(self, assembly: Assembly) -> None:
        g, end = assembly.setup.inputs(self.name, self.pace), assembly.setup.times.end
        least = g(g.telling_times(end)).min()
        if least < 0 and self.backward is None:
            raise InputError("A transfer is negative at some times. It must be 0 or more.")
        for sign, term in ((1, self.forward), (-1, self.backward if least < 0 else None)):
            if term is None:
                continue
            apart = copy.copy(assembly)
            apart.stiffness_additions, apart.sinks, apart.loads = [], [], []
            apart.outputs, apart.resolution_warnings = [], []
            term.assemble(apart)
            assembly.outputs += [each for each in apart.outputs if each not in assembly.outputs]
            assembly.nonlinear_parts.append(_PacedPart(apart, g, sign))


class _PacedPart(NonlinearPart):
    """(± g)₊ (K u − F), for the K and the F that have been assembled `apart`."""

    uses_t = is_linear = True

    def __init__(self, apart: Assembly, g: Input, sign: int) -> None:
        space, self._g, self._sign, self._owned = apart.space, g, sign, apart.space.owned
        self.output = next((each for each in apart.outputs if each.kind is Kind.LOSS), None)
        matrix = matrix_of(space, apart.coefficients, apart.mass_forms)  # For its pattern.
        matrix.zeroEntries()
        self._product = Product(with_additions(matrix, space, apart.stiffness_additions))
        self._loads = [LoadVector.of(each, space.owned, apart.setup.inputs) for each in apart.loads]
        self._reduced: PETSc.Mat | None = None

    def _factor(self, t: float) -> float:
        return max(self._sign * float(self._g(np.array([t]))[0]), 0.0)

    def vector(self, t: float, u: Array) -> Array:
        loads = sum(load.at(t) for load in self._loads)
        return self._factor(t) * (self._product(u[: self._owned]) - loads)

    def add_jacobian(
        self, matrix: PETSc.Mat, unknowns: Unknowns, factor: float, t: float, u: Array
    ) -> None:
        if self._reduced is None:
            self._reduced = unknowns.reduce(self._product.matrix.copy())
        matrix.axpy(factor * self._factor(t), self._reduced, PETSc.Mat.Structure.SAME)

    def free(self) -> None:
        for matrix in filter(None, (self._product.matrix, self._reduced)):
            matrix.destroy()
