"""What the sides do to the mass, from slabs a few periods thick and one period wide.

For each axis, whole periods are taken out of the middle of the box, so that its two sides still cut
the cell where they did. The slab that is left drains from u = 1. Its mass is solved on a coarse
grid of the medium itself, and compared with the closed form for the model with memory. That shows
boundary layers, slow phases that a side cuts open, and fronts within the first periods, at a cost
that does not depend on ε.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..cell import CellSolution, Memory, homogenize
from ..cell.boundary_layers.strip import Strip
from ..cell.memory.dual_porosity import memory_of
from ..equations.scales import least_diffusivity
from ..fractional.kernel import Kernel
from ..fractional.lanczos import LanczosBasis
from ..fractional.mittag_leffler import inverse_transform
from ..fractional.system import LinearSystem, Pencil
from ..media import Medium
from ..media.layouts import VoxelLayout
from ..meshes.data import midpoints
from ..meshes.facets import side_name
from ..plumbing import callables
from ..plumbing.parallel import total
from ..plumbing.types import Array
from ..problem import Flux, Problem, Transfer
from ..problem.data import varies_in_time

# By dimension: the elements to a sample that are tried in turn, and the most periods of a slab.
_CELLS, _PERIODS = {1: (64, 1024), 2: (16, 32, 64), 3: (8, 16)}, {1: 8, 2: 6, 3: 3}
# A coarse grid stands for the medium if its κ* is within this factor.
_ALIKE = 1.4


@dataclass(frozen=True)
class CoarseCell:
    """The medium on a coarse grid, homogenized on that very grid."""

    medium: Medium
    cell: CellSolution
    cells: tuple[int, ...]

    @classmethod
    def of(cls, medium: Medium, true: CellSolution) -> "CoarseCell | None":
        """None if no grid that can be afforded shows the medium. Collective."""
        return true.corrector_field.derived("coarse cell", lambda: cls._find(medium, true))

    @classmethod
    def _find(cls, medium: Medium, true: CellSolution) -> "CoarseCell | None":
        layout, tried = medium.layout, _CELLS[medium.dim]
        shapes = [(count,) * medium.dim for count in tried]
        if isinstance(layout, VoxelLayout):
            own = layout.shape
            shapes = [tuple(n * math.ceil(tried[0] / n) for n in own)]
            reflections = (1 + medium.period.mirror) ** (medium.dim - 1)
            if math.prod(shapes[0]) * reflections > tried[-1] ** medium.dim:
                return None
        for shape in shapes:
            coarse = medium.voxelized(shape) if layout.piecewise else medium
            cell = homogenize(
                coarse, shape, scheme="q1", estimate=False, comm=true.corrector_field.comm
            )
            ours, theirs = np.diag(cell.tensor), np.diag(true.tensor)
            if np.all((ours <= _ALIKE * theirs) & (theirs <= _ALIKE * ours)):
                return cls(coarse, cell, shape)
        return None


@dataclass(frozen=True)
class Draining:
    """For each time: the share of the mass that the slab still holds, and the model's error as a
    share of that. `at_first` is the error at t = 0, from a period that is cut short.
    """

    left: Array
    error: Array
    at_first: float


def along_each_axis(
    problem: Problem, coarse: CoarseCell, times: Array, least: Array
) -> list[Draining]:
    """Axes that look alike share a slab. Collective."""
    found: list[Draining] = []
    for axis in range(problem.domain.dim):
        symmetric = (slab for k, slab in enumerate(found) if _symmetric(problem, coarse, k, axis))
        found.append(next(symmetric, None) or _draining(problem, coarse, axis, times, least))
    return found


def _symmetric(problem: Problem, coarse: CoarseCell, i: int, j: int) -> bool:
    """Whether swapping two axes leaves the sides, and a medium of scalar κ, as they are."""
    size, bounds = coarse.medium.period.size, problem.domain.bounds
    own = [
        (size[k], coarse.cells[k], *bounds[:, k], *(_transfer(problem, k, end) for end in (0, 1)))
        for k in (i, j)
    ]
    if own[0] != own[1]:
        return False
    sampled = coarse.medium.layout.sample(midpoints(np.array(size), coarse.cells))
    if sampled[0].ndim > 1:
        return False
    grids = [values.reshape(coarse.cells) for values in sampled]
    return all(np.allclose(grid, grid.swapaxes(i, j), 1e-9, 0) for grid in grids)


def _draining(
    problem: Problem, coarse: CoarseCell, axis: int, times: Array, least: Array
) -> Draining:
    """The slab along one axis. Collective.

    Its relative error grows without bound as it empties. So at each time, the error is taken no
    later than when the slab still holds the share `least` of its mass.
    """
    eps, period = problem.period, coarse.medium.period.lengths(1.0)[axis]
    low, high = problem.domain.bounds[:, axis] / eps
    thickness = high - low
    cut = max(math.ceil(thickness / period - 1e-6) - _PERIODS[problem.domain.dim], 0) * period
    start = round(low / period % 1, 10) % 1 * period
    ends, thin = (start, start + thickness - cut), thickness - cut
    kappa, capacity = coarse.cell.tensor[axis, axis], coarse.cell.capacity
    transfers = [eps * _transfer(problem, axis, end) for end in (0, 1)]
    open_ends, comm = np.flatnonzero(transfers).tolist(), coarse.cell.corrector_field.comm
    if not open_ends:
        weights = _weights(Strip(coarse.medium, coarse.cells, 1, axis, ends, comm), axis)
        missing = (capacity * thin - total(comm, weights.sum())) / (capacity * thickness)
        return Draining(np.ones(len(times)), np.full(len(times), missing), float(missing))

    # τ is t^α, in units of the t^α at which a front crosses one period. For a small α, t = τ^(1/α)
    # would overflow. The curves against τ hardly change below α = 0.3, so that order stands in.
    alpha = max(problem.alpha, 0.3)
    unit = period**2 * capacity / (kappa or coarse.cell.tensor.max())
    memory = memory_of(coarse.medium, coarse.cell, 1e-3)

    def model(length: float, tau: Array) -> Array:
        return _closed_form(memory, kappa, length, transfers, alpha, tau * unit)

    tau = np.clip(times**problem.alpha / eps**2 / unit, 1e-9, 1e30)
    grid = np.geomspace(tau.min() / 1e3, tau.max(), 200)
    shares = np.minimum.accumulate(model(thickness, grid) / (capacity * thickness))
    tau = np.minimum(tau, np.interp(-np.maximum(least, 1e-6), -shares, grid))
    # The thin slab drains sooner than the box. Once its front nears its middle, it is also compared
    # at the earlier τ at which it has drained as far as the box, and the larger error counts.
    scaled = np.maximum(np.minimum(tau, (thin / period / 4) ** 2), tau * (thin / thickness) ** 2)

    depth = math.sqrt(least_diffusivity(coarse.medium)[axis] * tau.min() * unit)
    fronts = np.array([(ends[k], max(depth / 8, 1e-5 * period)) for k in open_ends])
    strip = Strip(coarse.medium, coarse.cells, 1, axis, ends, comm, fronts)
    at_first, fine = _fine(strip, axis, transfers, alpha, np.r_[tau, scaled], unit)
    same_time, same_stage = np.split(model(thin, np.r_[tau, scaled]) - fine, 2)
    left = model(thickness, tau)
    errors = np.array([same_time / left, same_stage / model(thin, scaled) * (thin / thickness)])
    return Draining(
        left / (capacity * thickness),
        np.take_along_axis(errors, np.abs(errors).argmax(axis=0)[None], 0)[0],
        (capacity * thin - at_first) / (capacity * thickness),
    )


def _transfer(problem: Problem, axis: int, end: int) -> float:
    """At the middle of a side: 0 for a flux; infinite for a value, a reservoir or if it varies."""
    condition = problem.condition_on(side_name(axis, end))
    if not isinstance(condition, Transfer) or varies_in_time(condition.coefficient):
        return 0.0 if isinstance(condition, Flux) else math.inf
    middle = problem.domain.bounds.mean(axis=0, keepdims=True)
    middle[0, axis] = problem.domain.bounds[end, axis]
    return float(callables.sample("a transfer", condition.coefficient, middle)[0])


def _closed_form(
    memory: Memory, kappa: float, length: float, transfers: list[float], alpha: float, tau: Array
) -> Array:
    """What a slab holds of u = 1, per unit area, at t^α = τ."""
    if not kappa:  # u0 takes no condition at such a side, though the pores that it opens drain.
        return np.full(len(tau), length * memory.capacity(0.0))

    def transform(z: Array) -> Array:
        held = memory.capacity(z)
        q = np.sqrt(z * held / kappa)
        # Each side reflects a share of the wave exp(−q x) that comes from the other.
        a, b = (1.0 if math.isinf(h) else h / (h + kappa * q) for h in transfers)
        decay = np.exp(-q * length)
        waves = a + b - decay * (b * (2 * a - 1) + a * (2 * b - 1))
        waves = waves / (1 - decay**2 * (2 * a - 1) * (2 * b - 1))
        return length * memory.capacity(0.0) - held * waves * (1 - decay) / q

    return np.maximum(
        inverse_transform(transform, alpha, tau), 1e-9 * length * memory.capacity(0.0)
    )


def _area(strip: Strip, axis: int) -> float:
    return float(np.delete(np.ptp(strip.space.bounds, axis=0), axis).prod())


def _weights(strip: Strip, axis: int) -> Array:
    """∫ c φ_i per unit area."""
    return strip.M(np.ones(strip.space.owned)) / _area(strip, axis)


def _fine(
    strip: Strip, axis: int, transfers: list[float], alpha: float, tau: Array, unit: float
) -> tuple[float, Array]:
    """What the strip holds at first, and at t^α = τ · unit."""
    comm, weights = strip.space.comm, _weights(strip, axis)
    zero = np.zeros(strip.space.local, dtype=bool)
    for end, h in enumerate(transfers):
        if math.isinf(h):
            zero |= strip.nodes_on(end)
        elif h:
            strip.add_transfer(end, h * _area(strip, axis))
    periodic = strip.constrained(zero)
    mass, stiffness = periodic.reduce(strip.M.matrix), periodic.reduce(strip.K.matrix)
    stiffness.scale(unit)
    pencil = Pencil(mass, stiffness, strip.space.dim, False, None, stretched=True)
    system = LinearSystem(
        pencil, Kernel(alpha), periodic.restrict(strip.M(np.ones(strip.space.owned)))
    )
    times, which = np.unique(np.minimum(tau, 1e40) ** (1 / alpha), return_inverse=True)
    basis = LanczosBasis(system, 1e-4)
    y = basis.solve(system, np.r_[0, times], 1 + np.arange(len(times)), stepped=False)
    pencil.release()
    masses = y @ basis.space.restrict(periodic.restrict(weights))
    return float(total(comm, weights.sum())), masses[which]
