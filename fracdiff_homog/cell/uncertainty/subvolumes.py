"""κ* of ever smaller blocks of an image, to show whether the whole is representative."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

from ...exceptions import InputError
from ...media import Medium, conductivity
from ...media.layouts import Box, VoxelLayout
from ...media.period import Period
from ...plumbing import checks, progress
from ...plumbing.parallel import WORLD, Comm, together
from ...plumbing.types import Array
from ..request import check_request
from ..schemes import VOXELS, CellSolver

# Each side of the image is cut into this many parts, in turn.
_CUTS = (2, 3, 4, 6, 8)
# The fewest voxels along a side of a block, and the most blocks of one size that are solved.
_LEAST_VOXELS, _MOST_BLOCKS = 4, 16


def subvolumes(
    medium: Medium, *, directions: int | Sequence[int] | None = None, comm: Comm = WORLD
) -> dict[str, Any]:
    """κ*_jj and the porosity of blocks that do not overlap, each with mirrored sides.

    `sizes` has an entry for each size, the largest first: its `shape`, the `count` of blocks, and
    the `mean` and standard deviation `scatter` of κ* along each axis, with `porosity` and
    `porosity_scatter`. `scatter` of the whole is how much another sample of the image's size would
    differ, relatively, if variances fall in inverse proportion to the volume. Collective.
    """
    checks.kind("medium", medium, Medium, "Medium.from_image")
    layout = medium.layout
    if not isinstance(layout, VoxelLayout):
        raise InputError("Subvolumes are blocks of an image, and this medium is none.")
    axes = check_request(medium, None, 1, "auto", False, directions)[2]
    scheme = "fv" if conductivity.is_diagonal(layout.phases.kappa) else "q1"
    sizes, variances = [], []
    for cuts in _CUTS:
        shape = tuple(n // cuts if n >= 2 * _LEAST_VOXELS else n for n in layout.shape)
        too_thin = any(m < min(n, _LEAST_VOXELS) for m, n in zip(shape, layout.shape))
        if shape == layout.shape or too_thin:
            break
        with progress.stage(f"blocks of {' × '.join(map(str, shape))}"):
            rows = _solve_blocks(layout, shape, scheme, axes, comm)
        if len(rows) > 1:
            mean, scatter = rows.mean(axis=0), rows.std(axis=0, ddof=1)
            sizes.append(
                {
                    "shape": list(shape),
                    "count": len(rows),
                    "mean": mean[1:].tolist(),
                    "scatter": scatter[1:].tolist(),
                    "porosity": mean[0],
                    "porosity_scatter": scatter[0],
                }
            )
            relative = np.divide(scatter, mean, out=0 * mean, where=mean > 0)[1:]
            sample_voxels = math.prod(layout.shape) * layout.volume / math.prod(layout.size)
            variances.append(relative**2 * math.prod(shape) / sample_voxels)
    if not sizes:
        raise InputError(
            f"The sample is too small for two blocks of {_LEAST_VOXELS} voxels a side."
        )
    return {
        "scheme": scheme,
        "sizes": sizes,
        "scatter": np.sqrt(np.mean(variances[:2], axis=0)).tolist(),
    }


def _solve_blocks(
    layout: VoxelLayout, shape: tuple[int, ...], scheme: str, axes: list[int], comm: Comm
) -> Array:
    """A row for each block: its porosity, and its κ*_jj. The ranks share the blocks out."""
    counts = np.array(layout.shape) // shape
    margins = (np.array(layout.shape) - counts * shape) // 2
    corners = margins + np.array(list(np.ndindex(*counts))) * shape
    boxes = [tuple(map(slice, low.tolist(), (low + shape).tolist())) for low in corners]
    # Only some of the blocks are solved, so they are shuffled, in the same way on every rank.
    boxes = [boxes[k] for k in np.random.default_rng(0).permutation(len(boxes))]
    size = np.multiply(layout.size, shape) / layout.shape

    def solve(box: Box) -> Array:
        block = VoxelLayout(layout.part(box), layout.phases, tuple(size / size[0]), "")
        period = Period(block.size, "mirror")
        solver = CellSolver(period, shape, 1, axes, VOXELS, MPI.COMM_SELF, None)
        porosity = block.fractions() @ block.phases.conducts
        return np.r_[porosity, np.diag(solver.solve(block, scheme).tensor)]

    with together(comm):
        inside = (box for box in boxes if layout.core is None or layout.part(box).min() >= 0)
        chosen = list(itertools.islice(inside, _MOST_BLOCKS))
        own = {k: solve(chosen[k]) for k in range(comm.rank, len(chosen), comm.size)}
    found = {k: row for part in comm.allgather(own) for k, row in part.items()}
    return np.array([found[k] for k in range(len(chosen))])
