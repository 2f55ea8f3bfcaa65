"""The state that a system tends to, and M_∞: the change in mass of which `fraction` is a share.

There is a `fraction` if the mass moves straight from start to end. That is decided at α = 1. For a
lower α the mass is a mean of that at α = 1 over times that grow with t (subordination), so it moves
straight too.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ..discrete.system import DiscreteSystem
from ..fractional.evolution import OutOfRange
from ..fractional.newton import NoConvergence
from ..plumbing import callables
from ..plumbing.parallel import anywhere, largest, together, total
from ..plumbing.types import Array
from ..problem import Box
from .implicit_euler import ImplicitEuler, State
from .long_times import settling_time

# The last steps span so many settling times. Rounding empties a part that is closed off in
# proportion to the step, so they are shorter unless the whole body drains anyway.
_LONG_STEP, _LONG_STEP_IF_DRAINED = 1e2, 1e7
# No step is longer than this over the mean rate of K, beyond which M is lost to rounding.
_LONGEST_STEP = 1e12
_MOST_STEPS = 60
# A change below this share of the mass is none.
_NO_CHANGE = 1e-7
# The mass may turn back by this share of its whole change, since it does on a coarse mesh.
_SETBACK = 5e-3
# Each length of step takes one factorisation.
_STEPS_A_DECADE = 9
# The first step is this many times what an element takes to settle, so that the mesh resolves it.
_FIRST_STEP = 10.0
# Beyond so many decades from there, rounding in K drains the body.
_MOST_DECADES = 11


def final_change(system: DiscreteSystem) -> float | None:
    """None if the mass has no limit, does not change, or rises and falls. Collective."""
    if not (system.equation.sides and _may_settle(system)):
        return None
    euler, change = ImplicitEuler.of(system), None
    if (final := _final_state(system, euler)) is not None:
        gross = float(total(system.space.comm, np.abs(system.algebraic.initial).sum()))
        size = max(abs(final.mass), abs(system.initial_mass), gross)
        if abs(final.mass - system.initial_mass) > _NO_CHANGE * size:
            change = (
                final.mass - system.initial_mass if _is_straight(system, euler, final) else None
            )
    euler.free()
    return change


def _may_settle(system: DiscreteSystem) -> bool:
    """Whether the data alone can determine a limit, and one that differs from the start."""
    algebraic, has_source = system.algebraic, any(part.output for part in system.nonlinear_parts)
    if algebraic.varies_in_time or system.has_fractional_store or has_source:
        return False
    if system.pencil.has_constant_nullspace:  # Its mass stays, or grows for ever.
        load = algebraic.load(0.0)
        net, gross = total(system.space.comm, np.array([load.sum(), np.abs(load).sum()]))
        if abs(net) > 1e-12 * gross or not system.reservoirs:
            return False
    return system.kernel.keeps_constants


def _final_state(system: DiscreteSystem, euler: ImplicitEuler) -> State | None:
    """By a few very long steps, since K itself is singular where a part of the body is closed off.

    They grow tenfold until they are that long, and shrink where Newton's method fails.
    """
    in_one_piece = isinstance(system.equation.domain, Box) and system.connected
    try:
        if in_one_piece and (uniform := euler.uniform()) is not None:
            return uniform
    except OutOfRange:
        return None
    if any(part.uses_t for part in system.nonlinear_parts):
        return None
    comm, settled, rate = system.space.comm, settling_time(system), _mean_rate(system)
    drains = in_one_piece and not system.pencil.has_constant_nullspace
    longest = min((_LONG_STEP_IF_DRAINED if drains else _LONG_STEP) * settled, _LONGEST_STEP / rate)
    noise = (
        euler.tolerance if drains else max(euler.tolerance, np.finfo(float).eps * longest * rate)
    )
    state, sigma, before = euler.initial, min(euler.first_share * settled, longest), 0.0
    size = largest(comm, state.amount) / system.pencil.volume if system.pencil.size else 0.0
    for _ in range(_MOST_STEPS):
        try:
            last, state = state, euler.step(state, sigma)
        except NoConvergence:
            sigma /= 30
            continue
        size, change = max(size, largest(comm, state.u)), largest(comm, state.u - last.u)
        # The changes shrink by a steady factor, so the last two foretell the next.
        if sigma >= min(settled, longest) and before and change**2 <= noise * size * before:
            return state
        before, sigma = change or np.inf, min(10 * sigma, longest)
    return None


def _mean_rate(system: DiscreteSystem) -> float:
    """About the eigenvalue of one element. K itself lacks a κ that depends on u."""
    space = system.space
    h = float(np.prod(np.ptp(space.bounds, axis=0)) / space.size) ** (1 / space.dim)
    return max(system.pencil.mean_rate if system.pencil.size else 0.0, system.diffusivity[1] / h**2)


def _is_straight(system: DiscreteSystem, euler: ImplicitEuler, final: State) -> bool:
    if _keeps_to_one_side(system, final.u) or not system.pencil.size:
        return True
    masses = np.array([system.initial_mass, *_masses_on_the_way(system, euler), final.mass])
    shares = (masses - masses[0]) / (masses[-1] - masses[0])
    return bool((np.maximum.accumulate(shares) - shares).max() <= _SETBACK)


def _masses_on_the_way(system: DiscreteSystem, euler: ImplicitEuler) -> Iterator[float]:
    """Until all has settled, or Newton's method fails."""
    state, settled = euler.initial, settling_time(system)
    with suppress(NoConvergence):
        for sigma in _FIRST_STEP / _mean_rate(system) * 10.0 ** np.arange(_MOST_DECADES):
            for _ in range(_STEPS_A_DECADE):
                yield (state := euler.step(state, sigma)).mass
            if _STEPS_A_DECADE * sigma >= settled:
                return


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
