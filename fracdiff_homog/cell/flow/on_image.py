"""An image's permeability and dispersion: on its voxels, and in the limit of finer cells."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from mpi4py import MPI

import numpy as np

from ...media.layouts import VoxelLayout
from ...plumbing import limits, progress
from ...plumbing.parallel import Comm
from ...plumbing.types import Array
from . import splitting, voxel_dispersion
from .fluid import only_fluid
from .results import Drive, SeparateNetworks
from .staggered import StaggeredStokes, VoxelFlow

# The error of k_jj is the square of the solver's tolerance. All else has the tolerance itself.
_FOR_DIAGONAL, _FOR_TENSOR, _FOR_TRANSPORT = 1e-2, 1e-4, 1e-7
# Up to so many voxels, more digits cost next to nothing.
_FEW_VOXELS = 70_000
# A small image is split once more if the uncertainty of k is above this share.
_WORTH_ANOTHER_SPLIT = 0.05
_BYTES_PER_VOXEL, _BYTES_PER_PORE_VOXEL = 70, 500


@dataclass(frozen=True)
class ImageFlow:
    """What is to be solved, for an image or any part of it. All methods are collective."""

    is_fluid: Array
    mirror: bool
    axes: Sequence[int]
    drives: Sequence[Drive] = ()
    keep: bool = False
    """Whether the velocities are wanted."""
    is_rough: bool = False
    """Whether three digits of a mirrored image's permeability are enough."""
    flows: dict[int, VoxelFlow] = field(default_factory=dict, init=False)
    """Those of the last `tensors`, by axis."""

    def require_memory(self, layout: VoxelLayout) -> None:
        voxels, porosity = math.prod(layout.shape), layout.fractions() @ self.is_fluid
        kept = 8 * layout.dim * len(self.axes) * (self.keep or bool(self.drives))
        needed = voxels * (_BYTES_PER_VOXEL + kept + _BYTES_PER_PORE_VOXEL * porosity)
        limits.require_memory(f"The flow in {voxels:,} voxels", needed, "Crop the image.")
        if self.drives:
            voxel_dispersion.require_memory(layout, self.mirror)

    def tensors(self, layout: VoxelLayout, comm: Comm) -> Array:
        """The permeability, and then D* for each drive, with one cell to a voxel."""
        self._solve_flows(only_fluid(layout, self.is_fluid), comm)
        permeability = np.zeros((layout.dim,) * 2)
        for axis, flow in self.flows.items():
            permeability[:, axis] = flow.flux
        found = [permeability]
        for drive in self.drives:
            force = drive.force(permeability)
            by_axis = zip(*(flow.faces for flow in self.flows.values()))
            faces = [np.tensordot(force[list(self.flows)], each, 1) for each in by_axis]
            with progress.stage("dispersion"):
                along = drive.axis if self.mirror else None
                found.append(voxel_dispersion.VoxelDispersion(layout, faces, along, comm).tensor())
        return np.array(found)

    def _solve_flows(self, fluid: VoxelLayout, comm: Comm) -> None:
        self.flows.clear()
        is_enough = self.mirror and (self.is_rough or math.prod(fluid.shape) > _FEW_VOXELS)
        tolerance = _FOR_DIAGONAL if is_enough else _FOR_TENSOR
        tolerance = _FOR_TRANSPORT if self.drives else tolerance
        axes = [j for j in self.axes if fluid.span(self.mirror, comm)[j, j]]
        # Periodic directions share one matrix.
        for group in [[j] for j in axes] if self.mirror or not axes else [axes]:
            with progress.stage("flow in the pores"):
                stokes = StaggeredStokes(fluid, group[0] if self.mirror else None, comm)
                for j in group:
                    self.flows[j] = stokes.solve(j, tolerance, self.keep or bool(self.drives))
            stokes.destroy()
            del stokes

    def limits(self, layout: VoxelLayout, tensors: Array, comm: Comm) -> tuple[Array, Array]:
        """The estimates for the exact voxels, and their uncertainties. `tensors` came first."""
        if splitting.is_small(layout):
            with progress.stage("split voxels"):
                return replace(self, keep=False)._of_whole(layout, tensors, comm)
        diagonals = np.diagonal(tensors, axis1=1, axis2=2)
        factors, doubts = np.ones_like(diagonals), np.zeros_like(diagonals)
        for axis, flow in self.flows.items():
            rows = [1 + k for k, drive in enumerate(self.drives) if drive.axis == axis]
            drives = [Drive(axis, self.drives[row - 1].speed) for row in rows]
            weights = np.r_[flow.wall_share, np.ones(len(rows) * layout.dim)]
            measure = ImageFlow(self.is_fluid, True, [axis], drives, is_rough=True)._of_block
            found = splitting.of_blocks(layout, weights, measure, comm)
            for table, values in zip((factors, doubts), found):
                table[0, axis], table[rows] = values[0], values[1:].reshape(-1, layout.dim)
        roots, doubt_roots = np.sqrt(np.abs(factors)), np.sqrt(doubts * diagonals)
        estimates = tensors * roots[:, :, None] * roots[:, None]
        return estimates, doubt_roots[:, :, None] * doubt_roots[:, None]

    def _of_whole(self, layout: VoxelLayout, tensors: Array, comm: Comm) -> tuple[Array, Array]:
        first, second, *third = splitting.parts_to_try(layout)
        coarse = tensors if first == 1 else self.tensors(splitting.split(layout, first), comm)
        fine = self.tensors(splitting.split(layout, second), comm)
        best, errors = splitting.limit(coarse, fine)
        if third and (np.diag(errors[0]) > _WORTH_ANOTHER_SPLIT * np.diag(best[0])).any():
            finer = replace(self, drives=()).tensors(splitting.split(layout, *third), comm)
            best[0], errors[0] = splitting.limit(fine[0], finer[0], third[0] / second)
        return best, errors

    def _of_block(self, block: VoxelLayout) -> tuple[Array, Array] | None:
        (axis,), fluid = self.axes, only_fluid(block, self.is_fluid)
        if self.is_fluid[block.index].all() or not fluid.span(True, MPI.COMM_SELF)[axis, axis]:
            return None
        try:
            permeability, *dispersions = self.tensors(block, MPI.COMM_SELF)
        except SeparateNetworks:
            return None
        values = np.concatenate([[permeability[axis, axis]], *map(np.diag, dispersions)])
        return values, np.r_[self.flows[axis].wall_share, np.ones(len(values) - 1)]

    def velocity(self, axis: int) -> Array:
        """That in the middle of each of this rank's voxels, with three components."""
        faces = self.flows[axis].faces
        means = [
            (np.delete(each, 0, depth) + np.delete(each, -1, depth)) / 2
            for depth, each in zip(reversed(range(len(faces))), faces)
        ]
        return np.stack([*means, 0 * means[0]][:3], axis=-1).astype(np.float32)
