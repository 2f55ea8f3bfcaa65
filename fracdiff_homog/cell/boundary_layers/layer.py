"""The boundary layer at a side of a box: what U1 lacks to meet the condition there.

For each direction k, div(κ∇B_k) = 0 on a half-strip that is periodic along the side. Where the
side has a value, B_k = −χ_k on it. Where it has a flux, B_k takes away the part of
n·κ(e_k + ∇χ_k) that oscillates. Far from the side B_k tends to a constant b_k.
"""

import math
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from ...media import Medium
from ...meshes.facets import side_name
from ...meshes.space import Space
from ...plumbing import limits, progress
from ...plumbing.linear import solver_for
from ...plumbing.parallel import anywhere, largest, total, warn
from ...plumbing.types import Array
from ..solution import CellSolution, cell_shape
from .strip import Strip

# The depths of the strip that are tried in turn, in periods. One is enough if the layer in its last
# period has decayed to this share of its largest value.
_DEPTHS, _DECAYED = (3, 6, 12), 0.01
# χ is of order 1, so a layer below this size is the rounding of the solves.
_NEGLIGIBLE = 1e-9


class SideCondition(Enum):
    DIRICHLET = auto()
    FLUX = auto()
    """A Neumann or Robin condition that lets something through."""
    CLOSED = auto()


@dataclass(frozen=True)
class CellCut:
    """Where a side of the box cuts the cell, and its condition. The layer depends on no more."""

    axis: int
    end: int
    """0 for the lower side across the axis, and 1 for the upper."""
    position: float
    """The side's x/ε along the axis, less a whole number of periods."""
    condition: SideCondition


@dataclass(frozen=True)
class BoundaryLayer:
    """The functions B_k on a strip, for ε = 1."""

    cut: CellCut
    period_lengths: Array
    far_field: Array
    """The constants b_k at a Dirichlet side. At another side they are arbitrary, and set to 0."""
    space: Space
    decaying: Array
    """B_k − b_k at the strip's nodes, a column for each k."""

    def at(self, y: Array, side_position: float) -> Array:
        """B_k − b_k at the points y = x/ε, for a side at x/ε = `side_position`. Collective."""
        axis = self.cut.axis
        in_strip = np.mod(y, self.period_lengths)
        in_strip[:, axis] = y[:, axis] - side_position + self.cut.position
        low, high = self.space.bounds[:, axis] + [-1e-9, 1e-9]
        near = (in_strip[:, axis] >= low) & (in_strip[:, axis] <= high)
        values = np.zeros(y.shape)
        values[near] = self.space.evaluate(self.decaying, in_strip[near])[0]
        return values


def boundary_layer(
    medium: Medium,
    cell: CellSolution,
    axis: int,
    end: int,
    position: float,
    condition: SideCondition,
) -> BoundaryLayer | None:
    """The layer of the side at x/ε = `position`; None if U1 meets the condition. Collective."""
    length = medium.period.lengths(1.0)[axis]
    # After rounding, sides that cut the cell at the same place have the same key.
    cut = CellCut(axis, end, round(position / length % 1, 10) % 1 * length, condition)

    def solve() -> BoundaryLayer | None:
        with progress.stage(f"boundary layer at {side_name(axis, end)}"):
            return _solve_until_decayed(medium, cell, cut)

    return cell.corrector_field.derived(cut, solve)


def _solve_until_decayed(medium: Medium, cell: CellSolution, cut: CellCut) -> BoundaryLayer | None:
    lengths, axis = medium.period.lengths(1.0), cut.axis
    # The layer decays over the longest side of the cell, so depths count in units at least as long.
    period = lengths[axis] * math.ceil(lengths.max() / lengths[axis] - 1e-6)
    for depth in _DEPTHS:
        strip = _strip(medium, cell, cut, depth * period)
        space = strip.space
        solved = _solve(strip, cell.corrector_field.oscillation(space.points, 1.0), cut)
        if solved is None:
            return None
        # b_k is the mean of B_k over the last period, weighted by the capacity.
        distance = np.abs(space.points[: space.owned, axis] - cut.position) / period
        weights = np.where(distance >= depth - 1, strip.M(np.ones(space.owned)), 0.0)
        weights /= total(space.comm, weights.sum())
        far_field = total(space.comm, weights @ solved[: space.owned])
        decaying = solved - far_field
        remainder = math.sqrt(abs(total(space.comm, weights @ decaying[: space.owned] ** 2).max()))
        if remainder <= max(_DECAYED * largest(space.comm, decaying), _NEGLIGIBLE):
            break
    else:
        warn(
            f"The boundary layer across x{axis + 1} has not faded within {depth} periods, as in a "
            "medium whose paths hardly exchange. The corrected approximation gains little there.",
            space.comm,
        )
    if cut.condition is not SideCondition.DIRICHLET:
        far_field = np.zeros_like(far_field)
    return BoundaryLayer(cut, lengths, far_field, space, decaying)


def _strip(medium: Medium, cell: CellSolution, cut: CellCut, depth: float) -> Strip:
    """The strip from the side into the body, on the cell's own mesh, if it fits in memory."""
    shape, degree = cell_shape(cell), cell.info["degree"]
    samples_per_period = 2**medium.dim if medium.period.mirror else 1
    periods = depth / medium.period.lengths(1.0)[cut.axis]
    nodes = math.prod(shape) * periods * samples_per_period * degree**medium.dim
    limits.require_memory(
        f"A boundary layer on {nodes:,.0f} nodes",
        limits.solve_bytes(nodes, medium.dim, degree),
        "Use fewer cells for the medium, or no boundary layers.",
    )
    side = cut.position
    ends = (side - depth, side) if cut.end else (side, side + depth)
    return Strip(medium, shape, degree, cut.axis, ends, cell.corrector_field.comm)


def _solve(strip: Strip, chi: Array, cut: CellCut) -> Array | None:
    """B_k at the nodes, or None if it is 0."""
    space = strip.space
    fixed, lifts = np.zeros(space.local, dtype=bool), np.zeros_like(chi)
    if cut.condition is SideCondition.DIRICHLET:
        fixed = strip.nodes_on(cut.end)
        lifts[fixed] = -chi[fixed]
        loads = -np.array([strip.K(lift[: space.owned]) for lift in lifts.T])
    else:
        loads = _neumann_loads(strip, chi, cut)
    periodic = strip.constrained(fixed)
    loads = np.array([periodic.restrict(load) for load in loads])
    scale = largest(space.comm, strip.K.matrix.getDiagonal().array)
    if largest(space.comm, lifts) < _NEGLIGIBLE and largest(space.comm, loads) < 1e-11 * scale:
        return None
    matrix = periodic.reduce(strip.K.matrix)
    # A component with no fixed node has a free constant. A slightly larger diagonal removes it.
    diagonal = matrix.getDiagonal()
    diagonal.scale(1 + 1e-13)
    matrix.setDiagonal(diagonal)
    solver = solver_for(matrix, space.dim, "a boundary layer", None, 1e-9)
    fields = lifts + np.transpose([periodic.expand(solver.solve(load)) for load in loads])
    solver.destroy()
    return fields


def _neumann_loads(strip: Strip, chi: Array, cut: CellCut) -> Array:
    """Neumann data for each k, which swap the flux of y_k + χ_k through the side for a set profile.

    The profile carries the same net flux, so that each load sums to 0 and the problem is solvable.
    """
    space = strip.space
    on_side = strip.nodes_on(cut.end)[: space.owned]
    potentials = (space.points + chi)[: space.owned].T
    fluxes = np.array([np.where(on_side, strip.K(potential), 0.0) for potential in potentials])
    net_fluxes = total(space.comm, fluxes.sum(axis=1))
    # A prescribed flux is uniform. At a closed side the net fluxes cancel in the sum over k, since
    # κ* ∇u0·n = 0, and the profile cancels with them. One that is 0 on the solid is taken.
    if cut.condition is SideCondition.CLOSED:
        profile = fluxes[cut.axis]
    else:
        profile = strip.uniform_load(cut.end)
    if not anywhere(space.comm, profile.any()):
        return np.zeros_like(fluxes)
    return np.outer(net_fluxes / total(space.comm, profile.sum()), profile) - fluxes
