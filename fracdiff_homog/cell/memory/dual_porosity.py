"""The memory of a cell: slow phases and dead ends fill and drain more slowly than the paths.

Let g = Σ_j κ (e_j + ∇χ_j)·(e_j + ∇χ_j), scaled to mean 1, and let w be periodic with
z c w − ε⁻² div(κ∇w) = g. The capacity at z = s^α is c*(z) = 1 / (z ⟨g w⟩).

Take the modes ψ_k of the cell among the functions with ⟨g ψ⟩ = 0, their rates λ_k, and
⟨c ψ_k²⟩ = 1. With β_k = ⟨c ψ_k⟩², that capacity is c_m + Σ β_k λ_k / (z + λ_k).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import scipy

from ...exceptions import InputError, SolverError
from ...fields import display
from ...fractional.subspace import Subspace
from ...media import Medium
from ...media.layouts import VoxelLayout
from ...plumbing import checks, progress
from ...plumbing.parallel import holding_warnings, total
from ...plumbing.types import Array
from ..corrector_field import whole_tensor
from ..homogenization import homogenize
from ..solution import CellSolution
from ..voxels.correctors import VoxelCorrectors
from . import pencils
from .pencils import CellPencil, Fields

TOLERANCE = 1e-3
# Larger images, by dimension, are solved as finite volumes, and not on a mesh.
_MESH_VOXELS = {1: math.inf, 2: 300_000, 3: 40_000}
_DECADES_A_SHIFT, _MOST_ROUNDS = 2, 40
# Errors are judged on this ray in the plane of z: near the negative axis they show as they do in t.
_RAY = np.exp(0.7j * np.pi)


@dataclass(frozen=True, eq=False, repr=False)
class Memory:
    """The stores of a cell:  c_m ∂^α u + Σ β_k ∂^α v_k = div(κ* ∇u),  ∂^α v_k = λ_k (u − v_k)."""

    mobile: float
    """c_m, the capacity that follows u at once."""
    rates: Array
    """λ_k, slowest first, for a period of length `eps`."""
    capacities: Array
    """β_k. With c_m they add up to ⟨c⟩."""
    sources: Array
    """The share of the volume whose source goes to each store."""
    eps: float
    tolerance: float
    _shapes: Callable[[], Fields] | None = None

    def capacity(self, z: Any) -> Array:
        """c*(z)."""
        lag = np.add.outer(z, self.rates)
        return self.mobile + (self.capacities * self.rates / lag).sum(axis=-1)

    def shapes(self, y: Array) -> Array:
        """At points of the sample. There u is u0 + Σ (v_k − u0) times these. Collective."""
        assert self._shapes is not None
        return self._shapes()(y)

    def for_period(self, eps: float) -> "Memory":
        return replace(self, rates=self.rates * (self.eps / eps) ** 2, eps=eps)

    def slower_than(self, rate: float) -> "Memory":
        """Without the stores whose lag shows by less than 1e-7 at any z up to this `rate`."""
        lags = self.capacities * rate / self.rates > 1e-7 * (self.mobile + self.capacities.sum())
        count = int(np.flatnonzero(lags).max(initial=-1)) + 1
        slow = {name: getattr(self, name)[:count] for name in ("rates", "capacities", "sources")}
        return replace(self, mobile=self.mobile + float(self.capacities[count:].sum()), **slow)

    def as_dict(self) -> dict[str, Any]:
        lists = {name: getattr(self, name).tolist() for name in ("rates", "capacities", "sources")}
        return {"mobile": self.mobile, **lists, "eps": self.eps, "tolerance": self.tolerance}

    def __repr__(self) -> str:
        slowest = f", the slowest {self.rates[0]:.4g}" if len(self.rates) else ""
        return f"<Memory: {self.capacities.sum():.4g} held in {len(self.rates)} rates{slowest}>"

    def _repr_html_(self) -> str:
        title = f"Memory for ε = {self.eps:g}, beside a mobile capacity of {self.mobile:.5g}"
        return display.series(title, [("rate λ", self.rates), ("capacity β", self.capacities)])


def cell_memory(
    medium: Medium, cell: CellSolution, eps: float = 1.0, *, tolerance: float = TOLERANCE
) -> Memory:
    """The capacity c*(z) of a medium, as a few rates, on the mesh of its `cell` solution.

    c*(z), and its distance from ⟨c⟩, are kept to the relative `tolerance` at all z. Collective.
    """
    checks.kind("medium", medium, Medium, "Medium.from_function, from_image or the like")
    checks.kind("cell", cell, CellSolution, "homogenize(medium)")
    if not 1e-8 <= checks.number("tolerance", tolerance) <= 0.1:
        raise InputError(f"The tolerance of a memory lies from 1e-8 to 0.1, not at {tolerance:g}.")
    cell.corrector_field.require_medium(medium)
    return memory_of(medium, cell, tolerance).for_period(checks.positive("eps", eps))


def memory_of(
    medium: Medium, cell: CellSolution, tolerance: float, other: bool = False, rough: bool = False
) -> Memory:
    """For ε = 1. The `other` one is of another discretisation, to judge the cell's mesh by.

    A `rough` one spends one solve on each shift.
    """
    key, scale = ("memory", tolerance, other, rough), float(np.trace(whole_tensor(cell)))
    if not scale:
        raise InputError("No pore of the medium percolates, so it has no memory to speak of.")
    if key not in cell.corrector_field.kept:
        with progress.stage("memory of the cell"):
            found = _solve(medium, with_correctors(medium, cell), tolerance, other, rough)
        cell.corrector_field.kept[key] = replace(found, rates=found.rates / scale)
    return replace(
        cell.corrector_field.kept[key], rates=cell.corrector_field.kept[key].rates * scale
    ).for_period(1.0)


def with_correctors(medium: Medium, cell: CellSolution) -> CellSolution:
    if cell.corrector_field.chi is not None:
        return cell
    if "correctors" not in cell.corrector_field.kept:
        with holding_warnings():
            cell.corrector_field.kept["correctors"] = homogenize(
                medium,
                cell_shape(cell),
                degree=cell.info["degree"],
                scheme="q1",
                estimate=False,
                comm=cell.corrector_field.comm,
            )
    return cell.corrector_field.kept["correctors"]


def cell_shape(cell: CellSolution) -> tuple[int, ...]:
    """The elements along each side of the sample. A file of release 1.0 has only their number."""
    dim = len(cell.tensor)
    if "cells" not in cell.info and isinstance(cell.corrector_field.chi, VoxelCorrectors):
        return cell.corrector_field.chi.shape
    return tuple(cell.info.get("cells", [round(cell.info["elements"] ** (1 / dim))] * dim))


def _solve(
    medium: Medium, cell: CellSolution, tolerance: float, other: bool, rough: bool
) -> Memory:
    chi, degree, shape = cell.corrector_field.correctors(), cell.info["degree"], cell_shape(cell)
    large = math.prod(shape) > _MESH_VOXELS[medium.dim] / (8 if rough else 1)
    if large and isinstance(medium.layout, VoxelLayout) and isinstance(chi, VoxelCorrectors):
        problem = pencils.on_voxels(medium, chi, "q1" if other else "fv", cell.corrector_field.comm)
    else:
        lumped, degree = other and degree == 1, 1 if other else degree
        problem = pencils.on_mesh(medium, chi, shape, degree, lumped, cell.corrector_field.comm)
        if rough and medium.dim == 3:  # A factorisation does not pay for one solve.
            problem.pencil.options = {"pc_type": "gamg"}
    space = _Space(problem)
    modes = space.converged(tolerance / 3, max(shape) * degree, once=rough)
    problem.pencil.release()
    few, mixing = _fewer(modes, tolerance)
    rows = (few.overlaps[:, None] * mixing.T) @ space.shapes() if not (other or rough) else None
    fields = problem.fields  # The matrices can go.
    return Memory(
        mobile=few.mobile,
        rates=few.rates,
        capacities=few.overlaps**2,
        sources=few.overlaps * few.means,
        eps=1 / medium.period.scale(1.0),
        tolerance=tolerance,
        _shapes=None if rows is None else cache(lambda: fields(rows)),
    )


@dataclass(frozen=True)
class _Modes:
    whole: float
    """⟨c⟩."""
    rates: Array
    overlaps: Array
    """⟨c ψ_k⟩."""
    means: Array
    """⟨ψ_k⟩."""

    @property
    def mobile(self) -> float:
        return float(max(self.whole - self.overlaps @ self.overlaps, 1e-12 * self.whole))

    def lagging(self, z: Array) -> Array:
        """⟨c⟩ − c*(z)."""
        return (z[:, None] / (z[:, None] + self.rates)) @ self.overlaps**2

    def errors(self, other: "_Modes") -> tuple[Array, Array]:
        """Values of |z| that span the rates, and how far the other is off there, relatively."""
        if not len(self.rates):
            return np.ones(1), np.zeros(1)
        low, high = self.rates[0] / 30, self.rates[-1] * 30
        z = np.geomspace(low, high, 2 + int(6 * math.log10(high / low)))
        ours = self.lagging(z * _RAY)
        size = np.minimum(np.abs(ours), np.abs(self.whole - ours))
        return z, np.abs(other.lagging(z * _RAY) - ours) / size


class _Space:
    """A rational Krylov space for g, without the constants of each connected part.

    Parts that do not touch never exchange anything. They count as being at equilibrium.
    """

    def __init__(self, problem: CellPencil) -> None:
        self._problem, self._pencil = problem, problem.pencil
        self._comm, self._space = problem.pencil.comm, Subspace(problem.pencil)
        self._count = self._comm.allreduce(int(problem.parts.max(initial=0)) + 1, op=max)
        self._weights = self._pencil.M(np.ones(len(problem.parts)))
        self._held = np.maximum(self._sums(self._weights), np.finfo(float).tiny)
        transport = problem.transport / total(self._comm, problem.transport.sum())
        self._load = transport - self._weights * (self._sums(transport) / self._held)[problem.parts]

    def _sums(self, values: Array) -> Array:
        return total(self._comm, np.bincount(self._problem.parts, values, self._count))

    def _add(self, sigma: float, load: Array, rtol: float) -> bool:
        vector = self._pencil.solve(sigma, load, rtol)
        vector -= (self._sums(self._weights * vector) / self._held)[self._problem.parts]
        return self._space.extend(vector)

    def _shifts(self, across: int) -> Array:
        """From the time of the slowest unknown across the sample, down to that of an element."""
        pencil = self._pencil
        rates = pencil.diagonal / pencil.mass_diagonal
        slowest = self._comm.allreduce(float(rates.min(initial=np.inf, where=rates > 0)), op=min)
        longest = min(
            max(pencil.size ** (2 / pencil.dim), across**2) / slowest, 1e13 / pencil.mean_rate
        )
        shortest = min(3 / pencil.fastest_rate, longest)
        count = 1 + math.ceil(math.log10(longest / shortest) / _DECADES_A_SHIFT - 0.5)
        return np.geomspace(longest, shortest, count)

    def converged(self, tolerance: float, across: int, once: bool) -> _Modes:
        """For a sample of at most this many nodes `across`.

        With `once`, each shift adds just one vector, which is right to some 10%.
        """
        space, modes = self._space, self._modes()
        if total(self._comm, np.abs(self._load).sum()) < 1e-9 or not self._pencil.fastest_rate:
            return modes
        shifts, rtol = self._shifts(across), 1e-3 if once else min(1e-8, tolerance / 1e3)
        for _ in range(_MOST_ROUNDS):
            size, before = len(space), modes
            for sigma in map(float, shifts):
                for _ in range(1 if once else 2):
                    self._add(
                        sigma, self._pencil.M(space.basis[-1]) if len(space) else self._load, rtol
                    )
                progress.advance(len(space))
            modes = self._modes()
            if (
                once
                or len(space) == size
                or self._comm.bcast(modes.errors(before)[1].max() <= tolerance)
            ):
                return modes
        raise SolverError(
            f"The memory of the cell did not converge with {len(space)} vectors. "
            "Lower the contrast."
        )

    def _modes(self) -> _Modes:
        """The basis vectors v become the functions v − ⟨g v⟩."""
        space, whole = self._space, self._pencil.volume
        self._g = g = space.restrict(self._load)
        porosity = total(self._comm, self._problem.volumes.sum())
        mass = np.eye(len(g)) + whole * np.outer(g, g)
        rates, vectors = self._comm.bcast(_eigenpairs(space.stiffness, mass))
        # Once a small cell is exhausted, rounding brings in modes that g does not reach.
        reached = self._comm.bcast(np.abs(g @ vectors) > 1e-9 * np.linalg.norm(g @ vectors))
        rates, self._vectors = rates[reached], vectors[:, reached]
        means = space.restrict(self._problem.volumes) - porosity * g
        return _Modes(whole, rates, -whole * g @ self._vectors, means @ self._vectors)

    def shapes(self) -> Array:
        """A row of unknowns for each ψ_k."""
        return self._vectors.T @ (self._space.basis - self._g[:, None])


def _eigenpairs(stiffness: Array, mass: Array) -> tuple[Array, Array]:
    if not len(mass):
        return np.empty(0), np.empty((0, 0))
    rates, vectors = scipy.linalg.eigh(stiffness, mass)
    return np.maximum(rates, 1e-16 * rates[-1]), vectors


def _fewer(modes: _Modes, tolerance: float) -> tuple[_Modes, Array]:
    """The Galerkin model that is exact at the fewest z, taken greedily, and its modes' makeup."""
    count = len(modes.rates)
    few, mixing = _Modes(modes.whole, *np.empty((3, 0))), np.empty((count, 0))
    basis = mixing
    while basis.shape[1] < count:
        z, errors = modes.errors(few)
        if errors.max() <= 2 * tolerance / 3:
            return few, mixing
        worst = z[errors.argmax()] if basis.size else 0.0
        # From the last vector, so that a z that comes again adds something new.
        new = (basis[:, -1] if basis.size else modes.overlaps) / (worst + modes.rates)
        basis = np.linalg.qr(np.column_stack([basis, new / np.abs(new).max()]))[0]
        _, roots, turn = np.linalg.svd(np.sqrt(modes.rates)[:, None] * basis, full_matrices=False)
        mixing = basis @ turn[::-1].T
        few = _Modes(modes.whole, roots[::-1] ** 2, modes.overlaps @ mixing, modes.means @ mixing)
    return few, mixing
