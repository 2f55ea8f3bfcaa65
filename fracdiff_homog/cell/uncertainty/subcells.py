"""What κ does inside the elements of a uniform grid: jumps and layers that the grid misplaces."""

import itertools
import math
from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy

from ...media import conductivity
from ...media.layouts import Layout, Shape, VoxelLayout
from ...media.phases import Phases
from ...meshes.data import midpoints
from ...plumbing.parallel import Comm, chunks, share, together
from ...plumbing.types import Array

# Rank-1 lattices by dimension, as (points, generator). No two of their points share a coordinate,
# so they find a layer as thin as an element divided by their number.
_FIRST_LOOK = {2: (13, (1, 8)), 3: (19, (1, 7, 11))}
_CLOSE_LOOK = {2: (377, (1, 233)), 3: (251, (1, 44, 179))}
_MOST_SAMPLES = 4_000_000
_BATCH = 1 << 16
_SCATTERED = 1 << 14
_ALONG_A_LINE = 1 << 15


def harmonic_mean(layout: Layout, comm: Comm) -> tuple[float, float]:
    """⟨1/κ⟩⁻¹ in 1-D, where it is κ*, and its uncertainty."""
    with together(comm):
        kappa = conductivity.magnitude(layout.sample(midpoints((1.0,), [_ALONG_A_LINE]))[0])
    if not kappa.all():
        return 0.0, 0.0
    # The midpoint rule is off by at most half a jump in one interval, or by h² f″/24.
    resistance = 1 / kappa
    error = np.abs(np.diff(resistance, 2)).sum() / 4 + abs(resistance[0] - resistance[1])
    return 1 / resistance.mean(), error / resistance.sum() / resistance.mean()


@dataclass(frozen=True)
class Means:
    """Two images whose tensors enclose the medium's: each element's means of κ and of κ⁻¹."""

    arithmetic: VoxelLayout
    harmonic: VoxelLayout
    slack: tuple[float, float]
    """How far sampling may have raised the lower tensor and lowered the upper, relatively."""


class Survey:
    """Samples of κ in every element. Collective."""

    def __init__(self, layout: Layout, shape: Shape, comm: Comm) -> None:
        self._layout, self._shape, self._comm = layout, shape, comm
        self._rule = _FIRST_LOOK[layout.dim]
        self._found = self._look(np.arange(math.prod(shape)), self._rule)
        # A smooth κ is nearly quadratic in each element, next to how much it varies in any.
        misfit, variation = self._found["misfit"], self._found["variation"].max()
        self._rough = misfit > max(0.05 * variation, 1e-10)

    @property
    def smooth(self) -> bool:
        """Whether every jump of κ lies between elements."""
        return not self._rough.any()

    @property
    def constant(self) -> bool:
        """Whether κ is constant in each element."""
        return not self._found["variation"].any()

    def missed(self) -> tuple[Array, Array] | None:
        """Wide bounds on κ*, if scattered points meet values that nothing near them showed."""
        layout, turns = self._layout, np.arange(1, _SCATTERED + 1)
        places = np.outer(turns, np.sqrt([2, 3, 5])[: layout.dim]) % 1
        with together(self._comm):
            kappa = layout.sample(places * layout.size)[0]
        elements, size = tuple((places * self._shape).astype(int).T), conductivity.magnitude(kappa)
        least, most = (self._found[name].reshape(self._shape) for name in ("least", "most"))
        least = scipy.ndimage.minimum_filter(least, 3, mode="wrap")[elements]
        most = scipy.ndimage.maximum_filter(most, 3, mode="wrap")[elements]
        if not ((size < least / 1.5) | (size > most * 1.5)).any():
            return None
        weights = np.full(_SCATTERED, 1 / _SCATTERED)
        reuss, voigt, seen = conductivity.as_matrices(
            np.array([*(m[0] for m in _means(kappa[None], weights)), self._found["mean"].mean(0)]),
            layout.dim,
        )
        # Few points hit such a layer, so its share is known only roughly.
        return reuss / 2, voigt + np.diag(np.abs(np.diag(voigt - seen)))

    def means(self) -> Means:
        found, rule = dict(self._found), self._rule
        near = scipy.ndimage.maximum_filter(self._rough.reshape(self._shape), 3, mode="wrap")
        which, close = np.flatnonzero(near), _CLOSE_LOOK[self._layout.dim]
        if 0 < len(which) * close[0] <= max(_MOST_SAMPLES, near.size * rule[0]):
            rule = close
            for name, values in self._look(which, rule).items():
                found[name] = found[name].copy()
                found[name][which] = values
        # A jump is placed to within one point of the rule.
        least, most = found["least"][near.ravel()], found["most"][near.ravel()]
        mean, harmonic = (conductivity.magnitude(found[name]) for name in ("mean", "harmonic"))
        above = (most - least).sum() / mean.sum() / rule[0] if mean.any() else 0.0
        below = above
        if harmonic.all():
            below += (1 / least - 1 / most).sum() / (1 / harmonic).sum() / rule[0]
        images = self._image(found["mean"]), self._image(found["harmonic"])
        return Means(*images, (min(below, 1.0), above))

    def _image(self, kappa: Array) -> VoxelLayout:
        index = np.arange(len(kappa), dtype=np.int32).reshape(self._shape)
        return VoxelLayout(index, Phases.of(kappa, np.ones(len(kappa))), self._layout.size, "")

    def _look(self, which: Array, rule: tuple[int, tuple[int, ...]]) -> dict[str, Array]:
        """Statistics of κ in these elements, on every rank."""
        places, weights, unfitted = _points(*rule)
        layout, mine, parts = self._layout, which[share(len(which), self._comm)], []
        with together(self._comm):
            for batch in chunks(len(mine), _BATCH // len(places)):
                origins = np.column_stack(np.unravel_index(mine[batch], self._shape))
                y = (origins[:, None] + places) * np.divide(layout.size, self._shape)
                kappa = layout.sample(y.reshape(-1, layout.dim))[0]
                size = conductivity.magnitude(kappa).reshape(len(y), -1)
                kappa = kappa.reshape(*size.shape, *kappa.shape[1:])
                harmonic, mean = _means(kappa, weights)
                # With the points along the first axis, reductions over them are quick.
                size = np.ascontiguousarray(size.T)
                most = size.max(axis=0)
                entries = np.ascontiguousarray(kappa.reshape(len(y), len(places), -1).T)
                entries = entries / np.where(most > 0, most, 1)
                parts.append(
                    {
                        "mean": mean,
                        "harmonic": harmonic,
                        "least": size.min(axis=0),
                        "most": most,
                        "variation": np.ptp(entries, axis=1).max(axis=0),
                        "misfit": np.abs(unfitted @ entries).max(axis=(0, 1)),
                    }
                )
        parts = [part for some in self._comm.allgather(parts) for part in some]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _means(kappa: Array, weights: Array) -> tuple[Array, Array]:
    """The harmonic and the arithmetic mean along the second axis. Any 0 makes the first 0."""
    if kappa.ndim == 2:
        with np.errstate(divide="ignore"):
            return 1 / ((1 / kappa) @ weights), kappa @ weights
    solid = ~kappa.any(axis=(2, 3), keepdims=True)
    inverses = np.linalg.inv(kappa + solid * np.eye(kappa.shape[-1]))
    mean, resistance = (np.einsum("cqij,q->cij", values, weights) for values in (kappa, inverses))
    return np.linalg.inv(resistance) * ~solid.any(axis=1), mean


@cache
def _points(count: int, generator: tuple[int, ...]) -> tuple[Array, Array, Array]:
    """Points in the unit box, their weights, and the projector on what no quadratic fits.

    The box's corners are among them, so no plane can cut it unseen.
    """
    dim = len(generator)
    lattice = (np.outer(np.arange(count), generator) % count + 0.5) / count
    corners = np.array(list(itertools.product((1e-8, 1 - 1e-8), repeat=dim)))
    places = np.r_[lattice, corners]
    weights = np.r_[np.ones(count), np.full(len(corners), 1 / len(corners))] / (count + 1)
    linear = np.c_[np.ones(len(places)), places]
    quadratics = (linear[:, :, None] * linear[:, None]).reshape(len(places), -1)
    basis = scipy.linalg.orth(quadratics)
    return places, weights, np.eye(len(places)) - basis @ basis.T
