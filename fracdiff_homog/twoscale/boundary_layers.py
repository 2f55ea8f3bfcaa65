"""The boundary layers of a box's sides, and the homogenized problem on the box that they move.

A layer tends to constants b_k far from its side. `CorrectedFirstOrder` explains why that is the
same as moving the side by −ε b.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..cell import CellSolution
from ..cell.boundary_layers.layer import BoundaryLayer, SideCondition, boundary_layer
from ..exceptions import InputError
from ..meshes.data import midpoints
from ..plumbing import callables
from ..plumbing.types import Array
from ..problem import Box, Dirichlet, Problem, Reservoir, Separable, Transfer
from ..problem.data import is_closed, varies_in_time
from ..problem.data_checks import REST
from ..problem.problem import VOLUME_DATA


@dataclass(frozen=True)
class SideLayer:
    """A side of the box, with its boundary layer."""

    name: str
    position: float
    """The side's x along the axis across it."""
    layer: BoundaryLayer


def require_box(problem: Problem) -> None:
    if problem.body.is_graded:
        raise InputError(
            "Boundary layers are for periodic media, and this one is graded. Leave "
            "boundary_layers out; the modified approximation meets the conditions too."
        )
    if not isinstance(problem.domain, Box):
        raise InputError(
            "Boundary layers are for boxes: on a curved or slanting side they do not repeat from "
            "period to period. For a mesh, use the modified approximation."
        )
    if problem.velocity is not None:
        raise InputError("Boundary layers are not supported with a flow. Leave them out.")
    transfers = [
        each.coefficient for each in problem.boundary.values() if isinstance(each, Transfer)
    ]
    if problem.is_nonlinear or any(map(varies_in_time, transfers)):
        raise InputError(
            "Boundary layers are not supported where a coefficient depends on u or on time. Leave "
            "them out; the modified approximation meets the conditions too."
        )
    if any(map(callable, problem.boundary)):
        raise InputError("Boundary layers need one condition on each whole side. Name the sides.")


def layers_of(problem: Problem, cell: CellSolution) -> list[SideLayer]:
    """The sides that have a layer. One across which κ* does not conduct has none. Collective."""
    sides = []
    for axis, end in np.ndindex(problem.domain.dim, 2):
        if not cell.tensor[axis, axis] > 0:
            continue
        name = problem.domain.side_names[2 * axis + end]
        position = problem.domain.bounds[end, axis]
        kind = _kind_of(problem.condition_on(name))
        layer = boundary_layer(problem.medium, cell, axis, end, position / problem.period, kind)
        if layer is not None:
            sides.append(SideLayer(name, position, layer))
    return sides


def _kind_of(condition: Any) -> SideCondition:
    if isinstance(condition, Dirichlet | Reservoir):
        return SideCondition.DIRICHLET
    return SideCondition.CLOSED if is_closed(condition) else SideCondition.FLUX


def moved_problem(problem: Problem, sides: list[SideLayer], capacity: float) -> Problem:
    """The problem with each side moved by −ε b. `capacity` is ⟨c⟩.

    Outside the old box, the data keep the values that they have on its sides.
    """
    old = problem.domain.bounds
    shifts = {side.name: problem.period * side.layer.far_field for side in sides}
    bounds = old.copy()
    for side in sides:
        cut = side.layer.cut
        bounds[cut.end, cut.axis] -= shifts[side.name][cut.axis]
    if (bounds[1] - bounds[0] < (old[1] - old[0]) / 2).any():
        raise InputError("The box is too few periods wide for boundary layers. Solve it finely.")
    boundary = _moved_conditions(problem, shifts)
    for key, condition in boundary.items():
        if isinstance(condition, Reservoir):
            if key == REST:
                own_sides = [side for side in sides if side.name not in boundary]
            else:
                own_sides = [side for side in sides if side.name == key]
            boundary[key] = _balanced_reservoir(condition, problem, own_sides, capacity)
    data = {name: _extended(getattr(problem, name), old) for name in VOLUME_DATA}
    return replace(problem, domain=Box(bounds[1] - bounds[0], bounds[0]), boundary=boundary, **data)


def _moved_conditions(problem: Problem, shifts: dict[str, Array]) -> dict[str, Any]:
    """Each side's condition, with its values taken from where the side was before."""
    bounds = problem.domain.bounds
    # The order of the conditions decides which of two values holds at a corner, so it is kept.
    names = [name for name in problem.domain.side_names if name not in problem.boundary]
    names += [name for name in problem.boundary if name != REST]
    boundary = {}
    for name in names:
        condition = problem.condition_on(name)
        if isinstance(condition, Transfer):
            condition = replace(condition, coefficient=_extended(condition.coefficient, bounds))
        value = _extended(condition.value, bounds, shifts.get(name, 0.0))
        boundary[name] = replace(condition, value=value)
    rest = problem.boundary.get(REST)
    if isinstance(rest, Reservoir):  # The sides without a name must still share one reservoir.
        named = {name: given for name, given in boundary.items() if name in problem.boundary}
        return named | {REST: rest}
    return boundary


def _balanced_reservoir(
    reservoir: Reservoir, problem: Problem, sides: list[SideLayer], capacity: float
) -> Reservoir:
    """The reservoir less the capacity and the amount that the box gains by moving these sides.

    The totals of the box and the reservoir are then the same as before, and so is the final value.
    """
    volume, amount = reservoir.volume, reservoir.volume * reservoir.value
    size = np.ptp(problem.domain.bounds, axis=0)
    for side in sides:
        axis, end = side.layer.cut.axis, side.layer.cut.end
        outward = problem.period * side.layer.far_field[axis] * (-1 if end else 1)
        gain = capacity * outward * np.delete(size, axis).prod()
        # The mean of the initial value over the side, by the midpoint rule.
        counts = [1 if k == axis else 64 for k in range(len(size))]
        x = problem.domain.bounds[0] + midpoints(size, counts)
        x[:, axis] = side.position
        volume -= gain
        amount -= gain * callables.sample("initial", problem.initial, x).mean()
    if volume <= 0:
        raise InputError(
            "Boundary layers need a reservoir that holds more than a layer one period thick. "
            "Solve the fine problem, or close that side."
        )
    return replace(reservoir, volume=float(volume), value=float(amount / volume))


def _extended(datum: Any, bounds: Array, shift: Array | float = 0.0) -> Any:
    """The datum, evaluated at the point within the bounds that is nearest to x + shift."""

    def inside(x: Array) -> Array:
        x = x.copy()
        x[: bounds.shape[1]] = np.clip(x[: bounds.shape[1]].T + shift, *bounds).T
        return x

    if isinstance(datum, Separable):
        return Separable((g, _extended(f, bounds, shift)) for g, f in datum.terms)
    if varies_in_time(datum):
        return lambda x, t: datum(inside(x), t)
    return (lambda x: datum(inside(x))) if callable(datum) else datum
