"""The weak form  ∂^α (c u, v) + (κ ∇u, ∇v) = (f, v) + ⟨g, v⟩,  with  (c u(0), v) = (c a, v)."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc
from petsc4py import PETSc

from .. import callables, jit
from .._types import Array
from ..linear import Product
from ..meshes.quadrature import Quadrature, fill
from ..meshes.space import Space
from ..parallel import together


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


class VolumeLoad:
    """(w f, v) for a fixed weight w, and any number or Python function f."""

    def __init__(self, quadrature: Quadrature, weight: Any) -> None:
        self._quadrature, self._space = quadrature, quadrature.space
        self._test = weight * ufl.TestFunction(self._space.V)

    def __call__(self, name: str, f: Any, *time: float) -> Array:
        quadrature, comm = self._quadrature, self._space.comm
        if time:
            points, product = self._as_matrix
            with together(comm):
                values = callables.sample(name, f, points, *time)
            return product(values)
        sampled = quadrature.coefficient()
        with together(comm):
            for cells, points in quadrature.batches():
                fill(sampled, cells, callables.sample(name, f, points))
        return vector(self._space, jit.form(sampled * self._test * quadrature.dx, comm))

    @cached_property
    def _as_matrix(self) -> tuple[Array, Product]:
        """The points, and the matrix from f there to the load: at every step, far the quicker."""
        quadrature = self._quadrature
        Q = quadrature.coefficient().function_space
        points = np.empty((Q.dofmap.index_map.size_local, self._space.dim), order="F")
        for cells, batch in quadrature.batches():
            points[Q.dofmap.list[cells].ravel()] = batch
        form = jit.form(ufl.TrialFunction(Q) * self._test * quadrature.dx, self._space.comm)
        matrix = petsc.assemble_matrix(form)
        matrix.assemble()
        return points, Product(matrix)
