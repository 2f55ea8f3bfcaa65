"""A cell whose κ(y) and c(y) are functions or constants."""

from functools import cached_property
from typing import Any

import numpy as np

from ...meshes import features
from ...meshes.data import midpoints
from ...plumbing.types import Array
from .. import conductivity
from .base import Interfaces, Layout, Shape
from .voxels import VoxelLayout, rasterized

# By dimension: the points along each axis at which κ is checked, and searched for zeros.
_PROBES = {1: 4096, 2: 128, 3: 32}
# The search for jumps is shifted by this arbitrary amount, so that the cell's faces lie inside it.
_SCAN_SHIFT = 0.0123


class FunctionLayout(Layout):
    def __init__(self, kappa: Any, capacity: Any, dim: int, centres: bool) -> None:
        """With `centres`, each element takes the value at its centre."""
        self.size = (1.0,) * dim
        self.kappa = kappa
        self.capacity = capacity
        self.description = conductivity.in_words(kappa, "y")
        probed_kappa, _ = self.sample(midpoints(self.size, [_PROBES[dim]] * dim))
        # A κ that is sampled at centres has jumps, and may be 0 in spots that the probes missed.
        self.porous = centres or not conductivity.magnitude(probed_kappa).all()
        # Percolation needs each element to be either solid or pore throughout.
        self.piecewise = self.porous
        self.capacity_varies = callable(capacity)

    def sample(self, y: Array) -> tuple[Array, Array]:
        return conductivity.sampled(self.kappa, self.capacity, y, "y")

    def constants(self) -> tuple[Any, Any] | None:
        if callable(self.kappa) or callable(self.capacity):
            return None
        return self.kappa, self.capacity

    def interfaces(self) -> Interfaces:
        return self._interfaces

    @cached_property
    def _interfaces(self) -> Interfaces:
        if self.constants() is not None:
            return Interfaces([np.empty(0)] * self.dim)

        def indicator(y: Array) -> Array:
            return conductivity.jump_indicator(*self.sample(y - np.floor(y)))

        found = features.scan(indicator, np.array([np.zeros(self.dim), self.size]) - _SCAN_SHIFT)
        # Rounding first keeps a jump that was found at −1e-16 from wrapping round to 1.
        planes = [np.sort(np.round(positions, 13) % 1) for positions in found.planes]
        return Interfaces(planes, found.oblique)

    def discrete(self, shape: Shape) -> VoxelLayout:
        return rasterized(self, shape)
