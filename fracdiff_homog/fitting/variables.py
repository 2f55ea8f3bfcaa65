"""A parameter that is to be found, and the scale on which the solver moves it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from ..exceptions import InputError
from ..plumbing import checks

# The bounds of a parameter that is uncertain are this many standard deviations away.
_REACH = 6.0


@dataclass(frozen=True)
class Uncertain:
    """A parameter that is known only roughly. Give either `sd` or `factor`.

    With `sd` it is normal round its `value`. With `factor` it is lognormal, with the median `value`
    and the standard deviation ln(`factor`): two times in three it is within that factor.
    """

    value: float
    sd: float | None = None
    factor: float | None = None

    def __post_init__(self) -> None:
        checks.number("value", self.value)
        if (self.sd is None) == (self.factor is None):
            raise InputError("An uncertain value needs either sd or factor. Give it one of them.")
        if self.sd is not None:
            checks.positive("sd", self.sd)
        elif checks.number("factor", self.factor) <= 1 or not self.value:
            raise InputError(
                "factor must be above 1, as 1.1 is for 10%, and its value not 0. Or give sd."
            )

    def at(self, score: float) -> float:
        """The value that is so many standard deviations from its own."""
        if self.factor is not None:
            return float(self.value * self.factor**score)
        return self.value + score * (self.sd or 0.0)

    def score(self, value: float) -> float:
        """The inverse of `at`."""
        if self.factor is None:
            return (value - self.value) / (self.sd or 1.0)
        ratio = value / self.value
        return math.log(ratio, self.factor) if ratio > 0 else math.nan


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
    prior: Uncertain | None = None
    """What is known of it without the data."""
    is_asked: bool = True
    """If not, it varies only because it is uncertain."""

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

    @classmethod
    def of_prior(cls, name: str, prior: Uncertain) -> Self:
        low, high = sorted([prior.at(-_REACH), prior.at(_REACH)])
        return cls(name, low, high, prior.value, prior.sd is None and low > 0, None, prior, False)

    def coordinate(self, value: float) -> float:
        return math.log(value) if self.logarithmic else value

    def value(self, coordinate: float) -> float:
        """The inverse of `coordinate`, with no rounding on the bounds."""
        if coordinate <= self.coordinate(self.lower):
            return self.lower
        if coordinate >= self.coordinate(self.upper):
            return self.upper
        return math.exp(coordinate) if self.logarithmic else float(coordinate)


def with_priors(variables: Sequence[Variable], priors: Mapping[str, Uncertain]) -> list[Variable]:
    """Those that are uncertain and do not vary come last."""
    asked = {each.name: replace(each, prior=priors.get(each.name)) for each in variables}
    return [
        *asked.values(),
        *(Variable.of_prior(k, p) for k, p in priors.items() if k not in asked),
    ]
