"""A problem assembled on one mesh, ready to be solved for any times."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..diffusion import boundary, materials, steady
from ..diffusion.equation import Equation, Supply
from ..diffusion.evolve import Observers, evolve
from ..diffusion.exchange import ExchangeModel
from ..diffusion.loads import Survey, VolumeLoad
from ..diffusion.model import Model
from ..diffusion.sides import sides_of
from ..diffusion.stores import Assemble, Stores
from ..fields import Solution
from ..fractional import TimeGrid
from ..fractional.krylov import KrylovBasis
from ..fractional.methods import Method
from ..meshes.quadrature import Quadrature
from ..plumbing.parallel import Comm, holding_warnings, total, warn
from ..plumbing.types import Array, PetscOptions
from ..problem import Box
from ..problem.data import is_zero
from ..problem.meshers import Resolution
from .probes import Probes
from .scales import Scale


@dataclass(frozen=True)
class Setting:
    """What all the trials of one solve share."""

    times: TimeGrid
    method: Method
    comm: Comm
    petsc_options: PetscOptions
    survey: Survey | None
    probes: Probes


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
            space = domain.mesher.space(resolution, setting.comm)
            self.zone_of_cells = problem.body.zone_of_cells(space, resolution)
            material = scale.material(space, self.zone_of_cells)
            material = materials.completed(material, space, domain.coordinates, problem.reaction)
            quadrature, probed = Quadrature(space), setting.times.samples(problem.alpha)
            sides = sides_of(problem, space, material, *domain.mesher.sides(space, resolution))
            earliest = np.r_[setting.times.nodes(problem.alpha), setting.times.end][1]
            huge = boundary.huge_transfer(space, material, earliest**problem.alpha)
            conditions = boundary.apply(space, sides, domain.coordinates, probed, huge)
            source: Assemble = VolumeLoad(
                quadrature, material.weight * material.porosity, setting.survey, probed
            )
            project: Assemble = VolumeLoad(
                quadrature, material.weight * material.capacity, setting.survey
            )
            parts = (space, material, conditions, setting.petsc_options, resolution.stretched)
            build: Callable[..., Model] = Model
            if zones := scale.stores(self.zone_of_cells):
                stores = Stores(space, material, zones, problem.reaction, setting.survey, probed)
                source, project = stores.source(source), stores.initial(project)
                build = partial(ExchangeModel, stores=stores)
            starts = [project("initial", datum) for datum in initials or [problem.initial]]
            self.model = build(*parts)
            loads = list(conditions.loads)
            if not is_zero(problem.source):
                loads.append(boundary.Load("source", problem.source, source))
            del material, parts, source, project  # Their values at the Gauss points are large.
            supplies = [Supply.of(load, self.model) for load in loads]
            self.equations = [Equation(self.model, problem.alpha, a, supplies) for a in starts]
        self.model.check_rounding(setting.times.end**problem.alpha)

    def accept(self) -> None:
        for message in self._warnings:
            warn(message, self.setting.comm)

    @cached_property
    def reduction(self) -> KrylovBasis:
        return KrylovBasis(self.equations[0].system, self.setting.method.tolerance)

    def solve(
        self, times: TimeGrid, method: Method, observers: Observers | None = None, which: int = 0
    ) -> Solution:
        shared = self.reduction if method.name == "krylov" and len(self.equations) == 1 else None
        equation, observers = self.equations[which], observers or Observers()
        solution = evolve(equation, times, method, observers, shared, self.scale.info)
        solution.problem = self.scale.problem
        solution.curves.unchecked |= self.setting.probes.read(solution, self.scale.problem.initial)
        return solution

    @cached_property
    def final_change(self) -> float | None:
        """M_∞: by how much the mass changes in the end, if it has a limit and changes at all."""
        equation = self.equations[0]
        final = steady.final_mass(equation, isinstance(self.scale.problem.domain, Box))
        initial = equation.initial_mass
        gross = float(total(self.setting.comm, np.abs(equation.system.initial).sum()))
        if final is None or abs(final - initial) <= 1e-7 * max(abs(final), abs(initial), gross):
            return None
        return final - initial

    def add_fraction(self, solution: Solution) -> None:
        if (change := self.final_change) is not None:
            fraction = (solution.mass - solution.info["initial_mass"]) / change + 0.0
            solution.curves = solution.curves.after({"mass": solution.mass, "fraction": fraction})

    def noise(self, held: Array) -> Array:
        """What the tolerance in time may leave in a mass, where ∫ c |u| = `held`."""
        level, model = abs(self.reduction.offset), self.model
        rounding = 1e-15 * level * model.pencil.volume  # It counts beside a vast reservoir.
        return self.reduction.reached / 10 * (held + level * model.capacity) + rounding

    def moved(self, solution: Solution) -> Array:
        """∫ c |u(t) − u(0)|: what has moved, which is more than the change in mass."""
        model, system = self.model, self.equations[0].system
        sums = []
        for t, u in zip(solution.times, model.owned(solution.nodal.layers)):
            held = 0.0 if system.lifting is None else system.lifting(t)[0]
            sums.append(
                np.abs(model.pencil.M(u[model.unknowns.nodes]) + held - system.initial).sum()
            )
        return self.setting.comm.allreduce(np.array(sums))

    def destroy(self) -> None:
        self.model.destroy()
