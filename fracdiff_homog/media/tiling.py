"""How a meshed cell fills space: its lattice, and the seams at which its copies meet."""

import itertools
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np

from ..exceptions import InputError
from ..meshes.data import MeshData
from ..meshes.outline import Outline
from ..plumbing.parallel import warn
from ..plumbing.types import Array

MATCH = 1e-6
"""Nodes this near, relative to the sample's length, are periodic images of each other."""

# The share of a face that may lack a partner without a word, and at all.
_QUIET, _MOST = 0.02, 0.1


@dataclass(frozen=True)
class Seam:
    """Pairs of cells that meet when the first is moved by `steps` lattice vectors."""

    steps: Array
    ours: Array
    theirs: Array
    corners: Array | None = None
    """If their facets are not meshed alike: for each pair, a simplex that they share."""
    areas: Array = field(default_factory=lambda: np.empty(0))
    normals: Array = field(default_factory=lambda: np.empty(0))
    facet_areas: Array = field(default_factory=lambda: np.empty(0))
    """Of the two whole facets."""


@dataclass(frozen=True, eq=False)
class Tiling:
    mesh: MeshData
    vectors: Array
    """The lattice, a vector in each row."""
    is_box: bool = True
    """Whether the cell is the box that they span from 0."""

    @classmethod
    def of_box(cls, mesh: MeshData, size: tuple[float, ...]) -> Self:
        return cls(mesh, np.diag(size))

    @property
    def volume(self) -> float:
        return float(
            np.abs(np.diag(self.vectors).prod() if self.is_box else np.linalg.det(self.vectors))
        )

    @cached_property
    def tolerance(self) -> float:
        """`MATCH`, unless some element is thinner than that allows for."""
        mesh = self.mesh
        widths = np.linalg.norm(np.ptp(mesh.points[mesh.corners], axis=1), axis=1)
        return float(np.clip((mesh.volumes / widths ** (mesh.dim - 1)).min() / 8, 1e-12, MATCH))

    @cached_property
    def outline(self) -> Outline:
        return Outline.of(self.mesh)

    def on_face(self, axis: int, end: int) -> Array:
        """The mask of the outline's facets on a face of the box."""
        distances = np.abs(self.outline.corners[:, :, axis] - end * self.vectors[axis, axis])
        return (distances < self.tolerance).all(axis=1)

    @cached_property
    def seams(self) -> list[Seam]:
        if self.is_box:
            return [seam for axis in range(self.mesh.dim) for seam in self._across(axis)]
        dim, seams, left = self.mesh.dim, [], np.ones(len(self.outline.cells), dtype=bool)
        reach = np.ptp(self.mesh.points @ np.linalg.inv(self.vectors), axis=0)
        ranges = [range(-k, k + 1) for k in np.minimum(reach + 0.01, 4).astype(int)]
        steps = [np.array(step) for step in itertools.product(*ranges) if step > (0,) * dim]
        for step in steps:
            ours, theirs = self.outline.twins(step @ self.vectors, self.tolerance)
            seams.append(Seam(step, self.outline.cells[ours], self.outline.cells[theirs]))
            left[ours] = left[theirs] = False
        seams += [self._unmatched(self.outline.subset(left), step) for step in steps]
        return [seam for seam in seams if len(seam.ours)]

    def _across(self, axis: int) -> list[Seam]:
        lower, upper = self.on_face(axis, 0), self.on_face(axis, 1)
        if not (lower.any() and upper.any()):  # One face is all solid.
            return []
        faces, step = self.outline.subset(lower | upper), np.eye(self.mesh.dim, dtype=int)[axis]
        ours, theirs = faces.twins(self.vectors[axis], self.tolerance)
        seams = [Seam(step, faces.cells[ours], faces.cells[theirs])]
        if 2 * len(ours) < len(faces.cells):
            left = np.setdiff1d(np.arange(len(faces.cells)), np.r_[ours, theirs])
            seams.append(self._unmatched(faces.subset(left), step))
            shared = faces.areas[ours].sum() + seams[1].areas.sum()
            _judge_cover(
                1 - shared / max(self.outline.areas[f].sum() for f in (lower, upper)), axis
            )
        return [seam for seam in seams if len(seam.ours)]

    def _unmatched(self, outline: Outline, step: Array) -> Seam:
        shift = step @ self.vectors
        ours, theirs, gaps = outline.facing(shift)
        near = gaps < np.maximum(np.minimum(outline.radii[ours], outline.radii[theirs]) / 4, MATCH)
        ours, theirs, gaps = ours[near], theirs[near], gaps[near]
        pair, corners, areas = outline.overlaps(ours, theirs, shift)
        # Holes that a seam cuts may come near each other at its rim, but not over an area.
        flat = gaps[pair] < 2 * MATCH
        if areas[~flat].sum() > 1e-3 * self.outline.areas.sum():
            raise InputError(
                "The cell's sides come near those of its neighbours but do not meet them, by up to "
                f"{gaps[pair].max():.1e} of its length. Give the lattice with more digits. Curved "
                "sides must be meshed alike, which gmsh does for Periodic Curve or Surface."
            )
        ours, theirs = ours[pair[flat]], theirs[pair[flat]]
        whole = np.column_stack([outline.areas[ours], outline.areas[theirs]])
        cells = outline.cells[ours], outline.cells[theirs]
        return Seam(step, *cells, corners[flat], areas[flat], outline.normals[ours], whole)


def _judge_cover(uncovered: float, axis: int) -> None:
    name = f"x{axis + 1}"
    fault = (
        f"The mesh's opposite faces {name}_min and {name}_max do not cover each other: "
        f"{uncovered:.0%} of one meets a hole in the other."
    )
    if uncovered > _MOST:
        raise InputError(
            f"{fault} If the sample is not periodic, use mirrored sides. If the cell is not a box, "
            "give its lattice vectors as lattice."
        )
    if uncovered > _QUIET:
        warn(f"{fault} Nothing passes there. If the sample is not periodic, use mirrored sides.")
