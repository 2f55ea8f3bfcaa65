"""The error of homogenizing a periodic medium: what memory would change, and what the sides do."""

from collections.abc import Mapping

import numpy as np

from ..cell import CellSolution
from ..cell.memory.dual_porosity import with_correctors
from ..equations.homogenized import HomogenizedEquation, why_no_memory
from ..equations.scales import has_uniform_capacity, least_diffusivity
from ..error_control.comparison import Comparison
from ..error_control.estimate import ErrorEstimate
from ..error_control.fronts import kappa_factor, retardation, spreading_time
from ..error_control.reference import SampledOutputs
from ..exceptions import FracdiffError
from ..fields.curves import Kind
from ..media import Medium
from ..meshes.coordinates import CARTESIAN
from ..meshes.data import midpoints
from ..meshes.facets import side_name
from ..plumbing.parallel import holding_warnings
from ..plumbing.types import Array
from ..problem import Box, Flux
from ..problem.data import is_closed, is_zero
from ..problem.zones import Zone
from . import slabs

WORTH_A_WARNING = 0.03
"""An error of 5% should get a warning. This is lower, since the estimate can fall short."""
FEW_PERIODS = 3.0
"""Homogenization does not hold before a front has crossed this many."""
ROUGH_MEMORY = 0.03
"""The tolerance of a memory that only shows how much it matters."""
MEMORY_ADVICE = "Slow phases or dead ends lag behind the rest. Set model = 'memory'."
_LAG_ADVICE = "Slow phases or dead ends lag behind the rest. Solve the fine problem."

# The tolerance of the solve in time by which the lack of memory is weighed.
_ROUGH_IN_TIME = 3e-4
# How far off the estimates from a coarse cell or a coarse slab may be, relatively.
_UNCERTAINTY = 0.1


class PeriodicModelError:
    """For a homogenized solve whose periods are all known. Collective."""

    def __init__(self, comparison: Comparison, sampled: SampledOutputs) -> None:
        assert isinstance(comparison.equation, HomogenizedEquation)
        self._comparison, self._equation, self._sampled = comparison, comparison.equation, sampled
        self._problem, self._times = self._equation.problem, comparison.reference.times
        self._zones = self._equation.conducting_zones
        domain = self._problem.domain
        self._is_plain_box = (
            isinstance(domain, Box)
            and domain.coordinates == CARTESIAN
            and not self._problem.has_extra_axes
            and len(self._problem.body.zones) == 1
        )

    def _medium_and_cell(self, zone: Zone) -> tuple[Medium, CellSolution]:
        medium, cell = self._problem.body.media[zone.name], self._equation.cells[zone.name]
        assert isinstance(medium, Medium) and isinstance(cell, CellSolution)
        return medium, cell

    def periods(self, times: Array) -> Array:
        """How many periods a front has crossed."""
        crossed = [self._depths(zone, times) / zone.period for zone in self._zones]
        return np.min([np.full(len(times), np.inf), *crossed], axis=0)

    def _depths(self, zone: Zone, times: Array) -> Array:
        tensor, capacity, _ = self._equation.constants(zone)
        along = np.diag(tensor)
        return np.sqrt(along[along > 0].min() / capacity * self._spreading_times(times))

    def _spreading_times(self, times: Array) -> Array:
        """In the medium's own κ/c."""
        equation = self._equation
        return np.array(
            [spreading_time(equation, t) * kappa_factor(equation, t) if t else 0.0 for t in times]
        )

    def may_matter(self) -> bool:
        """False if the contrast and the period alone show that no warning is due.

        With δ the period over the depth of the front, the sides cost at most about δ, and slow
        phases the contrast times δ².
        """
        for zone in self._zones:
            medium, cell = self._medium_and_cell(zone)
            contrast = (
                np.diag(cell.voigt).max() / cell.capacity / least_diffusivity(medium).min() - 1
            )
            contrast += cell.tortuosity.max() - 1 + 1 - cell.open_porosity
            depth = min(
                self._depths(zone, self._times[:1])[0], np.ptp(zone.bounds, axis=0).min() / 8
            )
            delta = min(zone.period / depth, 1.0)
            if not min(contrast, 1.0) * delta + contrast * delta**2 < WORTH_A_WARNING:
                return True
        return False

    def causes(self) -> dict[str, ErrorEstimate]:
        with holding_warnings():
            causes = {"sides": self._on_all_outputs(self._of_sides())}
            if self._equation.memories is None and self._zones:
                causes["memory"] = ErrorEstimate.near(self.of_missing_memory(), _UNCERTAINTY)
                if self._problem.is_nonlinear:  # Its sign is not known.
                    causes["memory"] = ErrorEstimate.within(causes["memory"].size)
        return causes

    def advice(self, causes: Mapping[str, float], periods: float) -> str:
        """From the size of each cause, and the periods crossed, at the worst time."""
        if causes.get("memory", -1.0) >= causes["sides"]:
            return _LAG_ADVICE if why_no_memory(self._problem) else MEMORY_ADVICE
        has_fine = (
            self._problem.domain.coordinates == CARTESIAN and not self._problem.has_extra_axes
        )
        advice = "Solve the fine problem" + ("" if has_fine else " on a mesh of the whole body")
        if periods < FEW_PERIODS:
            crossed = f"The front has crossed only {periods:.2g} periods by then"
            if self.periods(1e12 * self._times[-1:])[0] < min(FEW_PERIODS, 2 * periods):
                return f"{crossed}, and gets little deeper. {advice}."
            advice = "Solve the fine problem, or look" if has_fine else "Look"
            return f"{crossed}. {advice} at later times."
        if self._is_plain_box:
            advice += "; boundary_layers = true corrects the field, though not the curves"
        return f"The sides cut the cell, and the body is few periods wide. {advice}."

    def of_missing_memory(self) -> Array:
        """The change in the outputs when a rough memory is added."""
        if self._equation.memories is not None or not self._zones:
            return np.zeros_like(self._sampled.values)
        if self._problem.is_nonlinear:
            return self._on_all_outputs(ErrorEstimate.within(self._by_lag())).size
        comparison, earliest = self._comparison, self._times[0] ** self._problem.alpha
        with_memory = self._equation.with_memory(ROUGH_MEMORY, earliest, rough=True)
        lag = 0.0  # The share of the capacity that does not keep up with the quickest change.
        for zone in self._zones:
            memory = (with_memory.memories or {})[zone.name]
            rate = self._equation.quickest_rate(zone, earliest)
            lag += (1 - memory.capacity(rate) / self._equation.constants(zone)[1]).item()
        if lag < 1e-5:  # Too little to be worth a solve.
            return lag * self._sampled.size
        tolerance = max(min(lag / 1e3, _ROUGH_IN_TIME), comparison.tolerance)
        mesh = comparison.cheapest_mesh()
        return comparison.outputs_on(mesh) - comparison.of(with_memory, tolerance).outputs_on(mesh)

    def _by_lag(self) -> Array:
        """The error in the mass of a nonlinear problem, which has no model with memory to compare
        with: the share of the capacity that lags behind the front, or behind the slowest mode.
        """
        spreading, lags = self._spreading_times(self._times), np.zeros(len(self._times))
        memories = self._equation.with_memory(ROUGH_MEMORY, spreading.min(), rough=True).memories
        for zone in self._zones:
            tensor, capacity, _ = self._equation.constants(zone)
            slowest = np.pi**2 * np.diag(tensor) @ np.ptp(zone.bounds, axis=0) ** -2.0 / capacity
            held = (memories or {})[zone.name].capacity(np.maximum(1 / spreading, slowest))
            lags = np.maximum(lags, 1 - held / capacity)
        return lags * np.minimum(self._sampled.moved, self._excess)

    @property
    def _excess(self) -> Array:
        """The mass above the sides' value. An isotherm holds more than ∫ c |u − that value|."""
        if self._problem.isotherm is None:
            return self._sampled.excess
        return self._sampled.excess * [retardation(self._equation, t) for t in self._times]

    def _on_all_outputs(self, of_mass: ErrorEstimate) -> ErrorEstimate:
        """Mass that is missing has left the body, so each way out shares its relative error."""
        values = self._sampled.values
        signed, uncertainty = np.zeros((2, *values.shape))
        signed[0], uncertainty[0] = of_mass.value, of_mass.uncertainty
        share = np.minimum(
            of_mass.size / np.maximum(self._sampled.moved, np.finfo(float).tiny), 1.0
        )
        for k, output in enumerate(self._comparison.reference.outputs):
            if (
                output.kind in (Kind.LOSS, Kind.RATE, Kind.SIDE_VALUE, Kind.TAKEN)
                and not output.prescribed
            ):
                uncertainty[k] = np.abs(values[k]) * share
        return ErrorEstimate(signed, uncertainty)

    def _of_sides(self) -> ErrorEstimate:
        """Their error in the mass."""
        if not self._zones or self._mass_is_prescribed():
            return ErrorEstimate.within(np.zeros(len(self._times)))
        has_slabs = self._is_plain_box and not self._problem.is_nonlinear
        if has_slabs and isinstance(self._problem.medium, Medium):
            try:
                if coarse := slabs.CoarseCell.of(*self._medium_and_cell(self._zones[0])):
                    return ErrorEstimate.near(self._by_slabs(coarse), _UNCERTAINTY)
            except FracdiffError:  # A coarse slab may have no open pore at a side.
                pass
        return ErrorEstimate.within(np.max([*map(self._by_correctors, self._zones)], axis=0))

    def _mass_is_prescribed(self) -> bool:
        """Whether the data alone set it, however the body's ends cut the cell."""
        outputs, problem = self._comparison.reference.all_outputs, self._problem
        if not all(output.prescribed for output in outputs if output.kind is Kind.LOSS):
            return False
        media = [self._medium_and_cell(zone)[0] for zone in problem.body.periodic]
        starts_empty = is_zero(problem.initial_u) and is_zero(problem.source)
        return starts_empty or all(map(has_uniform_capacity, media))

    def _by_slabs(self, coarse: slabs.CoarseCell) -> Array:
        """The slabs' relative errors, times the mass ∫ c (u − g) above the sides' value g.

        `left` is the share of that mass which has yet to drain. A source can keep it up long after
        a slab has emptied, so the slab's error is taken no later than when half that share is left.
        """
        sampled, error = self._sampled, np.zeros(len(self._times))
        excess = sampled.excess * np.where(sampled.mass >= sampled.ambient_mass, 1, -1)
        most = np.maximum(np.maximum.accumulate(sampled.excess), sampled.excess + sampled.moved)
        left = np.divide(sampled.excess, most, out=np.ones_like(most), where=most > 0)
        for slab in slabs.along_each_axis(self._problem, coarse, self._times, left / 2):
            # The slab starts from a step at its sides. Data that match the sides move less mass.
            by_step = most * (1 - slab.left)
            active = np.divide(
                sampled.moved, by_step, out=np.ones_like(by_step), where=by_step > sampled.moved
            )
            error += (slab.at_first + active * (slab.error - slab.at_first)) * excess
            error += slab.at_first * sampled.ambient_mass
        return error

    def _by_correctors(self, zone: Zone) -> Array:
        """The same where no slab can be solved, from the size of the correctors alone.

        A side acts as if it were moved by about ε χ. A front thinner than ε χ sees a single phase,
        and may be wholly wrong; a deeper one has the error of second order, (2 ε χ / depth)².
        """
        (medium, cell), sampled = self._medium_and_cell(zone), self._sampled
        correctors, (low, high) = with_correctors(medium, cell).corrector_field, zone.bounds
        counts = [(256, 48, 16)[medium.dim - 1]] * medium.dim
        x = midpoints(medium.period.lengths(zone.period), counts)
        typical = np.sqrt(np.mean(correctors.oscillation(x, zone.period) ** 2))
        shifts = 0.0
        for axis, end in np.ndindex(len(low), 2):
            condition = self._problem.condition_on(side_name(axis, end))
            if not (self._is_plain_box and medium.layout.is_box):
                shifts += typical / 2 / (high - low)[axis]
            elif not (is_closed(condition) or isinstance(condition, Flux)):
                on_side = np.where(np.arange(medium.dim) == axis, zone.bounds[end], x)
                chi = correctors.oscillation(on_side, zone.period)[:, axis]
                shifts += np.hypot(chi.mean(), chi.std() / 2) / (high - low)[axis]
        thin = np.minimum(2 * typical / self._depths(zone, self._times), 1.0) ** 2
        at_sides = np.minimum(2 * shifts * self._excess, sampled.moved)
        return at_sides + thin * np.minimum(sampled.moved, self._excess)
