"""What the grading of a medium adds to the error of homogenizing it. None of it communicates."""

import numpy as np

from ..cell import GradedSolution
from ..media import conductivity
from ..meshes import features
from ..meshes.data import midpoints
from ..plumbing.types import Array
from ..problem import Flux, Problem
from ..problem.zones import Zone

_ALONG = 512


def lags(cell: GradedSolution, x: Array) -> Array:
    """⟨c²/κ⟩/⟨c⟩ over the pores: ε² times a tenth of it is about the time that a cell takes."""
    kappa, held = cell.medium.variation.table(x)
    sizes = conductivity.magnitude(kappa.reshape(-1, *kappa.shape[2:])).reshape(held.shape)
    ratios = np.divide(held**2, sizes, out=np.zeros_like(held), where=sizes > 0)
    return ratios.sum(axis=1) / held.sum(axis=1)


def extremes(cell: GradedSolution) -> list[tuple[float, ...]]:
    """Where κ*/⟨c⟩ is least, where it is greatest, and where a phase lags most behind it."""
    medium = cell.medium
    x = medium.inside(np.r_[cell.even_points(), cell.points.T, medium.variation.places[:32]])
    tensors, capacity, _ = cell.coefficients(x)
    speeds = conductivity.magnitude(tensors) / capacity
    # Rounded, so that equals go to the first.
    keys = np.log([1 / speeds, speeds, lags(cell, x) * speeds]).round(6)
    return [tuple(x[k].tolist()) for k in keys.argmax(axis=1)]


def lagging_share(cell: GradedSolution, zone: Zone, tau: Array) -> Array:
    """How far the cells lag on average at each t^α, as a share of how far the slowest does."""
    own = zone.period**2 * lags(cell, cell.medium.variation.places)[:, None] / 10
    behind = own / (own + np.sqrt(own * tau) + tau)
    return behind.mean(axis=0) / behind.max(axis=0)


def steepness(cell: GradedSolution, zone: Zone) -> float:
    """The mean square of the relative change of κ* and ⟨c⟩ over one period, times the contrast.

    Scales separate only where that is small.
    """
    (low, high), changes = zone.bounds, []
    x = low + np.outer(np.arange(1, 4097), np.sqrt([2, 3, 7])[: len(low)]) % 1 * (high - low)
    for step in zone.period / 2 * np.eye(len(low)):
        (a, c, _), (b, d, _) = (cell.coefficients(np.clip(x + s, low, high)) for s in (step, -step))
        changes += [np.log(conductivity.magnitude(a) / conductivity.magnitude(b)), np.log(c / d)]
    squares = np.minimum(np.sum(np.square(changes), axis=0), 1.0)
    return float(squares.mean() * min(cell.medium.variation.contrast, 1.0) / 12)


def imbalance(cell: GradedSolution, zone: Zone, problem: Problem) -> float:
    """By what share the mean time of exit changes through cells that sides and jumps in x cut.

    Along an axis, a stretch from a to b has ε χ/κ* at b, less that at a, more resistance than u0
    gives it. In a periodic medium these mostly cancel. Each counts with the square of the flux q
    that drains the body, beside ∫ q²/κ*.
    """
    (low, high), shares = zone.bounds, [0.0]
    found = features.scan(
        lambda x: conductivity.jump_indicator(*cell.coefficients(x)[:2]), zone.bounds
    )
    for axis, planes in enumerate(found.planes):
        line = np.tile((low + high) / 2, (_ALONG, 1))
        line[:, axis] = along = low[axis] + midpoints([high[axis] - low[axis]], [_ALONG])[:, 0]
        tensors, capacity, _ = cell.coefficients(line)
        is_open = [_is_open(problem, zone, axis, end) for end in (0, 1)]
        if not (any(is_open) and tensors[0, axis, axis] > 0):
            continue
        resistance, q = 1 / tensors[:, axis, axis], np.cumsum(capacity) - capacity / 2
        if is_open[0]:
            q -= np.average(q, weights=resistance) if is_open[1] else capacity.sum()
        edges, gap = np.r_[low[axis], planes, high[axis]], 1e-7 * (high - low)[axis]
        extra = sum(
            sign * _cut(cell, zone, axis, at) * np.interp(at, along, q) ** 2
            for sign, ends in ((-1, edges[:-1] + gap), (1, edges[1:] - gap))
            for at in ends
        )
        shares.append(abs(extra) / np.mean(q**2 * resistance) / (high - low)[axis])
    return max(shares)


def _is_open(problem: Problem, zone: Zone, axis: int, end: int) -> bool:
    inner = zone.bounds[end, axis] != problem.domain.bounds[end, axis]
    return inner or not isinstance(problem.condition_on(f"x{axis + 1}_{('min', 'max')[end]}"), Flux)


def _cut(cell: GradedSolution, zone: Zone, axis: int, at: float) -> float:
    """The mean of ε χ/κ* on a plane across an axis."""
    (low, high), medium = zone.bounds, cell.medium
    x = low + np.outer(np.arange(1, 257), np.sqrt([2, 3, 7])[: len(low)]) % 1 * (high - low)
    x[:, axis] = at
    resistance = 1 / cell.coefficients(x)[0][:, axis, axis]
    if not cell.has_correctors or medium.dim > len(low):  # A usual size of χ.
        return float(zone.period * min(medium.variation.contrast, 1.0) / 16 * resistance.mean())
    return float(np.mean(cell.corrector_field.oscillation(x, zone.period)[:, axis] * resistance))
