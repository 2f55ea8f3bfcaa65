"""Which phases are fluid: those that conduct best. To the flow all others are solid."""

from dataclasses import replace
from typing import cast

import numpy as np

from ...media import conductivity
from ...media.layouts import MeshLayout, VoxelLayout
from ...plumbing.types import Array


def fluid_phases(layout: VoxelLayout | MeshLayout) -> Array:
    """A mask, for the rows of the layout's phases."""
    sizes = conductivity.magnitude(layout.phases.kappa)
    return (sizes > 0) & (sizes >= sizes.max(initial=0.0, where=layout.fractions() > 0))


def only_fluid[T: VoxelLayout | MeshLayout](layout: T, is_fluid: Array) -> T:
    """The layout in which nothing else conducts."""
    if np.array_equal(is_fluid, layout.phases.conducts):
        return layout
    return cast(T, layout.with_phases(replace(layout.phases, kappa=1.0 * is_fluid)))
