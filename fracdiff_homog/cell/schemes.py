"""One cell problem, by one scheme, on the path that suits its layout."""

from dataclasses import dataclass

import numpy as np

from .._types import Array, PetscOptions
from ..media.layouts import Layout, Shape, VoxelLayout
from ..media.period import Period
from ..parallel import Comm
from . import elements
from .correctors import Correctors
from .voxels import solve as voxels


@dataclass(frozen=True)
class Solver:
    """How the cell problems of a medium are to be solved."""

    period: Period
    shape: Shape
    degree: int
    axes: list[int]
    backend: str
    lattice: bool
    """Whether Q1 on voxels may do without a mesh."""
    comm: Comm
    petsc_options: PetscOptions
    potentials: dict[int, voxels.Potential] | None = None
    """Where to keep those of finite volumes, for the local flux."""

    def solve(
        self, layout: Layout, scheme: str, keep: bool = False
    ) -> tuple[Array, Correctors | None]:
        """κ*, with NaN for directions not asked for, and the correctors of finite elements."""
        mirror, axes, options = self.period.mirror, self.axes, self.petsc_options
        span = layout.span(mirror, self.comm)
        chi: Correctors | None
        if not span.any():
            tensor, chi = np.zeros_like(span), None
        elif isinstance(layout, VoxelLayout) and (scheme == "fv" or self.lattice):
            kept = keep if scheme == "q1" else self.potentials is not None
            tensor, found = voxels.solve(layout, scheme, mirror, axes, kept, self.comm, options)
            chi = voxels.correctors(layout, found) if kept and scheme == "q1" else None
            if scheme == "fv" and self.potentials is not None:
                self.potentials.update(found)
        else:
            tensor, chi = elements.solve(
                layout, self.period, self.shape, self.degree, axes, self.backend, self.comm, options
            )
        return self.finished(tensor, span), chi

    def finished(self, tensor: Array, span: Array | None = None) -> Array:
        """Impose what is known exactly, and mark what was not computed."""
        dim = len(tensor)
        tensor = np.nan_to_num(np.diag(np.diag(tensor)) if self.period.mirror else tensor)
        # The true κ* has this range. Q1 leaks through corners, and its projection is still a bound.
        if span is not None and len(self.axes) == dim:
            tensor = span @ tensor @ span
        elif span is not None:
            tensor = tensor * np.outer(np.diag(span) != 0, np.diag(span) != 0)
        asked = np.isin(range(dim), self.axes)
        return np.where(np.outer(asked, asked), (tensor + tensor.T) / 2, np.nan)


def snapped(tensor: Array, voigt: Array) -> Array:
    """Within rounding of 0 or of ⟨κ⟩ is exactly that: a straight channel has τ = 1."""
    roots = np.sqrt(np.abs(np.diag(tensor)))
    for exact in (np.zeros_like(voigt), voigt):
        tensor = np.where(np.abs(tensor - exact) < 1e-13 * np.outer(roots, roots), exact, tensor)
    return tensor + 0.0
