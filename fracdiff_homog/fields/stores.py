"""What the stores of the model with memory hold."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..plumbing.types import Array
from . import hdf5


@dataclass(frozen=True)
class StoreValues:
    values: Array
    """v_k, of shape (times, stores, nodes)."""
    weights: Array
    """The capacity of each store at each owned node."""

    @classmethod
    def read(cls, file: Any, times: int, rows: Array, owned: int) -> Self | None:
        """From a time series, in which this rank's nodes have these `rows`."""
        if "store_weights" not in file:
            return None

        def layers(name: str) -> Array:
            return np.array([hdf5.pick(file[name], rows, k) for k in range(len(file[name]))])

        values = np.array([layers(f"stores/{k}") for k in range(times)])
        return cls(values, layers("store_weights")[:, :owned])

    @property
    def amounts(self) -> Array:
        """This rank's part of Σ ∫ β_k v_k, for each time."""
        return np.einsum("tkn,kn->t", self.values[:, :, : self.weights.shape[1]], self.weights)
