"""PETSc matrices and NumPy vectors from UFL forms.

On a grid whose coefficients repeat, one tile is assembled and its element matrices are copied.
"""

from collections.abc import Callable, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc

from ..meshes import reference
from ..meshes.data import CHUNK, Tile
from ..meshes.distribute import distribute
from ..meshes.space import Space
from ..plumbing import compat, jit
from ..plumbing.parallel import chunks
from ..plumbing.types import Array
from .coefficients import Coefficients

MediumForm = Callable[[Coefficients, Any, Any], ufl.Form]
"""(coefficients, u, v) ↦ a bilinear form that has no other data, and so repeats as they do."""


def matrices(
    space: Space,
    coefficients: Coefficients,
    mass_forms: Sequence[MediumForm],
    stiffness_forms: Sequence[MediumForm],
    additions: Sequence[Any] = (),
) -> tuple[PETSc.Mat, PETSc.Mat]:
    """M and K, with one pattern of non-zeros. The `additions` go to K."""
    mass = matrix_of(space, coefficients, mass_forms)
    stiffness = mass.duplicate()
    for form in stiffness_forms:
        _add(stiffness, space, coefficients, form, None)
    return mass, with_additions(stiffness, space, additions)


def matrix_of(space: Space, coefficients: Coefficients, forms: Sequence[MediumForm]) -> PETSc.Mat:
    compiled = [_compiled(space, coefficients, form) for form in forms]
    matrix = compat.create_matrix(compiled[0])
    for form, whole in zip(forms, compiled):
        _add(matrix, space, coefficients, form, whole)
    matrix.assemble()
    return matrix


def lump(matrix: PETSc.Mat) -> None:
    """Move the sum of each row to the diagonal. The pattern stays."""
    sums = matrix.getRowSum()
    matrix.zeroEntries()
    matrix.setDiagonal(sums)


def with_additions(matrix: PETSc.Mat, space: Space, additions: Sequence[Any]) -> PETSc.Mat:
    """The matrix itself, assembled with these bilinear forms, or CSR matrices on this rank."""
    for addition in additions:
        if isinstance(addition, ufl.Form):
            compat.assemble_matrix(jit.form(addition, space.comm), matrix)
        else:
            indices = (part.astype(PETSc.IntType) for part in (addition.indptr, addition.indices))
            matrix.setValuesLocalCSR(*indices, addition.data, PETSc.InsertMode.ADD)
    matrix.assemble()
    return matrix


def vector(space: Space, form: fem.Form) -> Array:
    """The owned entries of a linear form."""
    result = fem.assemble_vector(form)
    result.scatter_reverse(la.InsertMode.add)
    return np.array(result.array[: space.owned])


class VectorAssembler:
    """The same for a form on any space V that is assembled again and again."""

    def __init__(self, form: fem.Form, V: fem.FunctionSpace) -> None:
        self._form, self._vector = form, la.vector(V.dofmap.index_map, V.dofmap.index_map_bs)
        self._owned = V.dofmap.index_map.size_local * V.dofmap.index_map_bs

    def __call__(self) -> Array:
        array = self._vector.array
        array[:] = 0.0
        fem.assemble_vector(array, self._form)
        self._vector.scatter_reverse(la.InsertMode.add)
        return np.array(array[: self._owned])


def _compiled(space: Space, coefficients: Coefficients, form: MediumForm) -> fem.Form:
    u, v = ufl.TrialFunction(space.V), ufl.TestFunction(space.V)
    return jit.form(form(coefficients, u, v), space.comm)


def _add(
    matrix: PETSc.Mat,
    space: Space,
    coefficients: Coefficients,
    form: MediumForm,
    compiled: fem.Form | None,
) -> None:
    tile, on_tile = coefficients.tile, coefficients.on_tile
    if tile is None or on_tile is None or not tiling_pays(space, tile):
        compat.assemble_matrix(compiled or _compiled(space, coefficients, form), matrix)
        return
    separate = _separate_cells(tile, space.degree)
    blocks = compat.assemble_matrix(_compiled(separate, on_tile(separate), form))
    blocks.assemble()
    element_matrices = _element_matrices(separate, blocks)
    for cells in chunks(space.cell_count, CHUNK // 8):
        nodes = space.dofmap[cells].astype(PETSc.IntType, copy=False)
        values = element_matrices.take(tile.source_cells[cells], axis=0)
        matrix.setValuesLocalRCV(nodes, nodes, values, PETSc.InsertMode.ADD)


def tiling_pays(space: Space, tile: Tile) -> bool:
    """Whether it saves more time than it takes each rank to mesh and assemble the tile."""
    return space.cell_total / space.comm.size > 30_000 + 10 * len(tile.mesh.cells)


def _separate_cells(tile: Tile, degree: int) -> Space:
    """A discontinuous space on the tile, on this rank alone: a matrix has a block for each cell."""
    mesh = distribute(tile.mesh, 1, MPI.COMM_SELF).mesh
    return Space(fem.functionspace(mesh, reference.ufl_discontinuous(tile.mesh.kind, degree)))


def _element_matrices(separate: Space, matrix: PETSc.Mat) -> Array:
    """The blocks of a matrix on `_separate_cells`, a row for each cell of the tile."""
    rows = matrix.getValuesCSR()[2].reshape(separate.local, -1)
    nodes = separate.dofmap[np.argsort(separate.cell_ids)]
    columns = nodes.argsort(axis=1).argsort(axis=1)  # A row is stored in the order of its nodes.
    return rows[nodes[:, :, None], columns[:, None, :]].reshape(len(nodes), -1)
