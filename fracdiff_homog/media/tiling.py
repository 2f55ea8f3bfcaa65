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

# Meshes of the same hole on two opposite faces differ a little, so part of a face may lack a
# partner. Above the first share of its area that brings a warning, and above the second an error.
_UNCOVERED_WARNING, _UNCOVERED_ERROR = 0.02, 0.1
# Neighbouring copies of a cell are sought at most this many lattice vectors away.
_MOST_STEPS = 4


@dataclass(frozen=True)
class Seam:
    """Where the mesh touches a copy of itself.

    Element ours[i], when moved by `steps` lattice vectors, touches element theirs[i].
    """

    steps: Array
    ours: Array
    theirs: Array
    corners: Array | None = None
    """None if the facets match node for node. Otherwise the vertices of a simplex in which the
    two facets of each pair overlap, and then the fields below are filled too.
    """
    areas: Array = field(default_factory=lambda: np.empty(0))
    """The area of each simplex."""
    normals: Array = field(default_factory=lambda: np.empty(0))
    """The outward unit normal of our facet."""
    facet_areas: Array = field(default_factory=lambda: np.empty(0))
    """The areas of our whole facet and of theirs, in two columns."""


@dataclass(frozen=True, eq=False)
class Tiling:
    mesh: MeshData
    vectors: Array
    """The lattice, a vector in each row."""
    is_box: bool = True
    """Whether the cell is the box that the vectors span from the origin."""

    @classmethod
    def of_box(cls, mesh: MeshData, size: tuple[float, ...]) -> Self:
        return cls(mesh, np.diag(size))

    @property
    def volume(self) -> float:
        if self.is_box:  # The product has less rounding than the determinant.
            return float(np.diag(self.vectors).prod())
        return float(abs(np.linalg.det(self.vectors)))

    @cached_property
    def tolerance(self) -> float:
        """The distance within which nodes match: `MATCH`, or less if some element is very thin."""
        mesh = self.mesh
        diameters = np.linalg.norm(np.ptp(mesh.points[mesh.corners], axis=1), axis=1)
        thicknesses = mesh.volumes / diameters ** (mesh.dim - 1)
        return float(np.clip(thicknesses.min() / 8, 1e-12, MATCH))

    @cached_property
    def outline(self) -> Outline:
        return Outline.of(self.mesh)

    def on_face(self, axis: int, end: int) -> Array:
        """The mask of the boundary facets on the lower (`end` = 0) or upper face of an axis."""
        distances = np.abs(self.outline.corners[:, :, axis] - end * self.vectors[axis, axis])
        return (distances < self.tolerance).all(axis=1)

    @cached_property
    def seams(self) -> list[Seam]:
        if self.is_box:
            found = [seam for axis in range(self.mesh.dim) for seam in self._seams_of_box(axis)]
        else:
            found = self._seams_of_any_shape()
        return [seam for seam in found if len(seam.ours) > 0]

    @property
    def seam_steps(self) -> Array:
        """The `steps` of the seams, a row for each."""
        return np.reshape([seam.steps for seam in self.seams], (-1, self.mesh.dim))

    def _seams_of_box(self, axis: int) -> list[Seam]:
        """The seams between two opposite faces: of the facets that match, and of the others."""
        lower, upper = self.on_face(axis, 0), self.on_face(axis, 1)
        if not (lower.any() and upper.any()):  # One face is all solid.
            return []
        faces = self.outline.subset(lower | upper)
        step = np.eye(self.mesh.dim, dtype=int)[axis]
        ours, theirs = faces.matching(self.vectors[axis], self.tolerance)
        matching = Seam(step, faces.cells[ours], faces.cells[theirs])
        if 2 * len(ours) >= len(faces.cells):
            return [matching]
        unmatched = np.setdiff1d(np.arange(len(faces.cells)), np.r_[ours, theirs])
        nonmatching = self._nonmatching_seam(faces.subset(unmatched), step)
        covered = faces.areas[ours].sum() + nonmatching.areas.sum()
        larger_face = max(self.outline.areas[lower].sum(), self.outline.areas[upper].sum())
        _check_cover(1 - covered / larger_face, axis)
        return [matching, nonmatching]

    def _seams_of_any_shape(self) -> list[Seam]:
        """The seams with every copy of the cell that is near enough to touch it."""
        extents = np.ptp(self.mesh.points @ np.linalg.inv(self.vectors), axis=0)
        # The 0.01 keeps rounding from turning an extent of one lattice vector into none.
        ranges = [range(-k, k + 1) for k in np.minimum(extents + 0.01, _MOST_STEPS).astype(int)]
        # A step and its opposite give the same seam, so only the lexically positive one is taken.
        origin = (0,) * self.mesh.dim
        steps = [np.array(step) for step in itertools.product(*ranges) if step > origin]
        seams = []
        unmatched = np.ones(len(self.outline.cells), dtype=bool)
        for step in steps:
            ours, theirs = self.outline.matching(step @ self.vectors, self.tolerance)
            seams.append(Seam(step, self.outline.cells[ours], self.outline.cells[theirs]))
            unmatched[ours] = unmatched[theirs] = False
        rest = self.outline.subset(unmatched)
        return seams + [self._nonmatching_seam(rest, step) for step in steps]

    def _nonmatching_seam(self, outline: Outline, step: Array) -> Seam:
        """The seam between facets that lie in one plane, but are not meshed alike."""
        shift = step @ self.vectors
        ours, theirs, gaps = outline.facing(shift)
        near = gaps < np.maximum(np.minimum(outline.radii[ours], outline.radii[theirs]) / 4, MATCH)
        ours, theirs, gaps = ours[near], theirs[near], gaps[near]
        pair, corners, areas = outline.overlaps(ours, theirs, shift)
        touching = gaps[pair] < 2 * MATCH
        # The walls of a hole that the seam cuts come near each other at its rim. That is a tiny
        # area. A larger area of facets that nearly touch means that the lattice is inexact.
        if areas[~touching].sum() > 1e-3 * self.outline.areas.sum():
            raise InputError(
                "The cell's sides come near those of its neighbours but do not meet them, by up to "
                f"{gaps[pair].max():.1e} of its length. Give the lattice with more digits. Curved "
                "sides must be meshed alike, which gmsh does for Periodic Curve or Surface."
            )
        ours, theirs = ours[pair[touching]], theirs[pair[touching]]
        return Seam(
            step,
            outline.cells[ours],
            outline.cells[theirs],
            corners=corners[touching],
            areas=areas[touching],
            normals=outline.normals[ours],
            facet_areas=np.column_stack([outline.areas[ours], outline.areas[theirs]]),
        )


def _check_cover(uncovered: float, axis: int) -> None:
    name = f"x{axis + 1}"
    fault = (
        f"The mesh's opposite faces {name}_min and {name}_max do not cover each other: "
        f"{uncovered:.0%} of one meets a hole in the other."
    )
    if uncovered > _UNCOVERED_ERROR:
        raise InputError(
            f"{fault} If the sample is not periodic, use mirrored sides. If the cell is not a box, "
            "give its lattice vectors as lattice."
        )
    if uncovered > _UNCOVERED_WARNING:
        warn(f"{fault} Nothing passes there. If the sample is not periodic, use mirrored sides.")
