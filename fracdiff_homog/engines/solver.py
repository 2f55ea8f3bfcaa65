"""A discrete system, a time grid and a method in; a `Solution` out."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..discrete.long_times import final_mass_change
from ..discrete.system import DiscreteSystem
from ..fields import Solution
from ..fields.curves import Curves
from ..fields.stores import StoreValues
from ..fractional import TimeGrid
from ..meshes.coordinates import CARTESIAN
from ..plumbing import checks
from ..plumbing.types import Array, PathLike
from .checkpoint import Checkpoint
from .methods import Method
from .recorder import Recorder, Watch
from .reduced_model import ReducedModel
from .stepper import step_through


@dataclass(frozen=True)
class Observers:
    """What follows a run without changing its result."""

    watch: Watch | None = None
    xdmf: PathLike | None = None
    checkpoint: Checkpoint | None = None
    xdmf_times: Array | None = None
    """The save times that go to `xdmf`, unless all do."""

    def __post_init__(self) -> None:
        if self.checkpoint is not None:
            checks.kind("checkpoint", self.checkpoint, Checkpoint, "Checkpoint(path)")

    @property
    def follow(self) -> bool:
        return self.watch is not None or self.xdmf is not None


class TimeSolver:
    """Solves one system for any times. Its reduced model is built once, to `tolerance`, and grows
    as later calls need. Collective.
    """

    def __init__(self, system: DiscreteSystem, tolerance: float) -> None:
        self.system, self._tolerance = system, tolerance

    @cached_property
    def reduced_model(self) -> ReducedModel:
        return ReducedModel(self.system, self._tolerance)

    @cached_property
    def final_change(self) -> float | None:
        """M_∞, of which the curve `fraction` is a share; None if there is no such curve."""
        return final_mass_change(self.system) if self.system.equation.sides else None

    def solve(
        self, times: TimeGrid, method: Method, observers: Observers | None = None
    ) -> Solution:
        system, equation, observers = self.system, self.system.equation, observers or Observers()
        info = self._info(times, method)
        recorder = Recorder(
            system, times, info, observers.watch, observers.xdmf, observers.xdmf_times
        )
        if method.steps_on_mesh:
            curves = step_through(system, times, method, recorder, observers.checkpoint)
        else:
            curves = self.reduced_model.solve(times, recorder)
        recorder.close()
        info |= {
            "solver": system.pencil.description,
            "factorisations": system.pencil.factorisations,
        }
        values = recorder.values.reshape(len(recorder.times), system.layers, system.space.local)
        weights = system.weights.reshape(system.layers, system.space.owned)
        solution = Solution(
            system.space,
            recorder.times,
            values[:, 0],
            open_cells=system.open_cells,
            weights=weights[0],
            problem=equation.problem,
            info=info,
            curves=Curves(curves, system.fixed.unbounded),
            stored=StoreValues(values[:, 1:], weights[1:]) if system.layers > 1 else None,
        )
        solution.curves.unchecked |= system.setup.probes.read(solution, equation.initial)
        return solution

    def add_fraction(self, solution: Solution) -> None:
        """Apart from `solve`, since the steady state may cost a factorisation."""
        if self.final_change is not None:
            fraction = (solution.mass - self.system.initial_mass) / self.final_change + 0.0
            solution.curves = solution.curves.with_leading(
                {"mass": solution.mass, "fraction": fraction}
            )

    def mass_tolerance(self, gross: Array) -> Array:
        """What the tolerance in time may leave in a mass, where ∫ c |u| = `gross`.

        The stopping test is in L², and overstates the error of a mean some ten times.
        """
        basis, system = self.reduced_model.basis, self.system
        offset = abs(basis.offset)
        # The mass is a difference of sums that include the reservoirs. If they hold far more than
        # the body does, the rounding of those sums can exceed the tolerance.
        rounding = 1e-15 * offset * system.pencil.volume
        flushed = basis.floor * np.sqrt(system.capacity)
        return basis.reached / 10 * (gross + offset * system.capacity + flushed) + rounding

    def _info(self, times: TimeGrid, method: Method) -> dict[str, Any]:
        system, coordinates = self.system, self.system.equation.domain.coordinates
        info: dict[str, Any] = {"method": method.name, "steps": times.steps}
        info |= {
            "nodes": system.space.size,
            "initial_mass": system.initial_mass,
            **system.equation.info,
        }
        if system.uncounted_mass:
            nodes, saved = (f(system.equation.alpha) for f in (times.nodes, times.save_times))
            left = system.uncounted_mass * np.interp(saved, nodes, np.exp(-system.decay * nodes))
            info["uncounted_mass"] = {"times": saved.tolist(), "values": left.tolist()}
        return info if coordinates == CARTESIAN else info | {"coordinates": coordinates}
