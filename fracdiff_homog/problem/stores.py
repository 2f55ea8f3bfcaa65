"""Stores that the user states: immobile water, slow sorption, or a derivative of lower order."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from ..exceptions import InputError
from ..plumbing import checks


@dataclass(frozen=True)
class Store:
    """Storage that lags behind u, per volume of the body. Give either a `rate` or an `order`.

    With a `rate` λ it holds `capacity` · v, where ∂^α v = λ (u − v) and v(0) = u(0). One such store
    is the mobile-immobile model, and several are multirate mass transfer.

    With an `order` γ ≤ α it adds `capacity` · ∂^γ u to the equation, which is the fractional
    mobile-immobile model. It starts empty and never fills, since what it holds is
    `capacity` · I^(α−γ) (u − u(0)).
    """

    capacity: float
    rate: float | None = None
    order: float | None = None

    def __post_init__(self) -> None:
        if (self.rate is None) == (self.order is None):
            raise InputError("A store needs either a rate or an order. Give it one of them.")
        if (capacity := checks.number("The capacity of a store", self.capacity)) < 0:
            raise InputError(f"The capacity of a store must not be negative; it is {capacity:g}.")
        name = "rate" if self.order is None else "order"
        given = checks.positive(f"The {name} of a store", getattr(self, name))
        self.__dict__.update({"capacity": capacity, name: given})


def checked_stores(alpha: float, given: Any) -> tuple[Store, ...]:
    is_list = isinstance(given, Iterable) and not isinstance(given, str)
    stores = tuple(given) if is_list else (given,)
    for store in stores:
        checks.kind("Each of the stores", store, Store, "Store(capacity, rate=…)")
        if store.order is not None and store.order > alpha:
            raise InputError(
                f"A store has the order {store.order:g}, above alpha = {alpha:g}. alpha must be "
                "the highest order: raise it, or lower the store's."
            )
    return stores
