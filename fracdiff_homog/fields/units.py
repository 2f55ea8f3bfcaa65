"""How figures label their axes: with units, and with numbers that stay short."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..plumbing.types import Array

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")

_SECONDS = {"s": 1.0, "min": 60.0, "h": 3600.0, "days": 86400.0, "years": 365.25 * 86400}
_METRES = {"nm": 1e-9, "µm": 1e-6, "mm": 1e-3, "m": 1.0, "km": 1e3}
_SPELLINGS = {
    **dict.fromkeys(["sec", "second", "seconds"], "s"),
    **dict.fromkeys(["minute", "minutes"], "min"),
    **dict.fromkeys(["hr", "hour", "hours"], "h"),
    **dict.fromkeys(["d", "day"], "days"),
    **dict.fromkeys(["a", "y", "yr", "year"], "years"),
    **dict.fromkeys(["um", "\N{GREEK SMALL LETTER MU}m", "micron"], "µm"),
}


@dataclass(frozen=True)
class AxisScale:
    """Shows values as (value − `origin`) / (10^`power` × `multiple`), in `unit`.

    Matplotlib can scale ticks itself, but prints the offset where it overlaps the title.
    """

    origin: float = 0.0
    power: int = 0
    unit: str = ""
    multiple: float = 1.0
    """How many of the case's own units make one `unit`, as 3600 seconds make an hour."""

    @classmethod
    def of(cls, low: float, high: float, unit: str = "", multiple: float = 1.0) -> "AxisScale":
        size = max(abs(low), abs(high))
        origin = 0.0
        if 0 < high - low < 1e-3 * size:
            step = 10.0 ** math.floor(math.log10(high - low))
            origin = round(low / step) * step
            size = high - origin
        size /= multiple
        power = 0 if size == 0 or 0.05 <= size < 1e4 else math.floor(math.log10(size) + 1e-9)
        return cls(origin, power, unit, multiple)

    def __call__(self, values: Any) -> Array:
        return (np.asarray(values, dtype=float) - self.origin) / (10.0**self.power * self.multiple)

    @property
    def _factor(self) -> str:
        return f"10{str(self.power).translate(_SUPERSCRIPTS)}" if self.power else ""

    def label(self, name: str) -> str:
        """The axis label for the scaled numbers, such as x₁ / 10⁻³ or x₁ (mm)."""
        if self.origin:
            sign = "−" if self.origin > 0 else "+"
            name = f"({name} {sign} {abs(self.origin) / self.multiple:.12g})"
        if self.unit:
            return f"{name} ({f'{self._factor} {self.unit}'.strip()})"
        if self.power and " − " in name and not self.origin:
            name = f"({name})"
        return f"{name} / {self._factor}" if self.power else name

    def inverse(self) -> str:
        """The operation that turns the scaled numbers back into values, such as × 10⁻³ kg/m³."""
        parts = [self._factor and f"× {self._factor}", self.origin and f"{self.origin:+.12g}"]
        return " ".join(part for part in (*parts, self.unit) if part)


@dataclass(frozen=True)
class Units:
    """The units that the numbers of a case are in. They only label figures; "" is unknown."""

    time: str = ""
    length: str = ""
    value: str = ""

    def time_axis(self, longest: float) -> AxisScale:
        """In the longest of seconds to years of which the axis has three."""
        unit, multiple = _fitting_unit(self.time, _SECONDS, longest / 3)
        return AxisScale(unit=unit, multiple=multiple)

    def length_axis(self, low: float, high: float) -> AxisScale:
        return AxisScale.of(low, high, *_fitting_unit(self.length, _METRES, 2 * (high - low)))

    def show_time(self, time: float) -> str:
        if time == np.inf:
            return "∞"
        axis = self.time_axis(1.5 * abs(time))
        return f"{axis(time):.4g} {axis.unit}".strip()

    def show_length(self, length: float) -> str:
        unit, multiple = _fitting_unit(self.length, _METRES, 2 * abs(length))
        return f"{length / multiple:.3g} {unit}".strip()

    def amount(self, dimensions: int) -> str:
        """That of ∫ c u over a body of so many dimensions, where c is a pure number."""
        if not (self.value and self.length):
            return ""
        volume = self.length + {1: "", 2: "²", 3: "³"}[dimensions]
        stuff, per, rest = self.value.rpartition("/")
        if not per or rest not in (f"{self.length}³", f"{self.length}^3", f"{self.length}3"):
            return f"{self.value} · {volume}"
        return stuff + {1: f"/{self.length}²", 2: f"/{self.length}", 3: ""}[dimensions]

    def rate(self, dimensions: int) -> str:
        amount = self.amount(dimensions)
        return f"{amount} per {self.time}" if amount and self.time else ""


def _fitting_unit(given: str, sizes: dict[str, float], at_most: float) -> tuple[str, float]:
    """The largest of some units that is `at_most` so many `given` ones, and how many it is.

    A unit that is not among them stays as it is.
    """
    own = sizes.get(_SPELLINGS.get(given, given))
    if own is None or not at_most > 0:
        return given, 1.0
    fitting = [name for name, size in sizes.items() if size <= at_most * own * (1 + 1e-9)]
    name = fitting[-1] if fitting else next(iter(sizes))
    return name, sizes[name] / own


def show_power(value: float) -> str:
    """A tick of a logarithmic axis: 0.1, 20, 10⁻³ or 2×10⁵."""
    if value <= 0 or 0.01 <= value * (1 + 1e-9) < 1e4:
        return f"{value:.6g}"
    power = math.floor(math.log10(value) + 1e-9)
    return f"{value / 10.0**power:.6g}×10{str(power).translate(_SUPERSCRIPTS)}".removeprefix("1×")
