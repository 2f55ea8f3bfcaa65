"""Paige and Saunders's MINRES, for symmetric systems that are given as functions on arrays."""

import math
from collections.abc import Callable

import numpy as np

from ..exceptions import SolverError
from ..plumbing import progress, threads
from ..plumbing.jit import compiled
from ..plumbing.parallel import Comm, chunks, total
from ..plumbing.types import Array
from .voxels import kernels

type Operator = Callable[[Array, Array], object]
"""It writes its image of the first array into the second."""

_MOST_STEPS = 2000
# Threads share a vector in pieces of this many entries.
_PIECE = 1 << 20


class Minres:
    """The preconditioner M must be positive definite, but may vary a little. Collective.

    The residual r is small enough once r·Mr ≤ tolerance² b·x. That is relative to the answer, and
    not to the first residual, which in tight pores is far larger.
    """

    def __init__(self, multiply: Operator, precondition: Operator, comm: Comm, what: str) -> None:
        self._multiply, self._precondition = multiply, precondition
        self._comm, self._what, self._steps = comm, what, 0

    @threads.blas_on_one()
    def solve(self, load: Array, tolerance: float) -> tuple[Array, float]:
        """x, and b·x + r·x, which is b·A⁻¹b but for the square of the error."""
        x, residual, z = np.zeros_like(load), load.copy(), np.empty_like(load)
        self._steps = 0
        while True:  # The recurrence only estimates the residual, so the true one decides.
            self._precondition(residual, z)
            square, answer = self.dot(residual, z), self.dot(load, x)
            if abs(square) <= tolerance**2 * answer or not square:
                return x, answer + self.dot(residual, x)
            self._improve(x, residual, z, square, load, 0.8 * tolerance)
            self._multiply(x, residual)
            np.subtract(load, residual, out=residual)

    def _improve(
        self, x: Array, v: Array, z: Array, square: float, load: Array, tolerance: float
    ) -> None:
        """Add to x the solution for the residual v, where z = M v. Both are overwritten."""
        v_before, w, w_before, image = (np.zeros_like(x) for _ in range(4))
        answer = self.dot(load, x) or square
        norm = left = math.sqrt(abs(square))
        norm_before, cosine, cosine_before, sine, sine_before = 1.0, 1.0, 1.0, 0.0, 0.0
        while True:
            self._count_step(square)
            self._multiply(z, image)
            diagonal = self.dot(image, z) / norm**2
            shares = 1 / norm, -diagonal / norm, -norm / norm_before
            _on_pieces(_sum_of_three, (image, v, v_before), *shares)
            v, v_before = v_before, v
            self._precondition(v, image)
            square = self.dot(v, image)
            following = math.sqrt(abs(square))
            # Givens rotations keep the Lanczos matrix triangular.
            rotated = cosine * diagonal - cosine_before * sine * norm
            pivot = math.hypot(rotated, following)
            above, far_above = sine * diagonal + cosine_before * cosine * norm, sine_before * norm
            shares = 1 / norm / pivot, -above / pivot, -far_above / pivot
            _on_pieces(_sum_of_three, (z, w, w_before), *shares)
            w, w_before, z, image = w_before, w, image, z
            cosine_before, sine_before, norm_before = cosine, sine, norm
            cosine, sine, norm = rotated / pivot, following / pivot, following
            _on_pieces(lambda u, v, by: kernels.combine(u, 1.0, v, by), (x, w), cosine * left)
            left *= -sine
            if left**2 <= tolerance**2 * answer:
                answer = abs(self.dot(load, x))
                if left**2 <= tolerance**2 * answer:
                    return

    def _count_step(self, square: float) -> None:
        self._steps += 1
        progress.advance(self._steps)
        if self._steps > _MOST_STEPS or not math.isfinite(square):
            raise SolverError(
                f"MINRES did not converge on {self._what} in {self._steps} steps. Check for cells "
                "or voxels that are far longer than wide."
            )

    def dot(self, u: Array, v: Array) -> float:
        return float(total(self._comm, np.array(sum(_on_pieces(kernels.dot, (u, v)), 0.0))))


def _on_pieces[T](kernel: Callable[..., T], vectors: tuple[Array, ...], *others: float) -> list[T]:
    pieces = chunks(len(vectors[0]), _PIECE)
    return threads.mapped(lambda piece: kernel(*(v[piece] for v in vectors), *others), pieces)


@compiled
def _sum_of_three(u: Array, v: Array, w: Array, a: float, b: float, c: float) -> None:
    """w = a u + b v + c w."""
    for i in range(len(u)):
        w[i] = a * u[i] + b * v[i] + c * w[i]
