"""Going on from a saved field, `Solution.at(t)`, which is not all the state that its run had."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from dolfinx import fem
from ufl.algorithms import extract_coefficients

from ..exceptions import InputError
from ..meshes.ufl_functions import is_ufl
from ..plumbing.parallel import warn
from ..plumbing.types import Array
from .data import Reservoir
from .stores import Store

type StoresByZone = Mapping[str, tuple[Store, ...]]

_CURE = (
    "Solve both stages in one run, with a Signal or a function of t for what changes. To start "
    "afresh from this profile, give its copy: u.at(t).copy()."
)


@dataclass(frozen=True)
class HiddenState:
    """What a saved field leaves out. Its Function has a method `hidden_state` that gives this."""

    time: float
    has_history: bool
    """Whether α < 1, and u is not known to have come to rest."""
    stores: StoresByZone
    """Those that the user gave."""
    store_values: Sequence[fem.Function]
    """v_k in each of those, if they all have rates."""
    stores_lag: bool
    """Whether those values are notably off u."""
    others_lag: bool
    """The same for any other stores, such as those of the model with memory."""
    reservoirs: Mapping[Any, tuple[Reservoir, float]]
    """By side, those that have left their first value, each with the one that it has reached."""


@dataclass(frozen=True, eq=False)
class Restart:
    """An initial value that comes with those of the user's stores."""

    field: Callable[[Array], Array]
    stores: StoresByZone
    store_values: Sequence[Callable[[Array], Array]]

    def __call__(self, x: Array) -> Array:
        return self.field(x)

    @property
    def is_local(self) -> bool:
        return getattr(self.field, "is_local", False)


def carried_stores(
    initial: Any, alpha: float, stores: StoresByZone, boundary: Mapping[Any, Any]
) -> Sequence[fem.Function]:
    """The values from which the `stores` go on, if `initial` is a saved field that has them.

    It is refused if it holds one whose state would be lost. Collective.
    """
    if isinstance(initial, Restart) and initial.stores != stores:
        raise InputError(f"initial is a solution that comes with other stores than these. {_CURE}")
    for function in extract_coefficients(initial) if is_ufl(initial) else ():
        if not hasattr(function, "hidden_state"):
            continue
        state: HiddenState = function.hidden_state()
        origin = f"initial is a solution at t = {state.time:g}"
        if state.has_history and alpha < 1:
            raise InputError(
                f"{origin}, and with alpha < 1 what follows depends on all of its past, which a "
                f"restart would forget. {_CURE}"
            )
        can_carry = function is initial and state.stores == stores
        if state.others_lag or (state.stores_lag and not can_carry):
            raise InputError(
                f"{origin}, when its stores or slow phases lag behind it, and this restart would "
                f"bring them level with it. {_CURE}"
            )
        for side, (reservoir, reached) in state.reservoirs.items():
            if boundary.get(side) == reservoir:
                warn(
                    f"{origin}, when a reservoir has reached {reached:.6g}. That starts from "
                    f"{reservoir.value:g} again, as if it had been replaced. To go on with it, "
                    f"give Reservoir({reservoir.volume:g}, {reached:.6g})."
                )
        if state.stores_lag:
            return state.store_values
    return ()
