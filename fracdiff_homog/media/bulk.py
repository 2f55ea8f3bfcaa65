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

    `partition` is the medium's concentration over the bath's, at equilibrium. `kappa` is then its
    diffusivity, and `initial`, the probes and the fields are in its own concentration.
    """

    kappa: Any
    capacity: Any = 1.0
    partition: float = 1.0

    @property
    def uniform(self) -> bool:
        return not (callable(self.kappa) or callable(self.capacity))

    @property
    def description(self) -> str:
        words = conductivity.in_words(self.kappa, "x")
        if self.partition == 1:
            return words
        return f"{words.replace('kappa', 'diffusivity', 1)}, partition = {self.partition:g}"

    @property
    def varying(self) -> state.Frozen | None:
        """κ, if that only stands for one that depends on u or t. It is not public."""
        return self.kappa if isinstance(self.kappa, state.Frozen) else None

    def sample(self, x: Array) -> tuple[Array, Array]:
        """κ and c for the u that is continuous, with points and values along the first axis."""
        kappa, capacity = conductivity.sampled(self.kappa, self.capacity, x, "x")
        return self.partition * kappa, self.partition * capacity

    def sample_unchecked(self, x: Array) -> tuple[Array, Array]:
        """κ, as matrices, and c, without checks: a layer's formula may be invalid outside it."""
        kappa, capacity = (
            callables.call(name, given, callables.padded(x)) if callable(given) else given
            for name, given in (("kappa", self.kappa), ("capacity", self.capacity))
        )
        count, dim = x.shape
        matrices = conductivity.as_matrices(conductivity.shaped("kappa", kappa, count, dim), dim)
        capacities = np.broadcast_to(callables.real("capacity", capacity), count)
        return self.partition * matrices, self.partition * capacities

    def __post_init__(self) -> None:
        checks.positive("partition", self.partition)
        state.require_steady_capacity(self.capacity, 1)
        if not callable(self.capacity):
            checks.positive("capacity", self.capacity)
