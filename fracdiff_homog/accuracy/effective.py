"""What the homogenized problem takes from the cell of each zone."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from .._types import Array, Cells, PetscOptions
from ..cell import CellSolution, homogenize
from ..exceptions import InputError
from ..media import Bulk, Medium, conductivity
from ..meshes.coordinates import CARTESIAN, SPHERICAL
from ..parallel import Comm
from ..problem import Problem
from ..problem.domains import Domain

Solved = Mapping[str, CellSolution]
"""The solution of each zone that has a microstructure, by the zone's name."""

# Round a radius, κ* may differ by this share between directions, beyond its uncertainty. Taking
# the mean then leaves an error of about its square.
_ANISOTROPY = 0.05


@dataclass(frozen=True)
class Effective:
    """Constant coefficients, along the axes of the mesh."""

    tensor: Array
    capacity: float
    porosity: float = 1.0
    doubt: Array | None = None
    """The κ* within its uncertainty that lies furthest from `tensor`; NaN if that is unknown."""

    @classmethod
    def of_bulk(cls, bulk: Bulk, dim: int) -> "Effective":
        kappa = bulk.sample(np.zeros((1, dim)))[0]
        return cls(np.array(conductivity.as_matrices(kappa, dim)[0]), float(bulk.capacity))

    @classmethod
    def of_cell(cls, cell: CellSolution, domain: Domain) -> "Effective":
        tensor, doubt = cell._whole_tensor(), _furthest(cell)
        if len(tensor) > domain.dim:
            _require_symmetry(cell, domain)
            tensor = _along_axes(tensor, domain)
            doubt = None if doubt is None else _along_axes(doubt, domain)
        return cls(tensor, cell.capacity, cell.open_porosity, doubt)


@dataclass(frozen=True)
class CellMesh:
    """How a cell problem is to be meshed."""

    cells: Cells | None = None
    degree: int = 1


def solve_cells(
    problem: Problem,
    asked: Mapping[str, CellMesh | CellSolution],
    comm: Comm,
    petsc_options: PetscOptions,
) -> Solved:
    """κ* of each zone that has a microstructure, unless `asked` holds it already. Collective."""
    solved = {}
    for zone in problem.body.periodic:
        assert isinstance(zone.medium, Medium)
        if not isinstance(cell := asked.get(zone.name, CellMesh()), CellSolution):
            cell = homogenize(
                zone.medium,
                cell.cells,
                degree=cell.degree,
                correctors=zone.eps is not None,
                comm=comm,
                petsc_options=petsc_options,
            )
        solved[zone.name] = cell
    return solved


def by_zone(problem: Problem, given: object) -> Solved:
    """The `cell` argument of a solve, checked against the problem's media."""
    zones = problem.body.periodic
    if isinstance(given, CellSolution) and isinstance(problem.medium, Medium):
        given._require_medium(problem.medium)
        return {zone.name: given for zone in zones}
    if not isinstance(given, Mapping):
        names = " and ".join(repr(zone.name) for zone in zones)
        if isinstance(problem.medium, Medium):
            raise InputError(
                f"cell must come from homogenize(medium), not be {type(given).__name__}."
            )
        raise InputError(
            f"cell must be a dictionary with a cell solution for {names or 'no zone'}. "
            "Or call solve(problem, times), which needs none."
        )
    for zone in zones:
        if not isinstance(cell := given.get(zone.name), CellSolution):
            raise InputError(f"cell has no solution for {zone.name!r}. Add homogenize(its medium).")
        assert isinstance(zone.medium, Medium)
        cell._require_medium(zone.medium)
    return given


def _across(dim: int, domain: Domain) -> int:
    """How many of a cell's directions the radius turns through. A cylinder's axis is y3."""
    assert domain.coordinates != CARTESIAN
    return dim if domain.coordinates == SPHERICAL else 2


def _along_axes(tensor: Array, domain: Domain) -> Array:
    radial = np.diag(tensor)[: _across(len(tensor), domain)].mean()
    return np.diag([radial, tensor[-1, -1]][: domain.dim])


def _require_symmetry(cell: CellSolution, domain: Domain) -> None:
    best, across = cell.estimate, _across(len(cell.tensor), domain)
    wanted = np.diag(best).copy()
    wanted[:across] = wanted[:across].mean()
    slack = _ANISOTROPY * np.sqrt(np.outer(wanted, wanted)) + np.nan_to_num(cell.uncertainty)
    if (np.abs(best - np.diag(wanted)) > slack).any():
        needed = "in all directions" if across == len(best) else "all round the axis, which is y3"
        rows = [[float(f"{entry:.3g}") for entry in row] for row in best]
        raise InputError(
            f"In {domain.coordinates} coordinates κ* must be the same {needed}, or u would not be "
            f"symmetric; it is {rows}. Mesh the body in Cartesian coordinates. If the layers of a "
            f"laminate are meant to be concentric, give the medium dim = {domain.dim}."
        )


def _furthest(cell: CellSolution) -> Array | None:
    """Each direction is scaled as a whole, which keeps the tensor positive and its range."""
    used, best, spread = map(np.diag, (cell.tensor, cell.estimate, cell.uncertainty))
    lowered = np.clip(best - spread, 1e-6 * used, None)
    wanted = np.where(used >= best, lowered, best + spread)
    ratios = np.divide(wanted, used, out=np.ones(len(used)), where=used > 0)
    if np.abs(ratios - 1).max() < 1e-10:
        return None
    if np.linalg.matrix_rank(cell.tensor) < np.count_nonzero(used):
        ratios[:] = ratios[np.abs(ratios - 1).argmax()]
    return cell.tensor * np.sqrt(np.outer(ratios, ratios))
