"""How well a fit describes its data, and the likely causes if it does not."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy

from .diagnosis import autocorrelation, residual_series
from .estimate import Estimate
from .measurement import FittedData

# A fit is poor below this R²: it then misses by a third of the data's standard deviation.
_POOR_R2 = 0.9
# It is poor below this one too, if neighbouring residuals are so alike that nearly all of the
# misfit is a pattern, and hardly any is noise.
_PATTERNED_R2, _PATTERN = 0.99, 0.95
# χ²/ν is called large from this value on, unless chance would give it this often.
_LARGE_CHI2, _CHANCE = 4.0, 1e-3
# Data are S-shaped if they take this share of the time to their midpoint for the first half of
# that way. Diffusion takes ¼ or less, and a constant rate ½.
_LATE_RISE = 0.4
# Data that are this many times as large as their best fit, or as small, may be in other units.
_OTHER_UNITS = 10.0


@dataclass(frozen=True)
class Goodness:
    r2: float
    """1 − S / Σ ((data − their mean) / sigma)², where each set has a mean of its own."""
    rmse: float
    """The root mean square of data − fit, in the data's units."""
    reduced_chi2: float | None
    """χ²/ν, if all the data have a sigma."""
    poor: bool

    @classmethod
    def of(cls, estimate: Estimate, sets: Sequence[FittedData]) -> Self:
        spread = sum(float(np.sum(fitted.about_mean(fitted.data.values) ** 2)) for fitted in sets)
        r2 = 1 - estimate.squares / spread if spread else np.nan
        misfits = np.concatenate([fitted.data.values - fitted.value for fitted in sets])
        reduced_chi2 = None
        if all(fitted.data.source.has_sigma for fitted in sets):
            chi2 = sum(each.residuals @ each.residuals / each.data.source.weight for each in sets)
            reduced_chi2 = float(chi2 / estimate.optimum.squares.degrees_of_freedom)
        is_pattern = (autocorrelation(residual_series(sets)) or 0.0) > _PATTERN
        poor = not r2 >= (_PATTERNED_R2 if is_pattern else _POOR_R2)
        return cls(r2, float(np.sqrt(np.mean(misfits**2))), reduced_chi2, poor)

    def as_dict(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}

    def warnings(self, estimate: Estimate, sets: Sequence[FittedData]) -> Iterator[str]:
        if self.poor:
            r2 = "the data do not vary" if np.isnan(self.r2) else f"R² = {self.r2:.3g}"
            causes = "; ".join(dict.fromkeys(_likely_causes(estimate, sets)))
            yield (
                f"The fit is poor: {r2}, and the misfit is {self.rmse:.2g} (RMSE). Do not rely on "
                f"its parameters, its intervals or its forecast. Likely causes: {causes}."
            )
        ratio, freedom = self.reduced_chi2 or 0.0, estimate.optimum.squares.degrees_of_freedom
        if ratio > _LARGE_CHI2 and scipy.special.chdtrc(freedom, ratio * freedom) < _CHANCE:
            yield (
                f"χ²/ν = {ratio:.3g}: the misfit is {np.sqrt(ratio):.2g} times sigma. If sigma is "
                "the data's true standard deviation, and no mere weight, the fit is poor. The "
                "intervals go by the misfit."
            )


def _likely_causes(estimate: Estimate, sets: Sequence[FittedData]) -> Iterator[str]:
    for variable in estimate.on_bounds:
        if estimate.values[variable.name] != variable.physical_limit:
            yield f"{variable.name} is held back by its bound"
    for fitted in sets:
        low, high = sorted([np.abs(fitted.value).max(), np.abs(fitted.data.values).max()])
        if high > _OTHER_UNITS * low:
            yield "the data have other units (give time_scale, or a factor such as 100 in curve)"
        if fitted.data.part == "imaginary" and fitted.value @ fitted.data.values < 0:
            yield "the imaginary part has the other sign (begin its heading with -, or turn it)"
        if fitted.data.positions is None and not fitted.data.part:
            yield from _faults_of_a_curve(fitted)
    if autocorrelation(residual_series(sets)) is None:
        yield "noise, or outliers"
    yield "another geometry, a spread of sizes, a slow surface, or a κ that depends on u"


def _faults_of_a_curve(fitted: FittedData) -> Iterator[str]:
    order = np.argsort(fitted.data.times, kind="stable")
    times, values, fit = fitted.data.times[order], fitted.data.values[order], fitted.value[order]
    if times[0] > times[-1] / 2:
        yield "the data's clock did not start with the experiment (give time_zero)"
    if not (change := values[-1] - values[0]):
        return
    progress, of_fit = (values - values[0]) / change, (fit - values[0]) / change
    half = max(int(np.argmax(progress >= 0.5)), 1)
    quarter_time, half_time = np.interp(
        [0.25, 0.5], np.maximum.accumulate(progress[: half + 1]), times[: half + 1] - times[0]
    )
    if quarter_time > _LATE_RISE * half_time:
        yield (
            "the data rise late, as after a lag (let time_zero vary) or by swelling or erosion, "
            "which are not modelled"
        )
    elif len(progress) > 2 and progress[1] - of_fit[1] > 0.1:
        yield "a burst at the start (add one to curve)"
    last_third = progress[np.searchsorted(times, (times[0] + 2 * times[-1]) / 3) :]
    if np.ptp(last_third) < 0.1 and abs(of_fit[-1] - 1) > 0.05:
        yield "the data level off elsewhere than the model does (let a factor in curve vary)"
