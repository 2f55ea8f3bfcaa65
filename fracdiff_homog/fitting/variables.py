"""A parameter that is to be found, and the scale on which the solver moves it."""

import math
from dataclasses import dataclass
from typing import Any, Self

from ..exceptions import InputError
from ..plumbing import checks


@dataclass(frozen=True)
class Variable:
    """The solver works on a variable's *coordinate*. That is its logarithm if the bounds are
    positive and at least a decade apart, and otherwise its value.
    """

    name: str
    lower: float
    upper: float
    start: float
    logarithmic: bool
    physical_limit: float | None = None
    """A value that it cannot pass whatever its bounds, as an order cannot pass 1."""

    @classmethod
    def within(cls, name: str, bounds: Any, start: float | None = None) -> Self:
        """Check what the user gave. The default `start` is midway in the coordinate."""
        ends = checks.several(bounds)
        if len(ends) != 2:
            raise InputError(
                f"In vary, {name} needs a lower and an upper bound, as in [1e-16, 1e-8], not "
                f"{checks.brief(bounds)}."
            )
        lower, upper = (checks.number(f"In vary, each bound of {name}", end) for end in ends)
        if not lower < upper:
            raise InputError(
                f"In vary, {name} has the bounds {lower:g} and {upper:g}. Give the lower one "
                "first; to hold it fixed, take it out of vary."
            )
        logarithmic = 0 < 10 * lower <= upper
        if start is None:
            start = math.sqrt(lower) * math.sqrt(upper) if logarithmic else lower / 2 + upper / 2
        if not lower <= checks.number(f"The start of {name}", start) <= upper:
            raise InputError(
                f"{name} starts at {start:g}, outside its bounds of {lower:g} and {upper:g}. "
                "Start between them, or widen them."
            )
        return cls(name, lower, upper, float(start), logarithmic)

    def coordinate(self, value: float) -> float:
        return math.log(value) if self.logarithmic else value

    def value(self, coordinate: float) -> float:
        """The inverse of `coordinate`, with no rounding on the bounds."""
        if coordinate <= self.coordinate(self.lower):
            return self.lower
        if coordinate >= self.coordinate(self.upper):
            return self.upper
        return math.exp(coordinate) if self.logarithmic else float(coordinate)
