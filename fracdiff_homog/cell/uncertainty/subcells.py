"""What κ does inside the elements of a uniform grid: jumps and layers that the grid misplaces."""

import itertools
import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy

from ...media import conductivity
from ...media.layouts import Layout, Shape, VoxelLayout
from ...media.phases import Phases
from ...meshes.data import kronecker_points, midpoints
from ...plumbing.parallel import Comm, chunks, share, together
from ...plumbing.types import Array

# The points in each element are a rank-1 lattice, given by dimension as (count, generator). No two
# of them share a coordinate, so they find a layer as thin as the element divided by their count.
# Every element gets the coarse lattice, and those near a jump of κ the fine one.
_COARSE_LATTICE = {2: (13, (1, 8)), 3: (19, (1, 7, 11))}
_FINE_LATTICE = {2: (377, (1, 233)), 3: (251, (1, 44, 179))}
_MOST_SAMPLES = 4_000_000
_BATCH = 1 << 16
# An element holds a jump if its best quadratic misses κ by this share of the largest variation of
# κ in any element.
_JUMP = 0.05
# This many more points are scattered over the cell. One has hit a feature that the lattices missed
# if its κ is outside the range in the elements round it by this factor.
_SCATTERED, _OUTLIER = 1 << 14, 1.5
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
class MeanImages:
    """Two images whose tensors enclose the medium's: each element's means of κ and of κ⁻¹."""

    arithmetic: VoxelLayout
    harmonic: VoxelLayout
    lower_error: float
    """By what share the error of sampling may have raised the harmonic image's tensor."""
    upper_error: float
    """By what share it may have lowered the arithmetic image's."""


class _ElementStatistics(NamedTuple):
    """Statistics of the samples of κ, with an entry for each element."""

    mean: Array
    harmonic: Array
    least: Array
    """The least magnitude of κ."""
    most: Array
    variation: Array
    """The largest range of any entry of κ, over `most`."""
    misfit: Array
    """The largest distance of any entry from its best quadratic, over `most`."""


class SubcellSamples:
    """Samples of κ in every element of a uniform grid. All methods are collective."""

    def __init__(self, layout: Layout, shape: Shape, comm: Comm) -> None:
        self._layout, self._shape, self._comm = layout, shape, comm
        self._coarse = self._sample(np.arange(math.prod(shape)), _COARSE_LATTICE[layout.dim])
        self._has_jump = self._coarse.misfit > max(_JUMP * self._coarse.variation.max(), 1e-10)

    @property
    def is_smooth(self) -> bool:
        """Whether every jump of κ lies between elements."""
        return not self._has_jump.any()

    @property
    def is_constant(self) -> bool:
        """Whether κ is constant in each element."""
        return not self._coarse.variation.any()

    def bounds_if_features_missed(self) -> tuple[Array, Array] | None:
        """Wide bounds on κ*, if scattered points find a feature too thin for the lattice."""
        layout = self._layout
        places = kronecker_points(_SCATTERED, layout.dim)
        with together(self._comm):
            kappa = layout.sample(places * layout.size)[0]
        size = conductivity.magnitude(kappa)
        elements = tuple((places * self._shape).astype(int).T)
        least, most = np.reshape([self._coarse.least, self._coarse.most], (2, *self._shape))
        least = scipy.ndimage.minimum_filter(least, 3, mode="wrap")[elements]
        most = scipy.ndimage.maximum_filter(most, 3, mode="wrap")[elements]
        if not ((size < least / _OUTLIER) | (size > most * _OUTLIER)).any():
            return None
        harmonic, mean = _means(kappa[None], np.full(_SCATTERED, 1 / _SCATTERED))
        reuss, voigt, voigt_on_lattice = conductivity.as_matrices(
            np.array([harmonic[0], mean[0], self._coarse.mean.mean(axis=0)]), layout.dim
        )
        # Few points hit such a feature, so its volume is known only roughly: widen both bounds.
        return reuss / 2, voigt + np.diag(np.abs(np.diag(voigt - voigt_on_lattice)))

    def means(self) -> MeanImages:
        """The elements' means, with more samples near the jumps if those can be afforded."""
        near_jump = scipy.ndimage.maximum_filter(
            self._has_jump.reshape(self._shape), 3, mode="wrap"
        ).ravel()
        which = np.flatnonzero(near_jump)
        found, count = self._coarse, _COARSE_LATTICE[self._layout.dim][0]
        fine_lattice = _FINE_LATTICE[self._layout.dim]
        if 0 < len(which) * fine_lattice[0] <= max(_MOST_SAMPLES, near_jump.size * count):
            found, count = _ElementStatistics(*(each.copy() for each in found)), fine_lattice[0]
            for statistic, refined in zip(found, self._sample(which, fine_lattice)):
                statistic[which] = refined
        # The samples place a jump to within one point, which is 1/count of its element's volume.
        least, most = found.least[near_jump], found.most[near_jump]
        mean, harmonic = conductivity.magnitude(found.mean), conductivity.magnitude(found.harmonic)
        upper_error = (most - least).sum() / mean.sum() / count if mean.any() else 0.0
        lower_error = upper_error
        if harmonic.all():
            lower_error += (1 / least - 1 / most).sum() / (1 / harmonic).sum() / count
        return MeanImages(
            self._image(found.mean), self._image(found.harmonic), min(lower_error, 1.0), upper_error
        )

    def _image(self, kappa: Array) -> VoxelLayout:
        """The image in which each element is a phase of its own."""
        index = np.arange(len(kappa), dtype=np.int32).reshape(self._shape)
        return VoxelLayout(index, Phases.of(kappa, np.ones(len(kappa))), self._layout.size, "")

    def _sample(self, which: Array, lattice: tuple[int, tuple[int, ...]]) -> _ElementStatistics:
        """The ranks share these elements out, and each gets the statistics of all."""
        places, weights, misfit_projector = _points(*lattice)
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
                variation = np.ptp(entries, axis=1).max(axis=0)
                misfit = np.abs(misfit_projector @ entries).max(axis=(0, 1))
                parts.append(
                    _ElementStatistics(mean, harmonic, size.min(axis=0), most, variation, misfit)
                )
        parts = [part for of_rank in self._comm.allgather(parts) for part in of_rank]
        return _ElementStatistics(*map(np.concatenate, zip(*parts)))


def _means(kappa: Array, weights: Array) -> tuple[Array, Array]:
    """The harmonic and the arithmetic mean along the second axis. Any 0 makes the first 0."""
    if kappa.ndim == 2:
        with np.errstate(divide="ignore"):
            return 1 / ((1 / kappa) @ weights), kappa @ weights
    solid = ~kappa.any(axis=(2, 3), keepdims=True)
    inverses = np.linalg.inv(np.where(solid, np.eye(kappa.shape[-1]), kappa))
    mean, resistance = (np.einsum("cqij,q->cij", values, weights) for values in (kappa, inverses))
    return np.where(solid.any(axis=1), 0.0, np.linalg.inv(resistance)), mean


@cache
def _points(count: int, generator: tuple[int, ...]) -> tuple[Array, Array, Array]:
    """Points in the unit box, their weights, and the matrix that takes values at the points to
    their distances from the best quadratic.

    The box's corners are among the points, so any plane that cuts the box separates two of them.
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
