"""Decay in clock time, as of a radionuclide. It tempers the Caputo derivative:

    ∂^α u  becomes  e^(−λt) ∂^α (e^(λt) u),

which puts s + λ for s in the Laplace domain. Whatever is held then decays like e^(−λt), for every
α: in the body, in its stores and in its reservoirs. So it has no form of its own.
"""

from dataclasses import dataclass, field, replace

from ..discrete.assembly import Assembly, Phase
from ..discrete.term import SELF_ADJOINT, Term, TermScales, Trait
from ..exceptions import InputError
from ..fields.curves import DECAYED
from ..problem.domains import Domain


@dataclass(frozen=True)
class Decay(Term):
    rate: float
    alpha: float = field(compare=False)
    name, phase = "the decay", Phase.KERNEL

    @property
    def traits(self) -> Trait:
        return SELF_ADJOINT | Trait.SEPARABLE | Trait.HOMOGENIZABLE

    def scales(self, domain: Domain) -> TermScales:
        return TermScales(rate=self.rate**self.alpha)

    def assemble(self, assembly: Assembly) -> None:
        if DECAYED.name in (output.name for output in assembly.setup.probes.outputs):
            raise InputError(f"With decay, {DECAYED.name} is a curve. Give the probe another name.")
        assembly.kernel = replace(assembly.kernel, decay=self.rate)
