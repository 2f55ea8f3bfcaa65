"""The parts of an error, and their sum."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..plumbing.types import Array


@dataclass(frozen=True)
class Part:
    """An error that lies within `doubt` of `signed`, the computed less the exact value."""

    signed: Array
    doubt: Array

    @classmethod
    def within(cls, bound: Array) -> "Part":
        return cls(np.zeros_like(bound), bound)

    @classmethod
    def near(cls, signed: Array, share: float) -> "Part":
        return cls(signed, share * np.abs(signed))

    @property
    def size(self) -> Array:
        return np.abs(self.signed) + self.doubt

    def __add__(self, other: "Part") -> "Part":
        return Part(self.signed + other.signed, self.doubt + other.doubt)

    def widened(self, doubt: Array) -> "Part":
        return Part(self.signed, self.doubt + doubt)


def shares(parts: Mapping[str, Part]) -> dict[str, Array]:
    """Each part's share of the whole error.

    A coarse mesh lets too much through and long steps too little, so where both signs are known
    the whole is less than the sum of the sizes.
    """
    sizes = np.nansum([part.size for part in parts.values()], axis=0)
    whole = 1.1 * np.abs(np.nansum([part.signed for part in parts.values()], axis=0))
    whole += np.nansum([part.doubt for part in parts.values()], axis=0)
    factor = np.divide(whole, sizes, out=np.ones_like(sizes), where=sizes > 0)
    return {name: factor * part.size for name, part in parts.items()}
