"""A problem assembled on one mesh, ready to be solved for any times."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._types import Array, PetscOptions
from ..diffusion import boundary
from ..diffusion.evolve import Observers, evolve
from ..diffusion.loads import Survey, VolumeLoad
from ..diffusion.model import Model
from ..fields import Solution
from ..fractional import TimeGrid
from ..fractional.krylov import Reduction
from ..fractional.methods import Method
from ..meshes.quadrature import Quadrature
from ..parallel import Comm, holding_warnings, warn
from ..problem.data import is_zero
from ..problem.domains import Resolution
from .scales import Scale


@dataclass(frozen=True)
class Setting:
    """What all the trials of one solve share."""

    times: TimeGrid
    method: Method
    comm: Comm
    petsc_options: PetscOptions
    survey: Survey | None


class Trial:
    """Its warnings are held back until `accept` says that its solution is the result. Collective.

    It takes several `initials` to solve for each from one assembly and factorisation.
    """

    def __init__(
        self,
        scale: Scale,
        resolution: Resolution,
        setting: Setting,
        initials: list[Any] | None = None,
    ) -> None:
        self.scale, self.resolution, self.setting = scale, resolution, setting
        problem, domain = scale.problem, scale.problem.domain
        with holding_warnings() as self._warnings:
            space = domain._space(resolution, setting.comm)
            material, quadrature = scale.material(space), Quadrature(space)
            sides = domain._sides(space, resolution)
            fixed, loads = boundary.apply(space, material, problem.boundary, *sides)
            if not is_zero(problem.source):
                probed = setting.times.samples(problem.alpha)
                source = VolumeLoad(quadrature, material.porosity, setting.survey, probed)
                loads.append(boundary.Load("source", problem.source, source))
            project = VolumeLoad(quadrature, material.capacity, setting.survey)
            starts = [project("initial", datum) for datum in initials or [problem.initial]]
            self.model = Model(space, material, fixed, setting.petsc_options, resolution.stretched)
            del material, project  # Their values at the quadrature points are large.
            self.systems = [self.model.system(problem.alpha, start, loads) for start in starts]
        self.model.check_rounding(setting.times.end**problem.alpha)

    def accept(self) -> None:
        for message in self._warnings:
            warn(message, self.setting.comm)

    @cached_property
    def _reduction(self) -> Reduction:
        return Reduction(self.systems[0], self.setting.method.tolerance)

    def solve(
        self, times: TimeGrid, method: Method, observers: Observers | None = None, which: int = 0
    ) -> Solution:
        shared = self._reduction if method.name == "krylov" and len(self.systems) == 1 else None
        system, observers = self.systems[which], observers or Observers()
        solution = evolve(self.model, system, times, method, observers, shared)
        solution.problem = self.scale.problem
        return solution

    def noise(self, held: Array) -> Array:
        """What the tolerance in time may leave in a mass, where ∫ c |u| = `held`."""
        reduction = self._reduction
        return reduction.reached / 10 * (held + abs(reduction.level) * self.model.pencil.volume)

    def moved(self, solution: Solution) -> Array:
        """∫ c |u(t) − u(0)|: what has moved, which is more than the change in mass."""
        model, system = self.model, self.systems[0]
        sums = []
        for t, u in zip(solution.times, solution._values):
            held = 0.0 if system.boundary is None else system.boundary(t)[0]
            sums.append(np.abs(model.pencil.M(u[model.free]) + held - system.initial).sum())
        return self.setting.comm.allreduce(np.array(sums))

    def destroy(self) -> None:
        self.model.destroy()
