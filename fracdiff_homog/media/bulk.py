"""A medium without microstructure."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..plumbing import callables, checks
from ..plumbing.types import Array
from . import conductivity


@dataclass(frozen=True)
class Bulk:
    """The conductivity κ(x) and the capacity c(x) of a medium that has no microstructure.

    Each is a number or a function of the points x of the domain, of shape (3, n), and κ may be a
    matrix. Where κ is 0 the medium is impermeable and holds nothing.
    """

    kappa: Any
    capacity: Any = 1.0

    @property
    def uniform(self) -> bool:
        return not (callable(self.kappa) or callable(self.capacity))

    @property
    def description(self) -> str:
        return conductivity.in_words(self.kappa, "x")

    def sample(self, x: Array) -> tuple[Array, Array]:
        """κ and c, for points and values along the first axis."""
        return conductivity.sampled(self.kappa, self.capacity, x, "x")

    def diffusivities(self, x: Array) -> Array:
        """κ_ii/c, a row for each point. NaN where either is not positive, as outside a layer."""
        kappa, capacity = self._unchecked(x)
        with np.errstate(all="ignore"):
            along = np.diagonal(kappa, axis1=1, axis2=2) / capacity[:, None]
            return np.where((along > 0) & (capacity[:, None] > 0), along, np.nan)

    def is_diagonal(self, x: Array) -> bool:
        return conductivity.is_diagonal(np.nan_to_num(self._unchecked(x)[0]))

    def level(self, x: Array, dim: int) -> Array:
        """One number that varies and jumps where κ or c does, at points of shape (3, n)."""
        return conductivity.level(*self._unchecked(x[:dim].T))

    def _unchecked(self, x: Array) -> tuple[Array, Array]:
        kappa, capacity = (
            callables.call(name, given, callables.padded(x)) if callable(given) else given
            for name, given in (("kappa", self.kappa), ("capacity", self.capacity))
        )
        count, dim = x.shape
        return (
            conductivity.as_matrices(conductivity.shaped("kappa", kappa, count, dim), dim),
            np.broadcast_to(callables.real("capacity", capacity), count),
        )

    def __post_init__(self) -> None:
        if not callable(self.capacity):
            checks.positive("capacity", self.capacity)
