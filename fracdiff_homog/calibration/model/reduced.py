"""A reduced model that a fit keeps from solve to solve, for any α and any scale of κ."""

import math
from functools import cached_property

import numpy as np
import scipy

from ...discrete.system import DiscreteSystem
from ...discrete.term import Trait
from ...engines.solver import TimeSolver
from ...fractional import TimeGrid
from ...plumbing.parallel import holding_warnings, warn
from ...plumbing.types import Array
from ...problem.meshers import Resolution
from ...solving.plan import SolvePlan
from .readout import Readout

# A curve that is only shown needs a basis whose error is this share of the accuracy.
_BELOW_ACCURACY = 1e-3
# Many times are interpolated from this many to a decade, which leaves about 1e-7.
_TIMES_A_DECADE = 32
# A basis that has converged for one α has nearly the same error for another within this distance.
_NEAR_ORDER = 0.1
# It is grown for a κ t^α that is smaller and larger by this factor, so that it serves the next
# calls too; unless t would then overflow, as it does past e to this power.
_WIDER_SPAN, _LARGEST_EXPONENT = 3.0, 600.0


class ReducedCurves:
    """It lives outside any `with` block, so its owner has to free its `system`. Collective.

    `rounds` says, for each set of times, how many rounds the last Krylov basis took.
    """

    def __init__(self, plan: SolvePlan, resolution: Resolution, rounds: dict[bytes, int]) -> None:
        with holding_warnings() as self._warnings:
            self.system = DiscreteSystem(plan.equation, resolution, plan.setup)
        self._solver, self._rounds = TimeSolver(self.system, plan.method.tolerance), rounds
        self._accuracy, self._method = plan.accuracy, plan.method
        self._served: list[tuple[float, float, float, float]] = []
        """What the basis has been grown for: α, the first and the last ln κ t^α, and the error."""

    @cached_property
    def _is_smooth(self) -> bool:
        """With no inputs and no flow, the curves are smooth in log t."""
        return self.system.pencil.symmetric and not self.system.separated.varies_in_time

    @cached_property
    def _is_self_similar(self) -> bool:
        """Whether the curves depend on α only through z = s^α."""
        return self._is_smooth and self.system.kernel.keeps_constants

    @cached_property
    def scales_with_kappa(self) -> bool:
        """Whether it serves any multiple of its κ, which then only rescales time."""
        return self._is_self_similar and self.system.equation.has(Trait.SCALES_WITH_KAPPA)

    def curves(
        self, alpha: float, kappa_factor: float, times: Array, readout: Readout, smooth: bool
    ) -> dict[str, Array]:
        """With κ so many times as large. Only `smooth` curves need to meet the tolerance."""
        system, model, later = self.system, self._solver.reduced_model, times > 0
        points, wanted = readout.points, times[later]
        self._grow(alpha, kappa_factor, wanted, smooth)
        if readout.store:  # At first only the rest of the capacity has to fill.
            self._grow(alpha, kappa_factor / (1 - readout.store.share), wanted, smooth)
        size, means = model.balance.columns, system.means
        table = np.zeros((len(times), 2 * size + 1 + len(means) + len(points)))
        if self._is_self_similar:
            count, transfer = model.balance.size, model.transfer_function(points)
            found, slopes = transfer.at(wanted, alpha, kappa_factor, readout.store)
            table[later, :count], table[later, 2 * size :] = found[:, :count], found[:, count:]
            table[later, size : size + count] = slopes[:, :count]
        else:
            distinct, which = np.unique(wanted, return_inverse=True)
            table[later] = self._table(alpha, distinct, points)[which]
        amounts, rates_times_t, values = (
            table[:, :size],
            table[:, size : 2 * size],
            table[:, 2 * size :],
        )
        curves = {"mass": np.where(later, values[:, 0], system.initial_mass)}
        if (change := self._solver.final_change) is not None:
            curves["fraction"] = (curves["mass"] - system.initial_mass) / change
        rates = rates_times_t / np.where(later, times, np.nan)[:, None]
        curves |= model.balance.curves(amounts, rates)
        for (name, mean), curve in zip(means.items(), values[:, 1:].T):
            curves[name] = np.where(later, curve, mean.initial)
        u = values[:, 1 + len(means) :]
        if len(points) and not later.all():
            u[~later] = self._at_start(points)
        return curves | readout.curves(u)

    def _at_start(self, points: Array) -> Array:
        if (given := self.system.equation.initial_at(points)) is not None:
            return given
        start = self._solver.solve(TimeGrid(1.0, save=0.0), self._method)
        return start.evaluate(points.T)

    def _grow(self, alpha: float, kappa_factor: float, times: Array, smooth: bool) -> None:
        model, enough = (
            self._solver.reduced_model,
            0.0 if smooth else _BELOW_ACCURACY * self._accuracy,
        )
        for message in self._warnings:
            warn(message, self.system.space.comm)
        if self._is_self_similar:
            first, last = (
                math.log(kappa_factor) + alpha * math.log(t) for t in (times.min(), times.max())
            )
            for order, earliest, latest, error in self._served:
                is_near = abs(order - alpha) <= _NEAR_ORDER and error <= enough
                if is_near and earliest <= first and last <= latest:
                    return
            first, last = first - np.log(_WIDER_SPAN), last + np.log(_WIDER_SPAN)
            if max(-first, last) < _LARGEST_EXPONENT * alpha:
                span = np.linspace(first, last, 2 + int((last - first) / np.log(10)))
                self._grow_for(alpha, np.exp(span / alpha), enough)
                self._served.insert(0, (alpha, first, last, enough))
                return
        key = (times := np.unique(times)).tobytes()
        model.basis.first_check = self._rounds.get(key, 0)
        self._grow_for(alpha, _rescaled(self._judged(times), alpha, kappa_factor), enough)
        self._rounds[key] = model.basis.expected_rounds

    def _grow_for(self, alpha: float, times: Array, enough: float) -> None:
        self._solver.reduced_model.grow_for(alpha, times, enough)

    def _judged(self, times: Array) -> Array:
        """Of smooth curves, one time a decade shows whether the basis has converged."""
        if not self._is_smooth:
            return times
        return np.unique(np.geomspace(times[0], times[-1], 2 + int(np.log10(times[-1] / times[0]))))

    def _table(self, alpha: float, times: Array, points: Array) -> Array:
        """Columns for the amounts, their rates times t, the mass, the means and the points."""
        model = self._solver.reduced_model

        def exactly(at: Array) -> Array:
            found = model.exactly(alpha, at)
            values = model.mass_and_values(found, at, points)
            return np.column_stack([found.amounts, found.rates * at[:, None], values])

        count = 4 + int(_TIMES_A_DECADE * np.log10(times[-1] / times[0]))
        if len(times) <= count or not self._is_smooth:
            return exactly(times)
        grid = np.geomspace(times[0], times[-1], count)
        return scipy.interpolate.CubicSpline(np.log(grid), exactly(grid))(np.log(times))


def _rescaled(times: Array, alpha: float, kappa_factor: float) -> Array:
    """Those with the same κ t^α for the basis's own κ, kept within floating point."""
    if kappa_factor == 1:
        return times
    return np.exp(np.clip(np.log(times) + np.log(kappa_factor) / alpha, -690, 690))
