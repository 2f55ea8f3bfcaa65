"""The cache of a forward model. Each entry is a mesh, with at most one Krylov basis on it.

The rule: a problem is solved with the most recently used entry that is valid for it, and if there
is none, with a new one. So the mesh stays while it can, and the curves are smooth in the
parameters. A full cache drops its least recently used entry, but first those whose mesh is in a
newer entry too, since a mesh costs several solves to choose, and a basis only one.
"""

import math
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from ...engines.transfer_function import UniformStore
from ...exceptions import SolverError
from ...plumbing.types import Array
from ...problem.meshers import Resolution
from ...solving.plan import SolvePlan
from .mesh import ChosenMesh, FrontSizes
from .readout import Readout
from .reduced import ReducedCurves
from .scaling import kappa_scale_factor

# By dimension. A search comes back to earlier entries, and so does the next of many groups; but in
# 2-D and 3-D each takes much memory.
_MOST_ENTRIES = {1: 16, 2: 1, 3: 1}
# By dimension: a basis serves for a κ within this factor of its own. Where a new one is cheap,
# that is better than a large one.
_LARGEST_FACTOR = {1: 1e3, 2: 1e6, 3: 1e6}


class Scaling(NamedTuple):
    """The parameters of a problem whose κ is one number."""

    alpha: float
    kappa: float
    others: Hashable
    """It is equal for two calls only if all else is: the problem, its probes and the positions."""

    def squared_depth(self, times: Array) -> float:
        """κ t^α at the first time after 0."""
        return self.kappa * times[times > 0].min() ** self.alpha


@dataclass(frozen=True)
class LastCheck:
    """The parameters for which a mesh and a basis were last checked.

    With it, a problem that differs only in α and κ need not be built to be checked.
    """

    others: Hashable
    kappa: float
    """The basis's own."""
    squared_depths: tuple[float, float]
    """The range of `Scaling.squared_depth` within which the mesh is valid."""
    readout: Readout


@dataclass(eq=False)
class Entry:
    mesh: ChosenMesh | None
    """None if the user gives the mesh."""
    reduced: ReducedCurves | None = None
    check: LastCheck | None = None
    warnings: list[str] = field(default_factory=list)
    """Those of the last problem that was built for it."""

    def drop_basis(self) -> None:
        if self.reduced is not None:
            self.reduced.system.free()
        self.reduced = self.check = None


class ModelCache:
    """Collective."""

    def __init__(self, kind: type[ReducedCurves], is_rough: bool) -> None:
        self._kind, self._is_rough = kind, is_rough
        self.entries: list[Entry] = []
        """The one in use comes first."""
        self.mesh_changes, self.bases_built = 0, 0
        self._rounds: dict[bytes, int] = {}

    def mesh_for(self, plan: SolvePlan, fronts: FrontSizes | None) -> Resolution:
        """Use a mesh that resolves the fronts; without those, the plan's own."""
        for entry in self.entries:
            if entry.mesh and fronts:
                resolution = entry.mesh.stretched_to(fronts)
            else:
                resolution = None if entry.mesh or fronts else plan.resolution
            if resolution is not None:
                self._use(entry)
                return resolution
        mesh = ChosenMesh.of(plan, fronts, self._is_rough) if fronts else None
        self._add(Entry(mesh), plan)
        return mesh.resolution if mesh else plan.resolution

    def solve(
        self, plan: SolvePlan, times: Array, readout: Readout, smooth: bool, scaling: Scaling | None
    ) -> dict[str, Array]:
        """The curves from a basis. Given the `scaling`, that call becomes its last check."""
        resolution = self.mesh_for(plan, fronts := FrontSizes.of(plan))
        curves, factor = self._from_basis(plan, resolution, times, readout, smooth)
        entry = self.entries[0]
        if scaling and entry.reduced and entry.reduced.scales_with_kappa:
            least, most = entry.mesh.depth_range(fronts) if entry.mesh and fronts else (0, math.inf)
            valid = scaling.squared_depth(times) * least**2, scaling.squared_depth(times) * most**2
            entry.check = LastCheck(scaling.others, scaling.kappa / factor, valid, readout)
        return curves

    def _from_basis(
        self, plan: SolvePlan, resolution: Resolution, times: Array, readout: Readout, smooth: bool
    ) -> tuple[dict[str, Array], float]:
        """The curves on the mesh in use, and the factor on the κ of the basis that gave them."""
        alpha, mesh = plan.equation.alpha, self.entries[0].mesh
        for entry in self.entries:
            if (reduced := entry.reduced) is None or reduced.system.resolution != resolution:
                continue
            is_covered = reduced.system.covers(plan.setup)
            factor = is_covered and kappa_scale_factor(reduced.system, plan.equation)
            if factor and (factor == 1 or reduced.scales_with_kappa):
                if not _is_in_reach(reduced, factor):
                    continue
                with suppress(SolverError):  # It is full of vectors for times no longer wanted.
                    curves = reduced.curves(alpha, factor, times, readout, smooth)
                    if entry.mesh is not mesh:  # Two meshes may have the same nodes.
                        entry.reduced, entry = None, Entry(mesh, reduced)
                    self._add(entry, plan)
                    return curves, factor
            entry.drop_basis()
        self._add(entry := Entry(mesh), plan)  # First, so that there is room for the basis.
        entry.reduced = self._kind(plan, resolution, self._rounds)
        self.bases_built += 1
        return entry.reduced.curves(alpha, 1.0, times, readout, smooth), 1.0

    def solve_scaled(
        self, scaling: Scaling, times: Array, smooth: bool, store: UniformStore | None
    ) -> dict[str, Array] | None:
        """The curves from an entry that is valid by its last check; None if there is none."""
        if not (0 < scaling.alpha <= 1 and scaling.kappa > 0):
            return None
        depth = scaling.squared_depth(times)
        for entry in self.entries:
            if not (entry.reduced and (check := entry.check) and check.others == scaling.others):
                continue
            factor, (least, most) = scaling.kappa / check.kappa, check.squared_depths
            if _is_in_reach(entry.reduced, factor) and least <= depth <= most:
                readout = check.readout.with_store(store)
                curves = entry.reduced.curves(scaling.alpha, factor, times, readout, smooth)
                self._use(entry)
                return curves
        return None

    def _use(self, entry: Entry) -> None:
        self.mesh_changes += entry.mesh is not (self.entries[0].mesh if self.entries else None)
        self.entries = [entry, *(other for other in self.entries if other is not entry)]

    def _add(self, entry: Entry, plan: SolvePlan) -> None:
        self._use(entry)
        self.entries[1:] = [e for e in self.entries[1:] if e.reduced or e.mesh is not entry.mesh]
        if len(self.entries) > _MOST_ENTRIES[plan.equation.domain.dim]:
            meshes = [each.mesh for each in self.entries]
            spare = [each for k, each in enumerate(self.entries) if each.mesh in meshes[:k]]
            self.entries.remove(oldest := (spare or self.entries)[-1])
            oldest.drop_basis()


def _is_in_reach(reduced: ReducedCurves, factor: float) -> bool:
    largest = _LARGEST_FACTOR[reduced.system.space.dim]
    return 1 / largest <= factor <= largest
