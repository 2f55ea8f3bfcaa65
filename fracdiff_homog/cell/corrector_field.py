"""The correctors of a solved cell as a periodic field χ(x/ε), and the medium that they belong to.

This is the part of a `CellSolution` that only the package uses.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ..exceptions import InputError
from ..media import Medium, Microstructure, conductivity
from ..media.layouts import FunctionLayout
from ..media.period import Period
from ..media.state import Pulsing
from ..meshes.data import kronecker_points
from ..plumbing.parallel import Comm, together
from ..plumbing.types import Array
from .correctors import MeshCorrectors
from .voxels.correctors import Correctors
from .voxels.solve import Potential

# Saved cell solutions hold their medium's signature, so its formula must never change.
_SIGNATURE_POINTS = 20_000
_signatures_of_constant_media: WeakKeyDictionary[Medium, list[float]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class CorrectorField:
    period: Period
    description: str
    """The medium in words."""
    signature: list[float]
    """The `signature` of the medium that was homogenized."""
    chi: Correctors | None
    """The finite element correctors, if they were kept."""
    comm: Comm
    potentials: dict[int, Potential] = field(default_factory=dict)
    """The finite-volume corrector of each direction, if they were kept for `write_flux`."""
    _derived: dict[Hashable, Any] = field(default_factory=dict)

    def derived[T](self, key: Hashable, compute: Callable[[], T]) -> T:
        """`compute()`, cached under `key`. It must not depend on the scale of κ, since a fit
        rescales κ* and keeps the correctors.
        """
        if key not in self._derived:
            self._derived[key] = compute()
        return self._derived[key]

    def correctors(self) -> Correctors:
        if self.chi is None:
            raise InputError(
                "This cell solution has no correctors. They come from finite elements, in all "
                "directions, in a medium that percolates: see scheme, directions and correctors."
            )
        return self.chi

    @property
    def is_pulsing(self) -> bool:
        return isinstance(self.chi, MeshCorrectors) and self.chi.by_phase is not None

    def at_phase(self, tau: float) -> "CorrectorField":
        """That of a medium that is periodic in time, at τ = t/η."""
        assert isinstance(self.chi, MeshCorrectors)
        return replace(self, chi=self.chi.at_phase(tau))

    def oscillation(self, x: Array, eps: float) -> Array:
        """ε χ_j(x/ε), shape (points, j)."""
        y, signs = self.period.fold(x, eps)
        return self.period.scale(eps) * signs * self.correctors().values(y)

    def typical_correctors(self, y: Array) -> Array:
        """χ_j at points of the sample, shape (points, j). A graded medium has this method too."""
        return self.oscillation(y, 1 / self.period.scale(1))

    def oscillation_gradient(self, x: Array, eps: float) -> Array:
        """∂χ_j/∂y_i at x/ε, shape (points, j, i)."""
        y, signs = self.period.fold(x, eps)
        return signs[:, :, None] * signs[:, None, :] * self.correctors().gradients(y)

    def require_medium(self, medium: Microstructure) -> None:
        """Refuse a medium other than the one that was homogenized. Collective."""
        if not isinstance(medium, Medium):
            raise InputError(
                "The problem's medium is graded, and one cell's solution does not serve for it. "
                "Leave the solution out; in Python, use homogenize(medium, domain=…)."
            )
        if _signatures_of_constant_media.get(medium) is self.signature:
            return  # It is the very object that was homogenized, and it cannot have changed.
        with together(self.comm):
            ours, theirs = np.array(self.signature), np.array(signature(medium))
        if medium.sides != self.period.sides or not (
            ours.shape == theirs.shape and np.allclose(ours, theirs, rtol=1e-9, atol=0)
        ):
            sides = f", or give it sides = {self.period.sides!r}"
            raise InputError(
                f"The cell solution is of another medium ({self.description}) than the "
                f"problem's ({medium.description}). Homogenize the problem's medium"
                f"{sides if medium.sides != self.period.sides else ''}."
            )


def signature(medium: Medium) -> list[float]:
    """A few positive numbers that tell media apart: weighted sums of κ and c over many points."""
    if _can_change(medium):
        return _weighted_sums(medium)
    if medium not in _signatures_of_constant_media:
        _signatures_of_constant_media[medium] = _weighted_sums(medium)
    return _signatures_of_constant_media[medium]


def _can_change(medium: Medium) -> bool:
    """Whether κ or c is the user's own function or array, which may give other values later."""
    layout = medium.layout
    if not isinstance(layout, FunctionLayout):
        return False
    return not (isinstance(layout.kappa, Real) and isinstance(layout.capacity, Real))


def _weighted_sums(medium: Medium) -> list[float]:
    dim, n = medium.dim, np.arange(1, _SIGNATURE_POINTS + 1)
    y = kronecker_points(_SIGNATURE_POINTS, dim) * medium.period.size
    kappa, capacity = medium.layout.sample(y)
    if isinstance(medium.varying, Pulsing):  # Its mean over time does not tell it apart.
        kappa = kappa + medium.varying.checked(y, 0.31) + medium.varying.checked(y, 0.57) / 2
    # p·κp along the axes, and along an oblique p that sees the entries off the diagonal.
    p = np.r_[np.eye(dim), [[1, 0.5, 0.3][:dim]]]
    energies = np.einsum("pi,nij,pj->pn", p, conductivity.as_matrices(kappa, dim), p)
    # Uneven weights tell apart two arrangements of the same phases.
    weights = 1.5 + np.sin(np.outer(n, [1.0, 0.37]))
    sums = np.r_[energies, [capacity]] @ weights
    return [*medium.period.size, *sums.ravel().tolist()]
