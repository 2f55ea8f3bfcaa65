"""The effective coefficients κ*, ⟨c⟩ and φ of a cell solution, along the axes of the mesh."""

import numpy as np

from ..cell import AnyCell, CellSolution, GradedSolution
from ..cell.solution import whole_tensor
from ..discrete.coefficients import ZoneCoefficients, span_of
from ..exceptions import InputError
from ..meshes.coordinates import CARTESIAN, SPHERICAL
from ..plumbing.types import Array
from ..problem.domains import Domain

# Round a radius, κ* may differ by this share between directions, beyond its uncertainty. Taking
# the mean then leaves an error of about its square.
_ANISOTROPY = 0.05


def effective_coefficients(cell: AnyCell, domain: Domain) -> ZoneCoefficients:
    if isinstance(cell, GradedSolution):
        if cell.medium.dim > domain.dim:
            solved = cell.as_dict()["samples"]
            for best, uncertainty in zip(solved["estimate"], solved["uncertainty"]):
                _require_symmetry(np.array(best), np.array(uncertainty), domain)
        return _of_graded(cell, domain)
    tensor = whole_tensor(cell)
    if len(tensor) > domain.dim and domain.coordinates != CARTESIAN:
        _require_symmetry(cell.estimate, cell.uncertainty, domain)
    return _constant(tensor, cell, domain)


def _constant(tensor: Array, cell: CellSolution, domain: Domain) -> ZoneCoefficients:
    """Any antisymmetric part is a term of its own."""
    symmetric = _along_axes((tensor + tensor.T) / 2, domain)
    return ZoneCoefficients.constant(symmetric, cell.capacity, cell.open_porosity)


def furthest_coefficients(cell: AnyCell, domain: Domain) -> list[ZoneCoefficients] | None:
    """Those with each uncertain one in turn at the far end of its range; None if unknown."""
    if isinstance(cell, GradedSolution):
        if np.isnan(cell.relative_errors).any():
            return None
        shifts = np.eye(2)[cell.relative_errors.max(axis=0) > 1e-10]
        return [_of_graded(cell, domain, shift) for shift in shifts]
    if (tensor := _furthest_tensor(cell)) is None:
        return []
    if np.isnan(tensor).any():
        return None
    return [_constant(tensor, cell, domain)]


def _of_graded(
    cell: GradedSolution, domain: Domain, shift: Array | None = None
) -> ZoneCoefficients:
    """A `shift` of (1, 0) takes κ* as low as its errors allow; (0, 1) takes ⟨c⟩ and φ as high."""

    def values(x: Array) -> tuple[Array, Array, Array]:
        tensors, capacity, porosity = cell.coefficients(x)
        tensors = _along_axes(tensors, domain)
        if shift is None:
            return tensors, capacity, porosity
        less, more = 1 + (cell.relative_errors_at(x) * shift).T
        return tensors / less[:, None, None], capacity * more, porosity * more

    def sample(x: Array) -> tuple[Array, Array]:
        return values(x)[:2]

    return ZoneCoefficients(
        sample,
        porosity=(lambda x: values(x)[2]) if cell.medium.porous else 1.0,
        span=span_of(sample(cell.points.T[:1])[0][0]),
        sample_outside=sample,
    )


def _across(dim: int, domain: Domain) -> int:
    """How many of a cell's directions the radius turns through. A cylinder's axis is y3."""
    assert domain.coordinates != CARTESIAN
    return dim if domain.coordinates == SPHERICAL else 2


def _along_axes(tensor: Array, domain: Domain) -> Array:
    """Round a radius, the mean over the directions that it turns through. For a stack too.

    A Cartesian body with fewer axes than its medium is uniform along the others, which drop out.
    """
    if tensor.shape[-1] == domain.dim or domain.coordinates == CARTESIAN:
        return np.ascontiguousarray(tensor[..., : domain.dim, : domain.dim])
    diagonal = np.diagonal(tensor, axis1=-2, axis2=-1)
    radial = diagonal[..., : _across(tensor.shape[-1], domain)].mean(axis=-1)
    along = np.stack([radial, diagonal[..., -1]], axis=-1)[..., : domain.dim]
    return along[..., None] * np.eye(domain.dim)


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


def _furthest_tensor(cell: CellSolution) -> Array | None:
    """The κ* within the uncertainty that lies furthest from the one in use, unless that is exact.

    Each direction is scaled as a whole, which keeps the tensor positive and its range.
    """
    used, best, spread = map(np.diag, (cell.tensor, cell.estimate, cell.uncertainty))
    lowered = np.clip(best - spread, 1e-6 * used, None)
    wanted = np.where(used >= best, lowered, best + spread)
    ratios = np.divide(wanted, used, out=np.ones(len(used)), where=used > 0)
    if np.abs(ratios - 1).max() < 1e-10:
        return None
    if np.linalg.matrix_rank(cell.tensor) < np.count_nonzero(used):
        ratios[:] = ratios[np.abs(ratios - 1).argmax()]
    return cell.tensor * np.sqrt(np.outer(ratios, ratios))
