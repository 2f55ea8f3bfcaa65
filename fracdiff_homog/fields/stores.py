"""The values in the stores: those of the model with memory, and then those that the user gave."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..plumbing.types import Array
from . import hdf5


@dataclass(frozen=True)
class StoreValues:
    values: Array
    """The value v_k in each store k, of shape (times, stores, nodes)."""
    weights: Array
    """The lumped capacity β_k of each store at each owned node."""

    @classmethod
    def read(cls, file: Any, times: int, rows: Array, owned: int) -> Self | None:
        """Read them from an open time series, or return None if it has no stores.

        `rows` are the positions of this rank's nodes in the file, and the first `owned` are its
        own.
        """
        if "store_weights" not in file:
            return None

        def by_store(name: str) -> Array:
            return np.array([hdf5.pick(file[name], rows, k) for k in range(len(file[name]))])

        values = np.array([by_store(f"stores/{k}") for k in range(times)])
        return cls(values, by_store("store_weights")[:, :owned])

    @property
    def amounts(self) -> Array:
        """This rank's part of the mass in the stores, Σ_k ∫ β_k v_k dx, for each time."""
        return np.einsum("tkn,kn->t", self.values[:, :, : self.weights.shape[1]], self.weights)
