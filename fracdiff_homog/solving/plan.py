"""The options of a solve, and the checks that they pass before any work is done."""

from dataclasses import dataclass, field, replace

from ..cell.memory import dual_porosity
from ..discrete.equation import Equation, ScaledEquation
from ..discrete.features import FeatureCache
from ..discrete.probes import Means, Points, Probes
from ..discrete.setup import Setup
from ..discrete.term import Trait
from ..discrete.time_scales import all_courses
from ..engines import methods
from ..equations.homogenized import HomogenizedEquation
from ..equations.zone_cells import ZoneCells
from ..error_control import tuning
from ..exceptions import InputError
from ..fractional import TimeGrid
from ..media import Medium
from ..plumbing import checks, limits
from ..plumbing.parallel import WORLD, Comm, holding_warnings, warn
from ..plumbing.types import Cells, PetscOptions
from ..problem import Box
from ..problem.domains import Domain, resolution_for
from ..problem.meshers import Resolution
from .own_curves import OwnCurves

DEFAULT_ACCURACY = 1e-3


@dataclass(frozen=True)
class MeshRequest:
    """The mesh that was asked for."""

    cells: Cells | None = None
    degree: int = 1
    refine: int = 0
    accuracy: float | None = None


@dataclass(frozen=True)
class SolveOptions:
    """As `solve_fine` describes them."""

    mesh: MeshRequest = MeshRequest()
    method: str = "auto"
    tolerance: float = methods.DEFAULT_TOLERANCE
    comm: Comm = field(default_factory=lambda: WORLD)
    petsc_options: PetscOptions = None
    probes: Points = None
    estimate: bool = False
    means: Means = None
    own: OwnCurves = field(default_factory=OwnCurves)


@dataclass(frozen=True)
class SolvePlan:
    """A solve whose arguments have been checked, and that has cost nothing yet."""

    equation: Equation
    setup: Setup
    method: methods.Method
    resolution: Resolution
    """The mesh, unless one is to be chosen."""
    request: MeshRequest
    estimate: bool = False
    """Whether the solution gets an error bar."""
    chooses_mesh: bool = False
    checks_error: bool = False
    """Whether the errors are estimated, for the bar or only to warn of them."""
    own: OwnCurves = field(default_factory=OwnCurves)
    is_spectrum: bool = False
    """Whether its times stand for the frequencies 1/t."""

    @property
    def times(self) -> TimeGrid:
        return self.setup.times

    @property
    def accuracy(self) -> float:
        return self.request.accuracy or DEFAULT_ACCURACY

    @property
    def earliest(self) -> float:
        """t^α at the first time that is solved for."""
        return self.times.earliest(self.equation.alpha) ** self.equation.alpha

    def at_times(self, times: TimeGrid) -> "SolvePlan":
        return replace(self, setup=replace(self.setup, times=times))

    def planned_for(self, times: TimeGrid) -> "SolvePlan":
        """With the method, and the choice of a mesh, that suit other times and steps."""
        setup, probes = self.setup, self.setup.probes
        points = dict(zip(probes.names, probes.points.tolist()))
        how = "auto", self.method.tolerance, setup.comm, setup.petsc_options
        options = SolveOptions(self.request, *how, points, self.estimate, probes.means)
        with holding_warnings():  # They have been given.
            return plan_solve(self.equation, times, options)

    def with_cells(self, cells: ZoneCells, image_tensor: str = "estimate") -> "SolvePlan":
        """A homogenized solve is planned before its cell problems are solved. Collective."""
        if not (cells and isinstance(self.equation, HomogenizedEquation)):
            return self
        equation = HomogenizedEquation(self.equation.problem, cells, image_tensor=image_tensor)
        return replace(self, equation=equation)

    def with_memory(self, **how: bool) -> "SolvePlan":
        """A plan that has its cells, for the model with memory. Collective."""
        assert isinstance(self.equation, HomogenizedEquation)
        _warn_of_doubled_period(self)
        tolerance = max(min(self.accuracy, dual_porosity.TOLERANCE), 1e-8)
        plan = replace(self, equation=self.equation.with_memory(tolerance, self.earliest, **how))
        if not plan.chooses_mesh:
            plan.require_memory(plan.resolution)
        return plan

    def require_memory(self, resolution: Resolution) -> None:
        """Refuse a mesh on which the solve would not fit."""
        equation, mesher = self.equation, self.equation.domain.mesher
        nodes, stores = mesher.nodes(resolution), equation.store_count
        saves, degree = len(self.times.save_times(equation.alpha)), min(resolution.degree, 2)
        coarser = "Raise accuracy" if self.chooses_mesh else "Use fewer cells"
        limits.require_memory(
            f"The {equation.name} problem on {nodes:,.0f} nodes"
            + (f" with {stores} stores" if stores else ""),
            limits.solve_bytes(nodes, equation.domain.dim, degree, saves, stores),
            f"{coarser}, or use fewer save times or more machines.",
            whole=mesher.replicated_bytes(resolution),
        )
        unknowns = nodes * (1 + stores)
        self.method.require_memory(equation.alpha, self.times.nodes(equation.alpha), unknowns)


def plan_solve(equation: Equation, times: TimeGrid, options: SolveOptions) -> SolvePlan:
    """An equation that does not state its scales is solved on its own mesh, with no error bar."""
    domain, request = equation.domain, options.mesh
    even_cells = equation.even_cells() if isinstance(equation, ScaledEquation) else 1
    _check_request(request, isinstance(domain, Box), options.comm)
    method = methods.choose(options.method, options.tolerance, equation, times, request.accuracy)
    resolution = resolution_for(domain, request.cells, request.refine, request.degree, even_cells)
    comm = domain.mesher.comm(options.comm)
    probes = Probes.of(options.probes, domain, options.means)
    options.own.require_free_names(probes.outputs)
    setup = Setup(times, comm, options.petsc_options, FeatureCache(domain.bounds, comm), probes)
    request = replace(request, refine=int(request.refine))
    if resolution.degree == 2 and equation.has_sharp_fronts(setup):
        resolution = _of_degree_one(resolution, domain)
    # What steps miss of data that vary in time does not fade, as the errors of diffusion do.
    is_driven = method.uses_newton and times.steps is None and any(all_courses(equation, setup))
    is_checked = options.estimate or is_driven or any(t.amplifies_errors for t in equation.terms)
    method = replace(method, is_checked=is_checked, needs_time_error=options.estimate)
    plan = SolvePlan(
        equation, setup, method, resolution, request, options.estimate, own=options.own
    )
    if isinstance(equation, ScaledEquation) and times.save_times(equation.alpha)[-1] > 0:
        plan = _with_error_control(plan)
    if equation.resolves_periods:
        _warn_of_doubled_period(plan)
    # A chosen mesh is checked once it is known. One that must resolve periods is at least this.
    if not plan.chooses_mesh or equation.resolves_periods:
        plan.require_memory(resolution)
    body = equation.problem and equation.problem.body
    if isinstance(domain, Box) and body and body.axis is not None:
        layered = resolution.fitted_to_layers(domain.mesher, body.axis, body.planes(body.axis))
        return replace(plan, resolution=layered)
    return plan


def _of_degree_one(mesh: Resolution, domain: Domain) -> Resolution:
    """With the same nodes. A mesh that cannot be halved keeps its degree."""
    if isinstance(domain, Box):
        return Resolution(tuple(2 * count for count in mesh.cells), 0, 1)
    return Resolution((), mesh.refine + 1, 1) if domain.mesher.refinable else mesh


def _warn_of_doubled_period(plan: SolvePlan) -> None:
    """For a solve that depends on ε: who has not asked for mirrors may mean the image's length."""
    assert plan.equation.problem is not None
    for zone in plan.equation.problem.body.periodic:
        if (
            isinstance(zone.medium, Medium)
            and zone.medium.has_chosen_mirrors
            and not zone.medium.eps
        ):
            warn(
                "The image is mirrored, so the period eps holds it twice, and it is taken to be "
                "eps/2 long. If that is right, give sides = 'mirror'; if not, double eps, or give "
                "voxel_size in its place.",
                plan.setup.comm,
            )


def _check_request(request: MeshRequest, is_box: bool, comm: Comm) -> None:
    accuracy = request.accuracy
    if accuracy is not None and not 1e-9 <= checks.number("accuracy", accuracy) <= 0.5:
        raise InputError(
            f"accuracy is a relative error, from 1e-9 to 0.5, not {accuracy:g}. "
            "For 0.1%, give 1e-3."
        )
    if request.cells is not None and not is_box:
        warn("The domain is a mesh, so cells is ignored. Use refine to make it finer.", comm)


def _with_error_control(plan: SolvePlan) -> SolvePlan:
    """A box without cells is meshed to the accuracy; a mesh file only if that is given."""
    request, domain = plan.request, plan.equation.domain
    has_accuracy = request.accuracy is not None
    if isinstance(domain, Box):
        chooses = request.cells is None
    else:
        chooses = has_accuracy and not request.refine and domain.mesher.refinable
    left_to_us = request.cells is None and not request.refine
    # Without symmetry, Galerkin's solution is not the best on its mesh, and may be far from it.
    is_cheap = domain.mesher.nodes(plan.resolution) < tuning.CHEAP_NODES
    is_risky = any(
        Trait.LINEAR in t.traits and Trait.SYMMETRIC not in t.traits for t in plan.equation.terms
    )
    checks_error = plan.estimate or has_accuracy or left_to_us or (is_risky and is_cheap)
    return replace(plan, chooses_mesh=chooses, checks_error=checks_error)
