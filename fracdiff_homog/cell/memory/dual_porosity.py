"""The memory of a cell, or dual porosity: slow phases and dead ends lag behind the through paths.

Let g = Σ_j κ (e_j + ∇χ_j)·(e_j + ∇χ_j), scaled to mean 1, and let w be periodic with
z c w − ε⁻² div(κ∇w) = g. The capacity at z = s^α is c*(z) = 1 / (z ⟨g w⟩).

Take the modes ψ_k of the cell among the functions with ⟨g ψ⟩ = 0, their rates λ_k, and
⟨c ψ_k²⟩ = 1. With β_k = ⟨c ψ_k⟩², that capacity is c_m + Σ β_k λ_k / (z + λ_k).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from ...exceptions import InputError
from ...fields import display
from ...media import Medium, conductivity
from ...media.layouts import VoxelLayout
from ...plumbing import checks, progress
from ...plumbing.parallel import holding_warnings, total
from ...plumbing.types import Array
from ..homogenization import homogenize
from ..solution import CellSolution, cell_shape, whole_tensor
from ..voxels.correctors import VoxelCorrectors
from . import pencils
from .modes import CellModeSolver, reduced
from .pencils import CellPencil, Fields

TOLERANCE = 1e-3
# By dimension: an image that needs more nodes than this is solved by finite volumes, with no mesh.
_MESH_NODES = {1: math.inf, 2: 300_000, 3: 40_000}
# A store that changes c*(z) by less than this share of ⟨c⟩ counts as being at equilibrium.
_NEGLIGIBLE_LAG = 1e-7
# A network that is blocked along an axis never drains. It counts as taking this many times as long
# as u0, so that it matters by its share of the capacity, and a stray pore does not.
_LONGEST_EXIT = 10.0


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
    matched: bool = True
    """Whether it was solved on the very elements of the correctors."""
    _shapes: Callable[[], Fields] | None = None

    def capacity(self, z: Any) -> Array:
        """c*(z)."""
        lag = np.add.outer(z, self.rates)
        return self.mobile + (self.capacities * self.rates / lag).sum(axis=-1)

    def shapes(self, y: Array) -> Array:
        """⟨c ψ_k⟩ ψ_k at points of the sample, a column for each store. Collective.

        Inside the cell, u is u0 plus the sum of (v_k − u0) times these.
        """
        assert self._shapes is not None
        return self._shapes()(y)

    def for_period(self, eps: float) -> "Memory":
        return replace(self, rates=self.rates * (self.eps / eps) ** 2, eps=eps)

    def slower_than(self, rate: float) -> "Memory":
        """The memory for z up to this `rate`: far faster stores join the mobile capacity."""
        lags = self.capacities * rate / self.rates
        matters = lags > _NEGLIGIBLE_LAG * (self.mobile + self.capacities.sum())
        count = int(np.flatnonzero(matters).max(initial=-1)) + 1
        slow = {name: getattr(self, name)[:count] for name in ("rates", "capacities", "sources")}
        return replace(self, mobile=self.mobile + float(self.capacities[count:].sum()), **slow)

    def as_dict(self) -> dict[str, Any]:
        lists = {name: getattr(self, name).tolist() for name in ("rates", "capacities", "sources")}
        how = {"eps": self.eps, "tolerance": self.tolerance, "matched": self.matched}
        return {"mobile": self.mobile, **lists, **how}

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
    if medium.varying is not None:
        raise InputError("A medium that varies in time has no memory of this kind.")
    cell.corrector_field.require_medium(medium)
    return memory_of(medium, cell, tolerance).for_period(checks.positive("eps", eps))


class MemoryRequest(NamedTuple):
    """The options of `memory_of`."""

    tolerance: float
    other: bool
    rough: bool
    matched: bool


def memory_of(
    medium: Medium,
    cell: CellSolution,
    tolerance: float,
    other: bool = False,
    rough: bool = False,
    matched: bool = False,
) -> Memory:
    """The memory for ε = 1, which is computed once for each cell solution. Collective.

    With `other`, a second discretisation of the cell is used, so that the difference shows the
    error of the first. With `rough`, there is one linear solve for each shift. Neither has shapes.
    An image gets elements of degree 2, unless they are to be `matched` to those of a fine solve.
    """
    trace = float(np.trace(whole_tensor(cell)))
    if not trace:
        raise InputError("No pore of the medium percolates, so it has no memory to speak of.")
    matched = matched or _keeps_its_elements(medium, cell)
    request = MemoryRequest(tolerance, other, rough, matched)

    def for_unit_trace() -> Memory:
        with progress.stage("memory of the cell"):
            memory = _solve(medium, with_correctors(medium, cell), request)
        return replace(memory, rates=memory.rates / trace)

    memory = cell.corrector_field.derived(request, for_unit_trace)
    return replace(memory, rates=memory.rates * trace).for_period(1.0)


def _keeps_its_elements(medium: Medium, cell: CellSolution) -> bool:
    """All but an image do, and an image whose elements the user has asked for."""
    if medium.image is None or medium.image.tensor == "q1" or cell.info["degree"] == 2:
        return True
    assert isinstance(medium.layout, VoxelLayout)
    return cell.info["scheme"] == "q1" and conductivity.is_diagonal(medium.layout.phases.kappa)


def spread_of_networks(medium: Medium, cell: CellSolution, axes: Sequence[int]) -> float:
    """By what share the mean time of exit along any of these axes exceeds that of u0. Collective.

    u0 has all pores at one value, but networks that never touch drain each at its own pace. With
    the share s_k of the capacity and g_k of the transport, a network takes s_k/g_k times as long.
    """
    comm, mirror = cell.corrector_field.comm, medium.period.mirror
    if cell.porosity == 1 or medium.layout.discrete(cell_shape(cell)).networks(mirror, comm) < 2:
        return 0.0
    request = MemoryRequest(TOLERANCE, other=False, rough=True, matched=True)
    problem, _ = _discretise(medium, with_correctors(medium, cell), request)
    count = comm.allreduce(int(problem.components.max(initial=0)) + 1, op=max)

    def shares(values: Array) -> Array:
        sums = total(comm, np.bincount(problem.components, values, count))
        return sums / sums.sum()

    s = shares(problem.pencil.M(np.ones(len(problem.components))))
    gs = [shares(problem.transport([j])) for j in axes if cell.tensor[j, j] > 0]
    times = [s / np.maximum(g, s / _LONGEST_EXIT) for g in gs]
    return max((float(np.nansum(s * each)) - 1 for each in times), default=0.0)


def with_correctors(medium: Medium, cell: CellSolution) -> CellSolution:
    """The cell solution itself, or the same solved again if it has no correctors. Collective."""
    field, shape, degree = cell.corrector_field, cell_shape(cell), cell.info["degree"]

    def solve() -> CellSolution:
        with holding_warnings():
            return homogenize(
                medium, shape, degree=degree, scheme="q1", estimate=False, comm=field.comm
            )

    return cell if cell.has_correctors else field.derived("with correctors", solve)


def _solve(medium: Medium, cell: CellSolution, request: MemoryRequest) -> Memory:
    problem, nodes_across = _discretise(medium, cell, request)
    solver = CellModeSolver(problem)
    # A third of the tolerance is for the Krylov space, and the rest for the reduction.
    all_modes = solver.solve(request.tolerance / 3, nodes_across, request.rough)
    problem.pencil.release()
    modes, weights = reduced(all_modes, 2 * request.tolerance / 3)
    shapes = None
    if not (request.other or request.rough):
        rows = (modes.overlaps[:, None] * weights.T) @ solver.shapes()
        shapes = cache(partial(problem.fields, rows))
    return Memory(
        mobile=modes.mobile_capacity,
        rates=modes.rates,
        capacities=modes.overlaps**2,
        sources=modes.overlaps * modes.means,
        eps=1 / medium.period.scale(1.0),
        tolerance=request.tolerance,
        matched=request.matched,
        _shapes=shapes,
    )


def _discretise(
    medium: Medium, cell: CellSolution, request: MemoryRequest
) -> tuple[CellPencil, int]:
    """The cell's M and K, and the number of nodes along its longest side."""
    chi, comm = cell.corrector_field.correctors(), cell.corrector_field.comm
    degree, shape = cell.info["degree"], cell_shape(cell)
    nodes = math.prod(shape) * (1 if request.matched else 2**medium.dim)
    # A rough memory takes few solves, so a mesh stops paying at a smaller size.
    is_large = nodes > _MESH_NODES[medium.dim] / (8 if request.rough else 1)
    if is_large and isinstance(medium.layout, VoxelLayout) and isinstance(chi, VoxelCorrectors):
        scheme = "q1" if request.other else "fv"
        return pencils.on_voxels(medium, chi, scheme, comm), max(shape) * degree
    # The second discretisation has degree 1 in place of 2, or else a lumped mass matrix.
    lumped = request.other and degree == 1
    if not request.matched:  # Degree 1 has no node inside a phase that is one voxel thick.
        degree = 2
    elif request.other:
        degree = 1
    problem = pencils.on_mesh(medium, chi, shape, degree, lumped, comm)
    if request.rough and medium.dim == 3:  # A factorisation does not pay for one solve.
        problem.pencil.options = {"pc_type": "gamg"}
    return problem, max(shape) * degree
