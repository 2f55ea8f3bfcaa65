"""Ready-made cells. Each knows its exact geometry, and builds meshes that follow it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..exceptions import InputError
from ..meshes.data import MeshData, grid
from ..plumbing import checks
from ..plumbing.types import Array
from .layouts import IndexedLayout, Interfaces, MeshLayout, Shape
from .phases import Phases, PhaseSpecs
from .tiling import Tiling

type PhaseFunction = Callable[[Array], Array]
"""Points y ↦ the phase at each."""
type MeshBuilder = Callable[[Shape], tuple[MeshData, Array]]
"""About how many elements along each axis ↦ a mesh that follows the shape, and its phases."""


@dataclass(eq=False)
class ShapeLayout(IndexedLayout):
    """A ready-made cell: an exact geometry, and meshes fitted to it."""

    description: str
    size: tuple[float, ...]
    phases: Phases
    _phase_at: PhaseFunction
    _build_mesh: MeshBuilder
    _planes: list[list[float]] | None = None
    """The positions of the interfaces along each axis, if all of them are flat."""
    gap: float | None = None
    """If they are curved, the narrowest width that a mesh has to resolve."""

    def interfaces(self) -> Interfaces:
        if self._planes is None:
            return super().interfaces()
        planes = []
        for axis, inner in enumerate(self._planes):
            # The cell's face is an interface too if the phases on opposite faces differ. The other
            # coordinates are 0.4, because the interfaces of a checkerboard lie at 0.5.
            on_faces = np.full((2, self.dim), 0.4)
            on_faces[:, axis] = 0.0, 1.0
            lower, upper = self.phase_at(on_faces)
            planes.append(np.array(inner if lower == upper else [0.0, *inner]))
        return Interfaces(planes)

    def phase_at(self, y: Array) -> Array:
        return self._phase_at(y)

    def discrete(self, shape: Shape) -> MeshLayout:
        mesh, index = self._build_mesh(shape)
        tiling = Tiling.of_box(mesh, self.size)
        return MeshLayout(tiling, index, self.phases, self.size, self.description)


def laminate(layers: PhaseSpecs, fractions: Sequence[float] | None, dim: int) -> ShapeLayout:
    phases = Phases.read(layers, dim)
    given = [1 / len(layers)] * len(layers) if fractions is None else checks.several(fractions)
    shares = [checks.positive("each of fractions", share) for share in given]
    if len(shares) != len(layers) or abs(sum(shares) - 1) > 1e-9:
        raise InputError(f"fractions must be {len(layers)} numbers, one a layer, that sum to 1.")
    planes = np.cumsum(shares)[:-1]

    def layer(y: Array) -> Array:
        return np.searchsorted(planes, y[:, 0], side="right")

    return _rectilinear("a laminate across y1", phases, layer, [list(planes)] + [[]] * (dim - 1))


def checkerboard(first: Any, second: Any, dim: int) -> ShapeLayout:
    def colour(y: Array) -> Array:
        return (y >= 0.5).sum(axis=1) % 2

    phases = Phases.read({"first": first, "second": second}, dim)
    return _rectilinear("a checkerboard", phases, colour, [[0.5]] * dim)


def square(inclusion: Any, matrix: Any, fraction: float, dim: int) -> ShapeLayout:
    half = _fraction(fraction, 1.0) ** (1 / dim) / 2
    phases = Phases.read({"matrix": matrix, "inclusion": inclusion}, dim)
    name = f"a {'cubic' if dim == 3 else 'square'} inclusion of fraction {fraction:g}"
    return _rectilinear(name, phases, _within(half, np.inf), [[0.5 - half, 0.5 + half]] * dim)


def ball(inclusion: Any, matrix: Any, fraction: float, dim: int) -> ShapeLayout:
    """A disc or a sphere."""
    unit_ball = math.pi if dim == 2 else 4 * math.pi / 3
    radius = (_fraction(fraction, unit_ball / 2**dim) / unit_ball) ** (1 / dim)
    phases = Phases.read({"matrix": matrix, "inclusion": inclusion}, dim)
    name = f"a {'disc' if dim == 2 else 'sphere'} of fraction {fraction:g}"
    build_mesh = partial(_ball_mesh, radius, fraction)
    gap = min(1 - 2 * radius, radius)
    return ShapeLayout(name, (1.0,) * dim, phases, _within(radius, 2), build_mesh, gap=gap)


def _ball_mesh(radius: float, fraction: float, shape: Shape) -> tuple[MeshData, Array]:
    """A grid around a cubic inclusion, whose nodes are moved radially to make the cube a ball."""
    cube = grid([_nodes([0.5 - radius, 0.5 + radius], count) for count in shape])
    phase = _within(radius, np.inf)(cube.centres)
    offsets = cube.points - 0.5
    max_norm = np.abs(offsets).max(axis=1)
    distance = np.linalg.norm(offsets, axis=1)
    # This factor maps each concentric cube to a sphere. It acts in full on the interface, and
    # fades out towards the centre and towards the cell's faces.
    to_sphere = np.divide(max_norm, distance, out=np.ones_like(max_norm), where=distance > 0)
    rounding = 1 + np.interp(max_norm, [0, radius, 0.5], [0, 1, 0]) * (to_sphere - 1)

    def inflated(factor: float) -> MeshData:
        scale = np.interp(max_norm, [radius, 0.5], [factor, 1]) * rounding
        return replace(cube, points=0.5 + offsets * scale[:, None])

    # A polyhedron with its vertices on the sphere is too small. It is inflated to the exact
    # volume, but by at most half of the gap to the cell's faces.
    exact = (fraction / inflated(1.0).volumes[phase == 1].sum()) ** (1 / len(shape))
    return inflated(min(exact, (1 + 0.5 / radius) / 2)), phase


def _fraction(fraction: float, most: float) -> float:
    if not 0 < checks.number("fraction", fraction) < most:
        raise InputError(
            f"fraction must lie between 0 and {most:.4g}, where inclusions touch, not {fraction}."
        )
    return fraction


def _within(radius: float, norm: float) -> PhaseFunction:
    """Phase 1 within a distance of the cell's centre, in the 2-norm or the maximum norm."""
    return lambda y: (np.linalg.norm(y - 0.5, ord=norm, axis=1) < radius).astype(int)


def _rectilinear(
    name: str, phases: Phases, phase: PhaseFunction, planes: list[list[float]]
) -> ShapeLayout:
    """A shape whose interfaces lie in the planes y_i = planes[i]."""

    def build_mesh(shape: Shape) -> tuple[MeshData, Array]:
        mesh = grid([_nodes(along, count) for along, count in zip(planes, shape)])
        return mesh, phase(mesh.centres)

    return ShapeLayout(name, (1.0,) * len(planes), phases, phase, build_mesh, planes)


def _nodes(planes: list[float], count: int) -> Array:
    """The nodes of about `count` intervals of [0, 1], with a node on each of the planes."""
    ends = np.array([0, *planes, 1])
    steps = np.maximum(np.rint(np.diff(ends) * count), 1)
    return np.interp(np.arange(steps.sum() + 1), np.r_[0, np.cumsum(steps)], ends)
