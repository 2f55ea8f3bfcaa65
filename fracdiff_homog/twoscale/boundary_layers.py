"""The boundary layers of a problem's sides, and the problem on the box that they move."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..cell import CellSolution
from ..cell.boundary_layers.layer import Layer, layer
from ..exceptions import InputError
from ..meshes.data import midpoints
from ..plumbing import callables
from ..plumbing.types import Array
from ..problem import Box, Dirichlet, Problem, Reservoir, Separable, Transfer
from ..problem.data import is_closed, varies_in_time
from ..problem.problem import REST, VOLUME_DATA


@dataclass(frozen=True)
class Wall:
    name: str
    end: int
    position: float
    layer: Layer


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
    if any(map(callable, problem.boundary)):
        raise InputError("Boundary layers need one condition on each whole side. Name the sides.")


def layers_of(problem: Problem, cell: CellSolution) -> list[Wall]:
    """A side across which κ* does not conduct has none. Collective."""
    walls = []
    for axis, end in np.ndindex(problem.domain.dim, 2):
        name, position = problem.domain.side_names[2 * axis + end], problem.domain.bounds[end, axis]
        condition = problem.condition_on(name)
        kind = "closed" if is_closed(condition) else "flux"
        kind = "value" if isinstance(condition, Dirichlet | Reservoir) else kind
        if cell.tensor[axis, axis] > 0 and (
            found := layer(problem.medium, cell, axis, end, position / problem.period, kind)
        ):
            walls.append(Wall(name, end, position, found))
    return walls


def moved(problem: Problem, walls: list[Wall], capacity: float) -> Problem:
    """Outside the old box, the data keep the values that they have on its sides."""
    old, shifts = problem.domain.bounds, {w.name: problem.period * w.layer.shift for w in walls}
    bounds = old.copy()
    for wall in walls:
        bounds[wall.end, wall.layer.axis] -= shifts[wall.name][wall.layer.axis]
    if (bounds[1] - bounds[0] < (old[1] - old[0]) / 2).any():
        raise InputError("The box is too few periods wide for boundary layers. Solve it finely.")
    # The order says which of two values holds at a corner.
    names = [k for k in problem.domain.side_names if k not in problem.boundary]
    names += [k for k in problem.boundary if k != REST]
    boundary = {}
    for name in names:
        condition = problem.condition_on(name)
        if isinstance(condition, Transfer):
            condition = replace(condition, coefficient=_kept_inside(condition.coefficient, old))
        value = _kept_inside(condition.value, old, shifts.get(name, 0.0))
        boundary[name] = replace(condition, value=value)
    if isinstance(rest := problem.boundary.get(REST), Reservoir):  # It is one for all its sides.
        boundary = {k: c for k, c in boundary.items() if k in problem.boundary} | {REST: rest}
    for key, condition in boundary.items():
        if isinstance(condition, Reservoir):
            own = [w for w in walls if w.name == key or (key == REST and w.name not in boundary)]
            boundary[key] = _less_the_gain(condition, problem, own, capacity)
    data = {k: _kept_inside(getattr(problem, k), old) for k in VOLUME_DATA}
    return replace(problem, domain=Box(bounds[1] - bounds[0], bounds[0]), boundary=boundary, **data)


def _less_the_gain(
    reservoir: Reservoir, problem: Problem, walls: list[Wall], capacity: float
) -> Reservoir:
    """What the box gains by moving these sides is taken from the reservoir, so the sums stay."""
    volume, amount = reservoir.volume, reservoir.volume * reservoir.value
    size = np.ptp(problem.domain.bounds, axis=0)
    for wall in walls:
        axis = wall.layer.axis
        outward = problem.period * wall.layer.shift[axis] * (-1 if wall.end else 1)
        gain = capacity * outward * np.delete(size, axis).prod()
        x = problem.domain.bounds[0] + midpoints(
            size, [1 if k == axis else 64 for k in range(len(size))]
        )
        x[:, axis] = wall.position
        volume -= gain
        amount -= gain * callables.sample("initial", problem.initial, x).mean()
    if volume <= 0:
        raise InputError(
            "Boundary layers need a reservoir that holds more than a layer one period thick. "
            "Solve the fine problem, or close that side."
        )
    return Reservoir(float(volume), float(amount / volume))


def _kept_inside(datum: Any, bounds: Array, shift: Array | float = 0.0) -> Any:
    def inside(x: Array) -> Array:
        x = x.copy()
        x[: bounds.shape[1]] = np.clip(x[: bounds.shape[1]].T + shift, *bounds).T
        return x

    if isinstance(datum, Separable):
        return Separable((g, _kept_inside(f, bounds, shift)) for g, f in datum.terms)
    if varies_in_time(datum):
        return lambda x, t: datum(inside(x), t)
    return (lambda x: datum(inside(x))) if callable(datum) else datum
