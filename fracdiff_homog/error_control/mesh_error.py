"""The error of a mesh that is given: which other mesh to compare it with."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..exceptions import FracdiffError
from ..meshes.features import distinct
from ..plumbing import limits
from ..plumbing.parallel import holding_warnings
from ..plumbing.types import Array
from ..problem import Box
from ..problem.meshers import Resolution
from . import tuning
from .comparison import Comparison
from .estimate import ErrorEstimate
from .reference import SampledOutputs
from .richardson import observed_order, richardson


class MeshError:
    """Collective."""

    def __init__(self, comparison: Comparison) -> None:
        self._comparison, self._equation = comparison, comparison.equation
        self._domain, self._medium = comparison.equation.domain, comparison.equation.medium_scales

    def of(self, mesh: Resolution, sampled: SampledOutputs) -> ErrorEstimate:
        """From a coarser mesh, which is cheap. If that shows an error that matters, from a finer
        one where that is affordable, or else from two coarser ones. NaN if there is no other mesh.
        """
        self._comparison.known[mesh] = sampled.values
        coarser = self._coarser(mesh)
        change = sampled.values - self._outputs(coarser)
        error = richardson(change, 1 / 2, tuning.LEAST_ORDER)
        if self._is_slight(error, sampled) and self._coarsens_everywhere(mesh):
            return self.with_staircases(error, mesh)
        finer, refinement = self._finer(mesh)
        if finer is not None:
            change = sampled.values - self._outputs(finer)
            error = richardson(change, refinement, tuning.LEAST_ORDER)
        elif coarser is not None:
            error = richardson(change, 1 / 2, self._order_at_each_time(mesh, coarser, sampled))
        elif isinstance(self._domain, Box):  # No coarser grid resolves the medium.
            return self._by_surrogates(mesh, self._halved(mesh, self._medium.layer_interfaces))
        return self.with_staircases(error, mesh)

    def _order_at_each_time(
        self, mesh: Resolution, coarser: Resolution, sampled: SampledOutputs
    ) -> Array | float:
        """It is 1 while a front is thinner than the elements, and rises once that is resolved."""
        coarsest = self._coarser(coarser)
        if coarsest is None or coarsest.degree != mesh.degree:
            return tuning.LEAST_ORDER
        steps = np.diff([*map(self._outputs, (coarsest, coarser, mesh))], axis=0)
        first, second = (sampled.relative(np.abs(step)).max(axis=0) for step in steps)
        return np.fmax(observed_order([1, 2, 4], first, second, mesh.degree), 1.0)

    def _outputs(self, mesh: Resolution | None) -> Array:
        try:
            return self._comparison.unknown if mesh is None else self._comparison.outputs_on(mesh)
        except FracdiffError:  # Another mesh may close a pore, or lack a side.
            return self._comparison.unknown

    def _is_slight(self, error: ErrorEstimate, sampled: SampledOutputs) -> bool:
        small = np.all(error.size[0] <= tuning.SLIGHT * np.abs(sampled.mass) + sampled.noise[0])
        return bool(small and sampled.relative(error.size).max() <= self._comparison.accuracy)

    def _coarser(self, mesh: Resolution) -> Resolution | None:
        """One about half as fine that still resolves the medium. A lower degree counts as that."""
        if not isinstance(self._domain, Box):
            if mesh.refine:
                return replace(mesh, refine=mesh.refine - 1)
            return replace(mesh, degree=1) if mesh.degree == 2 else None
        coarser, nodes = self._halved(mesh, self._medium.interfaces), self._domain.mesher.nodes
        if self._medium.oscillates:
            resolves = np.all(2 * self._widths(mesh) <= self._medium.widths * (1 + 1e-6))
            # Nodes on all the interfaces may leave it hardly any coarser.
            return coarser if resolves and nodes(coarser) < 0.8 * nodes(mesh) else None
        return coarser

    def _finer(self, mesh: Resolution) -> tuple[Resolution | None, float]:
        """One that is affordable, and how many times as many nodes it has along each axis."""
        nodes = self._domain.mesher.nodes
        if not isinstance(self._domain, Box):
            # A mesh that was not refined has nothing else to be compared with, so it may cost more.
            most = tuning.CHEAP_NODES if mesh.refine else limits.chosen_nodes(self._domain.dim)
            higher = replace(mesh, degree=mesh.degree + 1)
            return (higher if nodes(higher) <= most else None), higher.degree / mesh.degree
        if nodes(mesh) < tuning.CHEAP_NODES:
            graded = self._comparison.meshes(mesh.degree, self._widths(mesh))
            for level in (2,) if self._comparison.reference.uses_newton else (4, 2):
                if graded.node_count(level) <= tuning.CHEAP_NODES:
                    return graded.at(level), level
        return None, 1

    def _axes(self, grid: Resolution) -> list[Array]:
        return self._domain.mesher.axes(grid) if isinstance(self._domain, Box) else []

    def _widths(self, grid: Resolution) -> Array:
        return np.array([np.diff(x).max() for x in self._axes(grid)])

    def _halved(self, grid: Resolution, interfaces: list[Array]) -> Resolution:
        """With nodes on the interfaces, and half the elements between each two."""
        axes = []
        for x, planes in zip(self._axes(grid), interfaces):
            numbers = np.arange(len(x))
            breaks = distinct(np.array(np.interp(np.r_[x[0], planes, x[-1]], x, numbers)), 1e-6)
            counts = np.maximum(np.floor(np.diff(breaks) / 2 + 1e-6), 1)
            kept = np.interp(np.arange(counts.sum() + 1), np.r_[0, np.cumsum(counts)], breaks)
            axes.append(np.r_[np.interp(kept[:-1], numbers, x), x[-1]])
        return Resolution.of_nodes(axes, grid.degree)

    def _coarsens_everywhere(self, mesh: Resolution) -> bool:
        """A layer of one element has it on the coarser grid too, with the same error."""
        for x, planes in zip(self._axes(mesh), self._medium.layer_interfaces):
            if np.diff([0, *np.abs(x - planes[:, None]).argmin(axis=1), len(x) - 1]).min() < 2:
                return False
        return True

    def with_staircases(self, error: ErrorEstimate, mesh: Resolution) -> ErrorEstimate:
        """Widened to the error of taking curved interfaces as staircases.

        That changes erratically with the grid, so two grids may well agree by chance.
        """
        if not (isinstance(self._domain, Box) and self._equation.has_staircases):
            return error
        more = self._by_surrogates(mesh, None).size - error.size
        return error + ErrorEstimate.within(np.fmax(more, 0.0))

    def _by_surrogates(self, grid: Resolution, solved_on: Resolution | None) -> ErrorEstimate:
        """The medium as the grid sees it against the true one, both made smooth.

        If the first is `solved_on` a grid like ours, the error of that is included.
        """
        comm = self._comparison.setup.comm
        try:
            with holding_warnings():
                as_seen = self._equation.smooth_surrogate(comm, (self._widths(grid), grid.degree))
                rough = self._true_surrogate.rough_mesh()
            difference = self._comparison.of(as_seen).outputs_on(solved_on or rough)
            difference = difference - self._true_surrogate.outputs_on(rough)
        except FracdiffError:
            difference = self._comparison.unknown
        return ErrorEstimate.within((1 + tuning.SURROGATE_UNCERTAINTY) * np.abs(difference))

    @cached_property
    def _true_surrogate(self) -> Comparison:
        return self._comparison.of(self._equation.smooth_surrogate(self._comparison.setup.comm))
