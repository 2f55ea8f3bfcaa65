"""A fit's model of a spectrum. Where the other has times, it has frequencies in hertz."""

from dataclasses import replace

import numpy as np

from ...discrete.probes import Means, Points
from ...discrete.system import discretize
from ...engines.frequency import response
from ...engines.solver import TimeSolver
from ...plumbing.parallel import holding_warnings
from ...plumbing.types import Array
from ...problem import Problem
from ...solving.plan import SolvePlan
from ...solving.spectra import require_spectrum, solve_spectrum, times_of
from .cache import Scaling
from .forward import ForwardModel, Instrumented
from .mesh import FrontSizes
from .readout import Readout


class SpectralModel(ForwardModel):
    """Its curves are complex."""

    def _plan(self, problem: Problem, times: Array, probes: Points, means: Means) -> SolvePlan:
        require_spectrum(self._equation(problem))
        return replace(super()._plan(problem, times_of(times), probes, means), is_spectrum=True)

    def _solve(
        self, plan: SolvePlan, times: Array, readout: Readout, smooth: bool, scaling: Scaling | None
    ) -> dict[str, Array]:
        distinct, which = np.unique(times_of(times), return_inverse=True)
        resolution = self.cache.mesh_for(plan, FrontSizes.of(plan))
        with discretize(plan.equation, resolution, plan.setup) as system:
            model = TimeSolver(system, plan.method.tolerance).reduced_model
            found = response(model, distinct, readout.points)
        self.cache.bases_built += 1
        return {k: z[which] for k, z in found.curves.items()} | readout.curves(
            found.at_points[which]
        )

    def errors(
        self, built: Instrumented, times: Array, positions: Array | None
    ) -> dict[str, dict[str, Array]]:
        """Each is as large in the real part as in the imaginary one."""
        with holding_warnings() as self.warnings:
            plan = self._plan(built.problem, times, built.probes, built.means)
            mesh = self.cache.mesh_for(plan, FrontSizes.of(plan))
            found = solve_spectrum(
                replace(plan, resolution=mesh, chooses_mesh=False, estimate=True)
            )
        return {
            "mesh": {
                k: (1 + 1j) * np.interp(times, found.hertz, e) for k, e in found.errors.items()
            }
        }
