"""One cell problem, by one scheme, on the path that suits its layout."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace

import numpy as np

from ..media.layouts import Layout, Shape, VoxelLayout
from ..media.period import Period
from ..plumbing.parallel import Comm
from ..plumbing.types import Array, PetscOptions
from . import cell_problem
from .correctors import Correctors
from .voxels import solve as voxels


@dataclass(frozen=True)
class Outcome:
    tensor: Array
    """κ*, with NaN for directions not asked for."""
    chi: Correctors | None = None
    """Of finite elements."""
    potentials: dict[int, voxels.Potential] = field(default_factory=dict)
    """Of finite volumes, for the local flux."""


@dataclass(frozen=True)
class Solver(ABC):
    """How the cell problems of a medium are solved. Finite volumes are always on voxels."""

    period: Period
    shape: Shape
    degree: int
    axes: list[int]
    backend: str
    comm: Comm
    petsc_options: PetscOptions

    @property
    @abstractmethod
    def name(self) -> str: ...

    @abstractmethod
    def _elements(self, layout: Layout, keep: bool) -> Outcome: ...

    def solve(self, layout: Layout, scheme: str, keep: bool = False) -> Outcome:
        span = layout.span(self.period.mirror, self.comm)
        if not span.any():
            solved = Outcome(np.zeros_like(span))
        elif scheme == "fv":
            solved = self._network(layout, "fv", keep)
        else:
            solved = self._elements(layout, keep)
        return replace(solved, tensor=self.finished(solved.tensor, span))

    def _network(self, layout: Layout, scheme: str, keep: bool) -> Outcome:
        assert isinstance(layout, VoxelLayout)
        mirror, options = self.period.mirror, self.petsc_options
        tensor, found = voxels.solve(layout, scheme, mirror, self.axes, keep, self.comm, options)
        if scheme == "fv":
            return Outcome(tensor, potentials=found)
        return Outcome(tensor, voxels.correctors(layout, found) if keep else None)

    def on_voxels(self) -> "VoxelSolver":
        return VoxelSolver(**vars(self))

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


class MeshSolver(Solver):
    @property
    def name(self) -> str:
        return self.backend

    def _elements(self, layout: Layout, keep: bool) -> Outcome:
        how = (self.period, self.shape, self.degree, self.axes, self.backend)
        return Outcome(*cell_problem.solve(layout, *how, self.comm, self.petsc_options))


class VoxelSolver(Solver):
    """Q1 elements on voxels need no mesh."""

    @property
    def name(self) -> str:
        return "voxels"

    def _elements(self, layout: Layout, keep: bool) -> Outcome:
        return self._network(layout, "q1", keep)


def choose(layout: Layout, schemes: list[str], degree: int, any_backend: bool) -> type[Solver]:
    is_q1 = isinstance(layout, VoxelLayout) and degree == 1 and any_backend
    return VoxelSolver if is_q1 or schemes == ["fv"] else MeshSolver


def snapped(tensor: Array, voigt: Array) -> Array:
    """Within rounding of 0 or of ⟨κ⟩ is exactly that: a straight channel has τ = 1."""
    roots = np.sqrt(np.abs(np.diag(tensor)))
    for exact in (np.zeros_like(voigt), voigt):
        tensor = np.where(np.abs(tensor - exact) < 1e-13 * np.outer(roots, roots), exact, tensor)
    return tensor + 0.0
