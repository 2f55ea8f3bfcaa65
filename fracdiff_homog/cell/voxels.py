"""The cell problem on a voxel image, by Q1 elements (upper bound) or finite volumes (lower)."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from .. import progress
from .._types import Array, PetscOptions
from ..linear import LinearSolver, default_options
from ..media import conductivity
from ..media.layouts import VoxelLayout
from ..parallel import Comm
from . import contrast
from .correctors import VoxelCorrectors
from .lattice import Lattice
from .multigrid import Hierarchy

_WHAT = "the cell problem"
# The most unknowns, by dimension, for which a factorisation beats the lattice's multigrid.
_DIRECT_LIMIT = {1: 10**9, 2: 300_000, 3: 20_000}
PEAK_BYTES = {"fv": (200, 300, 400), "q1": (200, 450, 900)}
"""For each open voxel, by scheme and dimension."""


def solve(
    layout: VoxelLayout,
    scheme: str,
    mirror: bool,
    directions: Sequence[int],
    keep_correctors: bool,
    comm: Comm,
    petsc_options: PetscOptions,
) -> tuple[Array, VoxelCorrectors | None]:
    """κ*_ij for i and j in `directions`, and Q1's correctors if they are to be kept."""
    tensor, pores = np.full((layout.dim,) * 2, np.nan), layout.pores(mirror)
    present = layout.phases.kappa[layout.fractions(pores.open) > 0]
    entries = np.diagonal(conductivity.as_matrices(present, 1), axis1=1, axis2=2)
    ratio = float(entries.max() / entries.min())
    # The error of κ* is the square of this, relative to the largest κ.
    rtol = (1e-9 if keep_correctors else 1e-6) / np.sqrt(ratio)
    grids = np.zeros((layout.dim, *np.add(layout.index.shape, 1))) if keep_correctors else None
    for group in [[j] for j in directions] if mirror else [list(directions)]:
        if not keep_correctors and not pores.span[group].any():
            tensor[np.ix_(group, group)] = 0.0
            continue
        lattice = Lattice(layout, scheme, mirror, group[0], comm)
        correctors = _correctors(lattice, group, ratio, max(rtol, 1e-13), petsc_options)
        tensor[np.ix_(group, group)] = lattice.energies(correctors)
        if grids is not None:
            for j, chi in correctors.items():
                grids[j] = lattice.whole(chi, pores.open)
    if grids is None:
        return tensor, None
    kappa = conductivity.magnitude(layout.phases.kappa)[layout.index] * pores.open
    return tensor, VoxelCorrectors(layout.size, grids, kappa, comm)


def _correctors(
    lattice: Lattice, directions: list[int], ratio: float, rtol: float, petsc_options: PetscOptions
) -> dict[int, Array]:
    if not lattice.size:
        return {j: lattice.spread(np.empty(0)) for j in directions}
    rows, loads = lattice.assemble(directions)
    matrix = lattice.matrix(rows)
    noise = contrast.make_definite(matrix, ratio)
    chosen = any(key.lstrip("-") == "pc_type" for key in petsc_options or {})
    if chosen or lattice.size <= _DIRECT_LIMIT[lattice.dim]:
        levels = Hierarchy([], [matrix])
        options, build = default_options(matrix, lattice.dim, petsc_options) | contrast.PIVOTS, None
    else:
        levels = Hierarchy.of(matrix, rows, lattice.positions())
        options, build = levels.options(lattice.dim), levels.build
    del rows
    solver = LinearSolver(matrix, _WHAT, options, petsc_options, rtol, build)
    minimiser, correctors = contrast.Minimiser(solver, noise, ratio), {}
    for j, load in zip(directions, loads):
        with progress.stage(f"direction {j + 1}"):
            residual, energy = partial(lattice.residual, j), partial(lattice.energy, j)
            correctors[j] = lattice.spread(minimiser.solve(load, residual, energy))
    solver.destroy()
    levels.destroy()
    return correctors
