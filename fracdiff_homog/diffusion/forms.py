"""The weak form  ∂^α (c u, v) + (κ ∇u, ∇v) + (k c u, v) + ⟨h u, v⟩ = (f, v) + ⟨g, v⟩,

with (c u(0), v) = (c a, v). Round an axis or a centre, every integral has the weight 2πr or 4πr².
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc

from ..meshes.coordinates import CARTESIAN, measure
from ..meshes.quadrature import Quadrature
from ..meshes.space import Space
from ..meshes.uniform import Tile
from ..plumbing import compat, jit
from ..plumbing.types import Array
from . import tiled


@dataclass(frozen=True)
class Material:
    """Coefficients as UFL expressions, and the measure that integrates them."""

    kappa: Any
    capacity: Any
    dx: ufl.Measure
    porosity: Any
    """The share of the volume in which a source acts."""
    open_cells: Array | None = None
    """The mask of the cells that take part, unless all do."""
    span: Array | None = None
    """The projector on the directions in which κ conducts, unless it does in all: one for the
    whole mesh, or one for each cell."""
    mass_dx: ufl.Measure | None = None
    """A cheaper measure that is enough for the capacity."""
    diffusivity: tuple[float, float] | None = None
    """The least and the greatest κ/c, if they are known."""
    largest_kappa: float = np.inf
    coordinates: str = CARTESIAN
    reaction: Any = None
    """k, unless it is 0: a constant, or values at the Gauss points."""
    repeat: "Repeat | None" = None
    """Given if κ and c, with their weight, are the same on every tile of the mesh."""

    @property
    def weight(self) -> Any:
        return measure(self.coordinates, ufl.SpatialCoordinate(self.dx.ufl_domain())[0])


@dataclass(frozen=True)
class Repeat:
    tile: Tile
    material_on: Callable[[Space], Material]

    def element_matrices(self, degree: int) -> list[Array]:
        """Those of M and of K, for each cell of the tile."""
        loose = tiled.loose_cells(self.tile, degree)
        whole = matrices(loose, self.material_on(loose))
        return [tiled.element_matrices(loose, matrix) for matrix in whole]


def matrices(
    space: Space, material: Material, films: Sequence[Any] = ()
) -> tuple[PETSc.Mat, PETSc.Mat]:
    """M and K, with one pattern of non-zeros. `films` are this rank's parts of each ⟨h u, v⟩."""
    u, v = ufl.TrialFunction(space.V), ufl.TestFunction(space.V)
    c, kappa, dx = (
        material.weight * material.capacity,
        material.weight * material.kappa,
        material.dx,
    )
    storage = jit.form(c * u * v * (material.mass_dx or dx), space.comm)
    mass = compat.create_matrix(storage)
    if (repeat := material.repeat) is None or not tiled.pays(space, repeat.tile):
        compat.assemble_matrix(storage, mass).assemble()
        stiffness = mass.duplicate()
        conduction = jit.form(ufl.dot(kappa * ufl.grad(u), ufl.grad(v)) * dx, space.comm)
        compat.assemble_matrix(conduction, stiffness)
    else:
        of_mass, of_stiffness = repeat.element_matrices(space.degree)
        tiled.add_to_all_cells(mass, space, repeat.tile, of_mass)
        mass.assemble()
        stiffness = mass.duplicate()
        tiled.add_to_all_cells(stiffness, space, repeat.tile, of_stiffness)
    if material.reaction is not None:
        reaction = material.reaction * c * u * v * Quadrature(space).dx
        compat.assemble_matrix(jit.form(reaction, space.comm), stiffness)
    for film in films:
        indices = (part.astype(PETSc.IntType) for part in (film.indptr, film.indices))
        stiffness.setValuesLocalCSR(*indices, film.data, PETSc.InsertMode.ADD)
    stiffness.assemble()
    return mass, stiffness


def reaction_vector(space: Space, material: Material) -> Array:
    """(k c, v)."""
    rate, v = material.weight * material.reaction * material.capacity, ufl.TestFunction(space.V)
    return vector(space, jit.form(rate * v * Quadrature(space).dx, space.comm))


def vector(space: Space, form: fem.Form) -> Array:
    """The owned entries of a linear form."""
    result = fem.assemble_vector(form)
    result.scatter_reverse(la.InsertMode.add)
    return np.array(result.array[: space.owned])
