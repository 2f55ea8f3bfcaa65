"""The public functions that solve a `Problem`."""

from collections.abc import Callable, Mapping
from typing import Any

from ..cell import AnyCell
from ..discrete.probes import Means, Points
from ..engines import Checkpoint, methods
from ..engines.observers import Observers, Watch
from ..equations.fine import FineEquation
from ..equations.homogenized import HomogenizedEquation, check_model
from ..equations.zone_cells import by_zone, solve_cells
from ..fields import Solution
from ..fractional import TimeGrid
from ..plumbing.parallel import WORLD, Comm
from ..plumbing.types import Cells, PathLike, PetscOptions
from ..problem import Problem
from . import driver, resuming
from .model_choice import with_model
from .own_curves import OwnCurves
from .plan import MeshRequest, SolveOptions, plan_solve

type Functions = Mapping[str, Callable[..., Any]] | None


def solve_fine(
    problem: Problem,
    times: TimeGrid,
    cells: Cells | None = None,
    *,
    degree: int = 1,
    refine: int = 0,
    accuracy: float | None = None,
    estimate: bool = False,
    probes: Points = None,
    means: Means = None,
    curves: Functions = None,
    thresholds: Functions = None,
    method: str = "auto",
    tolerance: float = methods.DEFAULT_TOLERANCE,
    comm: Comm = WORLD,
    petsc_options: PetscOptions = None,
    watch: Watch | None = None,
    xdmf: PathLike | None = None,
    checkpoint: Checkpoint | None = None,
) -> Solution:
    """Solve c(x/ε) ∂^α u = div(κ(x/ε) ∇u) + f on a mesh that resolves the period.

    A box has `cells` elements along each side. Left out, the solver chooses a grid on which the
    curves, and the change in mass, are right to the relative `accuracy`, by default 1e-3; it has
    at least 16 elements to a period (8 in 3-D), and one to a voxel. A mesh file is refined to
    `accuracy` only if that is given. `refine` halves the elements that many times. `degree` is 1
    or 2. With `estimate`, the solution's `error` is an error bar on its curves.
    `probes` maps names to points at which u becomes a curve. `means` does so for the mean of u
    over regions, each given by a function of x that is true in it.
    `curves` maps names to functions whose arguments are named after other curves and t.
    `thresholds` does so for conditions, and `info["thresholds"]` has the first time of each.

    `method` is "krylov", "compressed", "full", or "auto" for the cheapest that is valid. They give
    the same answer within the relative `tolerance`. `petsc_options` override the linear solver.

    `watch(t, u)` is called on every rank after each step, with a Function that is reused. `xdmf`
    names a file that gets each save time as it is reached. `checkpoint` makes the run resumable.
    """
    problem, _, checkpoint = resuming.as_begun(problem, "", checkpoint, comm)
    mesh = MeshRequest(cells, degree, refine, accuracy)
    outputs = probes, estimate, means, OwnCurves.of_functions(curves, thresholds)
    options = SolveOptions(mesh, method, tolerance, comm, petsc_options, *outputs)
    return driver.solve(FineEquation(problem), times, options, Observers(watch, xdmf, checkpoint))


def solve_homogenized(
    problem: Problem,
    cell: AnyCell | Mapping[str, AnyCell] | None,
    times: TimeGrid,
    cells: Cells | None = None,
    *,
    model: str = "classical",
    degree: int = 2,
    refine: int = 0,
    accuracy: float | None = None,
    estimate: bool = False,
    probes: Points = None,
    means: Means = None,
    curves: Functions = None,
    thresholds: Functions = None,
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
    across which κ* does not conduct take no boundary condition.

    With `model="memory"`, ⟨c⟩ gives way to the capacity c*(z) of `cell_memory`, so that slow phases
    and dead ends lag behind u0. The mass then includes what they hold. "auto" takes that model
    where ε is known and it changes a curve by more than `accuracy`.

    `cell` is the solution of the medium's cell; for layers and regions, a dictionary of those by
    "layer 1", … or by region; or None to have them solved. The other arguments are those of
    `solve_fine`.
    """
    problem, model, checkpoint = resuming.as_begun(problem, model, checkpoint, comm)
    mesh = MeshRequest(cells, degree, refine, accuracy)
    outputs = probes, estimate, means, OwnCurves.of_functions(curves, thresholds)
    options = SolveOptions(mesh, method, tolerance, comm, petsc_options, *outputs)
    plan = plan_solve(HomogenizedEquation(problem), times, options)
    check_model(problem, model)
    if cell is None:
        solved = solve_cells(problem, {}, plan.setup.comm, petsc_options, plan.accuracy)
    else:
        solved = by_zone(problem, cell)
    return driver.run(
        with_model(plan.with_cells(solved), model), Observers(watch, xdmf, checkpoint)
    )


def solve(
    problem: Problem,
    times: TimeGrid,
    cells: Cells | None = None,
    *,
    model: str = "auto",
    **options: Any,
) -> Solution:
    """Solve a problem, with any microstructure homogenized.

    It is `solve_homogenized` with no cell solution to give, and takes the same options. Only its
    `model` is "auto" by default, so that a forecast has the tail of any slow phases.
    """
    return solve_homogenized(problem, None, times, cells, model=model, **options)
