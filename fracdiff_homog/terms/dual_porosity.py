"""Dual porosity, with several rates:  Σ β_k ∂^α v_k,  where  ∂^α v_k = λ_k (u − v_k).

Each store v_k stands for a slow part of the medium, which lags behind u.
"""

from dataclasses import dataclass

from ..discrete.assembly import Assembly, Phase
from .diffusion import MediumTerm


@dataclass(frozen=True)
class DualPorosity(MediumTerm):
    name, phase = "the memory of the cells", Phase.STORAGE

    def assemble(self, assembly: Assembly) -> None:
        for cells, stores in assembly.coefficients.stores:
            assembly.add_stores(cells, [stores])
