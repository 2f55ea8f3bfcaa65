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
class CellAverages:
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
) -> CellAverages:
    """The averages by the cell problem's own quadrature, so that its κ* lies between the bounds."""
    if isinstance(layout, PhaseLayout):
        return _of_phases(layout, mirror, comm)
    return _of_function(layout, mirror, shape, degree, comm)


def _of_phases(layout: PhaseLayout, mirror: bool, comm: Comm) -> CellAverages:
    phases = layout.phases
    shares, open_shares = layout.shares(mirror, comm)
    conducting = phases.conducts & (shares > 0)
    mean, resistance = moments(phases.kappa[conducting], shares[conducting], layout.dim)
    kappa = phases.kappa[shares > 0]
    is_constant = bool(conducting.any() and (kappa == kappa[0]).all())
    porosity, open_porosity = 1.0, 1.0
    if shares[~phases.conducts].any():
        porosity, open_porosity = float(shares[conducting].sum()), float(open_shares.sum())
    fractions = dict(zip(phases.names, shares.tolist()))
    if phases.names and shares[-1]:  # The last phase has no name. It is what a mesh leaves empty.
        fractions["holes"] = float(shares[-1])
    voigt, reuss, uniform = _bounds(mean, resistance, is_constant, mirror, porosity)
    capacity = float(open_shares @ phases.capacity)
    return CellAverages(voigt, reuss, capacity, porosity, open_porosity, fractions, uniform)


def _of_function(
    layout: Layout, mirror: bool, shape: tuple[int, ...], degree: int, comm: Comm
) -> CellAverages:
    mesh = uniform_grid(layout.size, shape)
    points, weights = reference.gauss(mesh.kind, gauss_degree(layout.dim, degree))
    cells = np.arange(len(mesh.cells))[share(len(mesh.cells), comm)]
    sums, capacity, varies = np.zeros((2, layout.dim, layout.dim)), 0.0, False
    with together(comm):
        first_kappa = layout.sample(mesh.map(points[:1], slice(1)))[0]
        for batch in chunks(len(cells), CHUNK):
            kappa, c = layout.sample(mesh.map(points, cells[batch]))
            shares = np.resize(weights, len(c)) / len(mesh.cells)
            sums += moments(kappa[c > 0], shares[c > 0], layout.dim)
            capacity += shares @ c
            varies = varies or bool((kappa != first_kappa).any())
    mean, resistance = total(comm, sums)
    capacity = float(total(comm, np.array(capacity)))
    is_constant = not anywhere(comm, varies)
    if is_constant and first_kappa.any():  # One sample avoids the rounding of a long sum.
        mean, resistance = moments(first_kappa, np.ones(1), layout.dim)
    voigt, reuss, uniform = _bounds(mean, resistance, is_constant, mirror, porosity=1.0)
    return CellAverages(voigt, reuss, capacity, 1.0, 1.0, {}, uniform)


def _bounds(
    mean: Array, resistance: Array, is_constant: bool, mirror: bool, porosity: float
) -> tuple[Array, Array, bool]:
    """The Voigt and Reuss bounds of a whole period, and whether κ is constant all over it."""
    if mirror:  # Reflection flips the sign of what lies off the diagonal.
        is_constant = is_constant and conductivity.is_diagonal(mean[None])
        mean, resistance = np.diag(np.diag(mean)), np.diag(np.diag(resistance))
    reuss = np.linalg.inv(resistance) if porosity == 1 else np.zeros_like(mean)
    return mean, reuss, is_constant


def moments(kappa: Array, shares: Array, dim: int) -> Array:
    """Σ share · κ and Σ share · κ⁻¹."""
    inverse = 1 / kappa if kappa.ndim == 1 else np.linalg.inv(kappa)
    sums = np.array([(values.T * shares).sum(axis=-1) for values in (kappa, inverse)])
    return conductivity.as_matrices(sums, dim)
