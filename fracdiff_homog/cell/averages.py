"""Plain averages over the cell: the Voigt and Reuss bounds, volume fractions and ⟨c⟩."""

from dataclasses import dataclass

import numpy as np

from ..media import conductivity
from ..media.layouts import Layout, PhaseLayout
from ..meshes import reference
from ..meshes.data import CHUNK, uniform_grid
from ..meshes.quadrature import gauss_degree
from ..plumbing.parallel import Comm, anywhere, chunks, share, together, total
from ..plumbing.types import Array


@dataclass(frozen=True)
class Averages:
    voigt: Array
    """⟨κ⟩."""
    reuss: Array
    """⟨κ⁻¹⟩⁻¹."""
    capacity: float
    porosity: float
    open_porosity: float
    volume_fractions: dict[str, float]
    uniform: bool
    """Whether κ was the same wherever it was sampled, so that κ* = κ and χ = 0."""


def averages(
    layout: Layout, mirror: bool, shape: tuple[int, ...], degree: int, comm: Comm
) -> Averages:
    """By the quadrature that the cell problem uses, so that the bounds hold to rounding."""
    fractions, porosity, open_porosity = {}, 1.0, 1.0
    if isinstance(layout, PhaseLayout):
        phases, (shares, open_shares) = layout.phases, layout.shares(mirror, comm)
        present = phases.conducts & (shares > 0)
        mean, resistance = _moments(phases.kappa[present], shares[present], layout.dim)
        kappa = phases.kappa[shares > 0]
        uniform = bool(present.any() and (kappa == kappa[0]).all())
        capacity = open_shares @ phases.capacity
        if shares[~phases.conducts].any():
            porosity, open_porosity = shares[present].sum(), open_shares.sum()
        fractions = dict(zip(phases.names, shares.tolist()))
        if phases.names and shares[-1]:
            fractions["holes"] = float(shares[-1])
    else:
        mesh = uniform_grid(layout.size, shape)
        points, weights = reference.gauss(mesh.kind, gauss_degree(layout.dim, degree))
        cells, sums = (
            np.arange(len(mesh.cells))[share(len(mesh.cells), comm)],
            np.zeros((3, layout.dim, layout.dim)),
        )
        with together(comm):
            first, uniform = layout.sample(mesh.map(points[:1], slice(1)))[0], True
            for batch in chunks(len(cells), CHUNK):
                kappa, held = layout.sample(mesh.map(points, cells[batch]))
                shares = np.resize(weights, len(held)) / len(mesh.cells)
                sums[:2] += _moments(kappa[held > 0], shares[held > 0], layout.dim)
                uniform = uniform and bool((kappa == first).all())
                sums[2] += shares @ held
        mean, resistance, capacities = total(comm, sums)
        capacity, uniform = capacities[0, 0], not anywhere(comm, not uniform)
        if uniform and first.any():  # Without the rounding of a long sum.
            mean, resistance = _moments(first, np.ones(1), layout.dim)
    if mirror:  # Reflection flips the sign of what lies off the diagonal.
        uniform = uniform and conductivity.is_diagonal(mean[None])
        mean, resistance = np.diag(np.diag(mean)), np.diag(np.diag(resistance))
    reuss = np.linalg.inv(resistance) if porosity == 1 else np.zeros_like(mean)
    return Averages(
        mean, reuss, float(capacity), float(porosity), float(open_porosity), fractions, uniform
    )


def _moments(kappa: Array, shares: Array, dim: int) -> Array:
    """Σ share · κ and Σ share · κ⁻¹."""
    inverse = 1 / kappa if kappa.ndim == 1 else np.linalg.inv(kappa)
    sums = np.array([(values.T * shares).sum(axis=-1) for values in (kappa, inverse)])
    return conductivity.as_matrices(sums, dim)
