"""The calls that differ between DOLFINx 0.9 with PETSc 3.22 and later versions."""

from importlib import import_module
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from .types import Array

# In these versions we assemble through the C++ layer. That avoids `dolfinx.fem.petsc`, which
# imports Numba and would slow every start.
_KNOWN_CORE = dolfinx.__version__.startswith(("0.9.", "0.11."))


def geometry_dofmap(mesh: Any) -> Array:
    geometry = mesh.geometry
    return geometry.dofmaps[0] if hasattr(geometry, "dofmaps") else geometry.dofmap


def create_mesh(
    comm: MPI.Intracomm, cells: Array, points: Array, domain: Any, destinations: Array
) -> Any:
    """A mesh from each rank's block of cells and points, sending cell i to destinations[i]."""
    graph = dolfinx.graph.adjacencylist(destinations.astype(np.int32).reshape(-1, 1))

    def partitioner(*_: object) -> Any:  # Its arguments and result type vary by version.
        return getattr(graph, "_cpp_object", graph)

    chosen = partitioner if comm.size > 1 else None
    if dolfinx.__version__.startswith("0.11."):
        # Call the C++ layer with a flat array. Given a 2-D one, the Python binding inspects every
        # row to choose an overload, which doubles the time.
        element = dolfinx.fem.coordinate_element(domain.ufl_coordinate_element().basix_element)
        mesh = dolfinx.cpp.mesh.create_mesh(
            comm, [cells.ravel()], [element._cpp_object], points, chosen, 2
        )
        return dolfinx.mesh.Mesh(mesh, domain)
    # By keyword, because the order of `x` and `e` differs between versions.
    return dolfinx.mesh.create_mesh(comm, cells=cells, x=points, e=domain, partitioner=chosen)


def create_ordered_mesh(comm: MPI.Intracomm, cells: Array, points: Array, domain: Any) -> Any:
    """A first-order mesh on one rank that keeps the given numbering. Each point must be in a cell.

    `dolfinx.mesh.create_mesh` spends 95% of its time on renumbering, which does not improve a grid.
    """
    if not dolfinx.__version__.startswith("0.11."):
        return create_mesh(comm, cells, points, domain, np.zeros(len(cells)))
    core, cells = dolfinx.cpp, cells.astype(np.int32)
    element = dolfinx.fem.coordinate_element(domain.ufl_coordinate_element().basix_element)
    nodes = core.common.IndexMap(comm, len(points))
    topology = core.mesh.Topology(
        core.mesh.to_type(domain.ufl_coordinate_element().cell_type.name),
        nodes,
        core.common.IndexMap(comm, len(cells)),
        dolfinx.graph.adjacencylist(cells)._cpp_object,
        np.arange(len(cells)),
    )
    geometry = core.mesh.Geometry_float64(
        nodes, cells, element._cpp_object, points, np.arange(len(points))
    )
    return dolfinx.mesh.Mesh(core.mesh.Mesh_float64(comm, topology, geometry), domain)


def option_used(database: Any, key: str) -> bool:
    """Whether PETSc has read an option. True with an older petsc4py, which cannot tell."""
    return type(database)().used(database.prefix + key) if hasattr(database, "used") else True


def create_matrix(form: Any) -> Any:
    """A PETSc matrix with the sparsity pattern of a bilinear form."""
    if not _KNOWN_CORE:
        return import_module("dolfinx.fem.petsc").create_matrix(form)
    kind = () if dolfinx.__version__.startswith("0.9.") else (None,)
    return dolfinx.cpp.fem.petsc.create_matrix(form._cpp_object, *kind)


def assemble_matrix(form: Any, into: Any = None) -> Any:
    """Add a bilinear form to a PETSc matrix, or to a new one. The caller calls `assemble()`."""
    into = create_matrix(form) if into is None else into
    if not _KNOWN_CORE:
        return import_module("dolfinx.fem.petsc").assemble_matrix(into, form)
    core, compiled = dolfinx.cpp.fem, form._cpp_object
    data = core.pack_constants(compiled), core.pack_coefficients(compiled)
    core.petsc.assemble_matrix(into, compiled, *data, [])
    return into
