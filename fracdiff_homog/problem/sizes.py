"""Many bodies of one shape and of different sizes, as in a powder or a batch of beads."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..exceptions import InputError
from ..plumbing import checks
from ..plumbing.types import Array

WIDEST_SPREAD = 2.0
# A lognormal spread is cut off at this many standard deviations.
_REACH = 5.0
# What lies beyond is at most about this share of what lies in the last deviation before the cut.
_BEYOND_THE_CUT = 0.3
# The middle of a sieve analysis is within this factor of the domain's size.
_FURTHEST_SCALE = 200
# The trapezoidal rule has steps of at most so many standard deviations, and so much in ln(size).
# A curve is analytic for |Im ln(size)| < π/4, so either leaves about 1e-7.
_STEP, _STEP_IN_LOG = 0.7, 0.3


@dataclass(frozen=True, init=False)
class Sizes:
    """Bodies of several sizes, as from a sieve analysis.

    - `scales`: each class's size, as a multiple of the domain's.
    - `shares`: each one's share of the volume. They need not add up to 1.

    All together have the volume of the domain, to which amounts and reservoirs refer.
    """

    scales: tuple[float, ...]
    shares: tuple[float, ...]
    tails: tuple[bool, ...] = ()
    """Of a lognormal spread, the classes next to its cut. It is not part of the public API."""

    def __init__(self, scales: Sequence[float] | Array, shares: Sequence[float] | Array) -> None:
        sizes = [checks.positive("Each of the scales", each) for each in checks.several(scales)]
        parts = [checks.number("Each of the shares", each) for each in checks.several(shares)]
        if len(parts) != len(sizes) or min(parts, default=0) < 0 or not sum(parts):
            raise InputError(
                f"Give a share of the volume for each of the {len(sizes)} scales: 0 or more, and "
                "not all 0."
            )
        if (
            not 1 / _FURTHEST_SCALE
            < np.exp(np.average(np.log(sizes), weights=parts))
            < _FURTHEST_SCALE
        ):
            raise InputError(
                f"scales are multiples of the domain's size, and these are near "
                f"{np.median(sizes):.2g}. If they are lengths, divide them by that size."
            )
        kept = [(size, part / sum(parts)) for size, part in zip(sizes, parts) if part]
        self.__dict__.update(zip(("scales", "shares"), zip(*kept)))

    @classmethod
    def lognormal(cls, spread: float) -> Self:
        """By volume, ln(size) is normal round the domain's. `spread` is its standard deviation."""
        if not 0 <= checks.number("spread", spread) <= WIDEST_SPREAD:
            raise InputError(
                f"spread is the standard deviation of ln(size), from 0 to {WIDEST_SPREAD:g}, not "
                f"{spread:g}. For sizes that scatter by 30%, give 0.3."
            )
        step = min(_STEP, _STEP_IN_LOG / spread) if spread else 2 * _REACH
        places = step * np.arange(-(_REACH // step), _REACH // step + 1)
        # The weights fall to 0 at the cut, so that the curves change smoothly with the spread.
        weights = np.exp(-(places**2) / 2) - np.exp(-(_REACH**2) / 2)
        places = places[weights > 0]
        sizes = cls(np.exp(spread * places).tolist(), weights[weights > 0].tolist())
        sizes.__dict__.update(tails=tuple((np.abs(places) > _REACH - 1.2).tolist()))
        return sizes

    def with_heavier_tails(self) -> Self:
        """As if what the cut leaves out lay beside it. It is not part of the public API."""
        return type(self)(
            self.scales, np.multiply(self.shares, 1 + _BEYOND_THE_CUT * np.array(self.tails))
        )
