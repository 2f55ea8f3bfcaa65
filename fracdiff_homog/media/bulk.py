"""A medium without microstructure."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..plumbing import callables, checks
from ..plumbing.types import Array
from . import conductivity, state


@dataclass(frozen=True)
class Bulk:
    """The conductivity κ(x) and the capacity c(x) of a medium that has no microstructure.

    Each is a number or a function of the points x of the domain, of shape (3, n), and κ may be a
    matrix. Where κ is 0 the medium is impermeable and holds nothing.

    Either may be UFL or a DOLFINx Function. κ may depend on the time and on the solution too, as in
    lambda x, t, u: 1e-9 * np.exp(2 * u).
    """

    kappa: Any
    capacity: Any = 1.0

    @property
    def uniform(self) -> bool:
        return not (callable(self.kappa) or callable(self.capacity))

    @property
    def description(self) -> str:
        return conductivity.in_words(self.kappa, "x")

    @property
    def varying(self) -> state.Frozen | None:
        """κ, if that only stands for one that depends on u or t. It is not public."""
        return self.kappa if isinstance(self.kappa, state.Frozen) else None

    def sample(self, x: Array) -> tuple[Array, Array]:
        """κ and c, for points and values along the first axis."""
        return conductivity.sampled(self.kappa, self.capacity, x, "x")

    def sample_unchecked(self, x: Array) -> tuple[Array, Array]:
        """κ, as matrices, and c, without checks: a layer's formula may be invalid outside it."""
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
        state.require_steady_capacity(self.capacity, 1)
        if not callable(self.capacity):
            checks.positive("capacity", self.capacity)
