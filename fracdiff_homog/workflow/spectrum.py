"""The computations of a run with [frequency]."""

from pathlib import Path
from typing import Any

from ..equations.fine import FineEquation
from ..equations.homogenized import HomogenizedEquation, check_model
from ..equations.zone_cells import solve_cells
from ..plumbing.parallel import Comm
from ..solving.model_choice import with_model
from ..solving.plan import SolveOptions
from ..solving.spectra import plan_spectrum, solve_spectrum
from .journal import Journal
from .pipeline import Run
from .plan import Plan


class SpectrumPipeline:
    """The constructor checks the plan, so bad input costs no work and no file."""

    def __init__(self, plan: Plan, comm: Comm, journal: Journal) -> None:
        self._plan, self._comm, self._journal, self._solves = plan, comm, journal, {}
        if plan.homogenized is not None:
            check_model(plan.problem, plan.model)
        shared = "auto", plan.tolerance, comm, plan.petsc_options, plan.probes, plan.output.estimate
        for kind, mesh in ((HomogenizedEquation, plan.homogenized), (FineEquation, plan.fine)):
            if mesh is not None:
                options = SolveOptions(mesh, *shared, plan.means, plan.own)
                self._solves[kind.name] = plan_spectrum(kind(plan.problem), plan.hertz, options)

    def compute(self, _: Path | None) -> Run:
        plan, problem = self._plan, self._plan.problem
        summary: dict[str, Any] = {
            "alpha": problem.alpha,
            "eps": problem.eps,
            "medium": problem.description,
            "microstructure": bool(problem.body.periodic),
            "hertz": list(plan.hertz),
            "own_curves": list(plan.own.curves),
        }
        for name, solve in self._solves.items():
            with self._journal.timing(name):
                if name == "homogenized":
                    how = self._comm, plan.petsc_options, solve.accuracy
                    solve = with_model(
                        solve.with_cells(solve_cells(problem, plan.cells, *how)), plan.model
                    )
                summary[name] = solve_spectrum(solve).as_dict()
        return Run(self._journal.summary(summary))
