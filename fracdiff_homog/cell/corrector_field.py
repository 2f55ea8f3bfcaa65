"""What the package needs of a solved cell beside its tensor: χ, and which medium it is of."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np

from ..exceptions import InputError
from ..media import Medium, Microstructure, conductivity
from ..media.layouts import VoxelLayout
from ..media.period import Period
from ..plumbing.parallel import Comm, together
from ..plumbing.types import Array
from .correctors import Correctors

if TYPE_CHECKING:
    from .solution import CellSolution

_signatures: WeakKeyDictionary[object, list[float]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class CorrectorField:
    period: Period
    description: str
    signature: list[float]
    chi: Correctors | None
    comm: Comm
    kept: dict[Any, Any] = field(default_factory=dict)
    """What has been derived from it, for a κ* of trace 1, so that a rescaled copy shares it."""

    def correctors(self) -> Correctors:
        if self.chi is None:
            raise InputError(
                "This cell solution has no correctors. They come from finite elements, in all "
                "directions, in a medium that percolates: see scheme, directions and correctors."
            )
        return self.chi

    def oscillation(self, x: Array, eps: float) -> Array:
        """ε χ_j(x/ε), shape (points, j)."""
        y, signs = self.period.fold(x, eps)
        return self.period.scale(eps) * signs * self.correctors().values(y)

    def typical_correctors(self, y: Array) -> Array:
        """χ_j at points of the sample, shape (points, j)."""
        return self.oscillation(y, 1 / self.period.scale(1))

    def oscillation_gradient(self, x: Array, eps: float) -> Array:
        """∂χ_j/∂y_i at x/ε, shape (points, j, i)."""
        y, signs = self.period.fold(x, eps)
        return signs[:, :, None] * signs[:, None, :] * self.correctors().gradients(y)

    def require_medium(self, medium: Microstructure) -> None:
        if not isinstance(medium, Medium):
            raise InputError(
                "The problem's medium is graded, and one cell's solution does not serve for it. "
                "Leave the solution out; in Python, use homogenize(medium, domain=…)."
            )
        with together(self.comm):
            ours, theirs = np.array(self.signature), np.array(signature(medium))
        if medium.sides != self.period.sides or not (
            ours.shape == theirs.shape and np.allclose(ours, theirs, rtol=1e-9, atol=0)
        ):
            raise InputError(
                f"The cell solution is of another medium ({self.description}) than the "
                f"problem's ({medium.description}). Homogenize the problem's medium."
            )


def signature(medium: Medium) -> list[float]:
    """A few positive numbers that tell media apart: moments of κ and c at scattered points."""
    if not isinstance(medium.layout, VoxelLayout):  # A function may give other values next time.
        return _moments(medium)
    if medium.layout not in _signatures:
        _signatures[medium.layout] = _moments(medium)
    return _signatures[medium.layout]


def _moments(medium: Medium) -> list[float]:
    dim, turns = medium.dim, np.arange(1, 20_001)
    y = np.outer(turns, np.sqrt([2, 3, 5])[:dim]) % 1 * medium.period.size
    kappa, capacity = medium.layout.sample(y)
    probes = np.r_[np.eye(dim), [[1, 0.5, 0.3][:dim]]]
    energies = np.einsum("pi,nij,pj->pn", probes, conductivity.as_matrices(kappa, dim), probes)
    moments = np.r_[energies, [capacity]] @ (1.5 + np.sin(np.outer(turns, [1.0, 0.37])))
    return [*medium.period.size, *moments.ravel().tolist()]


def whole_tensor(cell: "CellSolution") -> Array:
    if np.isnan(cell.tensor).any():
        raise InputError("This needs the whole of κ*. Homogenize in all directions.")
    return cell.tensor
