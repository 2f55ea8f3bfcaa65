"""The cell solution of each zone that has a microstructure."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..cell import AnyCell, CellSolution, homogenize, subvolumes
from ..cell.flow.pore_flow import PoreFlow
from ..cell.graded.sampling import ACCURACY
from ..cell.solution import cell_shape
from ..exceptions import InputError
from ..media import Medium, Microstructure
from ..media.state import Pulsing
from ..plumbing.parallel import Comm, holding_warnings, warn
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


def tensor_choice(medium: Microstructure, cell: AnyCell, for_images: str) -> str | None:
    """Which of an image's tensors a solve takes; None if there is no choice.

    It is `for_images`, unless the user has named one.
    """
    if not isinstance(medium, Medium) or not isinstance(cell, CellSolution) or medium.image is None:
        return None
    if medium.image.tensor is None:
        return for_images if cell.lower is not None and cell.upper is not None else None
    if medium.image.tensor != "estimate" and cell.info["scheme"] not in (
        "both",
        medium.image.tensor,
    ):
        if not np.array_equal(cell.tensor, cell.voigt):  # A uniform medium needs no scheme.
            raise InputError(
                f"tensor is {medium.image.tensor!r}, and the cell solution lacks that scheme. "
                "Solve the cell with the scheme 'both'."
            )
        return None
    return medium.image.tensor


def with_tensor(cell: AnyCell, choice: str | None) -> AnyCell:
    """The cell solution with that κ* for its `tensor`."""
    if choice is None or not isinstance(cell, CellSolution):
        return cell
    chosen = {"estimate": cell.estimate, "fv": cell.lower, "q1": cell.tensor}[choice]
    assert chosen is not None
    return replace(cell, tensor=chosen)


def in_flow(cell: CellSolution, zone: Zone, axis: int, speed: float) -> CellSolution:
    """The cell solution with D* in place of κ*, for a Darcy flux along an axis. Collective."""
    medium, comm = zone.medium, cell.corrector_field.comm
    assert isinstance(medium, Medium)
    with holding_warnings() as held:
        flow = PoreFlow(medium, cell_shape(cell), comm)
    kappa = flow.fluid_kappa[axis]
    peclet = speed * medium.period.scale(zone.period) * medium.period.size[axis] / kappa
    if (key := ("dispersion", axis, float(f"{peclet:.12g}"))) not in cell.derived:
        found = flow.in_column(axis, peclet)
        cell.derived[key] = found.tensor / kappa, found.uncertainty / kappa
        for message in held:
            warn(message, comm)
    tensor, uncertainty = (kappa * each for each in cell.derived[key])
    return replace(cell, tensor=tensor, estimate=tensor, uncertainty=uncertainty)


def other_samples(cell: CellSolution, medium: Medium) -> list[CellSolution]:
    """With κ*, and then the porosity, two standard deviations of its scatter off. Collective."""
    if "subvolumes" not in cell.derived:
        cell.derived["subvolumes"] = subvolumes(medium, comm=cell.corrector_field.comm)
    found = cell.derived["subvolumes"]
    roots, less = np.exp(-np.array(found["scatter"])), math.exp(-2 * found["porosity_scatter"])
    return [
        replace(cell, tensor=cell.tensor * np.outer(roots, roots)),
        replace(cell, capacity=cell.capacity * less, open_porosity=cell.open_porosity * less),
    ]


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
