"""The linear solves of Newton's method, and the user's options for SNES."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..exceptions import InputError
from .linear import (
    NEED_SYMMETRY,
    NOT_SYMMETRIC,
    READ_LATER,
    LinearSolver,
    Product,
    cleaned_options,
    default_options,
    option_prefixes,
    scaled_solver,
)
from .parallel import largest
from .types import PetscOptions

# A matrix counts as symmetric if it differs from its transpose by no more than rounding could.
_ASYMMETRY = 1e-10
# An iterative solve with a Jacobian need be no better than that Jacobian is.
_NEWTON_RTOL = 1e-6


class JacobianSolver:
    """Solves with one Jacobian after another, none of which need be definite.

    With `pivoting` they may be saddle points. Without `multigrid` even large ones are factorised.
    """

    def __init__(
        self,
        dim: int,
        petsc_options: PetscOptions,
        stretched: bool = False,
        pivoting: bool = False,
        multigrid: bool = True,
    ) -> None:
        self._dim, self._stretched, self._pivoting = dim, stretched, pivoting
        self._preferred = {} if multigrid else {"pc_type": "lu"}
        self._options = {k: v for k, v in cleaned_options(petsc_options).items() if not _is_snes(k)}
        self._solver: LinearSolver | None = None
        self.description = "none"

    def factorised(self, matrix: PETSc.Mat) -> LinearSolver:
        """It takes the matrix over."""
        if self._solver is not None and not self._solver.iterates and self._solver.is_sound:
            self._solver.refactorise(matrix)
            matrix.destroy()
            return self._solver
        self.destroy()
        # Newton's method corrects an inexact solve, so the user's word on symmetry is enough.
        symmetric = bool(set(map(str, self._options.values())) & NEED_SYMMETRY)
        defaults = default_options(
            matrix,
            self._dim,
            self._preferred | self._options,
            self._stretched,
            symmetric=symmetric,
            pivoting=self._pivoting,
        )
        if defaults["pc_type"] == "gamg" and _is_symmetric(matrix):
            # Its eigenvalues are real, which suits the usual multigrid. CG needs them positive too.
            defaults = {key: value for key, value in defaults.items() if key not in NOT_SYMMETRIC}
            defaults["ksp_type"] = "fgmres"
        how = defaults, self._options, _NEWTON_RTOL
        self._solver = scaled_solver(
            matrix, "a time step", *how, symmetric=symmetric, definite=False
        )
        self.description = self._solver.description
        return self._solver

    def destroy(self) -> None:
        if self._solver is not None:
            self._solver.destroy()
        self._solver = None


def _is_symmetric(matrix: PETSc.Mat) -> bool:
    """By one product with A and with Aᵀ, which needs no copy of the matrix."""
    product, comm = Product(matrix), matrix.comm.tompi4py()
    x = np.random.default_rng(comm.rank).normal(size=matrix.getLocalSize()[0])
    image = product(x)
    return largest(comm, image - product.transposed(x)) <= _ASYMMETRY * largest(comm, image)


def _is_snes(key: str) -> bool:
    return key.startswith("snes_")


def snes_options(petsc_options: PetscOptions) -> dict[str, Any]:
    """Those of the user's options that are for SNES. They may watch it, and no more."""
    options = {key: value for key, value in cleaned_options(petsc_options).items() if _is_snes(key)}
    if wrong := [key for key in options if not re.search(READ_LATER, key)]:
        raise InputError(
            f"petsc_options has {wrong[0]}, and of SNES's options only its monitors are taken. "
            "Newton's method stops at the solve's tolerance, and damps itself where it has to."
        )
    return options


def set_options(solver: PETSc.SNES, options: Mapping[str, Any]) -> None:
    solver.setOptionsPrefix(next(option_prefixes))
    database = PETSc.Options(solver.getOptionsPrefix())
    for key, value in options.items():
        database[key] = value
    solver.setFromOptions()
    for key in options:
        del database[key]
