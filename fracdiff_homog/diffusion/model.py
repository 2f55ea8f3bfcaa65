"""The semi-discrete problem: matrices and loads on the unknowns that are free."""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from .._types import Array, PetscOptions
from ..exceptions import InputError, SolverError
from ..fractional.system import Pencil, System
from ..linear import Product
from ..meshes.space import Space
from ..parallel import anywhere, total
from ..problem.data import Parts
from . import forms
from .boundary import Fixed, Load

# Bounds on the relative effect of rounding: one that needs no closer look, and one that is refused.
_HARMLESS, _RUINOUS = 1e-6, 4e-3


class Model:
    """Fixed nodes, and nodes that touch no open cell, are left out of the matrices."""

    def __init__(
        self,
        space: Space,
        material: forms.Material,
        fixed: Fixed,
        petsc_options: PetscOptions,
        stretched: bool = False,
    ) -> None:
        self._diffusivity = material.diffusivity
        self.rounding = 0.0
        """The relative error that rounding in K may cause, once it has been checked."""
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
        self.pencil = Pencil(mass, stiffness, space.dim, floating, petsc_options, stretched)

    def check_rounding(self, sigma: float) -> None:
        """Refuse a problem that rounding would spoil by the time t = σ^(1/α). Collective."""
        pencil, (low, high) = self.pencil, self.space.bounds
        if not pencil.size:
            return
        slowest, fastest = self._diffusivity or (0.0, 0.0)
        if slowest > 0:  # By then all has settled.
            sigma = min(sigma, float(np.sum((high - low) ** 2)) / slowest)
        self.rounding = np.finfo(float).eps * sigma * pencil.mean_rate
        if self.rounding < _HARMLESS:
            self.rounding = 0.0
            return
        # Any later, and rounding may spoil the very solution by which it is judged.
        sigma *= min(1.0, 0.1 / self.rounding)
        slope = ((self.space.points[self.free] - low) / (high - low)).sum(axis=1)
        try:
            smooth = pencil.solver(sigma).solve(pencil.M(slope if pencil.floating else 1 + slope))
            self.rounding = pencil.rounding(smooth, sigma)
        except SolverError:
            if self.rounding <= _RUINOUS:
                raise
        pencil.release()
        if self.rounding > _RUINOUS:
            raise InputError(_too_stiff(fastest / slowest if slowest > 0 else None))

    def _coupling(self, t: float) -> tuple[Array, Array]:
        """(M_b g, K_b g)."""
        assert self._whole is not None and self._fixed.values is not None
        g = self._fixed.values(t)
        return self._whole[0](g)[self.free], self._whole[1](g)[self.free]

    def system(self, alpha: float, initial: Array, loads: Sequence[Load]) -> System:
        """`initial` is the vector (c a, v)."""
        mass = float(total(self.space.comm, initial.sum()))
        initial, steady, terms, general = initial[self.free], np.zeros(len(self.free)), [], []
        for load in loads:
            parts = Parts.of(load.name, load.datum)
            for factor, f in parts.steady:
                steady += factor * load.assemble(load.name, f)[self.free]
            terms += [(g, load.assemble(load.name, f)[self.free]) for g, f in parts.terms]
            if parts.general is not None:
                general.append(load)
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
            mass,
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


def _too_stiff(contrast: float | None) -> str:
    if contrast is not None and contrast < 1e4:
        return (
            "Rounding would spoil this solve: the elements are too thin beside the length of the "
            "domain, which acts like a huge contrast. Use fewer cells across a thin domain."
        )
    return (
        f"The contrast in kappa{f', {contrast:.0e},' if contrast else ''} is more than rounding "
        "can carry on this mesh. A phase 1e5 times quicker than its neighbours already acts as if "
        "it were infinitely quick, so lower the largest kappa, or use fewer cells."
    )


def _part(matrix: PETSc.Mat, keep: PETSc.IS, destroy: bool) -> PETSc.Mat:
    part = matrix.createSubMatrix(keep, keep)
    if destroy:
        matrix.destroy()
    return part
