"""Matrices on a grid that repeats: one tile is assembled, and its element matrices are copied."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ..meshes import elements
from ..meshes.data import CHUNK
from ..meshes.distribute import distribute
from ..meshes.space import Space
from ..meshes.uniform import Tile
from ..plumbing.parallel import chunks
from ..plumbing.types import Array


def pays(space: Space, tile: Tile) -> bool:
    """Whether it saves more time than it takes each rank to mesh and assemble the tile."""
    return space.cell_total / space.comm.size > 30_000 + 10 * len(tile.mesh.cells)


def loose_cells(tile: Tile, degree: int) -> Space:
    """A discontinuous space on the tile, on this rank alone: a matrix has a block for each cell."""
    mesh = distribute(tile.mesh, 1, MPI.COMM_SELF).mesh
    return Space(fem.functionspace(mesh, elements.discontinuous(tile.mesh.kind, degree)))


def element_matrices(loose: Space, matrix: PETSc.Mat) -> Array:
    """The blocks of a matrix on `loose_cells`, a row for each cell of the tile."""
    rows = matrix.getValuesCSR()[2].reshape(loose.local, -1)
    nodes = loose.dofmap[np.argsort(loose.cell_ids)]
    columns = nodes.argsort(axis=1).argsort(axis=1)  # A row is stored in the order of its nodes.
    return rows[nodes[:, :, None], columns[:, None, :]].reshape(len(nodes), -1)


def add_to_all_cells(matrix: PETSc.Mat, space: Space, tile: Tile, blocks: Array) -> None:
    """Give each cell the element matrix of its twin."""
    for cells in chunks(space.cell_count, CHUNK // 8):
        nodes = space.dofmap[cells].astype(PETSc.IntType, copy=False)
        values = blocks.take(tile.twins[cells], axis=0)
        matrix.setValuesLocalRCV(nodes, nodes, values, PETSc.InsertMode.ADD)
