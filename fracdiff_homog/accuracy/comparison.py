"""The error of one mesh, from a solve on another."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..cell import AnyCell, homogenize
from ..exceptions import FracdiffError
from ..media import Microstructure
from ..meshes.grading import Axis
from ..plumbing import limits
from ..plumbing.parallel import holding_warnings
from ..plumbing.types import Array
from ..problem import Box
from ..problem.meshers import Resolution
from . import ladder
from .parts import Part
from .pilot import Pilot, Reading
from .scales import Fine, Homogenized, Scale
from .trial import Setting, Trial

# A coarser mesh is off by twice as much where a front is not resolved, and by 4^degree times where
# all is smooth. These factors on the difference leave both within a few times of the truth.
_COARSER = {1: 0.7, 2: 0.45}
# An error above this share of the mass is measured against a better mesh, if one is this small.
_SLIGHT, _SMALL = 3e-6, 20_000


class Comparison:
    """Solves a problem on other meshes, and keeps what they give. Collective."""

    def __init__(self, scale: Scale, setting: Setting, pilot: Pilot, accuracy: float) -> None:
        self.scale, self.setting, self.pilot, self.accuracy = scale, setting, pilot, accuracy
        self._domain = scale.problem.domain
        self._media = scale.problem.body.media
        self._tables: dict[Resolution, Array] = {}

    def curves(self, resolution: Resolution, scale: Scale | None = None) -> Array:
        """On another mesh, and with another `scale` for other coefficients."""
        if scale is None and resolution in self._tables:
            return self._tables[resolution]
        trial = Trial(scale or self.scale, resolution, self.setting)
        table = self.pilot.read(trial).values
        trial.destroy()
        if scale is None:
            self.remember(resolution, table)
        return table

    def remember(self, resolution: Resolution, table: Array) -> None:
        self._tables[resolution] = table

    def mesh_error(self, resolution: Resolution, reading: Reading) -> Part:
        """For a mesh that is not known to resolve the solution. NaN if no other can be afforded."""
        self.remember(resolution, reading.values)

        def against(other: Resolution) -> Array:
            try:
                return reading.values - self.curves(other)
            except FracdiffError:  # Another mesh may close a pore, or lack a side.
                return self._unknown

        if isinstance(self._domain, Box):
            return self._of_grid(resolution, reading, against)
        # A mesh has no coarser form, unless it was refined. A lower degree only gives a bound.
        bound = self._unknown
        if resolution.refine:
            coarser = replace(resolution, refine=resolution.refine - 1)
            bound = _COARSER[resolution.degree] * np.abs(against(coarser))
        elif resolution.degree == 2:
            bound = np.abs(against(replace(resolution, degree=1)))
        higher = replace(resolution, degree=resolution.degree + 1)
        most = _SMALL if resolution.refine else limits.chosen_nodes(self._domain.dim)
        if self._is_slight(bound, reading) or self._domain.mesher.nodes(higher) > most:
            return Part.within(bound)
        return Part.near(1.2 * against(higher), 0.3)

    @property
    def _unknown(self) -> Array:
        return np.full((len(self.pilot.names), len(self.pilot.times)), np.nan)

    def _is_slight(self, bound: Array, reading: Reading) -> bool:
        """Whether an error is so small that a rough estimate of it will do."""
        small = np.all(bound[0] <= _SLIGHT * np.abs(reading.mass) + reading.noise[0])
        return bool(small and reading.relative(bound).max() <= self.accuracy)

    def _of_grid(
        self, own: Resolution, reading: Reading, against: Callable[[Resolution], Array]
    ) -> Part:
        """From a coarser grid, which is cheap; then from a far better one, if that is small."""
        grain, nodes = self.scale.grain, self._domain.mesher.nodes
        widths = np.array([np.diff(axis).max() for axis in self._domain.mesher.axes(own)])
        coarser = self._coarser(own)
        # It must still see the medium, and be coarser though it follows the interfaces.
        sees = isinstance(self.scale, Homogenized) or bool(
            np.all(2 * widths <= grain.widths * (1 + 1e-6)) and nodes(coarser) < 0.8 * nodes(own)
        )
        bound = _COARSER[own.degree] * np.abs(against(coarser)) if sees else self._unknown
        if not (self._is_slight(bound, reading) and self._can_coarsen(own)) and nodes(own) < _SMALL:
            rungs = self._ladder(self.scale, own.degree, widths)
            for level, doubt in ((4, 0.07), (2, 0.3)):
                if rungs.nodes(level) <= _SMALL:
                    near = Part.near((1 + doubt / 2) * against(rungs.at(level)), doubt)
                    return near.widened(np.nan_to_num(np.maximum(self.unseen(own) - near.size, 0)))
        if sees:
            return Part.within(np.fmax(bound, self.unseen(own)))
        halved = Resolution(tuple(max(1, count // 2) for count in own.cells), 0, own.degree)
        if len(self.scale.problem.body.zones) > 1:
            halved = coarser
        return Part.within(self._through_cells(own, halved))

    def _can_coarsen(self, own: Resolution) -> bool:
        """Everywhere: a layer of one element has it on the coarser grid too, and its error."""
        body = self.scale.problem.body
        for axis, x in enumerate(self._domain.mesher.axes(own)):
            stops = [np.abs(x - plane).argmin() for plane in body.planes(axis)]
            if np.diff([0, *stops, len(x) - 1]).min() < 2:
                return False
        return True

    def _coarser(self, own: Resolution) -> Resolution:
        """With about half the cells, and nodes on the interfaces."""
        if own.nodes:
            body = self.scale.problem.body
            kept = [np.union1d(x[::2], x[-1:]) for x in own.nodes]
            for axis, x in enumerate(map(np.array, own.nodes)):
                on_planes = [x[np.abs(x - plane).argmin()] for plane in body.planes(axis)]
                kept[axis] = np.union1d(kept[axis], on_planes)
            return Resolution.of_nodes(kept, own.degree)
        axes = []
        for low, high, count, planes in zip(
            *self._domain.bounds, own.cells, self.scale.grain.planes
        ):
            width = (high - low) / max(1, count // 2)
            axes.append(Axis.graded(low, high, width, planes, np.empty((0, 3)), 1.0).nodes(1))
        return Resolution.of_nodes(axes, own.degree)

    def _ladder(self, scale: Scale, degree: int, widths: Array | None = None) -> ladder.Ladder:
        setting = self.setting
        assert setting.survey is not None
        return ladder.build(
            scale,
            degree,
            setting.times,
            self.accuracy,
            setting.survey,
            setting.probes.points,
            widths,
        )

    def unseen(self, own: Resolution) -> Array:
        """The error of taking curved interfaces as staircases.

        It changes erratically with the mesh, so that two meshes may well agree by chance.
        """
        media = [(self._media[zone.name], zone) for zone in self.scale.problem.body.periodic]
        if isinstance(self.scale, Fine) and any(
            medium.piecewise and medium.has_oblique_interfaces(zone.period)
            for medium, zone in media
        ):
            return self._through_cells(own, None)
        return self._unknown

    def _through_cells(self, own: Resolution, mesh: Resolution | None) -> Array:
        """Compare u0 for the media as a fine grid sees them, and as they are."""
        widest = [np.diff(axis).max() for axis in self._domain.mesher.axes(own)]

        def seen(medium: Microstructure, eps: float) -> AnyCell:
            sample = medium.period.scale(eps) * np.array(medium.period.size)
            cells = np.maximum(np.rint(sample / widest), 1).astype(int).tolist()
            return homogenize(
                medium.voxelized(cells),
                cells,
                degree=own.degree,
                scheme="q1",
                correctors=False,
                estimate=False,
                comm=self.setting.comm,
            )

        try:
            with holding_warnings():
                zones = self.scale.problem.body.periodic
                found = {z.name: seen(self._media[z.name], z.period) for z in zones}
                sketch = self.sketch(self._true)
            meshed = Homogenized.of(self.scale.problem, found)
            return 1.3 * np.abs(self.curves(mesh or sketch, meshed) - self._true_curves)
        except FracdiffError:
            return self._unknown

    @cached_property
    def _true(self) -> Homogenized:
        comm = self.setting.comm
        cells = {k: homogenize(m, correctors=False, comm=comm) for k, m in self._media.items()}
        scale = Homogenized.of(self.scale.problem, cells)
        return scale.with_tensors({name: cell.estimate for name, cell in scale.cells.items()})

    @cached_property
    def _true_curves(self) -> Array:
        return self.curves(self.sketch(self._true), self._true)

    def sketch(self, scale: Homogenized) -> Resolution:
        """A grid that is good to a few parts in 1,000: enough to weigh a change of coefficients."""
        return self._ladder(scale, 2).at(2)

    def cell_error(self) -> Array | None:
        """What the cells' meshes do, through κ* and memory; None for the fine problem."""
        scale = self.scale
        if not isinstance(scale, Homogenized) or scale.name == "fine":
            return None
        if (others := scale.doubted()) is None:
            return self._unknown
        error = np.zeros_like(self._unknown)
        for other in others:
            error += np.abs(self.curves(self.cheapest(), other) - self.curves(self.cheapest()))
        if scale.memories:
            tolerance = max(memory.tolerance for memory in scale.memories.values())
            earliest = self.pilot.times[0] ** scale.problem.alpha
            other = scale.with_memory(max(tolerance, 1e-4), earliest, other=True)
            error += np.abs(self.curves(self.cheapest(), other) - self.curves(self.cheapest()))
        return error

    def cheapest(self) -> Resolution:
        """The smallest mesh that has been solved, unless that is large."""
        mesh = min(self._tables, key=self._domain.mesher.nodes)
        if isinstance(self._domain, Box) and self._domain.mesher.nodes(mesh) > _SMALL / 2:
            assert isinstance(self.scale, Homogenized)
            return min(mesh, self.sketch(self.scale), key=self._domain.mesher.nodes)
        return mesh
