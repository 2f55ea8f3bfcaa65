"""M_∞, of which the curve `fraction` is a share if the mass moves straight from start to end.

That is decided at α = 1, on steps of its own. For a lower α the mass is a mean of that at α = 1
over times that grow with t (subordination), so it moves straight too.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ..discrete.long_times import final_mass_change, settling_time, steady_state
from ..discrete.system import DiscreteSystem
from ..fractional.evolution import Derivative
from ..fractional.newton import Newton, NoConvergence
from ..plumbing import callables
from ..plumbing.parallel import anywhere, together, total
from ..plumbing.types import Array
from .nonlinear_system import NonlinearSystem

# The mass may turn back by this share of its whole change, since it does on a coarse mesh.
_SETBACK = 5e-3
# Implicit Euler steps smooth a curve and add no wiggle. Each length takes one factorisation.
_STEPS_A_DECADE = 9
# The first step is this many times what an element takes to settle, so that the mesh resolves it.
_FIRST_STEP = 10.0
# Beyond so many decades from there, rounding in K drains the body.
_MOST_DECADES = 11


def final_change(system: DiscreteSystem) -> float | None:
    """None if the mass has no limit, does not change, or rises and falls. Collective."""
    if not system.equation.sides:
        return None
    if system.nonlinear_forms:
        if (steady := NonlinearSystem(system).steady_state()) is None:
            return None
        u, final = steady.u, float(steady.accounts()[0, -2])
    else:
        if (linear := steady_state(system)) is None:
            return None
        u, final = linear, float(total(system.space.comm, system.weights @ linear))
    change = final_mass_change(system, final)
    if change is None or _keeps_to_one_side(system, u) or not system.pencil.size:
        return change
    masses = _nonlinear_masses(system) if system.nonlinear_forms else _linear_masses(system)
    shares = np.array([0.0, *((mass - system.initial_mass) / change for mass in masses), 1.0])
    return change if (np.maximum.accumulate(shares) - shares).max() <= _SETBACK else None


def _keeps_to_one_side(system: DiscreteSystem, steady: Array) -> bool:
    """Whether the comparison principle shows that the mass moves one way, as it usually does.

    If u starts above its steady state it stays above, so all sides and sinks take more than they
    will in the end. A reservoir may give back what it took, unless it is alone with a uniform body.
    """
    space, initial = system.space, system.equation.initial
    if system.reservoirs:
        is_alone = len(system.reservoirs) == 1 and system.pencil.has_constant_nullspace
        is_loaded = anywhere(space.comm, system.algebraic.load(0.0).any())
        return is_alone and not callable(initial) and not is_loaded
    with together(space.comm):
        start = callables.sample_integrand("initial", initial, space.points[: space.owned])
    excess = np.abs(system.weights[: space.owned]) * (start - steady[: space.owned])
    above, below = total(
        space.comm, np.array([excess.clip(min=0).sum(), -excess.clip(max=0).sum()])
    )
    return bool(min(above, below) <= _SETBACK * abs(above - below))


def _step_lengths(system: DiscreteSystem) -> Iterator[float]:
    """One for each decade of t^α, until all has settled."""
    space, last = system.space, settling_time(system)
    h = float(np.prod(np.ptp(space.bounds, axis=0)) / space.size) ** (1 / space.dim)
    # K lacks a κ that depends on u.
    first = _FIRST_STEP / max(system.pencil.mean_rate, system.diffusivity[1] / h**2)
    for decade in range(_MOST_DECADES):
        yield (sigma := first * 10.0**decade)
        if _STEPS_A_DECADE * sigma >= last:
            return


def _linear_masses(system: DiscreteSystem) -> Iterator[float]:
    pencil, amount, load = system.pencil, system.algebraic.initial, system.algebraic.load(0.0)
    for sigma in _step_lengths(system):
        for _ in range(_STEPS_A_DECADE):
            u = pencil.solve(sigma, amount + sigma * load)
            amount, on_nodes = pencil.M(u), system.owned(system.expand(u, system.fixed_values(0.0)))
            yield float(total(pencil.comm, system.weights @ on_nodes))
        pencil.release(sigma)


def _nonlinear_masses(system: DiscreteSystem) -> Iterator[float]:
    """If Newton's method fails, the part of the way until then."""
    evolution = NonlinearSystem(system)
    newton, u, amount = Newton(evolution, {}), evolution.initial, evolution.initial_amounts[0]
    with suppress(NoConvergence):
        for sigma in np.repeat([*_step_lengths(system)], _STEPS_A_DECADE):
            step = newton.solve(0.0, [Derivative(1 / sigma, -amount / sigma)], [u], 1e-6)
            u, amount = step.u, step.amounts[0]
            yield float(step.accounts()[0, -2])
    newton.free()
    evolution.solver.destroy()
