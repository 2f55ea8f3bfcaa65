"""A small M-orthonormal basis, and the pencil projected on it."""

from collections.abc import Callable, Sequence

import numpy as np

from ..plumbing.parallel import total
from ..plumbing.types import Array
from .system import Pencil

# A vector that shrinks by this factor on orthogonalisation was in the span already.
_DEPENDENT = 1e-13
# So many vectors are projected at once.
_BLOCK = 16


class Subspace:
    """Rows V with V M Vᵀ = I, and `stiffness` = V K Vᵀ."""

    def __init__(self, pencil: Pencil) -> None:
        self._pencil = pencil
        self._rows = np.empty((16, pencil.local_size))
        self._size, self._stiffness = 0, np.empty((0, 0))

    def __len__(self) -> int:
        return self._size

    @property
    def stiffness(self) -> Array:
        """Brought up to date only when asked for, since blocks are quicker. Collective."""
        pencil, known = self._pencil, len(self._stiffness)
        if known == len(self):
            return self._stiffness
        matrix = np.zeros((len(self), len(self)))
        matrix[:known, :known] = self._stiffness
        for first in range(known, len(self), _BLOCK):
            new = slice(first, first + _BLOCK)
            matrix[:, new] = self.restrict(np.array([*map(pencil.K, self.basis[new])]).T)
            if known and not pencil.symmetric:
                products = np.array([*map(pencil.K.transposed, self.basis[new])])
                matrix[new, :known] = total(pencil.comm, products @ self.basis[:known].T)
        self._stiffness = np.triu(matrix) + np.triu(matrix, 1).T if pencil.symmetric else matrix
        return self._stiffness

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
            amount = pencil.M(vector)
            overlap = self.restrict(amount)
            vector -= overlap @ self.basis
            removed += overlap
        # What the second pass removed is orthogonal to the result, so the last amount serves.
        norm = np.sqrt(max(float(total(pencil.comm, vector @ amount)), 0.0))
        if norm <= _DEPENDENT * np.linalg.norm(removed):
            return False
        if size == len(self._rows):
            grown = np.empty((2 * size, pencil.local_size))
            grown[:size] = self._rows
            self._rows = grown
        self._rows[size] = vector / norm
        self._size += 1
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
