"""A sweep over ε, and over α, with observed rates of convergence."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from ..cell import AnyCell, homogenize
from ..engines.methods import DEFAULT_TOLERANCE
from ..equations.scales import FEWEST_NODES, elements_a_period, whole_cells
from ..equations.zone_cells import CellMesh, pulse_of
from ..exceptions import InputError
from ..fractional import TimeGrid
from ..media.layouts import FunctionLayout, VoxelLayout
from ..output import rates as presentation
from ..output.folder import SUMMARY, Destination, Folder
from ..output.tables import show_eps
from ..plumbing import checks, limits, progress
from ..plumbing.parallel import WORLD, Comm, warn
from ..plumbing.types import PetscOptions
from ..problem import Box, Problem
from ..solving.plan import MeshRequest
from ..twoscale.first_order import why_no_first_order
from .journal import Journal
from .pipeline import Pipeline
from .plan import OutputOptions, Plan

# The mesh is trusted if doubling it changes the errors of U1 by less than this.
_TRUSTED_CHANGE = 0.2
# A graded medium's κ*(x) is interpolated to this accuracy, well below the errors that are measured.
_INTERPOLATION = 1e-5
# The name of the extra run on a finer mesh. The other runs are numbered.
_CHECK = "check"


def convergence_study(
    problem: Problem,
    times: TimeGrid,
    eps: Iterable[float],
    *,
    alpha: Iterable[float] | None = None,
    cells_per_period: int = 16,
    degree: int = 1,
    model: str = "classical",
    boundary_layers: bool = False,
    method: str = "auto",
    tolerance: float = DEFAULT_TOLERANCE,
    comm: Comm = WORLD,
    petsc_options: PetscOptions = None,
) -> dict[str, Any]:
    """Solve the fine and the homogenized problem for each ε, and measure how fast the errors fall.

    The cell mesh is one period of the fine mesh, and u0 is solved on the fine mesh. The
    discretisation errors then cancel, and what is left is the error of homogenization. One more
    run, on a mesh twice as fine, checks this.

    - `problem`, `times`: what to solve. The problem's own `eps` is not used, unless its medium is
      periodic in time: then it sets ρ = ε²/η^α, and η follows each ε so that ρ stays the same.
    - `eps`: the periods.
    - `alpha`: orders to repeat the study for; by default the problem's.
    - `cells_per_period`, `degree`: the elements along a period, and their degree, for all meshes.
    - `model`, `method`, `tolerance`, `comm`, `petsc_options`: as for `solve_homogenized`.
    - `boundary_layers`: whether to measure U1 with its boundary layers too.

    Returns the dictionary that `fracdiff-homog study --json` prints. It has `eps`, `times`, a
    summary of each of the `runs`, and the `rates` log(e₁/e₂)/log(ε₁/ε₂) of each neighbouring pair
    at the last time, as in `["rates"]["first_order"]["h1_semi"]`. With several `alpha`, `by_alpha`
    has the runs and rates of each.
    """
    plan = Plan(
        problem=problem,
        times=times,
        method=method,
        tolerance=tolerance,
        petsc_options=petsc_options,
        fine=MeshRequest(degree=degree),
        model=model,
        boundary_layers=boundary_layers,
    )
    alphas = checks.several(alpha or [])
    return study(plan, list(eps), alphas, cells_per_period, None, Journal(comm), comm)


def observed_rates(eps: Sequence[float], errors: Sequence[float | None]) -> list[float]:
    """log(e₁/e₂)/log(ε₁/ε₂) for each neighbouring pair; NaN where an error is 0 or missing."""
    with np.errstate(all="ignore"):
        rates = np.diff(np.log(np.array(errors, dtype=float))) / np.diff(np.log(eps))
    return np.where(np.isfinite(rates), rates, np.nan).tolist()


def study(
    plan: Plan,
    eps: Sequence[float],
    alphas: Sequence[float],
    cells_per_period: int,
    destination: Destination | None,
    journal: Journal,
    comm: Comm,
) -> dict[str, Any]:
    """Run a plan for each α and ε, and return the summary of the study."""
    if (reason := why_no_first_order(plan.problem)) is not None:
        raise InputError(f"A study follows the error of U1, and there is none {reason}.")
    if plan.times.steady:
        raise InputError("A study follows the errors at finite times. Remove inf from save.")
    eps = [checks.positive("eps", value) for value in eps]
    alphas = [checks.order(value) for value in alphas] or [plan.problem.alpha]
    if not eps or len(set(eps)) < len(eps) or len(set(alphas)) < len(alphas):
        raise InputError("A study needs at least one eps, and no eps or alpha twice.")
    meshes = _MatchedMeshes(plan, checks.whole("cells per period", cells_per_period), comm)
    plans = {(a, e): meshes.plan(a, e) for a in alphas for e in eps}
    for matched in plans.values():
        Pipeline(matched, comm, journal)  # Check every run before the first one starts.

    with Folder.claim(destination, comm) as folder:
        if folder is not None and folder.finished:
            return folder.read(SUMMARY)

        runs = {
            key: _run_or_read(str(k), plans[key], meshes, folder, journal, comm)
            for k, key in enumerate(plans, 1)
        }
        sweeps = [_sweep(alpha, eps, [runs[alpha, e] for e in eps]) for alpha in alphas]
        results = {"eps": eps, "times": sweeps[0]["runs"][0]["times"], **sweeps[0]}
        results["cells_per_period"] = meshes.per_period.tolist()
        if len(sweeps) > 1:
            results["by_alpha"] = sweeps

        finer = _MatchedMeshes(plan, 2 * int(meshes.per_period.min()), comm)
        check = finer.plan(alphas[0], max(eps))
        if _is_affordable(check, comm):
            checked = _run_or_read(_CHECK, check, finer, folder, journal, comm)
            results["mesh_sensitivity"] = _mesh_sensitivity(runs[alphas[0], max(eps)], checked)
        _warn_if_hidden(results, meshes.nodes_a_period, plan.tolerance, comm)
        summary = journal.summary(results)
        if folder is not None:
            presentation.write_study(folder, summary, plan.name, plan.output.figures)
            folder.finish()
    return summary


class _MatchedMeshes:
    """Makes plans whose cell, homogenized and fine meshes all coincide."""

    def __init__(self, plan: Plan, least: int, comm: Comm) -> None:
        medium, self._comm = plan.problem.medium, comm
        self._degree = (plan.fine or MeshRequest()).degree
        # With mirrored sides, a period holds the sample and its mirror image along each axis.
        copies = 1 + medium.period.mirror
        per_sample = np.ceil(elements_a_period(medium, least) / copies).astype(int)
        self.per_period = per_sample * copies
        self.nodes_a_period = int(self.per_period.min()) * self._degree
        self._cells = per_sample.tolist()
        if not isinstance(medium.frozen[0].layout, FunctionLayout | VoxelLayout):
            limits.require_memory(
                "The cell", 100 * math.prod(map(float, self._cells)), "Use fewer cells."
            )
            medium = medium.voxelized(self._cells)  # The same staircase as on the fine mesh.
        output = OutputOptions(
            fields=False,
            figures=False,
            checkpoint_seconds=plan.output.checkpoint_seconds,
            estimate=False,
        )
        self._plan = replace(plan, problem=replace(plan.problem, medium=medium), output=output)
        self._pulse = pulse_of(plan.problem, plan.problem.body.zones[0])
        self._homogenize = cache(
            partial(
                homogenize,
                medium,
                self._cells,
                degree=self._degree,
                scheme="q1",
                estimate=False,
                accuracy=_INTERPOLATION,
                comm=comm,
                petsc_options=plan.petsc_options,
            )
        )

    def cell(self, alpha: float) -> AnyCell:
        return self._homogenize(**(self._pulse and self._pulse | {"alpha": alpha}))

    def plan(self, alpha: float, eps: float) -> Plan:
        eta = (eps**2 / self._pulse["rho"]) ** (1 / alpha) if self._pulse else None
        problem = replace(self._plan.problem, alpha=alpha, eps=eps, eta=eta)
        domain, widths = problem.domain, problem.medium.period.lengths(eps) / self.per_period
        if isinstance(domain, Box):
            mesh = MeshRequest(whole_cells(domain.size / widths), self._degree)
            if np.abs(domain.bounds / widths - np.rint(domain.bounds / widths)).max() > 1e-6:
                warn(
                    f"At eps = {show_eps(eps)} the box is no whole number of elements, so the cell "
                    "mesh cannot match the fine mesh. Choose eps to divide its sides.",
                    self._comm,
                )
        else:
            ratio = (domain.mesher.widest() / widths).max()
            mesh = MeshRequest(None, self._degree, max(0, math.ceil(math.log2(ratio) - 1e-9)))
        cells = {"": CellMesh(self._cells, self._degree)}
        return replace(self._plan, problem=problem, cells=cells, homogenized=mesh, fine=mesh)


def _run_or_read(
    name: str,
    plan: Plan,
    meshes: _MatchedMeshes,
    folder: Folder | None,
    journal: Journal,
    comm: Comm,
) -> dict[str, Any]:
    """Do one run and return its summary, unless the folder has that from an earlier attempt."""
    if folder is not None and folder.has(f"runs/{name}.json"):
        return folder.read(f"runs/{name}.json")
    label = f"α = {plan.problem.alpha:g}, ε = {show_eps(plan.problem.period)}"
    if name == _CHECK:
        label += ", finer"
    with journal.timing(label), progress.stage(label):
        pipeline = Pipeline(
            replace(plan, cells={"": meshes.cell(plan.problem.alpha)}), comm, Journal(comm)
        )
        summary = pipeline.compute(folder.path / "checkpoints" / name if folder else None).summary
    if folder is not None:
        folder.write(f"runs/{name}.json", summary)
    return summary


def _sweep(alpha: float, eps: Sequence[float], runs: list[dict[str, Any]]) -> dict[str, Any]:
    """The runs of one α, with the rates of all their errors."""
    rates = {
        name: {
            key: observed_rates(eps, [run["errors"][name][key][-1] for run in runs])
            for key in norms
        }
        for name, norms in runs[0]["errors"].items()
    }
    if "theorem" in runs[0]:
        rates["theorem"] = {
            name: observed_rates(eps, [run["theorem"][name]["total"] for run in runs])
            for name in runs[0]["theorem"]
        }
    return {"alpha": alpha, "runs": runs, "rates": rates}


def _is_affordable(plan: Plan, comm: Comm) -> bool:
    try:
        Pipeline(plan, comm, Journal(comm))
    except InputError as error:
        warn(f"The check on a finer mesh is left out. {error}", comm)
        return False
    return True


def _mesh_sensitivity(coarse: dict[str, Any], fine: dict[str, Any]) -> float:
    """The largest relative change in the errors of U1, from one run to that on a finer mesh."""
    pairs = [
        [run["errors"]["first_order"][key][-1] for run in (coarse, fine)]
        for key in ("l2", "h1_semi")
    ]
    return max(abs(a - b) / (b or 1.0) for a, b in pairs)


def _warn_if_hidden(results: dict[str, Any], nodes: int, tolerance: float, comm: Comm) -> None:
    """Warn if the discretisation error is too large for the rates to be trusted."""
    smallest = min(run["errors"]["first_order"]["rel_l2"][-1] or 0.0 for run in results["runs"])
    if not smallest > 10 * tolerance:
        warn(
            f"Discretisation error hides the homogenization error, which at {smallest:.1e} is down "
            "at the solvers' tolerance; the rates mean nothing. Does κ vary at all on this mesh? "
            "Raise --cells-per-period, or lower the tolerance.",
            comm,
        )
    elif nodes < FEWEST_NODES:
        warn(
            f"Discretisation error hides the homogenization error: {nodes} nodes do not resolve a "
            f"period. Raise --cells-per-period to {FEWEST_NODES} or more.",
            comm,
        )
    elif (change := results.get("mesh_sensitivity", 0.0)) > _TRUSTED_CHANGE:
        warn(
            "Discretisation error hides the homogenization error: a mesh twice as fine changes the "
            f"error of U1 by {change:.0%}. Raise --cells-per-period before you trust the rates.",
            comm,
        )
