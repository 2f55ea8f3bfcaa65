"""Check the options of a cell problem against its medium, and its size against the free memory."""

import math
from collections.abc import Sequence

import numpy as np

from ..exceptions import InputError
from ..media import Medium, conductivity
from ..media.layouts import Layout, MeshLayout, VoxelLayout
from ..plumbing import checks, limits
from ..plumbing.types import Cells
from .uncertainty import enrichment

SCHEMES = ("auto", "q1", "fv", "both")
DEFAULT_CELLS = {1: 256, 2: 64, 3: 24}
# By dimension: the bytes for each element of a mesh, with the search for its connected components.
_MESH_BYTES = {1: 100, 2: 200, 3: 350}
# By scheme: the bytes for each voxel, and the further bytes for each open voxel.
_VOXEL_BYTES = {"fv": (35, 40), "q1": (35, 110)}
# With more phases than this, nearly each voxel is of a kind of its own, with its row of weights.
_FEW_PHASES, _BYTES_OF_OWN_KIND = 50, {"fv": 400, "q1": 1200}


def check_request(
    medium: Medium,
    cells: Cells | None,
    degree: int,
    scheme: str = "q1",
    correctors: bool = True,
    directions: int | Sequence[int] | None = None,
) -> tuple[tuple[int, ...], list[str], list[int]]:
    """The elements along each side, the schemes and the axes, if valid and within memory."""
    checks.choice("degree", degree, (1, 2))
    every = range(1, medium.dim + 1)
    core = medium.layout.core
    possible = every if core is None else [axis + 1 for axis in core.along]
    asked = possible if directions is None else checks.several(directions)
    axes = sorted({int(checks.choice("direction", j, every)) - 1 for j in asked})
    if not axes:
        raise InputError("directions is empty. Name some, or leave it out for all.")
    for axis in set(axes) - {j - 1 for j in possible}:
        raise InputError(
            f"The core has no one cross-section along x{axis + 1}, so κ* is not defined there. "
            "For that direction, crop a box that lies inside the core."
        )
    shape, schemes = _shape(medium.layout, cells), _schemes(medium.layout, scheme)
    kept_correctors = len(axes) if correctors else 0
    _require_memory(medium.layout, shape, degree, schemes, kept_correctors, medium.period.mirror)
    return shape, schemes, axes


def _shape(layout: Layout, cells: Cells | None) -> tuple[int, ...]:
    dim = layout.dim
    shape = checks.counts("cells", DEFAULT_CELLS[dim] if cells is None else cells, dim)
    if isinstance(layout, VoxelLayout):
        own = layout.shape
        return own if cells is None or any(n % count for n, count in zip(shape, own)) else shape
    if isinstance(layout, MeshLayout) and not np.iterable(cells):
        # A mesh uses this shape only if it is turned into voxels, which should then be cubes.
        return tuple(max(1, round(count * length)) for count, length in zip(shape, layout.size))
    return shape


def _schemes(layout: Layout, scheme: str) -> list[str]:
    if checks.choice("scheme", scheme, SCHEMES) == "auto":
        bracket = isinstance(layout, VoxelLayout) and conductivity.is_diagonal(layout.phases.kappa)
        scheme = "both" if bracket else "q1"
    return ["fv", "q1"] if scheme == "both" else [scheme]


def _require_memory(
    layout: Layout, shape: tuple[int, ...], degree: int, schemes: list[str], kept: int, mirror: bool
) -> None:
    dim, count = layout.dim, math.prod(map(float, shape))
    elements = count
    if isinstance(layout, MeshLayout) and "fv" not in schemes:
        count, elements = len(layout.mesh().points), layout.index.size
    if isinstance(layout, VoxelLayout) and degree == 1:
        porosity = layout.fractions() @ layout.phases.conducts
        per_voxel, per_open_voxel = _VOXEL_BYTES[schemes[-1]]
        sizes = conductivity.magnitude(layout.phases.kappa[layout.phases.conducts])
        if len(sizes) and sizes.max() > 100 * sizes.min():
            per_voxel += 16  # At this contrast, the solver's four vectors are in double precision.
        if len(layout.phases.kappa) > _FEW_PHASES:
            per_open_voxel += _BYTES_OF_OWN_KIND[schemes[-1]]
        # A corrector that is kept takes 12 bytes a voxel. With periodic sides those of all
        # directions are needed together for κ*, at 4 bytes each, even if none is kept.
        corrector_bytes = max(12 * kept, 0 if mirror else 4 * dim)
        shared = count * (per_voxel + per_open_voxel * porosity + corrector_bytes)
        on_each_rank = 0.0
    else:
        nodes = count * degree**dim
        shared = max(limits.solve_bytes(nodes, dim, degree), nodes * enrichment.PEAK_BYTES[dim])
        on_each_rank = elements * _MESH_BYTES[dim]  # Every rank has the whole mesh as arrays.
    limits.require_memory(
        f"The cell problem on {count:,.0f} elements",
        shared,
        "Use fewer cells, or crop the image.",
        whole=on_each_rank,
    )
