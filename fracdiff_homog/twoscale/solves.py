"""The fine-scale and the homogenized problem: one solve with two materials."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .. import checks, limits, progress
from .._types import Array, Cells, PathLike, PetscOptions
from ..cell import CellSolution
from ..diffusion import Checkpoint, boundary, materials
from ..diffusion.evolve import Observers, evolve
from ..diffusion.forms import Material, VolumeLoad
from ..diffusion.model import Model
from ..diffusion.recorder import Watch
from ..exceptions import InputError
from ..fields import Solution
from ..fractional import TimeGrid, methods
from ..media import Medium
from ..media.layouts import VoxelLayout
from ..meshes.quadrature import Quadrature
from ..meshes.space import Space
from ..parallel import WORLD, Comm, warn
from ..problem import Box, Problem
from ..problem.data import is_zero
from ..problem.domains import Resolution, resolution_for

_COARSE_CELLS = {1: 256, 2: 64, 3: 12}
# Fewer nodes than this to a period do not resolve it.
FEWEST_NODES = 8


def solve_fine(
    problem: Problem,
    times: TimeGrid,
    cells: Cells | None = None,
    *,
    degree: int = 1,
    refine: int = 0,
    method: str = "auto",
    tolerance: float = methods.DEFAULT_TOLERANCE,
    comm: Comm = WORLD,
    petsc_options: PetscOptions = None,
    watch: Watch | None = None,
    xdmf: PathLike | None = None,
    checkpoint: Checkpoint | None = None,
) -> Solution:
    """Solve c(x/ε) ∂^α u = div(κ(x/ε) ∇u) + f on a mesh that resolves the period.

    A box has `cells` elements along each side; by default 16 to a period (8 in 3-D), or one to a
    voxel if that is more. `refine` halves the elements that many times, which is how a mesh file
    is made finer. `degree` is 1 or 2.

    `method` is "krylov", "compressed", "full", or "auto" for the cheapest that is valid. They give
    the same answer within the relative `tolerance`. `petsc_options` override the linear solver.

    `watch(t, u)` is called on every rank after each step, with a Function that is reused. `xdmf`
    names a file that gets each save time as it is reached. `checkpoint` makes the run resumable.
    """
    job = prepare(problem, times, Meshing(cells, degree, refine), True, method, tolerance, comm)
    return job.run(petsc_options, Observers(watch, xdmf, checkpoint))


def solve_homogenized(
    problem: Problem,
    cell: CellSolution,
    times: TimeGrid,
    cells: Cells | None = None,
    *,
    degree: int = 2,
    refine: int = 0,
    method: str = "auto",
    tolerance: float = methods.DEFAULT_TOLERANCE,
    comm: Comm = WORLD,
    petsc_options: PetscOptions = None,
    watch: Watch | None = None,
    xdmf: PathLike | None = None,
    checkpoint: Checkpoint | None = None,
) -> Solution:
    """Solve ⟨c⟩ ∂^α u0 = div(κ* ∇u0) + φ f, at a cost that does not depend on ε.

    The open porosity φ is 1 unless the medium has impermeable parts, where no source acts. Sides
    across which κ* does not conduct take no boundary condition. A box has by default 256, 64 or 12
    `cells` a side in 1, 2 or 3 dimensions. The other arguments are those of `solve_fine`.
    """
    checks.kind("cell", cell, CellSolution, "homogenize(medium)")
    job = prepare(problem, times, Meshing(cells, degree, refine), False, method, tolerance, comm)
    return job.run(petsc_options, Observers(watch, xdmf, checkpoint), cell)


@dataclass(frozen=True)
class Meshing:
    """The mesh that was asked for."""

    cells: Cells | None = None
    degree: int = 1
    refine: int = 0


@dataclass(frozen=True)
class Job:
    """A solve whose arguments have been checked, and that has cost nothing yet."""

    problem: Problem
    times: TimeGrid
    resolution: Resolution
    method: methods.Method
    comm: Comm

    def run(
        self, petsc_options: PetscOptions, observers: Observers, cell: CellSolution | None = None
    ) -> Solution:
        """The homogenized problem if a `cell` is given, otherwise the fine one."""
        return self.run_from([self.problem], petsc_options, observers, cell)[0]

    def run_from(
        self,
        variants: list[Problem],
        petsc_options: PetscOptions,
        observers: Observers,
        cell: CellSolution | None = None,
    ) -> list[Solution]:
        """Problems that differ in initial data alone, from one assembly and factorisation."""
        problem, domain = self.problem, self.problem.domain
        material_on = _oscillating(problem) if cell is None else _effective(problem, cell)
        with progress.stage("fine problem" if cell is None else "homogenized problem"):
            space = domain._space(self.resolution, self.comm)
            material, quadrature = material_on(space), Quadrature(space)
            sides = domain._sides(space, self.resolution)
            fixed, loads = boundary.apply(space, material, problem.boundary, *sides)
            if not is_zero(problem.source):
                source = VolumeLoad(quadrature, material.porosity)
                loads.append(boundary.Load("source", problem.source, source))
            project = VolumeLoad(quadrature, material.capacity)
            starts = [project("initial", variant.initial) for variant in variants]
            model = Model(space, material, fixed, petsc_options)
            del material, project  # Their values at the quadrature points are large.
            solutions = []
            for variant, start in zip(variants, starts):
                system = model.system(problem.alpha, start, loads)
                solutions.append(evolve(model, system, self.times, self.method, observers))
                solutions[-1].problem = variant
            model.destroy()
        return solutions


def prepare(
    problem: Problem,
    times: TimeGrid,
    mesh: Meshing,
    fine: bool,
    method: str = "auto",
    tolerance: float = methods.DEFAULT_TOLERANCE,
    comm: Comm = WORLD,
) -> Job:
    checks.kind("problem", problem, Problem, "Problem(...)")
    domain, alpha = problem.domain, problem.alpha
    default: Cells = _COARSE_CELLS[domain.dim]
    if fine:
        periods = np.ptp(domain.bounds, axis=0) / problem.medium.period.lengths(problem.period)
        default = whole_cells(
            periods * elements_a_period(problem.medium, 16 if domain.dim < 3 else 8)
        )
    chosen = methods.choose(method, tolerance, alpha, times, *problem.time_dependence())
    if mesh.cells is not None and not isinstance(domain, Box):
        warn("The domain is a mesh, so cells is ignored. Use refine to make it finer.", comm)
    resolution = resolution_for(domain, mesh.cells, mesh.refine, mesh.degree, default)
    nodes = domain._nodes(resolution)
    limits.require_memory(
        f"The {'fine' if fine else 'homogenized'} problem on {nodes:,.0f} nodes",
        limits.solve_bytes(nodes, domain.dim, resolution.degree, len(times.save_times(alpha))),
        "Use fewer cells or save times, or more machines.",
    )
    chosen.require_memory(alpha, times.nodes(alpha), nodes)
    return Job(problem, times, resolution, chosen, comm)


def whole_cells(counts: Array) -> list[int]:
    """Rounded up, but not for rounding errors."""
    return [max(1, math.ceil(min(count, 1e30) * (1 - 1e-9))) for count in counts]


def elements_a_period(medium: Medium, least: int) -> Array:
    """At least `least` along each axis, and for an image a whole number to a voxel."""
    voxels = np.ones(medium.dim)
    if isinstance(medium.layout, VoxelLayout):
        voxels = np.array(medium.layout.index.shape) * (1 + medium.period.mirror)
    return voxels * np.ceil(least / voxels)


def _oscillating(problem: Problem) -> Callable[[Space], Material]:
    medium, eps = problem.medium, problem.period

    def material(space: Space) -> Material:
        have = medium.period.lengths(eps) / space.widest
        need = np.maximum(elements_a_period(medium, 1), FEWEST_NODES / space.degree)
        if (have < need * (1 - 1e-6)).any():
            axis = (have / need).argmin()
            warn(
                f"The fine mesh is too coarse for eps = {eps:g}: it has {have[axis]:.3g} elements "
                f"to a period along x{axis + 1}, and needs {need[axis]:.0f} or more. Refine it.",
                space.comm,
            )
        return materials.oscillating(space, medium, eps)

    return material


def _effective(problem: Problem, cell: CellSolution) -> Callable[[Space], Material]:
    cell._require_medium(problem.medium)
    if not cell._whole_tensor().any():
        raise InputError(
            "No pore of the medium percolates, so κ* = 0 and nothing can diffuse. Check the "
            "phases; a sample that is not periodic needs mirrored sides."
        )
    return lambda space: materials.uniform(space, cell.tensor, cell.capacity, cell.open_porosity)
