"""The error of homogenization itself, estimated with no fine solve."""

from dataclasses import replace

import numpy as np

from ..cell.memory import with_correctors
from ..exceptions import FracdiffError
from ..media import Medium
from ..meshes.coordinates import CARTESIAN
from ..meshes.data import midpoints
from ..plumbing.parallel import holding_warnings
from ..plumbing.types import Array
from ..problem import Box, Flux, Problem
from ..problem.data import is_closed, is_zero
from ..problem.zones import Zone
from . import slabs
from .comparison import Comparison
from .parts import Part
from .pilot import Reading
from .scales import Homogenized, has_uniform_capacity, least_diffusivity

WORTH_A_WARNING = 0.03
"""An estimate above this share may stand for an error of 5%."""
FEW_PERIODS = 3.0

_ROUGH_MEMORY, _ROUGH_IN_TIME = 0.03, 3e-4


class Modelling:
    """For a homogenized solve whose periods are all known. Collective."""

    def __init__(self, comparison: Comparison, reading: Reading) -> None:
        assert isinstance(comparison.scale, Homogenized)
        self._comparison, self._scale, self._reading = comparison, comparison.scale, reading
        self._problem, self._times = self._scale.problem, comparison.pilot.times
        zones = self._problem.body.periodic
        self._zones = [zone for zone in zones if self._scale.effective[zone.name].tensor.any()]

    def periods(self, times: Array) -> Array:
        """How many periods a front has crossed."""
        crossed = [self._depths(zone, times) / zone.period for zone in self._zones]
        return np.min([np.full(len(times), np.inf), *crossed], axis=0)

    def _depths(self, zone: Zone, times: Array) -> Array:
        own = self._scale.effective[zone.name]
        along = np.diag(own.tensor)
        return np.sqrt(along[along > 0].min() / own.capacity * times**self._problem.alpha)

    def may_matter(self) -> bool:
        """False if the contrast and the period alone show that no warning is due."""
        for zone in self._zones:
            cell, medium = (
                self._scale.cells[zone.name],
                self._problem.body.media[zone.name].frozen[0],
            )
            slowest = least_diffusivity(medium).min()
            contrast = np.diag(cell.voigt).max() / cell.capacity / slowest - 1
            contrast += cell.tortuosity.max() - 1 + 1 - cell.open_porosity
            reach = min(
                self._depths(zone, self._times[:1])[0], np.ptp(zone.bounds, axis=0).min() / 8
            )
            share = min(zone.period / reach, 1.0)
            if not min(contrast, 1.0) * share + contrast * share**2 < WORTH_A_WARNING:
                return True
        return False

    def causes(self) -> dict[str, Part]:
        """What memory would change, and what the sides do."""
        with holding_warnings():
            causes = {"sides": self._on_all_curves(self._sides())}
            if self._scale.memories is None and self._zones:
                causes["memory"] = Part.near(self._memory(), 0.1)
        return causes

    def _memory(self) -> Array:
        comparison, earliest = self._comparison, self._times[0] ** self._problem.alpha
        other = self._scale.with_memory(_ROUGH_MEMORY, earliest, rough=True)
        # A lag of β/(1 + λ t^α) at first, and of β/λ against the time to cross at last.
        lag = 0.0
        for zone in self._zones:
            own, memory = self._scale.effective[zone.name], (other.memories or {})[zone.name]
            crossing = np.ptp(zone.bounds, axis=0).min() ** 2 * own.capacity / own.tensor.max()
            lag += (1 - memory.capacity(1 / min(earliest, crossing / 100)) / own.capacity).item()
        if lag < 1e-5:
            return lag * self._reading.size
        mesh, setting = comparison.cheapest(), comparison.setting
        tolerance = max(min(lag / 1e3, _ROUGH_IN_TIME), setting.method.tolerance)
        setting = replace(setting, method=replace(setting.method, tolerance=tolerance))
        rough = Comparison(other, setting, comparison.pilot, comparison.accuracy)
        return comparison.curves(mesh) - rough.curves(mesh)

    def _on_all_curves(self, of_mass: Part) -> Part:
        """What is wrong with the mass has left by some open side."""
        names, values = self._comparison.pilot.names, self._reading.values
        signed, doubt = np.zeros((2, *values.shape))
        signed[0], doubt[0] = of_mass.signed, of_mass.doubt
        change = np.maximum(self._reading.moved, np.finfo(float).tiny)
        sides = self._problem.boundary
        given = {
            f"{kind}_{side}"
            for side in sides
            for kind in ("out", "rate")
            if isinstance(sides[side], Flux)
        }
        for k, name in enumerate(names[1:], 1):
            if name.startswith(("out_", "rate_", "reservoir_", "reacted")) and name not in given:
                doubt[k] = np.abs(values[k]) * np.minimum(of_mass.size / change, 1.0)
        return Part(signed, doubt)

    def _sides(self) -> Part:
        problem, reading = self._problem, self._reading
        if not self._zones or self._mass_is_prescribed():
            return Part.within(np.zeros(len(self._times)))
        domain, cell = problem.domain, self._scale.cells[self._zones[0].name]
        if (
            isinstance(problem.medium, Medium)
            and isinstance(domain, Box)
            and domain.coordinates == CARTESIAN
        ):
            try:
                if (coarse := slabs.Coarse.of(problem.medium, cell)) is not None:
                    return Part.near(self._by_slabs(coarse), 0.1)
            except FracdiffError:  # A coarse slab may have no open pore at a side.
                pass
        return Part.within(np.max([self._roughly(zone, reading) for zone in self._zones], axis=0))

    def _mass_is_prescribed(self) -> bool:
        """Whether the data alone set it: by fluxes on all sides, into a body that starts alike."""
        problem = self._problem
        media = [medium.frozen[0] for medium in problem.body.media.values()]
        alike = all(map(has_uniform_capacity, media))
        by_data = (problem.initial, problem.source)
        return (
            ("rest" in problem.boundary or set(problem.domain.side_names) <= set(problem.boundary))
            and all(isinstance(c, Flux) for c in problem.boundary.values())
            and is_zero(problem.reaction)
            and (alike or all(map(is_zero, by_data)))
        )

    def _by_slabs(self, coarse: slabs.Coarse) -> Array:
        """The slabs' relative errors, times what the body holds beyond its sides' value."""
        reading, error = self._reading, np.zeros(len(self._times))
        excess = reading.excess * np.where(reading.mass >= reading.level, 1, -1)
        most = np.maximum(np.maximum.accumulate(reading.excess), reading.excess + reading.moved)
        share = np.divide(reading.excess, most, out=np.ones_like(most), where=most > 0)
        for slab in slabs.along_each_axis(self._problem, coarse, self._times, share / 2):
            # Data that suit the sides from the start move less than a step does.
            step = most * (1 - slab.left)
            active = np.divide(
                reading.moved, step, out=np.ones_like(step), where=step > reading.moved
            )
            error += (slab.at_first + active * (slab.error - slab.at_first)) * excess
            error += slab.at_first * reading.level
        return error

    def _roughly(self, zone: Zone, reading: Reading) -> Array:
        """A side acts as if it were moved by about ε χ, and a thin front sees single phases."""
        medium = self._problem.body.media[zone.name].frozen[0]
        cell, (low, high) = with_correctors(medium, self._scale.cells[zone.name]), zone.bounds
        lengths = medium.period.lengths(zone.period)
        x = midpoints(lengths, [(256, 48, 16)[medium.dim - 1]] * medium.dim) * 0.987
        inside = np.sqrt(np.mean(cell.interior.oscillation(x, zone.period) ** 2))
        shifts = 0.0
        for axis, end in np.ndindex(len(low), 2):
            condition = self._problem.condition_on(f"x{axis + 1}_{('min', 'max')[end]}")
            if not (_is_plain_box(self._problem) and medium.layout.is_box):
                shifts += inside / 2 / (high - low)[axis]
            elif not (is_closed(condition) or isinstance(condition, Flux)):
                on_side = np.where(np.arange(medium.dim) == axis, zone.bounds[end], x)
                chi = cell.interior.oscillation(on_side, zone.period)[:, axis]
                shifts += np.hypot(chi.mean(), chi.std() / 2) / (high - low)[axis]
        thin = np.minimum(2 * inside / self._depths(zone, self._times), 1.0) ** 2
        at_sides = np.minimum(2 * shifts * reading.excess, reading.moved)
        return at_sides + thin * np.minimum(reading.moved, reading.excess)


def _is_plain_box(problem: Problem) -> bool:
    domain = problem.domain
    return (
        isinstance(domain, Box) and domain.coordinates == CARTESIAN and len(problem.body.zones) == 1
    )


def cure(problem: Problem, causes: dict[str, Part], worst: int, periods: float) -> str:
    """For the time with this index."""
    if "memory" in causes and causes["memory"].size[0, worst] >= causes["sides"].size[0, worst]:
        return "Slow phases or dead ends lag behind the rest. Set model = 'memory'."
    has_fine = problem.domain.coordinates == CARTESIAN
    if periods < FEW_PERIODS:
        advice = "Solve the fine problem, or look" if has_fine else "Look"
        return f"The front has crossed only {periods:.2g} periods by then. {advice} at later times."
    advice = "Solve the fine problem" + ("" if has_fine else " on a mesh of the whole body")
    if _is_plain_box(problem):
        advice += "; boundary_layers = true corrects the field, though not the curves"
    return f"The sides cut the cell, and the body is few periods wide. {advice}."
