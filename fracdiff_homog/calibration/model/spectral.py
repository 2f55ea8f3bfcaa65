"""A fit's model of a spectrum. Where the other has times, it has frequencies in hertz."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...discrete.probes import Means, Points
from ...engines.frequency import grow_for_waves, response
from ...engines.transfer_function import UniformStore
from ...fields.curves import Kind, Output
from ...plumbing.parallel import holding_warnings
from ...plumbing.types import Array
from ...problem import Problem
from ...solving.plan import SolvePlan
from ...solving.spectra import require_spectrum, solve_spectrum, times_of
from .cache import Scaling
from .forward import ForwardModel, Instrumented
from .mesh import FrontSizes
from .readout import Readout
from .reduced import ReducedCurves


class ReducedSpectrum(ReducedCurves):
    """Its times are 1/ω."""

    @cached_property
    def _is_smooth(self) -> bool:
        return self.system.pencil.symmetric and not self.system.separated.removals

    @cached_property
    def scales_with_kappa(self) -> bool:
        """K must be diffusion alone. A drive of values then scales with it; loads do not."""
        system = self.system
        is_mixed = system.separated_values.inputs and any(load.inputs for load in system.loads)
        return self._is_self_similar and not (system.sinks or system.exchange or is_mixed)

    def _grow_for(self, alpha: float, times: Array, enough: float) -> None:
        grow_for_waves(self._solver.reduced_model, alpha, times, enough)

    def curves(
        self, alpha: float, kappa_factor: float, times: Array, readout: Readout, smooth: bool
    ) -> dict[str, Array]:
        self._grow(alpha, kappa_factor, times, smooth)
        model, points, store = self._solver.reduced_model, readout.points, readout.store
        if not self._is_self_similar:
            found = response(model, alpha, times, points)
            return found.curves | readout.curves(found.at_points)
        z = (s := 1j / times) ** alpha
        keeping_up = 1.0 if store is None else store.keeping_up(z)
        own = z * keeping_up / kappa_factor  # The s of the ordinary problem with the same u.
        found = response(model, 1.0, 1j / own, points)
        size = 1.0 if self.system.separated_values.inputs else 1 / kappa_factor
        factors: dict[Kind, Array | float] = {
            Kind.RATE: keeping_up * s / own,
            Kind.PROBE: 1.0,
            Kind.SIDE_VALUE: 1.0,
        }
        return {
            name: size * factors.get(Output.named(name).kind, keeping_up) * curve
            for name, curve in (found.curves | readout.curves(found.at_points)).items()
        }


class SpectralModel(ForwardModel):
    """Its curves are complex."""

    _KIND = ReducedSpectrum

    def __call__(
        self,
        build: Callable[[], Instrumented],
        times: Array,
        positions: Array | None = None,
        smooth: bool = True,
        scaling: Scaling | None = None,
        store: UniformStore | None = None,
    ) -> dict[str, Array]:
        return super().__call__(build, times_of(times), positions, smooth, scaling, store)

    def _plan(self, problem: Problem, times: Array, probes: Points, means: Means) -> SolvePlan:
        require_spectrum(self._equation(problem))
        plan = super()._plan(problem, times, probes, means)
        return replace(plan, is_spectrum=True, method=replace(plan.method, fallback=None))

    def is_autonomous(self, problem: Problem) -> bool:
        """The drive is no function of time."""
        return True

    def meets_accuracy(self, problem: Problem, times: Array) -> bool:
        return super().meets_accuracy(problem, times_of(times))

    def errors(
        self, built: Instrumented, times: Array, positions: Array | None
    ) -> dict[str, dict[str, Array]]:
        """Each is as large in the real part as in the imaginary one."""
        with holding_warnings() as self.warnings:
            plan = self._plan(built.problem, times_of(times), built.probes, built.means)
            mesh = self.cache.mesh_for(plan, FrontSizes.of(plan))
            found = solve_spectrum(
                replace(plan, resolution=mesh, chooses_mesh=False, estimate=True)
            )
        return {
            "mesh": {
                k: (1 + 1j) * np.interp(times, found.hertz, e) for k, e in found.errors.items()
            }
        }
