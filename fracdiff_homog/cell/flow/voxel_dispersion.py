"""Brenner's cell problem on an image, by finite volumes with central differences.

With θ = y_j + χ_j, each open voxel has Σ (q/2 − g) Δθ = c V_j/⟨c⟩. The sum is over its faces, with
the outflow q, the conductance g and the rise Δθ to the neighbour. Upwinding would add a dispersion
of its own, so it serves only in the preconditioner.

A mirror across the flow is no symmetry. So a mirrored sample has two *sheets* of unknowns: its own
and those of its reflection. They meet at the inlet and the outlet, and lie on the same rank.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy
from petsc4py import PETSc

from ...media import conductivity
from ...media.layouts import VoxelLayout
from ...plumbing import limits
from ...plumbing.linear import LinearSolver, default_options, from_csr, is_direct
from ...plumbing.parallel import Comm, total
from ...plumbing.types import Array
from .results import require_one_speed

# χ has a free constant. A voxel leaks this share of what would diffuse across the sample.
_LEAK = 1e-7
_BYTES_PER_UNKNOWN = 1700


class _VoxelFaces(NamedTuple):
    """The lower (−1) or the upper (+1) faces across an axis."""

    axis: int
    sign: int
    joins: Array
    """Whether a voxel meets its own reflection there. The rest have an entry for each unknown."""
    others: Array
    """The global number of the unknown beyond, or its own if there is none."""
    conductances: Array
    outflows: Array
    steps: Array
    """Δy along the axis."""
    to_mirror: Array
    """The conductance to a mirror along the flow, on which χ is 0 if it is odd there."""


def require_memory(layout: VoxelLayout, mirror: bool) -> None:
    unknowns = (
        math.prod(layout.shape) * (1 + mirror) * (layout.fractions() @ layout.phases.conducts)
    )
    what = f"The dispersion in {unknowns:,.0f} open voxels"
    limits.require_memory(what, unknowns * _BYTES_PER_UNKNOWN, "Crop the image, or use more nodes.")


class VoxelDispersion:
    """`velocity` has the values on the faces across each axis. Collective."""

    def __init__(
        self, layout: VoxelLayout, velocity: list[Array], mirrored_along: int | None, comm: Comm
    ) -> None:
        self._layout, self._comm, self._along = layout, comm, mirrored_along
        self._mirror = mirrored_along is not None
        self._slabs, index = layout.slab(comm)
        clusters = layout.clusters(self._mirror, comm)
        self._open, self._h = clusters.numbers > 0, np.divide(layout.size, layout.shape)
        phase, self._sheets = index[self._open], 1 + self._mirror
        counts = comm.allgather(len(phase))
        self._first, self._count = self._sheets * sum(counts[: comm.rank]), sum(counts)
        matrices = conductivity.as_matrices(layout.phases.kappa, layout.dim)
        self._kappa = np.diagonal(matrices, axis1=1, axis2=2)[phase]
        self._faces = [
            self._across(axis, sign, velocity[axis])
            for axis, sign in itertools.product(range(layout.dim), (-1, 1))
        ]
        capacity, network = layout.phases.capacity[phase], clusters.numbers[self._open] - 1
        amounts = [*(self._carried(j)[:: self._sheets] for j in range(layout.dim)), capacity]
        *fluxes, capacities = total(
            comm, np.array([np.bincount(network, each, clusters.count) for each in amounts], float)
        )
        # A reflection carries back whatever the sample carries across the flow.
        carried = [j == mirrored_along or not self._mirror for j in range(layout.dim)]
        fluxes_by_network = np.transpose(fluxes) * carried
        require_one_speed(fluxes_by_network, capacities)
        speeds = fluxes_by_network / capacities[:, None]
        self._sources = np.repeat(capacity[:, None] * speeds[network], self._sheets, axis=0).T

    def _beyond(self, values: Array, axis: int, sign: int) -> Array:
        """For each open voxel, the value in its neighbour, or 0 if that is closed."""
        whole = np.zeros(self._open.shape, values.dtype)
        whole[self._open] = values
        shifted = np.roll(self._slabs.padded(whole, self._mirror), -sign, whole.ndim - 1 - axis)
        return shifted[(slice(1, -1),) * whole.ndim][self._open]

    def _across(self, axis: int, sign: int, velocity: Array) -> _VoxelFaces:
        depth, h, sheets = self._layout.dim - 1 - axis, self._h[axis], self._sheets

        def on_sheets(own: Array, reflected: Array) -> Array:
            return np.column_stack([own, reflected][:sheets]).ravel()

        kappa = self._kappa[:, axis]
        numbers = self._first + sheets * np.arange(len(kappa))
        other_kappa = self._beyond(kappa, axis, sign)
        others = np.where(other_kappa > 0, self._beyond(numbers, axis, sign), numbers)
        conductances = 2 * kappa * other_kappa / (kappa + other_kappa) / h**2
        position = np.nonzero(self._open)[depth] + (0 if depth else self._slabs.planes.start)
        last = self._layout.shape[axis] - 1
        on_mirror = self._mirror & (position == (last if sign > 0 else 0))
        joins, is_along = on_mirror & (axis == self._along), axis == self._along
        conductances = np.where(joins, kappa / h**2, conductances)
        ends = np.delete(velocity, 0 if sign > 0 else -1, depth)
        outflows, steps = sign * ends[self._open] / h, np.full(len(kappa), sign * h)
        return _VoxelFaces(
            axis,
            sign,
            joins,
            on_sheets(others + joins, others + 1 - joins),
            np.repeat(conductances, sheets),
            on_sheets(outflows, -outflows),
            on_sheets(steps, -steps if is_along else steps),
            np.repeat(2 * kappa / h**2 * (on_mirror & ~joins), sheets),
        )

    def _carried(self, j: int) -> Array:
        """v·e_j in each voxel."""
        lower, upper = (each.outflows * each.steps for each in self._faces if each.axis == j)
        return (lower + upper) / 2

    def tensor(self) -> Array:
        dim, solver, rises = self._layout.dim, None, []
        for j in range(dim):
            if solver is None or self._mirror:
                solver = self._solver(j)
            load = self._sources[j] - self._carried(j)
            for faces in self._faces:
                load += (faces.axis == j) * (faces.conductances + faces.to_mirror / 2) * faces.steps
            chi = solver.solve(load / self._unit)
            if self._mirror or j == dim - 1:
                solver.destroy()
            rises.append(self._scaled_rises(j, chi))
        sums = np.zeros((dim, dim))
        for of_faces in zip(*rises):
            sums += np.array(of_faces) @ np.array(of_faces).T
        share_of_voxel = self._h.prod() / self._layout.volume / self._sheets
        sums = total(self._comm, sums) * share_of_voxel
        return np.diag(np.diag(sums)) if self._mirror else sums

    @property
    def _unit(self) -> float:
        return float(self._layout.phases.kappa.max() / self._h.min() ** 2)

    def _solver(self, j: int) -> LinearSolver:
        size, dim = self._sheets * self._count, self._layout.dim
        is_exact = is_direct(size, dim, None)
        matrix = self._matrix(j, upwind=not is_exact)
        options = default_options(matrix, dim, None, symmetric=False)
        if not is_exact:
            options |= {"ksp_gmres_restart": 60}
        solver = LinearSolver(matrix, "the dispersion", options, rtol=1e-7, symmetric=False)
        if not is_exact:
            solver.retarget(self._matrix(j, upwind=False))
        return solver

    def _matrix(self, j: int, upwind: bool) -> PETSc.Mat:
        leak = _LEAK * self._kappa.min(axis=1) / max(self._layout.size) ** 2
        diagonal, entries = np.repeat(leak, self._sheets), []
        for faces in self._faces:
            half = faces.outflows / 2
            conductances = np.maximum(faces.conductances, upwind * np.abs(half))
            entries.append(half - conductances)
            diagonal += (faces.axis == j) * faces.to_mirror - entries[-1]
        own = self._first + np.arange(len(diagonal))
        columns = np.column_stack([own, *(faces.others for faces in self._faces)])
        values = np.column_stack([diagonal, *entries]) / self._unit
        starts = np.arange(len(own) + 1) * columns.shape[1]
        shape = len(own), self._sheets * self._count
        rows = scipy.sparse.csr_array((values.ravel(), columns.ravel(), starts), shape)
        rows.sum_duplicates()
        return from_csr(self._comm, rows, len(own))

    def _scaled_rises(self, j: int, chi: Array) -> list[Array]:
        """Δθ times the root of its weight in D*. A face between two voxels is met from both."""
        sheets, rises = chi.reshape(-1, self._sheets), []
        for faces in self._faces:
            beyond = np.column_stack(
                [self._beyond(each, faces.axis, faces.sign) for each in sheets.T]
            )
            beyond[faces.joins] = sheets[faces.joins, ::-1]
            steps = (faces.axis == j) * faces.steps
            rise = np.sqrt(faces.conductances / 2) * (steps + beyond.ravel() - chi)
            rises.append(rise + (faces.axis == j) * np.sqrt(faces.to_mirror) * (steps / 2 - chi))
        return rises
