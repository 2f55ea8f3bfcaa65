"""Estimates of an error, and their sum."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..plumbing.types import Array
from . import tuning


@dataclass(frozen=True)
class ErrorEstimate:
    """The computed less the exact value is `value` ± `uncertainty`."""

    value: Array
    uncertainty: Array

    @classmethod
    def within(cls, bound: Array) -> Self:
        """One whose sign is not known."""
        return cls(np.zeros_like(bound), bound)

    @classmethod
    def near(cls, value: Array, relative_uncertainty: float) -> Self:
        return cls(value, relative_uncertainty * np.abs(value))

    @property
    def size(self) -> Array:
        return np.abs(self.value) + self.uncertainty

    def __add__(self, other: Self) -> Self:
        return type(self)(self.value + other.value, self.uncertainty + other.uncertainty)


def shares(parts: Mapping[str, ErrorEstimate]) -> dict[str, Array]:
    """Each part's share of the whole error.

    The errors of the mesh and of the time steps often have opposite signs. Where both signs are
    known, the whole is their signed sum, and the parts are scaled to add up to it.
    """
    sizes = np.nansum([part.size for part in parts.values()], axis=0)
    whole = tuning.SIGNED_SAFETY * np.abs(
        np.nansum([part.value for part in parts.values()], axis=0)
    )
    whole += np.nansum([part.uncertainty for part in parts.values()], axis=0)
    factor = np.divide(whole, sizes, out=np.ones_like(sizes), where=sizes > 0)
    return {name: factor * part.size for name, part in parts.items()}
