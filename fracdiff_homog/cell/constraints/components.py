"""The connected components of a cell's mesh, and the constants that they leave free.

The cell problem fixes χ only up to a constant on each component. So one vertex of each is fixed at
0 for the solve, and the mean is subtracted afterwards.
"""

import numpy as np
import ufl

from ...discrete.matrices import vector
from ...meshes.data import MeshData
from ...meshes.space import Space
from ...plumbing import jit
from ...plumbing.parallel import total
from ...plumbing.types import Array
from .sides import CellSides


class MeshComponents:
    """Elements that touch across a periodic side are connected. All methods are collective."""

    def __init__(self, mesh: MeshData, space: Space, sides: CellSides) -> None:
        self._space, self._sides = space, sides
        self._on_faces = sides.on_faces(mesh.points)
        self._corners = sides.first_images(mesh)[mesh.corners]
        _, self._first_cell, self._of_cell = np.unique(
            sides.component_labels(self._corners), return_index=True, return_inverse=True
        )
        self.of_node = space.labelled(space.dofmap, self._of_cell[space.cell_ids, None])
        """The component of each node, counted from 0."""
        self._volumes = vector(space, jit.form(ufl.TestFunction(space.V) * ufl.dx, space.comm))

    def fixed_nodes(self, direction: int) -> tuple[Array, Array]:
        """The mask of the nodes where χ_j is 0, and that of the components with a free constant.

        With mirrored sides χ_j is odd in y_j, so it vanishes on the two faces across y_j. A
        component that touches one of those faces has no free constant.
        """
        space = self._space
        has_free_constant = np.ones(len(self._first_cell), dtype=bool)
        on_mirror = np.zeros(space.local, dtype=bool)
        if self._sides.mirror:
            on_mirror = self._sides.on_faces(space.points)[:, direction]
            touches_mirror = self._on_faces[self._corners, direction].any(axis=1)
            has_free_constant[self._of_cell[touches_mirror]] = False
        pinned_vertices = self._corners[self._first_cell[has_free_constant], 0]
        is_pinned = np.isin(self._corners[space.cell_ids], pinned_vertices)
        pinned = space.marked(space.dofmap[:, : is_pinned.shape[1]][is_pinned])
        return on_mirror | pinned, has_free_constant

    def with_zero_mean(self, chi: Array, has_free_constant: Array) -> Array:
        """χ less its mean on each component that has a free constant."""
        owned, count = self._space.owned, len(has_free_constant)
        integrals = np.bincount(self.of_node[:owned], self._volumes * chi[:owned], count)
        volumes = np.bincount(self.of_node[:owned], self._volumes, count)
        integrals, volumes = total(self._space.comm, np.array([integrals, volumes]))
        return chi - np.where(has_free_constant, integrals / volumes, 0.0)[self.of_node]
