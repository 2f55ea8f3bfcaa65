"""A cell given as a mesh, with a phase in each element."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...meshes.data import MeshData
from ...meshes.locate import INSIDE, Locator
from ...plumbing.graphs import components
from ...plumbing.types import Array
from ..percolation import Pores, mirrored_pores, periodic_pores, projector
from ..phases import Phases
from ..tiling import Tiling
from .base import Interfaces, PhaseLayout


@dataclass(eq=False)
class MeshLayout(PhaseLayout):
    """What the mesh leaves out of the cell is impermeable."""

    tiling: Tiling
    index: Array
    phases: Phases
    size: tuple[float, ...]
    description: str

    @property
    def is_box(self) -> bool:
        return self.tiling.is_box

    @property
    def volume(self) -> float:
        return self.tiling.volume

    def with_phases(self, phases: Phases) -> "MeshLayout":
        return replace(self, phases=phases)

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self.tiling.mesh)

    def element_at(self, y: Array) -> Array:
        cells, _, distances = self._locator(y)
        return np.where(distances <= INSIDE * self._locator.reach, cells, -1)

    def mesh(self) -> MeshData:
        return self.tiling.mesh

    def interfaces(self) -> Interfaces:
        if self.dim > 1:
            return super().interfaces()
        return Interfaces([np.unique(self.tiling.mesh.points[self.tiling.mesh.corners])])

    def fractions(self, among: Array | None = None) -> Array:
        volumes = self.tiling.mesh.volumes / self.volume
        weights = volumes if among is None else volumes * among
        fractions = np.bincount(self.index, weights, minlength=len(self.phases.kappa))
        unmeshed = 1 - volumes.sum()
        if among is None and unmeshed > 1e-9:  # Anything less is rounding.
            fractions[-1] = unmeshed
        return fractions

    def _find_pores(self, mirror: bool) -> Pores:
        cluster, tiling = self._cluster_of_elements(), self.tiling
        if mirror:

            def on_face(axis: int, end: int) -> Array:
                return cluster[tiling.outline.cells[tiling.on_face(axis, end)]]

            faces = [(on_face(axis, 0), on_face(axis, 1)) for axis in range(self.dim)]
            found = mirrored_pores(cluster, faces)
        else:
            contacts = [(cluster[seam.ours], cluster[seam.theirs]) for seam in tiling.seams]
            found = periodic_pores(cluster, contacts, tiling.seam_steps)
        # The directions were found in the basis of the lattice, and are wanted in that of y.
        return Pores(found.open, projector(found.span @ tiling.vectors), found.count)

    def _cluster_of_elements(self) -> Array:
        """A number from 1 for each set of conducting elements joined by facets; 0 for the solid."""
        conducts = self.phases.conducts[self.index]
        keys = self.tiling.mesh.facet_keys()
        elements, facets_each = keys.shape
        # After sorting, the two copies of an interior facet's key lie side by side.
        order = np.argsort(keys.ravel())
        shared = np.flatnonzero(np.diff(keys.ravel()[order]) == 0)
        first, second = order[shared] // facets_each, order[shared + 1] // facets_each
        both = conducts[first] & conducts[second]
        return np.where(conducts, components(elements, first[both], second[both]) + 1, 0)
