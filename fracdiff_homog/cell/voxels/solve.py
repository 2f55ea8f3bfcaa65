"""κ* of an image by one scheme, with its correctors."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ...media import conductivity
from ...media.layouts import VoxelLayout
from ...media.slabs import batches, lookup
from ...plumbing import limits, progress
from ...plumbing.parallel import Comm, total
from ...plumbing.types import Array, PetscOptions
from . import index_limits
from .assembled import DIRECT_LIMIT, AssembledSolver
from .correctors import VoxelCorrectors
from .network import Network
from .stencils import STENCILS

if TYPE_CHECKING:  # They load Numba.
    from .matrixfree import MatrixFreeSolver
    from .multigrid import MultigridHierarchy

# Beyond this contrast, the assembled solver's correction for rounding is needed.
_MOST_CONTRAST = 1e9


@dataclass(frozen=True)
class Potential:
    """χ_j on the padded slab of its network."""

    network: Network
    values: Array


def solve(
    layout: VoxelLayout,
    scheme: str,
    mirror: bool,
    directions: Sequence[int],
    keep: bool,
    comm: Comm,
    petsc_options: PetscOptions,
) -> tuple[Array, dict[int, Potential]]:
    """κ*_ij for i and j in `directions`, and their correctors if those are to be kept."""
    index_limits.check_image(layout, scheme, mirror, comm)
    tensor, span = np.full((layout.dim,) * 2, np.nan), layout.clusters(mirror, comm).span
    kappa_ratio = contrast_of(layout, mirror, comm)
    kept: dict[int, Potential] = {}
    # Periodic directions share one network. With mirrors each has its own.
    groups = [[j] for j in directions] if mirror else [list(directions)]
    levels = None  # The multigrid's coarse levels serve them all.
    for group in groups:
        if not keep and not span[group].any():
            tensor[np.ix_(group, group)] = 0.0
            continue
        network = Network(layout, STENCILS[scheme], mirror, group[0], comm)
        solver = _solver(network, kappa_ratio, keep and scheme == "q1", petsc_options, levels)
        levels = solver.levels
        found = {}
        for j in group:
            with progress.stage(f"direction {j + 1}"):
                found[j] = solver.corrector(j)
        scale = network.kappa_scale / layout.volume
        tensor[np.ix_(group, group)] = solver.energies(found) * scale
        solver.destroy()
        if keep:
            kept |= {j: Potential(network, chi) for j, chi in found.items()}
        del network, solver, found  # Free their memory before the next ones are built.
    return tensor, kept


def contrast_of(layout: VoxelLayout, mirror: bool, comm: Comm) -> float:
    """The largest diagonal entry of κ over the least, among the open voxels. Collective."""
    present = layout.phases.kappa[layout.shares(mirror, comm)[1] > 0]
    entries = np.diagonal(conductivity.as_matrices(present, 1), axis1=1, axis2=2)
    return float(entries.max() / entries.min())


def _solver(
    network: Network,
    kappa_ratio: float,
    precise: bool,
    options: PetscOptions,
    levels: "MultigridHierarchy | None",
) -> "AssembledSolver | MatrixFreeSolver":
    size = network.comm.allreduce(np.count_nonzero(network.free))
    if options or size <= DIRECT_LIMIT[network.dim] or kappa_ratio > _MOST_CONTRAST:
        limits.require_memory(
            f"The matrix of {size:,} voxels",
            size * (250 + 25 * len(network.offsets)),
            f"With no petsc_options and a contrast below {_MOST_CONTRAST:.0e}, none is needed.",
        )
        return AssembledSolver(network, kappa_ratio, precise, options)
    from .matrixfree import MatrixFreeSolver  # Imported late, since it loads Numba.

    return MatrixFreeSolver(network, kappa_ratio, precise, levels=levels)


def correctors(layout: VoxelLayout, potentials: dict[int, Potential]) -> VoxelCorrectors:
    """The correctors from the Q1 scheme's solutions, which get the mean zero. Collective."""
    network = potentials[0].network
    slabs, index = layout.slab(network.comm)
    sizes = conductivity.magnitude(layout.phases.kappa).astype(potentials[0].values.dtype)
    kappa = lookup(sizes, index)
    kappa[network.components.numbers == 0] = 0
    corners = tuple(slice(1, count + 2) for count in index.shape)
    chi = [_with_zero_mean(potentials[j])[corners] for j in range(layout.dim)]
    return VoxelCorrectors(layout.size, slabs, chi, kappa)


def _with_zero_mean(potential: Potential) -> Array:
    """Subtract in place the mean of χ on each component that has a free constant."""
    network = potential.network
    is_free = network.components.has_free_constant
    if not is_free.any():
        return potential.values
    component = network.on_nodes(network.components.numbers, np.maximum).ravel()
    chi, kinds = potential.values.ravel(), network.kinds.ravel()
    sums = np.zeros((2, len(is_free)))
    for batch in batches(chi):
        node_volumes = network.volumes[kinds[batch]]
        sums[0] += np.bincount(component[batch], node_volumes * chi[batch], len(is_free))
        sums[1] += np.bincount(component[batch], node_volumes, len(is_free))
    integrals, volumes = total(network.comm, sums)
    means = np.divide(integrals, volumes, out=np.zeros_like(volumes), where=is_free)
    chi -= lookup(means.astype(chi.dtype), component)
    network.update_ghosts(potential.values)
    return potential.values


def flux(potential: Potential, direction: int) -> Array:
    """κ (e_j + ∇χ_j) in each of this rank's voxels, from the faces of finite volumes: (…, 3)."""
    network, chi = potential.network, potential.values.ravel()
    inner = tuple(count - 2 for count in network.shape)
    result, steps = np.zeros((*inner, 3), np.float32), network.coordinate_steps(direction)
    # Along an axis, a voxel's flux is the mean of the currents through its two faces, per area.
    to_flux = network.stencil.offsets * network.h * (network.kappa_scale / 2 / network.h.prod())
    for batch in batches(chi):
        nodes = batch.start + np.flatnonzero(network.kinds.ravel()[batch])
        kinds = network.kinds.ravel()[nodes]
        slopes = steps[kinds] + (chi[nodes[:, None] + network.offsets] - chi[nodes, None])
        places = tuple(np.array(np.unravel_index(nodes, network.shape)) - 1)
        result[(*places, slice(network.dim))] = (network.weights[kinds] * slopes) @ to_flux
    return result
