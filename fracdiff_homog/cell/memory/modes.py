"""The modes ψ_k of a cell and their rates λ_k: by a rational Krylov space, then reduced to a few.

`dual_porosity.py` defines g, the modes, and the capacity c*(z) that they give.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy

from ...exceptions import SolverError
from ...fractional.subspace import Subspace
from ...plumbing import progress
from ...plumbing.parallel import total
from ...plumbing.types import Array
from .pencils import CellPencil

_DECADES_PER_SHIFT = 2
_MOST_ROUNDS = 40
# Above this σ times the mean rate, rounding would lose M in M + σK, which is then singular.
_LARGEST_SHIFT = 1e13
# Errors of c*(z) are measured along this ray in the complex plane. It passes near the poles −λ_k,
# as the contour of the inverse Laplace transform does, so they are as large there as in time.
_RAY = np.exp(0.7j * np.pi)
# The values of |z| reach this factor beyond the slowest and the fastest rate.
_MARGIN, _POINTS_PER_DECADE = 30, 6


@dataclass(frozen=True)
class CellModes:
    total_capacity: float
    """⟨c⟩."""
    rates: Array
    """λ_k, slowest first."""
    overlaps: Array
    """⟨c ψ_k⟩, whose square is β_k."""
    means: Array
    """⟨ψ_k⟩."""

    @property
    def mobile_capacity(self) -> float:
        """c_m = ⟨c⟩ − Σ β_k, kept positive against rounding."""
        rest = self.total_capacity - self.overlaps @ self.overlaps
        return float(max(rest, 1e-12 * self.total_capacity))

    def capacity_deficit(self, z: Array) -> Array:
        """⟨c⟩ − c*(z)."""
        return (z[:, None] / (z[:, None] + self.rates)) @ self.overlaps**2

    def errors_of(self, other: "CellModes") -> tuple[Array, Array]:
        """Values of |z| that span the rates, and the error of the other's c*(z) at each.

        The error is relative to the smaller of c*(z) and ⟨c⟩ − c*(z).
        """
        if not len(self.rates):
            return np.ones(1), np.zeros(1)
        low, high = self.rates[0] / _MARGIN, self.rates[-1] * _MARGIN
        z = np.geomspace(low, high, 2 + int(_POINTS_PER_DECADE * math.log10(high / low)))
        deficit = self.capacity_deficit(z * _RAY)
        size = np.minimum(np.abs(deficit), np.abs(self.total_capacity - deficit))
        return z, np.abs(other.capacity_deficit(z * _RAY) - deficit) / size


class CellModeSolver:
    """The Ritz modes of the rational Krylov space that starts from g. All methods are collective.

    Components of the cell that do not touch never exchange anything, and count as being at
    equilibrium with each other. So the constant of each component is projected out.
    """

    def __init__(self, problem: CellPencil) -> None:
        self._problem, self._pencil = problem, problem.pencil
        self._comm = problem.pencil.comm
        self._space = Subspace(problem.pencil)
        self._component_count = self._comm.allreduce(
            int(problem.components.max(initial=0)) + 1, op=max
        )
        self._node_capacities = self._pencil.M(np.ones(len(problem.components)))
        self._component_capacities = np.maximum(
            self._component_sums(self._node_capacities), np.finfo(float).tiny
        )
        g = problem.transport(range(self._pencil.dim))
        g /= total(self._comm, g.sum())
        self._load = g - self._node_capacities * self._per_capacity(g)

    def _component_sums(self, values: Array) -> Array:
        sums = np.bincount(self._problem.components, values, self._component_count)
        return total(self._comm, sums)

    def _per_capacity(self, amounts: Array) -> Array:
        """At each node, the sum of the amounts in its component over that component's capacity."""
        ratios = self._component_sums(amounts) / self._component_capacities
        return ratios[self._problem.components]

    def _without_constants(self, vector: Array) -> Array:
        return vector - self._per_capacity(self._node_capacities * vector)

    def _shifts(self, nodes_across: int) -> Array:
        """σ from the longest time to diffuse across the sample, down to that of one element."""
        pencil = self._pencil
        node_rates = pencil.diagonal / pencil.mass_diagonal
        slowest = float(node_rates.min(initial=np.inf, where=node_rates > 0))
        slowest = self._comm.allreduce(slowest, op=min)
        crossing_time = max(pencil.size ** (2 / pencil.dim), nodes_across**2) / slowest
        longest = min(crossing_time, _LARGEST_SHIFT / pencil.mean_rate)
        shortest = min(3 / pencil.fastest_rate, longest)
        count = 1 + math.ceil(math.log10(longest / shortest) / _DECADES_PER_SHIFT - 0.5)
        return np.geomspace(longest, shortest, count)

    def solve(self, tolerance: float, nodes_across: int, rough: bool) -> CellModes:
        """Add two vectors for each shift, round after round, until c*(z) stops changing.

        A `rough` solve adds one vector for each shift and stops, which is right to some 10%.
        """
        space, modes = self._space, self._ritz_modes()
        is_uniform = total(self._comm, np.abs(self._load).sum()) < 1e-9
        if is_uniform or not self._pencil.fastest_rate:
            return modes
        shifts, loads = self._shifts(nodes_across).tolist(), [self._load]
        rtol = 1e-3 if rough else min(1e-8, tolerance / 1e3)
        for _ in range(_MOST_ROUNDS):
            size_before, modes_before = len(space), modes
            for sigma in shifts:
                for _ in range(1 if rough else 2):
                    # If this shift finds nothing new, the next one starts from the same load.
                    next_loads = space.shift_and_invert(
                        sigma, loads, rtol, deflate=self._without_constants
                    )
                    loads = next_loads or loads
                progress.advance(len(space))
            modes = self._ritz_modes()
            if rough:
                return self._with_slowest(modes, shifts[0], rtol)
            if len(space) == size_before:
                return modes
            if self._comm.bcast(modes.errors_of(modes_before)[1].max() <= tolerance):
                return modes
        raise SolverError(
            f"The memory of the cell did not converge with {len(space)} vectors. "
            "Lower the contrast."
        )

    def _with_slowest(self, modes: CellModes, sigma: float, rtol: float) -> CellModes:
        """Go on to longer shifts while the slowest mode outlasts them.

        The shifts come from the rates of the nodes, and a thin barrier has no node of its own.
        """
        longest = _LARGEST_SHIFT / self._pencil.mean_rate
        while len(modes.rates) and sigma * modes.rates[0] < 1 and sigma < longest:
            sigma = min(10**_DECADES_PER_SHIFT / modes.rates[0], longest)
            self._space.shift_and_invert(sigma, [self._load], rtol, deflate=self._without_constants)
            modes = self._ritz_modes()
        return modes

    def _ritz_modes(self) -> CellModes:
        """Rayleigh–Ritz on the functions v − ⟨g v⟩, for the basis vectors v."""
        space, capacity = self._space, self._pencil.volume
        self._g_means = g = space.restrict(self._load)
        porosity = total(self._comm, self._problem.volumes.sum())
        mass = np.eye(len(g)) + capacity * np.outer(g, g)
        rates, vectors = self._comm.bcast(_eigenpairs(space.stiffness, mass))
        # Once the basis holds every mode that g excites, rounding adds others. Those are dropped.
        excited = self._comm.bcast(np.abs(g @ vectors) > 1e-9 * np.linalg.norm(g @ vectors))
        self._vectors = vectors[:, excited]
        means = space.restrict(self._problem.volumes) - porosity * g
        overlaps = -capacity * g @ self._vectors
        return CellModes(capacity, rates[excited], overlaps, means @ self._vectors)

    def shapes(self) -> Array:
        """The modes ψ_k that `solve` returned, each as a row of values on the unknowns."""
        return self._vectors.T @ (self._space.basis - self._g_means[:, None])


def _eigenpairs(stiffness: Array, mass: Array) -> tuple[Array, Array]:
    if not len(mass):
        return np.empty(0), np.empty((0, 0))
    rates, vectors = scipy.linalg.eigh(stiffness, mass)
    return np.maximum(rates, 1e-16 * rates[-1]), vectors


def reduced(modes: CellModes, tolerance: float) -> tuple[CellModes, Array]:
    """Fewer modes with the same c*(z) to the tolerance, and each as a column of weights of the old.

    It is a greedy reduced basis: each new vector makes the Galerkin model exact at the z where its
    error was largest, beginning with z = 0.
    """
    count = len(modes.rates)
    few = CellModes(modes.total_capacity, *np.empty((3, 0)))
    basis = weights = np.empty((count, 0))
    while basis.shape[1] < count:
        z, errors = modes.errors_of(few)
        if errors.max() <= tolerance:
            break
        if basis.size:
            # Starting from the last vector, a z that is chosen twice still adds a new direction.
            new = basis[:, -1] / (z[errors.argmax()] + modes.rates)
        else:
            new = modes.overlaps / modes.rates
        basis = np.linalg.qr(np.column_stack([basis, new / np.abs(new).max()]))[0]
        # The singular values of Λ^½ B give the small eigenvalues of BᵀΛB with more digits.
        _, roots, right = np.linalg.svd(np.sqrt(modes.rates)[:, None] * basis, full_matrices=False)
        weights = basis @ right[::-1].T
        few = CellModes(
            modes.total_capacity, roots[::-1] ** 2, modes.overlaps @ weights, modes.means @ weights
        )
    return few, weights
