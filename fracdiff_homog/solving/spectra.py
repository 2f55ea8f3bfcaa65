"""The spectrum of a linear problem, on a mesh that is chosen for its frequencies.

A frequency ω reaches as deep as the time 1/ω does, so the solve is planned for those times.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..discrete.equation import Equation
from ..discrete.probes import Means, Points
from ..discrete.term import Trait
from ..engines import methods
from ..equations.fine import FineEquation
from ..equations.homogenized import HomogenizedEquation, check_model
from ..equations.zone_cells import solve_cells
from ..error_control import report, tuning
from ..error_control.comparison import Comparison
from ..error_control.estimate import ErrorEstimate
from ..error_control.fronts import local_depths
from ..error_control.mesh_error import MeshError
from ..error_control.reference import SampledOutputs
from ..error_control.refinement import refine_until
from ..exceptions import InputError, NoReducedModel, SolverError
from ..fields.spectrum import Spectrum
from ..fractional import TimeGrid
from ..model_error.periodic import FEW_PERIODS
from ..plumbing import checks, progress
from ..plumbing.parallel import WORLD, Comm, together, warn
from ..plumbing.types import Array, Cells, PetscOptions
from ..problem import DRIVE, Problem, Reservoir
from ..problem.data import TimeSplit
from .driver import comparison_for, halved_as_asked
from .model_choice import with_model
from .own_curves import OwnCurves
from .plan import MeshRequest, SolveOptions, SolvePlan, plan_solve


def spectrum(
    problem: Problem,
    hertz: float | Sequence[float] | Array,
    cells: Cells | None = None,
    *,
    model: str = "auto",
    degree: int = 2,
    refine: int = 0,
    accuracy: float | None = None,
    probes: Points = None,
    means: Means = None,
    curves: Mapping[str, Callable[..., Any]] | None = None,
    tolerance: float = methods.DEFAULT_TOLERANCE,
    comm: Comm = WORLD,
    petsc_options: PetscOptions = None,
) -> Spectrum:
    """The complex response of every curve to the datum that is `DRIVE`, at the frequencies `hertz`.

    Give `DRIVE` as a source or a side's value, or as the g(t) of a `Separable`. All other data drop
    out. `model` is that of `solve`, or "fine" to resolve a microstructure. The functions in
    `curves` may also take `hertz`, and `s` = 2πi `hertz`. The others are as for `solve_fine`.
    """
    own, mesh = OwnCurves.of_functions(curves, None), MeshRequest(cells, degree, refine, accuracy)
    options = SolveOptions(mesh, "auto", tolerance, comm, petsc_options, probes, True, means, own)
    if model == "fine":
        return solve_spectrum(plan_spectrum(FineEquation(problem), hertz, options))
    plan = plan_spectrum(HomogenizedEquation(problem), hertz, options)
    check_model(problem, model)
    solved = solve_cells(problem, {}, plan.setup.comm, petsc_options, plan.accuracy)
    return solve_spectrum(with_model(plan.with_cells(solved), model))


def times_of(hertz: Any) -> Array:
    """1/ω, which is its own inverse."""
    return 1 / (2 * np.pi * np.asarray(hertz))


def checked_hertz(hertz: Any) -> Array:
    found = np.unique([checks.positive("Each frequency", f) for f in checks.several(hertz)])
    if not len(found):
        raise InputError("hertz is empty. List at least one frequency.")
    return found


def plan_spectrum(equation: Equation, hertz: Any, options: SolveOptions) -> SolvePlan:
    require_spectrum(equation)
    times = times_of(checked_hertz(hertz))
    return replace(plan_solve(equation, TimeGrid(times[0], save=times), options), is_spectrum=True)


def require_spectrum(equation: Equation) -> None:
    equation.require(Trait.LINEAR | Trait.AUTONOMOUS, "A spectrum")
    problem = equation.problem
    assert problem is not None
    conditions = problem.boundary.values()
    if problem.sizes is not None:
        raise InputError("A spectrum is not supported with a spread of sizes. Use one size.")
    if any(isinstance(each, Reservoir) and each.samples for each in conditions):
        raise InputError(
            "A spectrum is not possible with samples. Leave them out; a flush may stay."
        )
    splits = [TimeSplit.of("a datum", f) for f in (problem.source, *(k.value for k in conditions))]
    paces = [g for split in splits for g, _ in split.products]
    if not paces or any(g is not DRIVE for g in paces) or any(split.general for split in splits):
        raise InputError(
            "A spectrum needs a datum that oscillates, and none that varies otherwise in time. "
            'Write it with drive, as in flux = "drive"; in Python, Flux(DRIVE).'
        )


def solve_spectrum(plan: SolvePlan) -> Spectrum:
    """Collective."""
    try:
        return _solved(plan)
    except NoReducedModel as error:
        raise SolverError(
            f"No Krylov basis meets the tolerance {plan.method.tolerance:g} at all of these "
            "frequencies. Raise it, to 1e-6 say, or split their range."
        ) from error


def _solved(plan: SolvePlan) -> Spectrum:
    comparison, mesh, error = comparison_for(plan), plan.resolution, None
    with progress.stage(f"{plan.equation.name} spectrum"):
        if plan.chooses_mesh:
            with refine_until(comparison, mesh.degree, plan.require_memory) as chosen:
                system, sampled, error = chosen.solver.system, chosen.sampled, chosen.error
            mesh = halved_as_asked(plan, system.resolution)
        if error is None or plan.request.refine:
            with comparison.solver_on(mesh) as solver:
                system, sampled = solver.system, comparison.reference.sample(solver)
            error = MeshError(comparison).of(mesh, sampled)
        _warn_if_large(plan, comparison, sampled, error)
        bars = error.size + sampled.noise + _through_cells(plan, comparison)
    names = [output.name for output in comparison.reference.outputs]
    hertz = times_of(plan.times.save)[::-1]
    known = {"hertz": hertz, "s": 2j * np.pi * hertz} | dict(zip(names, sampled.values[:, ::-1]))
    errors = dict(zip(names, bars[:, ::-1]))
    with together(plan.setup.comm):
        curves = plan.own.with_values(known)
        errors |= plan.own.errors_of_curves(known, errors)
    info = {"nodes": system.space.size, "alpha": plan.equation.alpha, **plan.equation.info}
    curves = {name: curves[name] + 0j for name in errors}
    return Spectrum(hertz, curves, errors if plan.estimate else {}, info)


def _through_cells(plan: SolvePlan, comparison: Comparison) -> Array | float:
    equation = plan.equation
    if not (plan.estimate and isinstance(equation, HomogenizedEquation)):
        return 0.0
    return comparison.sensitivity(equation.uncertain_variants(plan.earliest) or [])


def _warn_if_large(
    plan: SolvePlan, comparison: Comparison, sampled: SampledOutputs, error: ErrorEstimate
) -> None:
    shares, is_promised = sampled.relative(error.size), plan.chooses_mesh or plan.request.accuracy
    row, column = np.unravel_index(np.nan_to_num(shares).argmax(), shares.shape)
    if shares[row, column] > (plan.accuracy if is_promised else tuning.LARGE):
        reference = comparison.reference
        warn(
            f"Through the mesh, the spectrum of {reference.outputs[row].name} may be off by "
            f"{report.percent(shares[row, column])} at {times_of(reference.times[column]):.4g} Hz. "
            f"{'Lower the highest frequency' if plan.chooses_mesh else 'Raise cells'}.",
            plan.setup.comm,
        )
    if isinstance(equation := plan.equation, HomogenizedEquation):
        _warn_of_shallow_waves(plan, equation)


def _warn_of_shallow_waves(plan: SolvePlan, equation: HomogenizedEquation) -> None:
    """The error of homogenization is not in the bar. It goes like ε over a wave's depth."""
    if periods := [zone.period for zone in equation.zones_with_period]:
        depth = min(
            each.min() for each in local_depths(equation, plan.times.earliest(equation.alpha))
        )
        if depth < FEW_PERIODS * max(periods):
            warn(
                f"At the highest frequency a wave is only {depth / max(periods):.2g} periods deep, "
                "too few for homogenization. Lower that frequency, or solve the fine problem.",
                plan.setup.comm,
            )
