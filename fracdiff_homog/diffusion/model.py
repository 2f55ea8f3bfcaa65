"""The semi-discrete problem: matrices and loads on the unknowns that are free."""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from .._types import Array, PetscOptions
from ..fractional.system import Pencil, System
from ..linear import Product
from ..meshes.space import Space
from ..parallel import anywhere
from ..problem.data import Parts
from . import forms
from .boundary import Fixed, Load


class Model:
    """Fixed nodes, and nodes that touch no open cell, are left out of the matrices."""

    def __init__(
        self, space: Space, material: forms.Material, fixed: Fixed, petsc_options: PetscOptions
    ) -> None:
        self.space, self.open_cells, self._fixed = space, material.open_cells, fixed
        is_free = ~fixed.mask
        if self.open_cells is not None:
            is_free &= space.marked(space.dofmap[self.open_cells])[: space.owned]
        self.free = np.flatnonzero(is_free)
        mass, stiffness = forms.matrices(space, material)
        self.weights = Product(mass)(np.ones(space.owned))
        """∫ c φ_i."""
        self._whole = (Product(mass), Product(stiffness)) if fixed.values else None
        self._constant = None if fixed.values is None or fixed.varies else fixed.values(0.0)
        self._constant_coupling = None if self._constant is None else self._coupling(0.0)
        if anywhere(space.comm, not is_free.all()):
            rows = (self.free + space.index_map.local_range[0]).astype(PETSc.IntType)
            keep, whole = PETSc.IS().createGeneral(rows, space.comm), (mass, stiffness)
            mass, stiffness = (_part(matrix, keep, destroy=not fixed.varies) for matrix in whole)
        floating = not anywhere(space.comm, fixed.mask.any())
        self.pencil = Pencil(mass, stiffness, space.dim, floating, petsc_options)

    def _coupling(self, t: float) -> tuple[Array, Array]:
        """(M_b g, K_b g)."""
        assert self._whole is not None and self._fixed.values is not None
        g = self._fixed.values(t)
        return self._whole[0](g)[self.free], self._whole[1](g)[self.free]

    def system(self, alpha: float, initial: Array, loads: Sequence[Load]) -> System:
        """`initial` is the vector (c a, v)."""
        initial, steady, terms, general = initial[self.free], np.zeros(len(self.free)), [], []
        for load in loads:
            parts = Parts.of(load.name, load.datum)
            for factor, f in parts.steady:
                steady += factor * load.assemble(load.name, f)[self.free]
            terms += [(g, load.assemble(load.name, f)[self.free]) for g, f in parts.terms]
            general += [load] * (parts.general is not None)
        if self._constant_coupling is not None:
            initial -= self._constant_coupling[0]
            steady -= self._constant_coupling[1]

        def unseparated(t: float) -> Array:
            return np.sum([load.assemble(load.name, load.datum, t) for load in general], 0)[
                self.free
            ]

        return System(
            self.pencil,
            alpha,
            initial,
            steady,
            tuple(terms),
            unseparated if general else None,
            self._coupling if self._fixed.varies else None,
        )

    def expand(self, unknowns: Array, t: float) -> Array:
        """u on all nodes, from its free values."""
        if self._fixed.values is None:
            values = np.zeros(self.space.owned)
        else:
            values = self._fixed.values(t) if self._constant is None else self._constant.copy()
        values[self.free] = unknowns
        return self.space.with_ghosts(values)

    def destroy(self) -> None:
        """Free the matrices now: under MPI, garbage collection only marks them. Collective."""
        self.pencil.release()
        for product in (self.pencil.M, self.pencil.K, *(self._whole or ())):
            product.matrix.destroy()


def _part(matrix: PETSc.Mat, keep: PETSc.IS, destroy: bool) -> PETSc.Mat:
    part = matrix.createSubMatrix(keep, keep)
    if destroy:
        matrix.destroy()
    return part
