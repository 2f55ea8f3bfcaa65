"""The stores that the user states:  Σ β_k ∂^α v_k,  where  ∂^α v_k = λ_k (u − v_k).

In the Laplace domain, with z = s^α, each adds β λ z/(z + λ) to the storage c z. A store of order γ
adds β z^(γ/α), and is replaced by a sum of the first kind.
"""

from dataclasses import dataclass, field

import numpy as np

from ..discrete.assembly import Assembly, Phase
from ..discrete.coefficients import StoreRates
from ..discrete.term import SELF_ADJOINT, Term, TermScales, Trait
from ..exceptions import InputError
from ..fractional.exponentials import sum_of_stores
from ..plumbing.parallel import anywhere
from ..problem import Store
from ..problem.domains import Domain
from ..problem.zones import Body

# The relative error of that sum, which is below any mesh's. For the limits on memory, about how
# many terms it has when the times span four decades.
_TOLERANCE, _USUAL_COUNT = 1e-9, 45


@dataclass(frozen=True)
class Stores(Term):
    """Those of one zone."""

    stores: tuple[Store, ...]
    zone: int
    alpha: float
    body: Body = field(compare=False)
    capacity: float = field(compare=False)
    """A typical c of the zone's medium."""
    name, phase = "the stores", Phase.STORAGE

    @property
    def traits(self) -> Trait:
        return SELF_ADJOINT | Trait.SEPARABLE | Trait.HOMOGENIZABLE

    @property
    def store_count(self) -> int:
        return sum(1 if store.order is None else _USUAL_COUNT for store in self.stores)

    def scales(self, domain: Domain) -> TermScales:
        return TermScales(added_capacity=lambda z: self._capacity_at(z) / self.capacity)

    def _capacity_at(self, z: float) -> float:
        """What the stores add to the storage in the Laplace domain, divided by z."""
        added = 0.0
        for store in self.stores:
            if store.rate is not None:
                added += store.capacity * (store.rate / (z + store.rate))
            elif store.order is not None:
                added += store.capacity * z ** (store.order / self.alpha - 1)
        return added

    def assemble(self, assembly: Assembly) -> None:
        space, open_cells = assembly.space, assembly.coefficients.open_cells
        cells = self.body.zone_of_cells(space, assembly.resolution) == self.zone
        if anywhere(space.comm, open_cells is not None and (cells & ~open_cells).any()):
            raise InputError(
                "Stores are not supported among impermeable elements, as in a fine solve of a "
                "porous medium. Solve the homogenized problem alone, or give the slow phase a "
                "small kappa in place of the stores."
            )
        assembly.add_stores(cells, [self._rates(store, assembly) for store in self.stores])

    def _rates(self, store: Store, assembly: Assembly) -> StoreRates:
        if store.order is None:
            return StoreRates(np.array([store.rate]), np.array([store.capacity]), np.zeros(1))
        shortest, longest = (t**self.alpha for t in assembly.rely_on_time_span())
        rates, shares = sum_of_stores(store.order / self.alpha, shortest, longest, _TOLERANCE)
        return StoreRates(rates, store.capacity * shares, np.zeros(len(rates)), is_fractional=True)
