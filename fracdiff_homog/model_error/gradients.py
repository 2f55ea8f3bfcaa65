"""What the grading of a medium adds to the error of homogenizing it. None of it communicates."""

import numpy as np

from ..cell import GradedSolution
from ..media import conductivity
from ..media.variation import places_in
from ..meshes import features
from ..meshes.data import midpoints
from ..meshes.facets import side_name
from ..plumbing.types import Array
from ..problem import Flux, Problem
from ..problem.zones import Zone

_ALONG = 512


def lags(cell: GradedSolution, x: Array) -> Array:
    """⟨c²/κ⟩/⟨c⟩ over the pores of the cell at each x: the mean inverse diffusivity.

    A cell evens out when t^α reaches about ε²/π² times this, as a slab of thickness ε does.
    """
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
    """How far the cells lag behind u0 on average at each τ = t^α, relative to the slowest cell.

    Of a step in u0, a cell that evens out at τ = T has yet to follow about T / (T + √(T τ) + τ).
    That falls from 1 like √τ, as diffusion into a grain does, and ends like T/τ.
    """
    evens_out = zone.period**2 * lags(cell, cell.medium.variation.places)[:, None] / 10
    behind = evens_out / (evens_out + np.sqrt(evens_out * tau) + tau)
    return behind.mean(axis=0) / behind.max(axis=0)


def steepness(cell: GradedSolution, zone: Zone) -> float:
    """The variance of ln κ* and ln ⟨c⟩ within one period. Scales separate only where it is small.

    A linear change by δ has the variance δ²/12. It counts in full only if κ also varies within
    the cell, by ln(κ_max/κ_min) ≥ 1, since a medium without a microstructure has no such error.
    """
    (low, high), changes = zone.bounds, []
    x = places_in(zone.bounds, 4096)
    for step in zone.period / 2 * np.eye(len(low)):
        (a, c, _), (b, d, _) = (cell.coefficients(np.clip(x + s, low, high)) for s in (step, -step))
        changes += [np.log(conductivity.magnitude(a) / conductivity.magnitude(b)), np.log(c / d)]
    squares = np.minimum(np.sum(np.square(changes), axis=0), 1.0)
    return float(squares.mean() * min(cell.medium.variation.contrast, 1.0) / 12)


def imbalance(cell: GradedSolution, zone: Zone, problem: Problem) -> float:
    """The relative error of the mean exit time, from cells that a side or a jump in x cuts short.

    Along an axis, let q be the flux that drains the body from u = 1, summed over all time. The mean
    exit time is proportional to ∫ q²/κ*. A stretch from a to b has the resistance ε χ/κ* at b,
    less that at a, beyond what u0 gives it. So the error is

        Σ over the stretches [ε χ q²/κ*] from a to b,  divided by  ∫ q²/κ*.

    The largest over the axes is returned. In a periodic medium the terms mostly cancel.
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
    return inner or not isinstance(problem.condition_on(side_name(axis, end)), Flux)


def _cut(cell: GradedSolution, zone: Zone, axis: int, at: float) -> float:
    """The mean of ε χ/κ* on a plane across an axis."""
    x, medium = places_in(zone.bounds, 256), cell.medium
    x[:, axis] = at
    resistance = 1 / cell.coefficients(x)[0][:, axis, axis]
    if not cell.has_correctors or medium.dim > x.shape[1]:
        # χ is not at hand. In an even laminate of weak contrast, its mean size is ln(κ₁/κ₂)/16.
        return float(zone.period * min(medium.variation.contrast, 1.0) / 16 * resistance.mean())
    return float(np.mean(cell.corrector_field.oscillation(x, zone.period)[:, axis] * resistance))
