"""One set of measured data, and the places at which its forecast is wanted."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np

from ..exceptions import InputError
from ..plumbing import checks
from ..plumbing.types import Array

_POINTS_OF_A_LINE = 80
_MOST_LINES = 6


@dataclass(frozen=True)
class DataOrigin:
    """How the data read in their file."""

    time: str = "t"
    value: str = "the curve"
    position: str = "x1"
    time_scale: float = 1.0
    position_scale: float = 1.0
    rows: Array | None = None
    columns: Array | None = None
    """For each datum, the heading of its column."""


@dataclass(frozen=True, eq=False)
class Measurement:
    """Measured `values` at `times`, which may be in any order, repeated, or one for all.

    `curve` says what was measured. It is a formula, as in "100 * fraction", or a function whose
    arguments are named after the curves, the parameters and t. With `positions`, one for each
    value, it may use u there. By default it is u, or without positions `fraction`.

    `sigma` is each value's standard deviation, up to a common factor. `parameters` are those that
    differ for this set, such as its thickness. `probes` names points, whose u become curves.
    """

    times: Any
    values: Any
    curve: str | Callable[..., Any] = ""
    _: KW_ONLY
    sigma: Any = 1.0
    positions: Any = None
    parameters: Mapping[str, float] = field(default_factory=dict)
    probes: Mapping[str, Sequence[float]] = field(default_factory=dict)
    name: str = "the data"
    source: DataOrigin = DataOrigin()

    def __post_init__(self) -> None:
        values = self._numbers("values", self.values)
        if values.ndim != 1 or not len(values):
            raise InputError(f"In {self.name}, values must be a list of numbers, and not empty.")
        vars(self)["values"] = values
        vars(self).update({key: self._for_each_value(key) for key in ("times", "sigma")})
        if self.positions is not None:
            vars(self)["positions"] = self._for_each_value("positions").reshape(len(values), -1)
            self.require(np.isfinite(self.positions).all(axis=1), "the position is not finite.")
        if not self.curve:
            vars(self)["curve"] = "fraction" if self.positions is None else "u"
        self.require(
            np.isfinite([values, self.times, self.sigma]).all(0), "a number is not finite."
        )
        self.require(
            self.times >= 0,
            "the time is negative, and the model starts at 0. Leave that out; in a case, with "
            "time_range = [0, inf].",
        )
        self.require(self.sigma > 0, "sigma is not positive. Give it a value, or leave that out.")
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
        numbers, count = self._numbers(key, getattr(self, key)), len(self.values)
        if numbers.ndim == 0:
            return np.full(count, numbers)
        if len(numbers) != count or numbers.ndim > (2 if key == "positions" else 1):
            raise InputError(
                f"In {self.name}, {key} has the shape {numbers.shape}, and there are {count} "
                "values. Give one for each value, or one for all."
            )
        return numbers

    def require(self, fine: Array, fault: str) -> None:
        """Refuse the first datum that is not `fine`."""
        if not fine.all():
            k, rows = int(np.argmin(fine)), self.source.rows
            place = f"index {k}" if rows is None else f"row {rows[k]}"
            raise InputError(f"In {self.name}, {place}: {fault}")

    def subset(self, kept: Array) -> "Measurement":
        def cut(holder: object, *keys: str) -> dict[str, Any]:
            return {k: part[kept] for k in keys if (part := getattr(holder, k)) is not None}

        source = replace(self.source, **cut(self.source, "rows", "columns"))
        return replace(self, **cut(self, "times", "values", "sigma", "positions"), source=source)

    @property
    def is_profiles(self) -> bool:
        """Whether it is profiles at a few ages, rather than curves in time at a few places."""
        if self.positions is None:
            return False
        return len(np.unique(self.positions, axis=0)) >= len(np.unique(self.times))

    def series(self) -> list[Array]:
        """The indices of each curve or profile, in order along it."""
        places = np.zeros((len(self.times), 1)) if self.positions is None else self.positions
        fixed, running = self.times[:, None], places
        if not self.is_profiles:
            fixed, running = running, fixed
        if self.source.columns is not None and not self.is_profiles:
            fixed = np.column_stack([fixed, np.unique(self.source.columns, return_inverse=True)[1]])
        order = np.lexsort([*running.T[::-1], *fixed.T[::-1]])
        return np.split(order, 1 + np.flatnonzero(np.diff(fixed[order], axis=0).any(axis=1)))

    def forecast_lines(self, wanted: Array, bounds: Array) -> list[tuple[Array, Array | None]]:
        """Times and positions along the curves to forecast, out to the last `wanted` time.

        Profiles are at the measured ages, and at that last time. `bounds` are the domain's.
        """
        if self.is_profiles:
            places = self._depths(bounds)
            ages = np.union1d(evenly_chosen(np.unique(self.times), _MOST_LINES), wanted[-1:])
            return [(np.full(len(places), age), places) for age in ages]
        first, last = self.times[self.times > 0].min(initial=wanted[-1]), self.times.max()
        stretches = [
            spacing(first / 4, end, _POINTS_OF_A_LINE)
            for end in {max(last, first), wanted[-1]}
            for spacing in (np.linspace, np.geomspace)
        ]
        times = np.unique(np.concatenate([[0.0, last], wanted, *stretches]))
        if self.positions is None:
            return [(times, None)]
        places = evenly_chosen(np.unique(self.positions, axis=0), _MOST_LINES)
        return [(times, np.tile(place, (len(times), 1))) for place in places]

    def _depths(self, bounds: Array) -> Array:
        """In 1-D, on to each surface that is near. Otherwise only the measured points."""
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
    """The same from the fit at α = 1."""

    def at(self, which: Array) -> "Forecast":
        return replace(self, **{k: v[which] for k, v in vars(self).items() if v is not None})

    def as_dict(self) -> dict[str, Any]:
        return {key: part.tolist() for key, part in vars(self).items() if part is not None}


@dataclass(frozen=True)
class FittedData:
    """A set of data, the two fits at its points, and their forecasts."""

    data: Measurement
    value: Array
    fickian: Array | None
    forecasts: list[Forecast]


def evenly_chosen(items: Array, most: int) -> Array:
    """At most so many, evenly chosen, with the first and the last."""
    return items[np.unique(np.rint(np.linspace(0, len(items) - 1, most)).astype(int))]
