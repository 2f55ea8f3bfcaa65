"""Stokes's cell problem on an image: pressures in the voxels, and velocities on their faces.

Each component of the velocity is a lattice of the faces between two pore voxels, stored at the
voxel after the face. Its matrix A is a Laplacian. With G the gradient, MINRES solves

    A w + G p = f,    Gᵀ w = 0.

The Schur complement GᵀA⁻¹G is the identity in wide pores. Along narrow ones it is Darcy's operator
Gᵀ diag(A⁻¹1) G, a lattice too. The sum of the two inverses preconditions it.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from ...media.layouts import VoxelLayout
from ...media.slabs import lookup
from ...plumbing import limits, threads
from ...plumbing.parallel import Comm, total
from ...plumbing.types import Array
from ..minres import Minres
from ..voxels import kernels
from ..voxels.lattice import Lattice, face_steps, strides
from ..voxels.packed import PackedOperator, Scratch

# A face is coded by the number of pore voxels that it touches, unless it lies beyond a mirror.
_BURIED, _ON_WALL, _OPEN, _BEYOND = range(4)
# Darcy's operator leaves a constant free. Each voxel leaks this share of what would flow from it
# across the whole sample.
_LEAK = 0.01


@dataclass(frozen=True)
class VoxelFlow:
    """The flow under a unit force along one axis, in the units of the layout's size."""

    flux: Array
    """⟨w⟩, which is a column of the permeability."""
    wall_share: float
    """The share of the dissipation that lies beside the walls, where the voxels' error arises."""
    faces: list[Array]
    """For each axis, the velocity on the faces across it, of which the slab has one plane more
    than it has of voxels. It is empty if it was not asked for."""


class StaggeredStokes:
    """The fluid is what conducts in `layout`. Mirrored sides need the axis of the flow. Collective.

    On the two mirrors across the flow, p and the tangential velocity are 0. On the others the fluid
    slips freely.
    """

    @threads.blas_on_one()
    def __init__(self, layout: VoxelLayout, mirrored_along: int | None, comm: Comm) -> None:
        self._layout, self._comm, self._along = layout, comm, mirrored_along
        self._mirror, self._dim = mirrored_along is not None, layout.dim
        self._slabs = layout.slab(comm)[0]
        sides = np.divide(layout.size, layout.shape)
        self._unit = sides.min()
        self._h = sides / self._unit
        pores = self._slabs.padded(layout.clusters(self._mirror, comm).numbers > 0, self._mirror)
        self._voxels = tuple(n - 2 for n in pores.shape)
        if mirrored_along is not None and self._planes(mirrored_along, -1):
            # The outlet's faces come after the last voxel.
            pores = np.pad(
                pores, [(0, int(k == self._dim - 1 - mirrored_along)) for k in self._axes]
            )
        self._scratch, self._strides = Scratch(pores.size), strides(pores.shape).tolist()
        lattices, self._volumes = zip(*(self._component(pores, axis) for axis in self._axes))
        self._velocities = [PackedOperator(lattice, self._scratch) for lattice in lattices]
        self._darcy = self._darcy_operator(pores)
        sizes = [each.size for each in (*self._velocities, self._darcy)]
        self._ends = list(itertools.accumulate(sizes))
        limits.return_freed_memory()

    @property
    def _axes(self) -> range:
        return range(self._dim)

    def _planes(self, axis: int, *indices: int) -> list[tuple[slice | int, ...]]:
        """Those of these planes near the sample's faces across an axis that this rank has."""
        slabs, depth = self._slabs, self._dim - 1 - axis
        has = [k for k in indices if depth or (slabs.is_first if k >= 0 else slabs.is_last)]
        return [(*[slice(None)] * depth, k) for k in has]

    def _face_codes(self, pores: Array, axis: int) -> Array:
        pores = pores.astype(np.uint8)
        if axis == self._along:
            for image, inside in zip(self._planes(axis, 0, -2), self._planes(axis, 1, -3)):
                pores[image] = pores[inside]
        codes = pores + np.roll(pores, 1, self._dim - 1 - axis)
        self._slabs.update_ghosts(codes, self._mirror)
        # The velocity is even across a mirror if it runs along both that and the flow, or neither.
        for other in self._axes if self._mirror else ():
            if (other == axis) == (other == self._along):
                for plane in self._planes(other, 0, -1):
                    codes[plane] = _BEYOND
        return codes

    def _component(self, pores: Array, axis: int) -> tuple[Lattice, Array]:
        """The lattice of the open faces across an axis, and the volume of each kind of them.

        A kind is 1 plus the number whose digits are the codes of the faces round it.
        """
        codes, steps = self._face_codes(pores, axis), face_steps(self._dim)
        inner = (slice(1, -1),) * self._dim
        keys = np.zeros(codes[inner].shape, np.uint16)
        for step in steps:
            keys *= 4
            keys += codes[tuple(slice(1 + k, n - 1 + k) for k, n in zip(step[::-1], codes.shape))]
        kinds = np.pad((keys + 1) * (codes[inner] == _OPEN), 1)
        around = np.array([[_BEYOND] * len(steps), *np.ndindex((4,) * len(steps))])
        is_ahead = steps[:, axis] != 0
        volumes = np.where((around[:, is_ahead] == _BEYOND).any(axis=1), 0.5, 1.0)
        # A wall that runs alongside is half a voxel away.
        alongside = volumes[:, None] * np.where(around == _BURIED, 2.0, 1.0)
        weights = np.where(is_ahead, 1.0, alongside) * (around != _BEYOND)
        weights /= (np.abs(steps) @ self._h) ** 2
        return Lattice(self._slabs, self._mirror, steps, kinds, weights), volumes

    def _force(self, axis: int) -> Array:
        velocity = self._velocities[axis]
        return lookup(self._volumes[axis], velocity.lattice.kinds[velocity.lattice.free])

    def _darcy_operator(self, pores: Array) -> PackedOperator:
        faces = []
        for axis, velocity in enumerate(self._velocities):
            force, lattice = self._force(axis), velocity.lattice
            velocity.precondition(force, roughly := np.empty_like(force))
            least = 1 / lookup(lattice.weights.sum(axis=1), lattice.kinds[lattice.free])
            mobility = np.maximum(roughly / force, least)
            faces.append(velocity.unpacked((mobility / self._h[axis] ** 2).astype(np.float32)))
        nodes = np.pad(pores[(slice(1, -1),) * self._dim], 1)
        lattice = Lattice.of_faces(self._slabs, self._mirror, nodes, faces)
        del faces
        masses = lattice.weights.mean(axis=1) * (_LEAK / max(self._layout.shape) ** 2)
        return PackedOperator(lattice, self._scratch, masses)

    def _split(self, x: Array) -> list[Array]:
        """Views of the components of the velocity, and of the pressure."""
        return np.split(x, self._ends[:-1])

    def _multiply(self, x: Array, out: Array) -> None:
        (*w, p), (*forces, inflow) = self._split(x), self._split(out)
        inflow.fill(0)
        for axis, velocity in enumerate(self._velocities):
            whole = velocity.multiply(w[axis], forces[axis])
            step = self._strides[axis], 1 / self._h[axis]
            self._darcy.on_blocks(kernels.add_differences, inflow, whole, *step)
        whole = self._darcy.unpacked(p, self._scratch.double[0])
        for axis, velocity in enumerate(self._velocities):
            step = -self._strides[axis], 1 / self._h[axis]
            velocity.on_blocks(kernels.add_differences, forces[axis], whole, *step)

    def _precondition(self, r: Array, z: Array) -> None:
        loads, results = self._split(r), self._split(z)
        for operator, load, result in zip((*self._velocities, self._darcy), loads, results):
            operator.precondition(load, result)
        results[-1] += loads[-1]

    def solve(self, axis: int, tolerance: float, keep: bool) -> VoxelFlow:
        """`keep` asks for the velocity."""
        load = np.zeros(self._ends[-1])
        self._split(load)[axis][:] = self._force(axis)
        solver = Minres(self._multiply, self._precondition, self._comm, "the flow in the pores")
        x, dissipation = solver.solve(load, tolerance)
        w, layout = self._split(x)[:-1], self._layout
        flux = total(self._comm, np.array([each.sum() for each in w])) * (not self._mirror)
        flux[axis] = dissipation
        beside_walls = sum(solver.dot(self._to_walls(k) * w[k], w[k]) for k in self._axes)
        share_of_voxel = math.prod(layout.size) / math.prod(layout.shape) / layout.volume
        faces = [self._on_faces(k, w[k] * self._unit**2) for k in self._axes if keep]
        return VoxelFlow(flux * self._unit**2 * share_of_voxel, beside_walls / dissipation, faces)

    def _to_walls(self, axis: int) -> Array:
        """The conductance from each open face to the closed ones round it."""
        velocity = self._velocities[axis]
        velocity.multiply(np.ones(velocity.size), sums := np.empty(velocity.size))
        return sums

    def _on_faces(self, axis: int, packed: Array) -> Array:
        velocity, depth = self._velocities[axis], self._dim - 1 - axis
        whole = velocity.unpacked(packed).reshape(velocity.lattice.shape)
        return whole[tuple(slice(1, 1 + n + (k == depth)) for k, n in enumerate(self._voxels))]

    def destroy(self) -> None:
        for operator in (*self._velocities, self._darcy):
            operator.destroy()
