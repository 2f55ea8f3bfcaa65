"""The boundary layer at a side of a box: what U1 lacks to meet the condition there.

For each direction k, div(κ∇B_k) = 0 on a half-strip that is periodic along the side. Where the
side has a value, B_k = −χ_k on it. Where it has a flux, B_k takes away the part of
n·κ(e_k + ∇χ_k) that oscillates. Far from the side B_k tends to a constant b_k.
"""

import math
from dataclasses import dataclass

import numpy as np

from ...media import Medium
from ...meshes.space import Space
from ...plumbing import limits, progress
from ...plumbing.linear import solver_for
from ...plumbing.parallel import anywhere, largest, total, warn
from ...plumbing.types import Array
from ..memory.dual_porosity import cell_shape
from ..solution import CellSolution
from .strip import Strip

# In periods. A strip is made deeper until this share of the layer is left in its last period.
_DEPTHS, _DECAYED = (3, 6, 12), 0.01


@dataclass(frozen=True)
class Layer:
    """For ε = 1. The strip's own side is at `wall`."""

    axis: int
    wall: float
    lengths: Array
    shift: Array
    """b_k; 0 for a side with a flux."""
    space: Space
    decaying: Array
    """B_k − b_k, a column for each k."""

    def at(self, y: Array, wall: float) -> Array:
        """B_k − b_k at y = x/ε, for the same side some whole periods away. Collective."""
        folded = np.mod(y, self.lengths)
        folded[:, self.axis] = depth = y[:, self.axis] - wall + self.wall
        low, high = self.space.bounds[:, self.axis] + [-1e-9, 1e-9]
        near, values = (depth >= low) & (depth <= high), np.zeros(y.shape)
        values[near] = self.space.evaluate(self.decaying, folded[near])[0]
        return values


def layer(
    medium: Medium, cell: CellSolution, axis: int, end: int, wall: float, condition: str
) -> Layer | None:
    """At the lower or upper `end`, which lies at x/ε = `wall`; None if U1 lacks nothing there.

    The `condition` is "value", "flux" or "closed". Collective.
    """
    lengths = medium.period.lengths(1.0)
    wall = round(wall / lengths[axis] % 1, 10) % 1 * lengths[axis]
    key = ("layer", axis, end, wall, condition)
    if key not in cell.corrector_field.kept:
        with progress.stage(f"boundary layer at x{axis + 1}_{('min', 'max')[end]}"):
            cell.corrector_field.kept[key] = _deep_enough(medium, cell, axis, end, wall, condition)
    return cell.corrector_field.kept[key]


def _deep_enough(
    medium: Medium, cell: CellSolution, axis: int, end: int, wall: float, condition: str
) -> Layer | None:
    lengths, shape, degree = medium.period.lengths(1.0), cell_shape(cell), cell.info["degree"]
    period = lengths[axis] * math.ceil(lengths.max() / lengths[axis] - 1e-6)
    for depth in _DEPTHS:
        samples = depth * period / lengths[axis] * (1 + medium.period.mirror) ** medium.dim
        nodes = math.prod(shape) * samples * degree**medium.dim
        limits.require_memory(
            f"A boundary layer on {nodes:,.0f} nodes",
            limits.solve_bytes(nodes, medium.dim, degree),
            "Use fewer cells for the medium, or no boundary layers.",
        )
        ends = (wall - depth * period, wall) if end else (wall, wall + depth * period)
        strip = Strip(medium, shape, degree, axis, ends, cell.corrector_field.comm)
        space = strip.space
        chi = cell.corrector_field.oscillation(space.points, 1.0)
        if (solved := _solve(strip, chi, axis, end, condition)) is None:
            return None
        distance = np.abs(space.points[:, axis] - wall) / period
        weights = strip.M(np.ones(space.owned)) * (distance[: space.owned] >= depth - 1)
        *sums, held = total(space.comm, np.r_[weights @ solved[: space.owned], weights.sum()])
        far = np.array(sums) / held
        fields = solved - far
        rest = total(space.comm, weights @ fields[: space.owned] ** 2).max() / held
        if rest <= max(_DECAYED * largest(space.comm, fields), 1e-9) ** 2:
            break
    else:
        warn(
            f"The boundary layer across x{axis + 1} has not faded within {depth} periods, as in a "
            "medium whose paths hardly exchange. The corrected approximation gains little there.",
            space.comm,
        )
    return Layer(axis, wall, lengths, far if condition == "value" else 0 * far, space, fields)


def _solve(strip: Strip, chi: Array, axis: int, end: int, condition: str) -> Array | None:
    """B_k at the nodes, or None if it is 0."""
    space, on_wall = strip.space, strip.nodes_on(end)
    lifts = np.zeros_like(chi)
    if condition == "value":
        lifts[on_wall] = -chi[on_wall]
        loads = -np.array([strip.K(lift[: space.owned]) for lift in lifts.T])
    else:
        loads = _excess_flux(strip, chi, axis, end, condition == "closed")
    periodic = strip.constrained(on_wall & (condition == "value"))
    loads = np.array([periodic.restrict(load) for load in loads])
    scale = largest(space.comm, strip.K.matrix.getDiagonal().array)
    if largest(space.comm, lifts) < 1e-9 and largest(space.comm, loads) < 1e-11 * scale:
        return None
    matrix = periodic.reduce(strip.K.matrix)
    diagonal = matrix.getDiagonal()
    diagonal.scale(1 + 1e-13)  # Parts that do not reach a value have a free constant.
    matrix.setDiagonal(diagonal)
    solver = solver_for(matrix, space.dim, "a boundary layer", None, 1e-9)
    fields = lifts + np.transpose([periodic.expand(solver.solve(load)) for load in loads])
    solver.destroy()
    return fields


def _excess_flux(strip: Strip, chi: Array, axis: int, end: int, closed: bool) -> Array:
    """The loads that even out the flux of y_k + χ_k through the side. Each has the sum 0."""
    space, on_wall = strip.space, strip.nodes_on(end)[: strip.space.owned]
    fluxes = np.array([strip.K(f[: space.owned]) * on_wall for f in (space.points + chi).T])
    sums = total(space.comm, fluxes.sum(axis=1))
    # Through a closed side the mean fluxes cancel in u0, so any profile does for them.
    profile = fluxes[axis] if closed else strip.evenly(end)
    if not anywhere(space.comm, profile.any()):
        return 0 * fluxes
    return np.outer(sums / total(space.comm, profile.sum()), profile) - fluxes
