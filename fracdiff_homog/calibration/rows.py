"""The rows of a fit: which of them are used, how much each weighs, and which tell nothing."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..exceptions import FracdiffError, InputError
from ..fitting import Measurement, Values, Variable
from ..plumbing.parallel import Comm, warn
from ..plumbing.types import Array
from .simulation import Simulation

# Where each variable is put within its range, to see which rows it changes. They are irrational,
# so that no two variables cancel.
_PROBE_SHARES = np.sqrt([2, 3, 5, 7, 11, 13, 17]) % 1


def prepare_rows(
    simulation: Simulation, rough: Simulation, variables: Sequence[Variable]
) -> tuple[Array, Array]:
    """Give both simulations the data that can be used. Collective.

    Returns the mask of the rows that no variable can change, and their residuals.
    """
    start = {variable.name: variable.start for variable in variables}
    zeros = [
        rough.zero(start | {variable.name: end})
        for variable in variables
        for end in (variable.lower, variable.upper)
    ]
    rough.data = _usable_data(rough, start, has_lag=max(zeros) > min(zeros))
    is_constant = _constant_rows(rough, variables, start, min(zeros))
    simulation.data = rough.data = data = _with_positive_sigma(rough.data, is_constant, rough.comm)
    return is_constant, ((data.values - rough.measured(start)) / data.sigma)[is_constant]


def _usable_data(simulation: Simulation, start: Values, has_lag: bool) -> Measurement:
    """The data, checked against the model at the starting values.

    Unless `time_zero` varies, as it does if the fit `has_lag`, earlier data are left out. So
    are those at t = 0 if the curve has no value there, as a rate has not.
    """
    data, times = simulation.data, simulation.times(start)
    bounds = simulation.problem(start).domain.bounds
    if not (times > 0).any():
        raise InputError(
            f"In {data.name}, no time is after time_zero, which is "
            f"{simulation.zero(start) / data.source.time_scale:g}. Give it in the data's units."
        )
    if not has_lag:
        data, times = data.subset(times >= 0), times[times >= 0]
    if data.positions is not None:
        _require_inside(data, bounds)
    curves = simulation.curves(start, times, data.positions, is_fitted=True)
    finite = np.isfinite(simulation.reading(start, curves, times, data.positions))
    data.require(
        finite | (times == 0),
        "the curve is not finite there, with the starting values. Change those, or the curve.",
    )
    if not finite.all():
        warn(
            f"The curve has no value at t = 0, so that is left out of {data.name}.", simulation.comm
        )
    return data.subset(finite)


def _require_inside(data: Measurement, bounds: Array) -> None:
    if data.positions.shape[1] != bounds.shape[1]:
        raise InputError(
            f"In {data.name}, a position has {data.positions.shape[1]} coordinates, and "
            f"the domain is {bounds.shape[1]}-D. Give one for each direction."
        )
    slack = 1e-9 * np.ptp(bounds, axis=0)
    data.require(
        (np.abs(data.positions - np.clip(data.positions, *bounds)) <= slack).all(axis=1),
        f"the position is outside the domain, whose x1 runs from {bounds[0, 0]:g} to "
        f"{bounds[1, 0]:g}. Check its units; a case converts them with position_scale.",
    )


def _constant_rows(
    simulation: Simulation, variables: Sequence[Variable], start: Values, earliest_zero: float
) -> Array:
    """The mask of the rows that the initial or the boundary values fix.

    Other rows may be just as still while the values are far off, so only these are tried.
    """
    data = simulation.data
    is_constant = data.times <= earliest_zero
    if data.positions is not None:
        bounds = simulation.problem(start).domain.bounds
        distances = np.abs(data.positions[:, None] - bounds) / np.ptp(bounds, axis=0)
        is_constant |= distances.min(axis=(1, 2)) < 1e-9
    at_start, size = simulation.measured(start), np.abs(data.values).max()
    for probe in _probes(variables):
        if is_constant.any():
            with suppress(FracdiffError):
                is_constant &= np.abs(simulation.measured(probe) - at_start) <= 1e-12 * size
    return is_constant


def _probes(variables: Sequence[Variable]) -> list[Values]:
    """Values near the start, where the problem is surely valid, and values far from it."""
    near, far = {}, {}
    for variable, share in zip(variables, np.resize(_PROBE_SHARES, len(variables))):
        low, here, high = map(variable.coordinate, (variable.lower, variable.start, variable.upper))
        there = low + share * (high - low)
        near[variable.name] = variable.value(here + (there - here) / 100)
        far[variable.name] = variable.value(there)
    return [near, far]


def _with_positive_sigma(data: Measurement, is_constant: Array, comm: Comm) -> Measurement:
    """A sigma of 0 comes from replicates that happen to agree. It would outweigh all other rows."""
    if not (is_zero := data.sigma == 0).any():
        return data
    if is_zero.all():
        warn(f"In {data.name}, sigma is 0 throughout, so all rows have the same weight.", comm)
        sigma = np.full(len(is_zero), data.source.weight**-0.5)
        return replace(data, sigma=sigma, source=replace(data.source, has_sigma=False))
    least = data.sigma[~is_zero].min()
    if count := np.count_nonzero(is_zero & ~is_constant):
        warn(
            f"In {data.name}, sigma is 0 in {count} {'rows' if count > 1 else 'row'}, where the "
            f"least of the others, {least * data.source.weight**0.5:.3g}, stands in for it.",
            comm,
        )
    return replace(data, sigma=np.where(is_zero, least, data.sigma))
