"""A small M-orthonormal basis, and the pencil projected on it."""

from collections.abc import Callable, Sequence

import numpy as np

from ..plumbing.parallel import total
from ..plumbing.types import Array
from .system import Pencil

# A vector that shrinks by this factor on orthogonalisation was in the span already.
_DEPENDENT = 1e-13


class Subspace:
    """Rows V with V M Vᵀ = I, and `stiffness` = V K Vᵀ. K must be symmetric."""

    def __init__(self, pencil: Pencil) -> None:
        self._pencil = pencil
        self._rows = np.empty((16, pencil.local_size))
        self.stiffness = np.empty((0, 0))

    def __len__(self) -> int:
        return len(self.stiffness)

    @property
    def basis(self) -> Array:
        return self._rows[: len(self)]

    def restrict(self, loads: Array) -> Array:
        """V loads, for one load or for a column of each."""
        return total(self._pencil.comm, self.basis @ loads)

    def extend(self, vector: Array) -> bool:
        """Add a vector, unless it is in the span. Says whether it was added."""
        pencil, size = self._pencil, len(self)
        scale = float(total(pencil.comm, np.abs(vector).sum()))
        if scale < np.finfo(float).tiny or size == pencil.size:
            return False
        vector, removed = vector / scale, np.zeros(size)
        for _ in range(2):  # Twice is enough for Gram-Schmidt.
            overlap = self.restrict(pencil.M(vector))
            vector -= overlap @ self.basis
            removed += overlap
        norm = np.sqrt(total(pencil.comm, vector @ pencil.M(vector)))
        if norm <= _DEPENDENT * np.linalg.norm(removed):
            return False
        if size == len(self._rows):
            grown = np.empty((2 * size, pencil.local_size))
            grown[:size] = self._rows
            self._rows = grown
        self._rows[size] = vector / norm
        self.stiffness = np.pad(self.stiffness, (0, 1))
        self.stiffness[size] = self.stiffness[:, size] = self.restrict(pencil.K(self._rows[size]))
        return True

    def shift_and_invert(
        self,
        sigma: float,
        loads: Sequence[Array],
        rtol: float,
        brief: bool = False,
        deflate: Callable[[Array], Array] | None = None,
    ) -> list[Array]:
        """One step of the block rational Krylov method: add (M + σK)⁻¹ load, for each load.

        Returns the loads of the next step, which are M v for each vector v that was new. `deflate`
        removes from a vector what the basis must not contain.
        """
        size_before = len(self)
        for load in loads:
            vector = self._pencil.solve(sigma, load, rtol, brief)
            self.extend(vector if deflate is None else deflate(vector))
        return [self._pencil.M(vector) for vector in self.basis[size_before:]]

    def solve(self, sigma: float, load: Array) -> Array:
        """The Galerkin approximation of (M + σK)⁻¹ load."""
        matrix = np.eye(len(self)) + sigma * self.stiffness
        return np.linalg.solve(matrix, self.restrict(load)) @ self.basis
