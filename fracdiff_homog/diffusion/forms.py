"""The weak form  ∂^α (c u, v) + (κ ∇u, ∇v) = (f, v) + ⟨g, v⟩,  with  (c u(0), v) = (c a, v)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc
from petsc4py import PETSc

from .. import jit
from .._types import Array
from ..meshes.space import Space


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
    """The projector on the directions in which κ conducts, unless it does in all."""
    mass_dx: ufl.Measure | None = None
    """A cheaper measure that is enough for the capacity."""
    diffusivity: tuple[float, float] | None = None
    """The least and the greatest κ/c, if they are known."""


def matrices(space: Space, material: Material) -> tuple[PETSc.Mat, PETSc.Mat]:
    """M and K, with one pattern of non-zeros."""
    u, v = ufl.TrialFunction(space.V), ufl.TestFunction(space.V)
    c, kappa, dx = material.capacity, material.kappa, material.dx
    mass = petsc.assemble_matrix(jit.form(c * u * v * (material.mass_dx or dx), space.comm))
    mass.assemble()
    stiffness = mass.duplicate()
    conduction = jit.form(ufl.dot(kappa * ufl.grad(u), ufl.grad(v)) * dx, space.comm)
    petsc.assemble_matrix(stiffness, conduction)
    stiffness.assemble()
    return mass, stiffness


def vector(space: Space, form: fem.Form) -> Array:
    """The owned entries of a linear form."""
    result = fem.assemble_vector(form)
    result.scatter_reverse(la.InsertMode.add)
    return np.array(result.array[: space.owned])
