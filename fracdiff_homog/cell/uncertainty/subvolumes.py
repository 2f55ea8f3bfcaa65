"""κ* and the permeability of ever smaller blocks of an image, and whether the whole is typical.

Between large samples, the relative variance is A/V. In blocks of a few grains it is less than that,
and near the threshold of percolation more. So ln A of the largest blocks is extrapolated, along a
straight line in the number of cuts, to the uncut sample.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy

from ...exceptions import InputError
from ...media import Medium, conductivity
from ...media.layouts import VoxelLayout
from ...media.period import Period
from ...plumbing import checks, progress
from ...plumbing.parallel import WORLD, Comm, together
from ...plumbing.types import Array
from ..blocks import blocks_of
from ..flow.fluid import fluid_phases
from ..flow.on_image import ImageFlow
from ..request import check_request
from ..schemes import VOXELS, CellSolver

# Each side of the image is cut into this many parts, in turn. The first few give the scatter.
_CUTS, _FOR_SCATTER = (2, 3, 4, 6, 8), 3
# The fewest voxels along a side of a block, and the most blocks of one size that are solved.
_LEAST_VOXELS, _MOST_BLOCKS = 4, 27
# So few blocks fix the line's slope badly. This is its prior, with its standard deviation: what
# we found in smoothed random fields and in the scan of an electrode.
_SLOPE, _SLOPE_DEVIATION = -0.25, 0.25


def subvolumes(
    medium: Medium,
    *,
    directions: int | Sequence[int] | None = None,
    permeability: bool = False,
    comm: Comm = WORLD,
) -> dict[str, Any]:
    """κ*_jj and the porosity of blocks that do not overlap, each with mirrored sides.

    `sizes` has an entry for each size, the largest first: its `shape`, the `count` of blocks, and
    the `mean` and standard deviation `scatter` of κ* along each axis, with `porosity` and
    `porosity_scatter`. The whole's `scatter` and `porosity_scatter` are the relative standard
    deviations between samples of the image's size. `permeability` adds that and
    `permeability_scatter` likewise, with one cell to a voxel. Collective.
    """
    checks.kind("medium", medium, Medium, "Medium.from_image")
    layout = medium.layout
    if not isinstance(layout, VoxelLayout):
        raise InputError("Subvolumes are blocks of an image, and this medium is none.")
    axes = check_request(medium, None, 1, "auto", False, directions)[2]
    scheme = "fv" if conductivity.is_diagonal(layout.phases.kappa) else "q1"
    flow = ImageFlow(fluid_phases(layout), True, axes, is_rough=True) if permeability else None
    area = (medium.image.voxel.sides[0] * layout.shape[0]) ** 2 if medium.image else 1.0
    dim, sizes, samples = layout.dim, [], []
    for cuts in _CUTS:
        shape = tuple(n // cuts if n >= 2 * _LEAST_VOXELS else n for n in layout.shape)
        too_thin = any(m < min(n, _LEAST_VOXELS) for m, n in zip(shape, layout.shape))
        if shape == layout.shape or too_thin:
            break
        with progress.stage(f"blocks of {' × '.join(map(str, shape))}"):
            rows = _solve_blocks(layout, shape, scheme, axes, flow, comm)
        if len(rows) > 1:
            rows[:, 1 + dim :] *= area
            mean, scatter = rows.mean(axis=0), rows.std(axis=0, ddof=1)
            own = _named(mean, "mean", "", dim) | _named(scatter, "scatter", "_scatter", dim)
            sizes.append({"shape": list(shape), "count": len(rows), **own})
            sample_voxels = math.prod(layout.shape) * layout.volume / math.prod(layout.size)
            relative = np.divide(scatter, mean, out=0 * mean, where=mean > 0)
            samples.append((cuts, len(rows), relative**2 * math.prod(shape) / sample_voxels))
    if not sizes:
        raise InputError(
            f"The sample is too small for two blocks of {_LEAST_VOXELS} voxels a side, clear of "
            "any air round a core. Leave subvolumes out."
        )
    whole = _scatter_of_whole(*map(np.array, zip(*samples[:_FOR_SCATTER])))
    return {"scheme": scheme, "sizes": sizes, **_named(whole, "scatter", "_scatter", dim)}


def _named(row: Array, of_kappa: str, suffix: str, dim: int) -> dict[str, Any]:
    found = {of_kappa: row[1 : 1 + dim].tolist(), f"porosity{suffix}": float(row[0])}
    if len(row) > 1 + dim:
        found[f"permeability{suffix}"] = row[1 + dim :].tolist()
    return found


def _scatter_of_whole(cuts: Array, counts: Array, variances: Array) -> Array:
    """`variances` has a row of A/V for each size of block, where V is the whole's volume."""
    half = (counts - 1) / 2
    # The logarithm of a sample's variance has this bias, and one over this standard deviation.
    bias = scipy.special.digamma(half) - np.log(half)
    weights = scipy.special.polygamma(1, half) ** -0.5
    found = np.sqrt(variances.max(axis=0))
    for k in np.flatnonzero((variances > 0).all(axis=0)):
        line = np.r_[np.c_[weights, weights * (cuts - 1)], [[0, 1 / _SLOPE_DEVIATION]]]
        logs = np.r_[weights * (np.log(variances[:, k]) - bias), _SLOPE / _SLOPE_DEVIATION]
        found[k] = np.exp(np.linalg.lstsq(line, logs, rcond=None)[0][0] / 2)
    return found


def _solve_blocks(
    layout: VoxelLayout,
    shape: tuple[int, ...],
    scheme: str,
    axes: list[int],
    flow: ImageFlow | None,
    comm: Comm,
) -> Array:
    """A row for each block: its porosity, its κ*_jj and any k_jj. The ranks share them out."""

    def solve(block: VoxelLayout) -> Array:
        period = Period(block.size, "mirror")
        solver = CellSolver(period, shape, 1, axes, VOXELS, MPI.COMM_SELF, None)
        porosity = block.fractions() @ block.phases.conducts
        row = np.r_[porosity, np.diag(solver.solve(block, scheme).tensor)]
        if flow is None:
            return row
        k = np.full(block.dim, np.nan)  # So it stays in a block that has no solid.
        if not flow.is_fluid[block.index].all():
            k[axes] = np.diag(flow.tensors(block, MPI.COMM_SELF)[0])[axes]
        return np.r_[row, k]

    with together(comm):
        blocks = enumerate(itertools.islice(blocks_of(layout, shape), _MOST_BLOCKS))
        own = {k: solve(block) for k, block in blocks if k % comm.size == comm.rank}
    found = {k: row for part in comm.allgather(own) for k, row in part.items()}
    return np.array([found[k] for k in range(len(found))])
