"""The electrode tortuosity, which also counts the pores that end inside an electrode.

A unit current is fed evenly through the faces between the pores and the active phase, and the
separator holds 0. With R the mean potential on those faces, τ_e = 3 R ⟨κ⟩ A/L. It is what an
impedance spectrum of a symmetric cell measures at low frequencies. Nothing crosses the other sides.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np

from ..exceptions import InputError
from ..media import Medium, conductivity
from ..media.clusters import find_clusters
from ..media.layouts import VoxelLayout
from ..media.phases import interval, name_of
from ..media.slabs import lookup
from ..plumbing import checks, progress, threads
from ..plumbing.parallel import Comm, total
from ..plumbing.types import Array
from .flow import splitting
from .minres import Minres
from .voxels.lattice import Lattice
from .voxels.packed import PackedOperator, Scratch

_TOLERANCE = 1e-4  # R has its square.


def active_phases(medium: Medium, given: Any) -> Array:
    """A mask for the rows of an image's phases, from one label or range, or a list of them."""
    if not isinstance(layout := medium.layout, VoxelLayout) or not layout.phases.names:
        raise InputError("The electrode tortuosity needs a segmented image, with one κ a phase.")
    conductivity.require_diagonal(layout.phases.kappa, "Leave active out.")
    names, mask = layout.phases.names, np.zeros(len(layout.phases.kappa), bool)
    for label in map(name_of, given if isinstance(given, list) else [given]):
        rows = [k for k, name in enumerate(names) if interval(name) == interval(label)]
        if not rows:
            raise InputError(
                f"The active phase {checks.brief(label)} is none of the phases, which are "
                f"{', '.join(names)}. Give it a phase of its own, with kappa 0."
            )
        mask[rows] = True
    if (mask & layout.phases.conducts).any():
        raise InputError(
            "The active phase must not conduct ions. Give it kappa 0, and the pores 1."
        )
    return mask


def electrode_tortuosity(
    medium: Medium, is_active: Array, axes: Sequence[int], estimate: bool, comm: Comm
) -> tuple[Array, Array]:
    """τ_e with one cell to a voxel, and how far finer cells may move it. Collective.

    The separator is at the lower face across each axis. τ_e is ∞ if no pore leads from there to the
    active phase, and NaN along the other axes.
    """
    layout = medium.layout
    assert isinstance(layout, VoxelLayout)
    values, errors = np.full((2, layout.dim), np.nan)
    for axis in axes:
        with progress.stage("electrode tortuosity"):
            measure = partial(_tortuosity, is_active, axis)
            values[axis] = measure(layout, comm)
            if estimate and np.isfinite(values[axis]):
                errors[axis] = _error(layout, values[axis], measure, comm)
    return values, errors


def _error(
    layout: VoxelLayout, value: float, measure: Callable[[VoxelLayout, Comm], float], comm: Comm
) -> float:
    def of_block(block: VoxelLayout) -> tuple[Array, Array] | None:
        own = measure(block, MPI.COMM_SELF)
        return (np.array([own]), np.ones(1)) if np.isfinite(own) else None

    if splitting.is_small(layout):
        parts = splitting.parts_to_try(layout)[:2]
        found = [value if n == 1 else measure(splitting.split(layout, n), comm) for n in parts]
        best, doubt = splitting.limit(*np.c_[found])
    else:
        best, doubt = value * np.array(splitting.of_blocks(layout, np.ones(1), of_block, comm))
    # The potential in the cells beside a wall adds an error of first order, beyond that range.
    return float(abs(best[0] - value) + 2 * doubt[0])


def _tortuosity(is_active: Array, axis: int, layout: VoxelLayout, comm: Comm) -> float:
    matrices = conductivity.as_matrices(layout.phases.kappa, layout.dim)
    kappa = np.diagonal(matrices, axis1=1, axis2=2) / (matrices.max() or 1.0)
    if not (mean := layout.shares(True, comm)[0] @ kappa[:, axis]):
        return math.inf
    resistance = _resistance(layout, kappa, is_active, axis, comm)
    return 3 * resistance * mean * layout.volume / layout.size[axis] ** 2


@threads.blas_on_one()
def _resistance(
    layout: VoxelLayout, kappa: Array, is_active: Array, axis: int, comm: Comm
) -> float:
    (slabs, index), h = layout.slab(comm), np.divide(layout.size, layout.shape)
    conducts = lookup(layout.phases.conducts, index)
    wetted = slabs.padded(find_clusters(slabs, conducts, True, layout.size, axis).numbers > 0, True)
    active = slabs.padded(lookup(is_active, index), True)
    areas, faces, sides = np.zeros(wetted.shape, np.float32), [], h / h.min()
    for k, depth in enumerate(reversed(range(layout.dim))):
        own = slabs.padded(lookup(kappa[:, k].astype(np.float32), index), True) * wetted
        before = np.roll(own, 1, depth)
        series = np.divide(2 * own * before, own + before, out=0 * own, where=own * before > 0)
        if k == axis and (depth or slabs.is_first):
            np.moveaxis(series, depth, 0)[1] = 2 * np.moveaxis(own, depth, 0)[1]
        faces.append(series / sides[k] ** 2)
        for sign in (-1, 1):
            areas += np.roll(active, sign, depth) / np.float32(sides[k])
    nodes = np.pad(wetted[(slice(1, -1),) * layout.dim], 1)
    load = areas[nodes].astype(float)
    if not (area := float(total(comm, np.array(load.sum())))):
        return math.inf
    operator = PackedOperator(Lattice.of_faces(slabs, True, nodes, faces), Scratch(nodes.size))
    solver = Minres(operator.multiply, operator.precondition, comm, "the electrode's pores")
    power = solver.solve(load / area, _TOLERANCE)[1]
    operator.destroy()
    return power * h.min() ** 2 / h.prod()
