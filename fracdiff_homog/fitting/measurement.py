"""A set of measured data, the fit to it, and its forecast."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np

from ..exceptions import InputError
from ..plumbing import checks
from ..plumbing.clocks import elapsed
from ..plumbing.thinning import evenly_chosen
from ..plumbing.types import Array

# A forecast is drawn as smooth lines. More lines than this would crowd its figure.
_POINTS_OF_A_LINE = 80
_MOST_LINES = 6


@dataclass(frozen=True)
class DataOrigin:
    """The headings, units and rows that the data have in their file, for labels and messages."""

    time: str = "t"
    value: str = "the curve"
    position: str = "x1"
    time_scale: float = 1.0
    position_scale: float = 1.0
    """The file's times and positions were multiplied by these two factors."""
    start: float = 0.0
    """The time that has been subtracted from all the times."""
    rows: Array | None = None
    """For each datum, the number of its row."""
    columns: Array | None = None
    """For each datum, the heading of its column."""
    has_sigma: bool | None = None
    """Whether the user gave standard deviations; None until the `Measurement` has seen them."""
    weight: float = 1.0
    """The standard deviations were divided by the root of this."""


@dataclass(frozen=True, eq=False)
class Measurement:
    """Measured `values` at `times`, which may be in any order, repeated, or one for all.

    `curve` says what was measured. It is a formula, as in "100 * fraction", or a function whose
    arguments are named after the curves, the parameters and t. With `positions`, one for each
    value, it may use u there. By default it is u, or without positions `fraction`.

    `sigma` is each value's standard deviation, up to a common factor. `parameters` are those that
    differ for this set, such as its thickness. `probes` names points, whose u become curves, and
    `means` names regions, each by a function of x that is true in it, whose mean u do.

    `time_zero` is the time at which the model's clock starts. Given as a number, it leaves out the
    earlier data. Given as the name of a parameter that varies, it is fitted as a lag.
    """

    times: Any
    values: Any
    curve: str | Callable[..., Any] = ""
    _: KW_ONLY
    sigma: Any = None
    positions: Any = None
    parameters: Mapping[str, float] = field(default_factory=dict)
    probes: Mapping[str, Sequence[float]] = field(default_factory=dict)
    means: Mapping[str, Callable[[Array], Any]] = field(default_factory=dict)
    time_zero: float | str | None = None
    name: str = "the data"
    source: DataOrigin = DataOrigin()
    part: str | None = None
    """For half of a `spectrum`, "real" or "imaginary". Its `times` are then frequencies."""

    @classmethod
    def spectrum(
        cls,
        hertz: Any,
        values: Any,
        curve: str | Callable[..., Any],
        sigma: Any = None,
        **others: Any,
    ) -> list["Measurement"]:
        """Complex `values` at the frequencies `hertz`, as two sets of data for `fit`.

        `curve` may use `hertz` and `s` = 2πi `hertz` too. By default `sigma` is in proportion to
        the modulus of the values.
        """
        z, name = np.asarray(values, dtype=complex), others.pop("name", "the spectrum")
        source = DataOrigin(time="frequency (Hz)", has_sigma=sigma is not None)
        others |= {"sigma": np.abs(z) if sigma is None else sigma, "source": source}
        return [
            cls(hertz, own, curve, name=f"{name}, {part} part", part=part, **others)
            for part, own in (("real", z.real), ("imaginary", z.imag))
        ]

    def __post_init__(self) -> None:
        values = self._numbers("values", self.values)
        if values.ndim != 1 or not len(values):
            raise InputError(f"In {self.name}, values must be a list of numbers, and not empty.")
        fields = vars(self)  # The dataclass is frozen, so its fields cannot be assigned.
        fields["values"] = values
        fields["times"] = self._for_each_value("times")
        if self.source.has_sigma is None:
            fields["source"] = replace(self.source, has_sigma=self.sigma is not None)
        fields["sigma"] = (
            np.ones(len(values)) if self.sigma is None else self._for_each_value("sigma")
        )
        if self.positions is not None:
            fields["positions"] = self._for_each_value("positions").reshape(len(values), -1)
            self.require(np.isfinite(self.positions).all(axis=1), "the position is not finite.")
        if not self.curve:
            fields["curve"] = "fraction" if self.positions is None else "u"
        self.require(
            np.isfinite([values, self.times, self.sigma]).all(0), "a number is not finite."
        )
        self.require(self.sigma >= 0, "sigma is negative. Give it a value, or leave that out.")
        if self.part is not None:
            self.require(self.times > 0, "the frequency must be above 0.")
            if self.time_zero or self.positions is not None:
                raise InputError(f"In {self.name}, a spectrum takes no time_zero and no position.")
        if self.time_zero is not None:
            if not isinstance(self.time_zero, str):
                checks.number(f"In {self.name}, time_zero", self.time_zero)
            return
        self.require(
            self.times >= 0,
            "the time is negative, and the model starts at 0. Give the time at which it starts as "
            "time_zero; 0 leaves out all that is earlier.",
        )
        if not (self.times > 0).any():
            raise InputError(f"In {self.name}, no time is after 0. Is that the right column?")

    def _numbers(self, key: str, given: Any) -> Array:
        try:
            return np.array(given, dtype=float)
        except (TypeError, ValueError):
            raise InputError(
                f"In {self.name}, {key} must be numbers, not {checks.brief(given)}."
            ) from None

    def _for_each_value(self, key: str) -> Array:
        """The field `key` as an array with an entry for each measured value."""
        numbers = self._numbers(key, getattr(self, key))
        count = len(self.values)
        if numbers.ndim == 0:
            return np.full(count, numbers)
        if len(numbers) != count or numbers.ndim > (2 if key == "positions" else 1):
            raise InputError(
                f"In {self.name}, {key} has the shape {numbers.shape}, and there are {count} "
                "values. Give one for each value, or one for all."
            )
        return numbers

    def require(self, valid: Array, fault: str) -> None:
        """Refuse the first datum that is not `valid`, naming its row."""
        if not valid.all():
            k = int(np.argmin(valid))
            place = f"index {k}" if self.source.rows is None else f"row {self.source.rows[k]}"
            raise InputError(f"In {self.name}, {place}: {fault}")

    def subset(self, kept: Array) -> "Measurement":
        def cut(array: Array | None) -> Array | None:
            return None if array is None else array[kept]

        return replace(
            self,
            times=self.times[kept],
            values=self.values[kept],
            sigma=self.sigma[kept],
            positions=cut(self.positions),
            source=replace(
                self.source, rows=cut(self.source.rows), columns=cut(self.source.columns)
            ),
        )

    def since(self, zero: float) -> "Measurement":
        """The data on a clock that starts at the time `zero`."""
        heading = self.source.time
        if zero:
            heading += f" {'−' if zero > 0 else '+'} {abs(zero) / self.source.time_scale:.6g}"
        source = replace(self.source, time=heading, start=zero)
        return replace(self, times=elapsed(self.times, zero), time_zero=0.0, source=source)

    @property
    def is_profiles(self) -> bool:
        """Whether these are profiles in space at a few times, rather than curves in time."""
        if self.positions is None:
            return False
        return len(np.unique(self.positions, axis=0)) >= len(np.unique(self.times))

    def series(self) -> list[Array]:
        """The indices of the data on each curve or profile, in order along it."""
        times = self.times[:, None]
        places = np.zeros_like(times) if self.positions is None else self.positions
        if self.is_profiles:
            fixed, running = times, places
        else:
            fixed, running = places, times
            if self.source.columns is not None:  # Each column of the file is a curve of its own.
                column_numbers = np.unique(self.source.columns, return_inverse=True)[1]
                fixed = np.column_stack([fixed, column_numbers])
        order = np.lexsort([*running.T[::-1], *fixed.T[::-1]])  # Its last key is sorted by first.
        starts_new_series = np.diff(fixed[order], axis=0).any(axis=1)
        return np.split(order, 1 + np.flatnonzero(starts_new_series))

    def forecast_lines(self, wanted: Array, bounds: Array) -> list[tuple[Array, Array | None]]:
        """The times and positions of each curve or profile to forecast.

        Curves run to the last of the `wanted` times. Profiles are at the measured times and at
        that last one. `bounds` are the lower and upper corners of the domain.
        """
        if self.is_profiles:
            places = self._profile_positions(bounds)
            ages = np.union1d(
                evenly_chosen(np.unique(self.times.clip(0)), _MOST_LINES), wanted[-1:]
            )
            return [(np.full(len(places), age), places) for age in ages]
        if self.part is not None:
            line = np.geomspace(self.times.min(), self.times.max(), _POINTS_OF_A_LINE)
            return [(np.union1d(line, wanted), None)]
        first = self.times[self.times > 0].min(initial=wanted[-1])
        last = self.times.max()
        # The curve must look smooth over the data and over the forecast, on either kind of axis.
        grids = [
            spacing(first / 4, end, _POINTS_OF_A_LINE)
            for end in {max(last, first), wanted[-1]}
            for spacing in (np.linspace, np.geomspace)
        ]
        times = np.unique(np.concatenate([[0.0, last], wanted, *grids]))
        if self.positions is None:
            return [(times, None)]
        places = evenly_chosen(np.unique(self.positions, axis=0), _MOST_LINES)
        return [(times, np.tile(place, (len(times), 1))) for place in places]

    def _profile_positions(self, bounds: Array) -> Array:
        """Where to evaluate a profile. In 2-D and 3-D, that is only at the measured points.

        In 1-D the measured range is extended by its own length each way, as far as the domain
        goes, so that the profile reaches a surface that is near.
        """
        if self.positions.shape[1] > 1:
            return np.unique(self.positions, axis=0)
        low, high = self.positions.min(), self.positions.max()
        first, last = np.clip([2 * low - high, 2 * high - low], *bounds[:, 0])
        return np.linspace(first, last, _POINTS_OF_A_LINE + 1)[:, None]


@dataclass(frozen=True)
class Forecast:
    """A fitted curve or profile, with its 95% band."""

    times: Array
    positions: Array | None
    value: Array
    lower: Array
    upper: Array
    fickian: Array | None
    """The forecast of the fit at α = 1, if there is one."""
    rivals: Mapping[str, Array] = field(default_factory=dict)
    """Those of the ordinary explanations, by name."""

    def at(self, which: Array) -> "Forecast":
        """The forecast at some of its points."""
        rivals = {name: curve[which] for name, curve in self.rivals.items()}
        return replace(self, rivals=rivals, **{k: v[which] for k, v in self._arrays.items()})

    def as_dict(self) -> dict[str, Any]:
        return {key: part.tolist() for key, part in self._arrays.items()}

    @property
    def _arrays(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if isinstance(v, np.ndarray)}


@dataclass(frozen=True)
class FittedData:
    """A set of data, the values of the best fit and of the fit at α = 1 there, and forecasts."""

    data: Measurement
    value: Array
    fickian: Array | None
    forecasts: list[Forecast]

    @property
    def residuals(self) -> Array:
        return (self.data.values - self.value) / self.data.sigma

    def about_mean(self, curve: Array) -> Array:
        """Values at the data's rows less their weighted mean, in units of sigma."""
        sigma = self.data.sigma
        return (curve - np.average(curve, weights=(sigma.min() / sigma) ** 2)) / sigma
