"""A system at long times: when it has settled, on what mass, and what rounding does by then."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ..exceptions import InputError, SolverError
from ..plumbing.parallel import anywhere, largest, total
from ..plumbing.types import Array
from ..problem import Box

if TYPE_CHECKING:
    from .system import DiscreteSystem

_MOST_STEPS = 40
# Bounds on the relative effect of rounding: one that needs no closer look, and one that is refused.
_HARMLESS, _REFUSED = 1e-6, 4e-3


def settling_time(system: "DiscreteSystem") -> float:
    """A generous t^α by which all has settled; infinite if that is not known. Collective."""
    pencil, slowest = system.pencil, system.diffusivity[0]
    if not slowest > 0:
        return np.inf
    time = float(np.sum(np.ptp(system.space.bounds, axis=0) ** 2)) / slowest  # To cross the body.
    sums = [system.weights[: system.space.owned].sum(), system.uptake.sum()]
    mobile, uptake = total(system.space.comm, np.array(sums))
    if not pencil.has_constant_nullspace or len(system.reservoirs) > 1:
        time *= max(pencil.volume / system.capacity, 1.0)  # Reservoirs drain through the body.
        if uptake and not system.has_fixed_nodes:
            time += pencil.volume / uptake
    if system.exchange is not None:
        time = time * system.capacity / mobile + 1 / system.exchange.slowest_rate
    return float(time)


def final_mass_change(system: "DiscreteSystem", final: float | None) -> float | None:
    """M_∞: by how much the mass changes in the end, if it has a `final` one and changes at all."""
    initial = system.initial_mass
    gross = float(total(system.space.comm, np.abs(system.algebraic.initial).sum()))
    if final is None or abs(final - initial) <= 1e-7 * max(abs(final), abs(initial), gross):
        return None
    return final - initial


def steady_state(system: "DiscreteSystem") -> Array | None:
    """u on the owned nodes, if a linear system has a limit."""
    algebraic, pencil = system.algebraic, system.pencil
    if algebraic.varies_in_time or system.has_fractional_store or system.decay:
        return None
    assert algebraic.steady is not None
    comm, load, closed = pencil.comm, algebraic.steady, pencil.has_constant_nullspace
    in_one_piece = isinstance(system.equation.domain, Box) and system.connected
    loaded, u = anywhere(comm, load.any()), np.ones(pencil.local_size)
    if closed:
        net, gross = total(comm, np.array([load.sum(), np.abs(load).sum()]))
        if abs(net) > 1e-12 * gross or not system.reservoirs:  # It grows for ever, or stays.
            return None
    if in_one_piece and not closed and (algebraic.uniform_limit or not loaded):
        u *= algebraic.uniform_limit
    elif in_one_piece and not loaded:
        u *= total(comm, algebraic.initial.sum()) / pencil.volume
    elif pencil.size:
        u, arrived = _long_steps(system, load, drains=in_one_piece and not closed)
        if not arrived:
            return None
    return system.owned(system.expand(u, system.fixed_values(0.0)))


def _long_steps(system: "DiscreteSystem", load: Array, drains: bool) -> tuple[Array, bool]:
    """The steady state by a few very long implicit steps, and whether they have reached it.

    K itself is singular where a part of the body is closed off. Rounding empties such a part in
    proportion to the step, so the steps are shorter unless the whole body `drains` anyway.
    """
    pencil, amount = system.pencil, system.algebraic.initial
    sigma = min((1e7 if drains else 1e2) * settling_time(system), 1e12 / pencil.mean_rate)
    drift = 0.0 if drains else np.finfo(float).eps * sigma * pencil.mean_rate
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


def estimate_rounding(system: "DiscreteSystem", last: float) -> float:
    """The relative error from rounding in K by t^α = `last`. A large one is refused. Collective."""
    pencil = system.pencil
    if not pencil.size or system.nonlinear_forms:
        return 0.0  # Newton's method does not converge where rounding would matter.
    sigma = min(last, settling_time(system))
    error = float(np.finfo(float).eps * sigma * pencil.mean_rate)
    if error < _HARMLESS:
        return 0.0
    # That bound is crude, so measure the effect on one smooth solution. It is taken early enough
    # that rounding does not spoil this solution too.
    sigma *= min(1.0, 0.1 / error)
    slope = system.positions.sum(axis=1)
    try:
        smooth = pencil.solve(
            sigma, pencil.M(slope if pencil.has_constant_nullspace else 1 + slope)
        )
        error = pencil.rounding(smooth, sigma)
    except SolverError:
        if error <= _REFUSED:
            raise
    pencil.release()
    if error > _REFUSED:
        raise InputError(_why_too_stiff(system))
    return error


def _why_too_stiff(system: "DiscreteSystem") -> str:
    slowest, fastest = system.diffusivity
    contrast = fastest / slowest if slowest > 0 else None
    if contrast is None or contrast >= 1e4:
        return (
            f"The contrast in kappa{f', {contrast:.0e},' if contrast else ''} is more than "
            "rounding can carry on this mesh. A phase 1e5 times quicker than its neighbours "
            "already acts as if it were infinitely quick, so lower the largest kappa, or use "
            "fewer cells."
        )
    if system.sinks and not system.has_fixed_nodes:
        sinks = " and ".join(dict.fromkeys(sink.name for sink in system.sinks))
        return (
            f"Rounding would spoil this solve: diffusion is too quick beside {sinks}. Where it is "
            "1e5 times quicker u is uniform already, so lower kappa."
        )
    return (
        "Rounding would spoil this solve: the elements are too thin beside the length of the "
        "domain, which acts like a huge contrast. Use fewer cells across a thin domain."
    )
