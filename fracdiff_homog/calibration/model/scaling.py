"""Which work two problems can share: those that differ only in α and in the scale of κ."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...cell import AnyCell, CellSolution, GradedSolution
from ...cell.graded.sampling import ACCURACY
from ...discrete.equation import Equation
from ...discrete.system import DiscreteSystem
from ...equations.of_problem import ProblemEquation
from ...equations.zone_cells import CellMesh, ZoneCells, has_pulse, pulse_of, solve_cells
from ...media import Graded, Medium, Microstructure, conductivity
from ...media.layouts import FunctionLayout, MeshLayout
from ...meshes.quadrature import Quadrature
from ...plumbing.parallel import holding_warnings, together, warn
from ...plumbing.types import Array
from ...problem import Problem
from ...solving.plan import SolveOptions


def kappa_scale_factor(system: DiscreteSystem, other: Equation) -> float | None:
    """s, if another equation differs from the system's only in α, and in s times its κ.

    Collective.
    """
    ours = system.equation
    assert isinstance(ours, ProblemEquation) and isinstance(other, ProblemEquation)
    if _all_but_the_coefficients(ours) != _all_but_the_coefficients(other):
        return None
    own = _factor(*_coefficient_values(ours, system), *_coefficient_values(other, system))
    factors = [factor for factor in system.space.comm.allgather(own) if factor != 0]
    if None in factors or not factors or np.ptp(np.array(factors)) > 1e-13 * factors[0]:
        return None
    return 1.0 if abs(factors[0] - 1) < 1e-15 else factors[0]


def _all_but_the_coefficients(equation: ProblemEquation) -> list[object]:
    zones = [(zone.name, zone.eps, zone.bounds.tolist()) for zone in equation.problem.body.zones]
    return [equation.domain, equation.initial, equation.terms, zones]


def _coefficient_values(equation: ProblemEquation, system: DiscreteSystem) -> tuple[Array, Array]:
    """κ at this rank's quadrature points, and the other coefficients there.

    The rates of the stores are listed with κ. They enter K, so K scales only if they scale with κ.
    """
    space, kappas, others = system.space, [np.empty(0)], [np.empty(0)]
    zones = equation.zone_coefficients(space)
    if any(zone.constants is None for zone in zones):
        numbers = equation.problem.body.zone_of_cells(space, system.resolution)
    with together(space.comm):
        for k, zone in enumerate(zones):
            if zone.constants is not None:
                kappas.append(zone.constants[0].ravel())
                others.append(np.array(zone.constants[1:]))
            else:
                mesh, cells = space.geometry, np.flatnonzero(numbers == k)
                x = np.r_[mesh.map(Quadrature(space).places, cells), mesh.centres[cells]]
                kappa, capacity = zone.sample(x)
                kappas.append(conductivity.as_matrices(kappa, space.dim).ravel())
                others += [capacity, zone.porosity(x) if callable(zone.porosity) else np.empty(0)]
            if zone.stores is not None:
                kappas.append(zone.stores.rates)
                others.append(zone.stores.capacities)
    return np.concatenate(kappas), np.concatenate(others)


def _factor(kappa: Array, rest: Array, new_kappa: Array, new_rest: Array) -> float | None:
    """The s with new κ = s κ if all else is the same; 0 if there is no κ to tell it by."""
    if (kappa.shape, rest.shape) != (new_kappa.shape, new_rest.shape):
        return None
    if not np.allclose(rest, new_rest, rtol=1e-13, atol=0):
        return None
    if not kappa.any():
        return None if new_kappa.any() else 0.0
    factor = float(np.abs(new_kappa).max() / np.abs(kappa).max())
    return factor if factor and np.allclose(new_kappa, factor * kappa, 1e-13, 0) else None


class ScaledCells:
    """Solves a zone's cell problem again only if more than the scale of its κ has changed."""

    def __init__(self, asked: Mapping[str, CellMesh | AnyCell], options: SolveOptions) -> None:
        self._asked, self._comm, self._options = asked, options.comm, options.petsc_options
        self._accuracy = options.mesh.accuracy or ACCURACY
        self._known: dict[str, tuple[Microstructure, AnyCell]] = {}
        self._warnings: list[str] = []

    def __call__(self, problem: Problem) -> ZoneCells:
        media = problem.body.media
        scaled = {
            zone.name: self._scaled(zone.name, media[zone.name], pulse_of(problem, zone))
            for zone in problem.body.periodic
        }
        asked = {name: given for name, given in self._asked.items() if isinstance(given, CellMesh)}
        for name, given in self._asked.items():  # A saved solution serves while it is the medium's.
            if isinstance(given, CellSolution) and name in media and name not in self._known:
                given.corrector_field.require_medium(media[name])
                self._known[name], scaled[name] = (media[name], given), given
        with holding_warnings() as held:
            found = {name: cell for name, cell in scaled.items() if cell is not None}
            solved = solve_cells(
                problem, {**asked, **found}, self._comm, self._options, self._accuracy
            )
        if fresh := solved.keys() - found.keys():
            self._known |= {name: (media[name], solved[name]) for name in fresh}
            self._warnings = held
        for message in self._warnings:
            warn(message, self._comm)
        return solved

    def _scaled(self, name: str, medium: Microstructure, pulse: dict[str, float]) -> AnyCell | None:
        if name not in self._known:
            return None
        old, cell = self._known[name]
        if old is medium or pulse:
            return cell if old is medium and has_pulse(cell, pulse) else None
        if isinstance(cell, GradedSolution) and isinstance(medium, Graded):
            with together(self._comm):
                return cell.reused_for(medium)
        if not (
            isinstance(old, Medium)
            and isinstance(medium, Medium)
            and isinstance(cell, CellSolution)
        ):
            return None
        if old.period != medium.period or type(old.layout) is not type(medium.layout):
            return None
        with together(self._comm):
            factor = _factor(*_fingerprint(old), *_fingerprint(medium))
        if not factor:
            return None
        names = ["tensor", "estimate", "uncertainty", "voigt", "reuss"]
        names += [name for name in ("lower", "upper") if getattr(cell, name) is not None]
        return replace(cell, **{name: factor * getattr(cell, name) for name in names})


def _fingerprint(medium: Medium) -> tuple[Array, Array]:
    """Numbers that scale with κ, and numbers that must stay."""
    y = np.outer(np.arange(1, 5001), np.sqrt([2, 3, 5])[: medium.dim]) % 1 * medium.period.size
    kappa, capacity = medium.layout.sample(y)
    if isinstance(medium.layout, FunctionLayout):
        return kappa.ravel(), capacity
    # Scattered points would miss a small change of shape.
    parts = medium.layout.discrete((8,) * medium.dim)
    points = parts.mesh().points.ravel() if isinstance(parts, MeshLayout) else np.empty(0)
    kappas = np.r_[kappa.ravel(), parts.phases.kappa.ravel()]
    return kappas, np.r_[capacity, parts.phases.capacity, points]
