"""The error of one mesh, from a solve on another."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..exceptions import FracdiffError
from ..meshes.grading import Axis
from ..plumbing import limits
from ..plumbing.parallel import holding_warnings
from ..plumbing.types import Array
from ..problem import Box
from ..problem.domains import Resolution
from .comparison import Comparison
from .estimate import ErrorEstimate
from .reference import SampledOutputs
from .tuning import COARSER, SLIGHT, SMALL


class MeshError:
    """Collective."""

    def __init__(self, comparison: Comparison) -> None:
        self._comparison, self._equation = comparison, comparison.equation
        self._domain, self._medium = comparison.equation.domain, comparison.equation.medium_scales

    def of(self, resolution: Resolution, sampled: SampledOutputs) -> ErrorEstimate:
        """For a mesh that is not known to resolve the solution. NaN if no other can be afforded."""
        self._comparison.known[resolution] = sampled.values

        def against(other: Resolution) -> Array:
            try:
                return sampled.values - self._comparison.outputs_on(other)
            except FracdiffError:  # Another mesh may close a pore, or lack a side.
                return self._comparison.unknown

        if isinstance(self._domain, Box):
            return self._of_grid(resolution, sampled, against)
        # A mesh has no coarser form, unless it was refined. A lower degree only gives a bound.
        bound = self._comparison.unknown
        if resolution.refine:
            coarser = replace(resolution, refine=resolution.refine - 1)
            bound = COARSER[resolution.degree] * np.abs(against(coarser))
        elif resolution.degree == 2:
            bound = np.abs(against(replace(resolution, degree=1)))
        higher = replace(resolution, degree=resolution.degree + 1)
        most = SMALL if resolution.refine else limits.chosen_nodes(self._domain.dim)
        if self._is_slight(bound, sampled) or self._domain.mesher.nodes(higher) > most:
            return ErrorEstimate.within(bound)
        return ErrorEstimate.near(1.2 * against(higher), 0.3)

    def _is_slight(self, bound: Array, sampled: SampledOutputs) -> bool:
        """Whether an error is so small that a rough estimate of it will do."""
        small = np.all(bound[0] <= SLIGHT * np.abs(sampled.mass) + sampled.noise[0])
        return bool(small and sampled.relative(bound).max() <= self._comparison.accuracy)

    def _of_grid(
        self, own: Resolution, sampled: SampledOutputs, against: Callable[[Resolution], Array]
    ) -> ErrorEstimate:
        """From a coarser grid, which is cheap; then from a far better one, if that is small."""
        nodes, widths, coarser = self._domain.mesher.nodes, self._widths(own), self._coarser(own)
        # It must still see the medium, and be coarser though it follows the interfaces.
        sees = not self._medium.oscillates or bool(
            np.all(2 * widths <= self._medium.widths * (1 + 1e-6))
            and nodes(coarser) < 0.8 * nodes(own)
        )
        bound = COARSER[own.degree] * np.abs(against(coarser)) if sees else self._comparison.unknown
        if not (self._is_slight(bound, sampled) and self._can_coarsen(own)) and nodes(own) < SMALL:
            meshes = self._comparison.meshes(own.degree, widths)
            for level, doubt in ((4, 0.07), (2, 0.3)):
                if meshes.node_count(level) <= SMALL:
                    near = ErrorEstimate.near((1 + doubt / 2) * against(meshes.at(level)), doubt)
                    more = np.nan_to_num(np.maximum(self.of_staircases(own) - near.size, 0))
                    return near + ErrorEstimate.within(more)
        if sees:
            return ErrorEstimate.within(np.fmax(bound, self.of_staircases(own)))
        halved = Resolution(tuple(max(1, count // 2) for count in own.cells), 0, own.degree)
        if any(map(len, self._medium.layer_interfaces)):
            halved = coarser
        return ErrorEstimate.within(self._through_surrogates(own, halved))

    def _widths(self, own: Resolution) -> Array:
        return np.array([np.diff(axis).max() for axis in self._domain.mesher.axes(own)])

    def _can_coarsen(self, own: Resolution) -> bool:
        """Everywhere: a layer of one element has it on the coarser grid too, and its error."""
        for planes, x in zip(self._medium.layer_interfaces, self._domain.mesher.axes(own)):
            stops = [np.abs(x - plane).argmin() for plane in planes]
            if np.diff([0, *stops, len(x) - 1]).min() < 2:
                return False
        return True

    def _coarser(self, own: Resolution) -> Resolution:
        """With about half the cells, and nodes on the interfaces."""
        if own.nodes:
            kept = [np.union1d(x[::2], x[-1:]) for x in own.nodes]
            for axis, x in enumerate(map(np.array, own.nodes)):
                planes = self._medium.layer_interfaces[axis]
                kept[axis] = np.union1d(kept[axis], [x[np.abs(x - p).argmin()] for p in planes])
            return Resolution.of_nodes(kept, own.degree)
        axes = []
        for low, high, count, planes in zip(
            *self._domain.bounds, own.cells, self._medium.interfaces
        ):
            width = (high - low) / max(1, count // 2)
            axes.append(Axis.graded(low, high, width, planes, np.empty((0, 3)), 1.0).nodes(1))
        return Resolution.of_nodes(axes, own.degree)

    def of_staircases(self, own: Resolution) -> Array:
        """The error of taking curved interfaces as staircases.

        It changes erratically with the mesh, so that two meshes may well agree by chance.
        """
        if self._equation.has_staircases:
            return self._through_surrogates(own, None)
        return self._comparison.unknown

    def _through_surrogates(self, own: Resolution, mesh: Resolution | None) -> Array:
        comm, grid = self._comparison.setup.comm, (self._widths(own), own.degree)
        try:
            with holding_warnings():
                on_grid = self._comparison.of(self._equation.smooth_surrogate(comm, grid))
                rough = self._true_surrogate.rough_mesh()
            return 1.3 * np.abs(
                on_grid.outputs_on(mesh or rough) - self._true_surrogate.outputs_on(rough)
            )
        except FracdiffError:
            return self._comparison.unknown

    @cached_property
    def _true_surrogate(self) -> Comparison:
        return self._comparison.of(self._equation.smooth_surrogate(self._comparison.setup.comm))
