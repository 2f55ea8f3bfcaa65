"""Ready-made cells. Each knows its exact geometry, and builds meshes that follow it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..exceptions import InputError
from ..meshes.data import MeshData, grid
from ..plumbing import checks
from ..plumbing.types import Array
from .layouts import Shape, ShapeLayout
from .phases import Phases, PhaseSpecs

Indicator = Callable[[Array], Array]


class RoundLayout(ShapeLayout):
    """A shape whose meshes only approximate its outline."""

    gap: float
    """The narrowest width that a mesh has to resolve."""


def laminate(layers: PhaseSpecs, fractions: Sequence[float] | None, dim: int) -> ShapeLayout:
    phases = Phases.read(layers, dim)
    given = [1 / len(layers)] * len(layers) if fractions is None else checks.several(fractions)
    shares = [checks.positive("each of fractions", share) for share in given]
    if len(shares) != len(layers) or abs(sum(shares) - 1) > 1e-9:
        raise InputError(f"fractions must be {len(layers)} numbers, one a layer, that sum to 1.")
    joints = np.cumsum(shares)[:-1]

    def layer(y: Array) -> Array:
        return np.searchsorted(joints, y[:, 0], side="right")

    return _boxes("a laminate across y1", phases, layer, [list(joints)] + [[]] * (dim - 1))


def checkerboard(first: Any, second: Any, dim: int) -> ShapeLayout:
    def colour(y: Array) -> Array:
        return (y >= 0.5).sum(axis=1) % 2

    phases = Phases.read({"first": first, "second": second}, dim)
    return _boxes("a checkerboard", phases, colour, [[0.5]] * dim)


def square(inclusion: Any, matrix: Any, fraction: float, dim: int) -> ShapeLayout:
    half = _fraction(fraction, 1.0) ** (1 / dim) / 2
    phases = Phases.read({"matrix": matrix, "inclusion": inclusion}, dim)
    name = f"a {'cubic' if dim == 3 else 'square'} inclusion of fraction {fraction:g}"
    return _boxes(name, phases, _within(half, np.inf), [[0.5 - half, 0.5 + half]] * dim)


def ball(inclusion: Any, matrix: Any, fraction: float, dim: int) -> ShapeLayout:
    """A disc or a sphere."""
    unit = math.pi if dim == 2 else 4 * math.pi / 3
    radius = (_fraction(fraction, unit / 2**dim) / unit) ** (1 / dim)

    def fit(shape: Shape) -> tuple[MeshData, Array]:
        """Round off the inner cube of a grid, at the radius that gives the exact volume."""
        cube = grid([_axis([0.5 - radius, 0.5 + radius], count) for count in shape])
        inside, offsets = _within(radius, np.inf)(cube.centres), cube.points - 0.5
        shell, length = np.abs(offsets).max(axis=1), np.linalg.norm(offsets, axis=1)
        squeeze = np.divide(shell, length, out=np.ones_like(shell), where=length > 0)
        blend, swell = np.interp(shell, [0, radius, 0.5], [0, 1, 0]), 1.0
        for _ in range(2):
            scale = np.interp(shell, [radius, 0.5], [swell, 1]) * (1 + blend * (squeeze - 1))
            mesh = replace(cube, points=0.5 + offsets * scale[:, None])
            wanted = swell * (fraction / mesh.volumes[inside == 1].sum()) ** (1 / dim)
            swell = min(wanted, (1 + 0.5 / radius) / 2)
        return mesh, inside

    phases = Phases.read({"matrix": matrix, "inclusion": inclusion}, dim)
    name = f"a {'disc' if dim == 2 else 'sphere'} of fraction {fraction:g}"
    layout = RoundLayout(name, dim, phases, _within(radius, 2), fit)
    layout.gap = min(1 - 2 * radius, radius)
    return layout


def _fraction(fraction: float, most: float) -> float:
    if not 0 < checks.number("fraction", fraction) < most:
        raise InputError(
            f"fraction must lie between 0 and {most:.4g}, where inclusions touch, not {fraction}."
        )
    return fraction


def _within(radius: float, norm: float) -> Indicator:
    return lambda y: (np.linalg.norm(y - 0.5, ord=norm, axis=1) < radius).astype(int)


def _boxes(name: str, phases: Phases, phase: Indicator, joints: list[list[float]]) -> ShapeLayout:
    """A shape whose interfaces lie in the planes y_i = joints[i]."""

    def fit(shape: Shape) -> tuple[MeshData, Array]:
        mesh = grid([_axis(planes, count) for planes, count in zip(joints, shape)])
        return mesh, phase(mesh.centres)

    return ShapeLayout(name, len(joints), phases, phase, fit, joints)


def _axis(joints: list[float], count: int) -> Array:
    """About `count` intervals of [0, 1], with a node at each joint."""
    ends = np.array([0, *joints, 1])
    steps = np.maximum(np.rint(np.diff(ends) * count), 1)
    return np.interp(np.arange(steps.sum() + 1), np.r_[0, np.cumsum(steps)], ends)
