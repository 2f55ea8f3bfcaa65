"""The cell solution of each zone that has a microstructure."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..cell import AnyCell, homogenize
from ..cell.graded.sampling import ACCURACY
from ..exceptions import InputError
from ..media import Microstructure
from ..media.state import Pulsing
from ..plumbing.parallel import Comm
from ..plumbing.types import Cells, PetscOptions
from ..problem import Problem
from ..problem.zones import Zone

ZoneCells = Mapping[str, AnyCell]
"""By the zone's name. A single zone has an empty name."""


@dataclass(frozen=True)
class CellMesh:
    """How a cell problem is to be meshed."""

    cells: Cells | None = None
    degree: int = 1


def pulse_of(problem: Problem, zone: Zone) -> dict[str, Any]:
    """The α and ρ that a zone's cell problem needs, if its medium is periodic in time."""
    if problem.eta is None or not isinstance(zone.medium.varying, Pulsing):
        return {}
    return {"alpha": problem.alpha, "rho": zone.period**2 / problem.eta**problem.alpha}


def has_pulse(cell: AnyCell, pulse: Mapping[str, float]) -> bool:
    """Whether the cell was solved for that α and ρ."""
    return all(math.isclose(cell.info.get(k, -1), v, rel_tol=1e-6) for k, v in pulse.items())


def solve_cells(
    problem: Problem,
    asked: Mapping[str, CellMesh | AnyCell],
    comm: Comm,
    petsc_options: PetscOptions,
    accuracy: float = ACCURACY,
) -> ZoneCells:
    """κ* of each zone that has a microstructure, unless `asked` holds it already. Collective."""
    solved = {}
    for zone in problem.body.periodic:
        if isinstance(cell := asked.get(zone.name, CellMesh()), CellMesh):
            cell = homogenize(
                problem.body.media[zone.name],
                cell.cells,
                degree=cell.degree,
                correctors=zone.eps is not None,
                accuracy=accuracy,
                comm=comm,
                petsc_options=petsc_options,
                **pulse_of(problem, zone),
            )
        solved[zone.name] = cell
    return solved


def by_zone(problem: Problem, given: object) -> ZoneCells:
    """The `cell` argument of a solve, checked against the problem's media."""
    zones = problem.body.periodic
    if isinstance(given, AnyCell) and isinstance(problem.medium, Microstructure):
        given.corrector_field.require_medium(problem.medium)
        return {zone.name: given for zone in zones}
    if not isinstance(given, Mapping):
        names = " and ".join(repr(zone.name) for zone in zones)
        if isinstance(problem.medium, Microstructure):
            raise InputError(
                f"cell must come from homogenize(medium), not be {type(given).__name__}."
            )
        raise InputError(
            f"cell must be a dictionary with a cell solution for {names or 'no zone'}. "
            "Or call solve(problem, times), which needs none."
        )
    for zone in zones:
        if not isinstance(cell := given.get(zone.name), AnyCell):
            raise InputError(f"cell has no solution for {zone.name!r}. Add homogenize(its medium).")
        cell.corrector_field.require_medium(problem.body.media[zone.name])
    return given
