"""A system at long times: when it has settled, and what rounding does by then."""

import numpy as np

from ..discrete.system import DiscreteSystem
from ..discrete.tables import TABLE_ERROR
from ..exceptions import InputError, SolverError
from ..plumbing.parallel import total

# Bounds on the relative effect of rounding: one that needs no closer look, and one that is refused.
_HARMLESS, _REFUSED = 1e-6, 4e-3


def settling_time(system: DiscreteSystem) -> float:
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


def estimate_rounding(system: DiscreteSystem) -> float:
    """The relative error from rounding, in K or in a law's table, by the end. A large one is
    refused. Collective.
    """
    pencil, last = system.pencil, system.setup.times.end**system.kernel.alpha
    if (
        system.nonlinear_parts
    ):  # Newton's method does not converge where rounding in K would matter.
        return 4 * TABLE_ERROR * any(part.graph for part in system.nonlinear_parts)
    if not pencil.size:
        return 0.0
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


def _why_too_stiff(system: DiscreteSystem) -> str:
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
