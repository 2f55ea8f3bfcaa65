"""The time scales that a solve has to resolve, and the times that its steps must not pass over."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..exceptions import InputError
from ..fractional.inputs import turning_points
from ..meshes.data import midpoints
from ..plumbing import callables
from ..plumbing.types import Array
from ..problem.data import TimeSplit
from .equation import Equation, ScaledEquation

if TYPE_CHECKING:
    from .assembly import Setup

# At so many times, a datum that does not separate is searched for pulses.
_SAMPLES = 400


def time_scales(equation: Equation, setup: "Setup") -> Array:
    """For each save time after 0, the age of the youngest front: t, unless an input has changed."""
    saved = setup.times.save_times(equation.alpha)
    scales = [times := saved[saved > 0]]
    for term in equation.terms:
        for datum in term.scales(equation.domain).data:
            products = TimeSplit.of(term.name, datum).products
            scales += [setup.inputs(term.name, g).time_scales(times) for g, _ in products]
    return np.min(scales, axis=0)


def shortest_time(equation: Equation, setup: "Setup") -> float:
    return float(time_scales(equation, setup).min(initial=setup.times.end))


def stops_for_steps(equation: Equation, setup: "Setup") -> Array:
    """The times at which data switch or peak. Steps that end on each of them miss no pulse."""
    end, found = setup.times.end, [np.empty(0)]
    times = np.union1d(np.linspace(0, end, _SAMPLES)[1:], np.geomspace(1e-6 * end, end, 60))
    for term in equation.terms if isinstance(equation, ScaledEquation) else []:
        for datum in term.in_time(equation.domain):
            split = TimeSplit.of(term.name, datum)
            found += [setup.inputs(term.name, g).landmarks(end) for g, _ in split.products]
            if (general := split.general) is not None:
                switches = getattr(general, "switch_times", lambda _: np.empty(0))(end)
                parts = np.searchsorted(switches, times)
                columns = weighted_means(general, equation.domain.bounds, times).T
                found += [switches, *(turning_points(times, each, parts) for each in columns)]
    return setup.comm.bcast(np.concatenate(found))


def weighted_means(f: Any, bounds: Array, times: Array) -> Array:
    """A few means of f(x, t) over a box and its faces, with a row for each time.

    Where f is not defined, as outside a mesh it may not be, it is 0.
    """
    dim = bounds.shape[1]
    inside = bounds[0] + midpoints(bounds[1] - bounds[0], [(256, 16, 6)[dim - 1]] * dim)
    faces = [np.where(np.arange(dim) == axis, end, inside) for axis in range(dim) for end in bounds]
    groups = [inside, *(np.unique(face, axis=0) for face in faces)]
    points = np.concatenate(groups)
    weights = np.repeat(np.eye(len(groups)), [*map(len, groups)], axis=0)
    weights *= (
        2 + np.sin((points - bounds[0]) / (bounds[1] - bounds[0]) @ [3.0, 4.0, 5.0][:dim])[:, None]
    )
    x, rows = callables.padded(points), np.zeros((len(times), len(groups)))
    try:
        for row, t in zip(rows, times):
            values = np.broadcast_to(
                callables.real("", callables.call("", f, x, t)).ravel(), len(points)
            )
            row[:] = np.where(np.isfinite(values), values, 0.0) @ weights
    except (InputError, ValueError):
        return np.empty((len(times), 0))
    return rows
