"""The numbers of a porous medium beside κ*: its surfaces, and what an electrode model needs.

The free fluid is the phase that conducts best. A phase with a smaller capacity, such as a binder,
is porous below the voxels' size, and its capacity as a share of the fluid's is its own porosity.
"""

import itertools
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from ..media import Medium, conductivity
from ..media.layouts import Layout, PhaseLayout, VoxelLayout
from ..plumbing import progress
from ..plumbing.parallel import Comm
from . import surfaces


@dataclass(frozen=True)
class Morphology:
    """Its fields are None, or empty, where the medium has no such thing."""

    fluid_kappa: list[float] | None = None
    """The free fluid's κ along each axis."""
    fluid_porosity: float | None = None
    voxel_size: list[float] | None = None
    voxel_unit: str | None = None
    specific_surface: dict[str, float] = field(default_factory=dict)
    interfaces: dict[str, float] = field(default_factory=dict)
    specific_surface_uncertainty: dict[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, medium: Medium, solved: Layout, comm: Comm) -> Self:
        """`solved` is the medium's layout as the cell problem sees it. Collective."""
        kappa, porosity = _fluid(solved, medium.period.mirror, comm)
        if medium.image is None:
            return cls(kappa, porosity)
        assert isinstance(medium.layout, VoxelLayout)
        names, voxel = medium.layout.phases.names, medium.image.voxel
        of_phases, of_pairs, doubts = {}, {}, {}
        if 0 < len(names) <= surfaces.MOST_PHASES:
            with progress.stage("surfaces"):
                areas, errors = surfaces.interface_areas(
                    medium.layout, np.array(voxel.sides), medium.period.mirror, comm
                )
            of_phases = dict(zip(names, areas.sum(axis=1).tolist()))
            doubts = dict(zip(names, errors.sum(axis=1).tolist()))
            pairs = itertools.combinations(range(len(names)), 2)
            of_pairs = {
                f"{names[i]}|{names[j]}": float(areas[i, j]) for i, j in pairs if areas[i, j]
            }
        return cls(kappa, porosity, list(voxel.sides), voxel.unit, of_phases, of_pairs, doubts)


def _fluid(layout: Layout, mirror: bool, comm: Comm) -> tuple[list[float] | None, float | None]:
    """The fluid's κ and its share of the volume, unless a capacity is too large for that."""
    if not isinstance(layout, PhaseLayout) or not layout.phases.names:
        return None, None
    shares, phases = layout.shares(mirror, comm)[0], layout.phases
    if not (present := np.flatnonzero(phases.conducts & (shares > 0))).size:
        return None, None
    sizes, capacities = conductivity.magnitude(phases.kappa[present]), phases.capacity[present]
    fluid = np.lexsort((capacities, sizes))[-1]
    if capacities.max() > capacities[fluid]:
        return None, None
    kappa = conductivity.as_matrices(phases.kappa[present[[fluid]]], layout.dim)[0]
    porosity = float(shares[present] @ capacities / capacities[fluid])
    return np.diag(kappa).tolist(), 1.0 if porosity > 1 - 1e-12 else porosity
