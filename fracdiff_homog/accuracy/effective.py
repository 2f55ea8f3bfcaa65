"""What the homogenized problem takes from the cell of each zone."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..cell import AnyCell, CellSolution, GradedSolution, homogenize
from ..cell.samples import ACCURACY
from ..cell.solution import whole_tensor
from ..diffusion.materials import Filling, span_of
from ..exceptions import InputError
from ..media import Bulk, Microstructure, conductivity
from ..meshes.coordinates import CARTESIAN, SPHERICAL
from ..plumbing.parallel import Comm
from ..plumbing.types import Array, Cells, PetscOptions
from ..problem import Problem
from ..problem.domains import Domain

Solved = Mapping[str, AnyCell]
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
        tensor, doubt = whole_tensor(cell), _furthest(cell)
        if len(tensor) > domain.dim:
            _require_symmetry(cell.estimate, cell.uncertainty, domain)
            tensor = _along_axes(tensor, domain)
            doubt = None if doubt is None else _along_axes(doubt, domain)
        return cls(tensor, cell.capacity, cell.open_porosity, doubt)


@dataclass(frozen=True)
class Varying:
    """The coefficients of a graded zone, along the axes of the mesh. It answers as `Bulk` does."""

    cell: GradedSolution
    domain: Domain
    doubted: tuple[int, int] = (0, 0)
    """1 to take κ* as low as its errors allow, and 1 to take ⟨c⟩ and φ as high."""

    @classmethod
    def of_cell(cls, cell: GradedSolution, domain: Domain) -> "Varying":
        if cell.medium.dim > domain.dim:
            solved = cell.as_dict()["samples"]
            for best, uncertainty in zip(solved["estimate"], solved["uncertainty"]):
                _require_symmetry(np.array(best), np.array(uncertainty), domain)
        return cls(cell, domain)

    @property
    def filling(self) -> Filling:
        span = span_of(self.sample(self.cell.points.T[:1])[0][0])
        return Filling(self.sample, False, self.porosity if self.cell.medium.porous else 1.0, span)

    def sample(self, x: Array) -> tuple[Array, Array]:
        return self._all(x)[:2]

    def porosity(self, x: Array) -> Array:
        return self._all(x)[2]

    def diffusivities(self, x: Array) -> Array:
        tensors, capacity = self.sample(x)
        along = np.diagonal(tensors, axis1=1, axis2=2)
        return np.divide(
            along, capacity[:, None], out=np.full(along.shape, np.nan), where=along > 0
        )

    def is_diagonal(self, x: Array) -> bool:
        return conductivity.is_diagonal(self.sample(x)[0])

    def level(self, x: Array, dim: int) -> Array:
        return conductivity.level(*self.sample(x[:dim].T))

    def _all(self, x: Array) -> tuple[Array, Array, Array]:
        tensors, capacity, porosity = self.cell.coefficients(x)
        if tensors.shape[1] > self.domain.dim:
            tensors = _along_axes(tensors, self.domain)
        if not any(self.doubted):
            return tensors, capacity, porosity
        less, more = 1 + (self.cell.doubts_at(x) * self.doubted).T
        return tensors / less[:, None, None], capacity * more, porosity * more


@dataclass(frozen=True)
class CellMesh:
    """How a cell problem is to be meshed."""

    cells: Cells | None = None
    degree: int = 1


def solve_cells(
    problem: Problem,
    asked: Mapping[str, CellMesh | AnyCell],
    comm: Comm,
    petsc_options: PetscOptions,
    accuracy: float = ACCURACY,
) -> Solved:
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
            )
        solved[zone.name] = cell
    return solved


def by_zone(problem: Problem, given: object) -> Solved:
    """The `cell` argument of a solve, checked against the problem's media."""
    zones = problem.body.periodic
    if isinstance(given, AnyCell) and isinstance(problem.medium, Microstructure):
        given.interior.require_medium(problem.medium)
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
        cell.interior.require_medium(problem.body.media[zone.name])
    return given


def _across(dim: int, domain: Domain) -> int:
    """How many of a cell's directions the radius turns through. A cylinder's axis is y3."""
    assert domain.coordinates != CARTESIAN
    return dim if domain.coordinates == SPHERICAL else 2


def _along_axes(tensor: Array, domain: Domain) -> Array:
    """For one tensor, or for a stack of them."""
    diagonal = np.diagonal(tensor, axis1=-2, axis2=-1)
    radial = diagonal[..., : _across(tensor.shape[-1], domain)].mean(axis=-1)
    return np.stack([radial, diagonal[..., -1]], axis=-1)[..., : domain.dim, None] * np.eye(
        domain.dim
    )


def _require_symmetry(best: Array, uncertainty: Array, domain: Domain) -> None:
    across = _across(len(best), domain)
    wanted = np.diag(best).copy()
    wanted[:across] = wanted[:across].mean()
    slack = _ANISOTROPY * np.sqrt(np.outer(wanted, wanted)) + np.nan_to_num(uncertainty)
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
