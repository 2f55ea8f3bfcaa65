"""The spectrum on each mesh, by which meshes are judged as they are by curves in time."""

from typing import Any

import numpy as np

from ..engines.frequency import grow_for_waves, peaks, response
from ..engines.solver import TimeSolver
from ..fields.curves import Kind, flows_through
from ..plumbing.types import Array
from . import tuning
from .reference import ReferenceSolver, SampledOutputs


class SpectrumReference(ReferenceSolver):
    """Its times are 1/ω, and its values complex."""

    def sample(self, solver: TimeSolver, *_: Any, **__: Any) -> SampledOutputs:
        system, probes = solver.system, solver.system.setup.probes
        model, alpha = solver.reduced_model, system.equation.alpha
        grow_for_waves(model, alpha, self.times)
        found = response(model, alpha, self.times, probes.points)
        curves = found.curves | dict(zip(probes.names, found.at_points.T))
        if not self.outputs:
            self.all_outputs = [*system.outputs, *probes.outputs]
            unbounded = flows_through(system.fixed.unbounded)
            self.outputs = [each for each in self.all_outputs if each.name not in unbounded]
        values = np.array([curves[output.name] for output in self.outputs])
        kinds = [output.kind for output in self.outputs]
        is_amount = [kind in (Kind.MASS, Kind.LOSS, Kind.GAIN) for kind in kinds]
        amount = tuning.FAINT_AMOUNT * np.abs(values[is_amount]).max(axis=0)
        value = tuning.FAINT_VALUE * peaks(model, found)
        by_kind = {Kind.RATE: amount / self.times, Kind.SIDE_VALUE: value, Kind.PROBE: value}
        floors = np.array([by_kind.get(kind, amount) for kind in kinds])
        noise = model.basis.reached / tuning.FAINT_AMOUNT * floors
        nothing: Array = np.zeros(len(self.times))
        sizes = np.fmax(np.abs(values), floors)
        return SampledOutputs(
            np.nan_to_num(values), sizes, noise, None, nothing, nothing, nothing, []
        )

    def _judged(self, *_: Any) -> Array:
        return np.arange(len(self._saved))
