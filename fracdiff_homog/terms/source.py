"""A source:  (φ f, v).  The porosity φ keeps it out of the solid."""

from dataclasses import dataclass
from typing import Any

from ..discrete.assembly import Assembly
from ..discrete.loads import Load
from ..discrete.term import SELF_ADJOINT, Term, TermScales, Trait
from ..fields.curves import Kind, Output
from ..problem.data import TimeSplit
from ..problem.domains import Domain

PRODUCED = Output("produced", Kind.GAIN, prescribed=True)


class LoadTerm(Term):
    """One that adds its `value` to F: a number, a function of x or (x, t), or `Separable`."""

    value: Any

    @property
    def traits(self) -> Trait:
        traits = SELF_ADJOINT | Trait.HOMOGENIZABLE
        is_separable = TimeSplit.of(self.name, self.value).general is None
        return traits | Trait.SEPARABLE if is_separable else traits

    @property
    def input_count(self) -> int:
        return len(TimeSplit.of(self.name, self.value).products)

    def lacking(self, trait: Trait) -> str:
        if trait is not Trait.SEPARABLE:
            return super().lacking(trait)
        return f"{self.name} does not separate. In Python, such a sum is given as Separable."


@dataclass(frozen=True)
class Source(LoadTerm):
    value: Any
    output: Output | None = PRODUCED
    name = "the source"

    def scales(self, domain: Domain) -> TermScales:
        return TermScales(data=[self.value])

    def assemble(self, assembly: Assembly) -> None:
        assembly.loads.append(Load("source", self.value, assembly.source_load(), self.output))
        if self.output is not None:
            assembly.outputs.append(self.output)
