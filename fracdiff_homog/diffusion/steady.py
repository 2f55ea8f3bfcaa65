"""Steady states, by a few very long steps: K itself is singular where a part is closed off."""

from functools import partial

import numpy as np

from ..plumbing.parallel import anywhere, largest, total
from ..plumbing.types import Array
from .equation import Equation
from .model import Model

_MOST_STEPS = 40


def final_mass(equation: Equation, in_one_piece: bool) -> float | None:
    """The mass as t → ∞, if the data are constant in time and it has a limit. Collective.

    `in_one_piece` says that the mesh is known to be connected.
    """
    model, system, pencil = equation.model, equation.system, equation.model.pencil
    if system.inputs or system.general or system.lifting:
        return None
    assert system.steady is not None
    comm, simple = pencil.comm, in_one_piece and model.connected
    loaded, x = anywhere(comm, system.steady.any()), np.ones(pencil.local_size)
    if pencil.has_constant_nullspace:
        net, gross = total(comm, np.array([system.steady.sum(), np.abs(system.steady).sum()]))
        if abs(net) > 1e-12 * gross or not model.boundary.baths:
            return None
    if simple and not pencil.has_constant_nullspace and (system.uniform_limit or not loaded):
        x *= system.uniform_limit
    elif simple and not loaded:
        x *= total(comm, system.initial.sum()) / pencil.volume
    elif pencil.size:
        x, settled = _settle(
            model, system.initial, system.steady, simple and not pencil.has_constant_nullspace
        )
        if not settled:
            return None
    return float(total(comm, model.weights @ model.owned(model.expand(x, 0.0))))


def _settle(model: Model, amount: Array, load: Array, drained: bool) -> tuple[Array, bool]:
    """Where implicit steps from M u = `amount` lead, and whether they have arrived.

    Rounding drains a closed part in proportion to the step, so unless all is `drained` anyway the
    steps are shorter.
    """
    pencil = model.pencil
    sigma = min((1e7 if drained else 1e2) * model.settling, 1e12 / pencil.mean_rate)
    drift = 0.0 if drained else np.finfo(float).eps * sigma * pencil.mean_rate
    step = partial(pencil.solve, sigma)
    u = step(amount + sigma * load)
    size = before = max(largest(pencil.comm, u), largest(pencil.comm, amount) / pencil.volume)
    change = step(pencil.M(u) - amount)
    for _ in range(_MOST_STEPS):
        u += change
        now = largest(pencil.comm, change)
        if now <= drift * size or now * (now / (before or 1.0)) <= 1e-12 * size:
            return u, True
        before, change = now, step(pencil.M(change))
    return u, False
