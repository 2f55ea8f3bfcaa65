"""The two schemes, finite elements ("q1") and finite volumes ("fv"), on a mesh or on voxels."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..media import Medium
from ..media.layouts import Layout, MeshLayout, Shape, VoxelLayout
from ..media.period import Period
from ..plumbing.parallel import Comm
from ..plumbing.types import Array, PetscOptions
from . import cell_problem
from .discrete_cell import DiscreteCell
from .voxels import index_limits
from .voxels import solve as voxels
from .voxels.correctors import Correctors

VOXELS = "voxels"
"""The backend for Q1 elements on the voxels of an image, which need no mesh."""


@dataclass(frozen=True)
class SchemeResult:
    tensor: Array
    """κ*, with NaN for directions not asked for."""
    chi: Correctors | None = None
    """The correctors, if the scheme was finite elements."""
    potentials: dict[int, voxels.Potential] = field(default_factory=dict)
    """The corrector of each direction, if the scheme was finite volumes. They give the flux."""


@dataclass(frozen=True)
class CellSolver:
    """How the cell problems of a medium are solved. Finite volumes are always on voxels."""

    period: Period
    shape: Shape
    degree: int
    axes: list[int]
    backend: str
    """`VOXELS`, or how the sides of a mesh are constrained."""
    comm: Comm
    petsc_options: PetscOptions

    def info(self, medium: Medium, layout: Layout, schemes: list[str]) -> dict[str, Any]:
        """That of a `CellSolution`. `layout` is the medium's as it was solved."""
        elements = layout.index.size if isinstance(layout, MeshLayout) else math.prod(self.shape)
        return {
            "medium": medium.description,
            "sides": medium.sides,
            "scheme": "both" if len(schemes) > 1 else schemes[0],
            "degree": self.degree,
            "cells": list(self.shape),
            "elements": elements,
            "backend": self.backend,
        }

    def check_size(self, layout: Layout, schemes: list[str]) -> None:
        """Refuse an image that is too large for any of the schemes, before the first is solved."""
        if not isinstance(layout, VoxelLayout):
            return
        if not layout.span(self.period.mirror, self.comm).any():
            return  # Nothing percolates, so nothing will be solved.
        for scheme in schemes:
            if scheme == "fv" or self.backend == VOXELS:
                index_limits.check_image(layout, scheme, self.period.mirror, self.comm)

    def solve(self, layout: Layout, scheme: str, keep: bool = False) -> SchemeResult:
        """`keep` asks for the correctors as well as κ*. Collective."""
        span = layout.span(self.period.mirror, self.comm)
        if not span.any():
            solved = SchemeResult(np.zeros_like(span))
        elif scheme == "fv" or self.backend == VOXELS:
            solved = self._on_network(layout, scheme, keep)
        else:
            cell = DiscreteCell(layout, self.period, self.shape, self.degree, self.comm)
            tensor, chi = cell_problem.solve(cell, self.axes, self.backend, self.petsc_options)
            solved = SchemeResult(tensor, chi)
        return replace(solved, tensor=self.with_known_structure(solved.tensor, span))

    def _on_network(self, layout: Layout, scheme: str, keep: bool) -> SchemeResult:
        assert isinstance(layout, VoxelLayout)
        tensor, potentials = voxels.solve(
            layout, scheme, self.period.mirror, self.axes, keep, self.comm, self.petsc_options
        )
        if scheme == "fv":
            return SchemeResult(tensor, potentials=potentials)
        return SchemeResult(tensor, voxels.correctors(layout, potentials) if keep else None)

    def with_known_structure(self, tensor: Array, span: Array | None = None) -> Array:
        """The tensor made symmetric, and diagonal for mirrors, with NaN where it was not asked for.

        `span` is the projector on the directions in which the medium percolates.
        """
        dim = len(tensor)
        tensor = np.nan_to_num(np.diag(np.diag(tensor)) if self.period.mirror else tensor)
        # Q1 elements also conduct between voxels that share only a corner. The exact κ* is 0
        # outside the span, so the projection removes that leak and is still an upper bound.
        if span is not None and len(self.axes) == dim:
            tensor = span @ tensor @ span
        elif span is not None:
            percolates = np.diag(span) != 0
            tensor = np.where(np.outer(percolates, percolates), tensor, 0.0)
        asked = np.isin(range(dim), self.axes)
        return np.where(np.outer(asked, asked), (tensor + tensor.T) / 2, np.nan)


def snap_to_exact(tensor: Array, voigt: Array) -> Array:
    """Set entries within rounding of 0 or of ⟨κ⟩ to that, so that a straight channel has τ = 1."""
    roots = np.sqrt(np.abs(np.diag(tensor)))
    for exact in (np.zeros_like(voigt), voigt):
        tensor = np.where(np.abs(tensor - exact) < 1e-13 * np.outer(roots, roots), exact, tensor)
    return tensor + 0.0  # This turns −0.0 into 0.0.
