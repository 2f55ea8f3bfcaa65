"""A saved field as a Function that knows the rest of its run's state, in case it starts another."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from dolfinx import fem

from ..plumbing.parallel import total
from ..problem import Problem, Reservoir
from ..problem.data_checks import REST
from ..problem.restart import HiddenState, StoresByZone
from .curves import Curves, Kind, Output
from .nodal import Nodal

# What a restart may forget, as a share of the mass. It is the default accuracy.
_NEGLIGIBLE = 1e-3


def saved_field(
    nodal: Nodal, index: int, problem: Problem | None, curves: Curves, info: Mapping[str, Any]
) -> fem.Function:
    """It holds no reference to the problem, or each of a series of restarts would keep the last."""
    if nodal.partition is None:
        function = nodal.space.function(nodal.values[index])
    else:
        function = nodal.space.broken_function(nodal.on_cells(index))
    stores = {} if problem is None else problem.stores_by_zone
    reservoirs = {} if problem is None else _reservoirs(problem, curves, index)
    arrays = replace(nodal, solve_again=None)
    function.hidden_state = partial(_hidden_state, arrays, index, stores, reservoirs, info)
    return function


def _reservoirs(problem: Problem, curves: Curves, index: int) -> dict[Any, tuple[Reservoir, float]]:
    # Their curves are in the order of the sides, but for the rest, which is first if it has one.
    given = [(side, k) for side, k in problem.boundary.items() if isinstance(k, Reservoir)]
    given.sort(key=lambda item: item[0] != REST)
    named = curves.unchecked.items()
    values = [curve[index] for name, curve in named if Output.named(name).kind is Kind.SIDE_VALUE]
    return {
        side: (reservoir, float(value))
        for (side, reservoir), value in zip(given[::-1], values[::-1])
        if abs(value - reservoir.value) > _NEGLIGIBLE * abs(value)
    }


def _hidden_state(
    nodal: Nodal,
    index: int,
    stores: StoresByZone,
    reservoirs: Mapping[Any, tuple[Reservoir, float]],
    info: Mapping[str, Any],
) -> HiddenState:
    """Collective."""
    space, t, alpha = nodal.space, float(nodal.times[index]), info.get("alpha", 1)
    u, values = nodal.values[index, : space.owned], np.empty((0, space.local))
    weights = np.empty((0, space.owned))
    if nodal.stored is not None:
        values, weights = nodal.stored.values[index], nodal.stored.weights
    mass = 0.0 if nodal.weights is None else float(total(space.comm, nodal.weights @ np.abs(u)))
    lags = total(space.comm, np.sum(weights * np.abs(values[:, : space.owned] - u), axis=1))
    negligible = _NEGLIGIBLE * max(mass, abs(info.get("initial_mass", 0.0)))

    to_come = np.inf
    if t == np.inf:
        to_come = 0.0
    elif index and nodal.times[index - 1] and nodal.weights is not None:
        # Near its end, u − u(∞) falls like t^−α.
        moved = nodal.weights @ np.abs(u - nodal.values[index - 1, : space.owned])
        to_come = float(total(space.comm, moved)) / ((t / nodal.times[index - 1]) ** alpha - 1)

    # The user's stores come last. One with an order has no value of its own, and many rows.
    stated = [store for own in stores.values() for store in own]
    first = len(values) - len(stated) * all(store.order is None for store in stated)
    return HiddenState(
        t,
        has_history=alpha < 1 and t > 0 and to_come > negligible,
        stores=stores,
        store_values=[space.function(row) for row in values[first:]],
        stores_lag=lags[first:].sum() > negligible,
        others_lag=lags[:first].sum() > negligible,
        reservoirs=reservoirs,
    )
