"""The outputs of a symmetric system with constant data, as rational functions of z = s^α.

With them a curve costs no work on the modes in time, for any α and any scale of κ. And a store
that all of the body has alike only puts z σ(z) for z, where σ is the share of the capacity that
keeps up.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..fractional.l1 import mean_survival
from ..fractional.smooth_inverse import invert
from ..plumbing.types import Array


class UniformStore(NamedTuple):
    share: float
    """Of the whole capacity, which stays as it is."""
    rate: float

    def keeping_up(self, z: Array) -> Array:
        """σ(z)."""
        return 1 - self.share * z / (z + self.rate)


@dataclass(frozen=True)
class TransferFunction:
    """The outputs are `constant` + y `columns`, for modes with ∂^α y + λ y = `load`."""

    rates: Array
    initial: Array
    load: Array
    columns: Array
    constant: Array
    amounts: int
    """So many outputs at the front are amounts, and so count what a store holds."""

    @cached_property
    def _residues(self) -> Array:
        """s times the transform of the outputs' change is Σ_k residues_k / (z + λ_k)."""
        return (self.load - self.rates * self.initial)[:, None] * self.columns + 0j

    def at(
        self, times: Array, alpha: float, kappa_factor: float, store: UniformStore | None = None
    ) -> tuple[Array, Array]:
        """The outputs and t times their rates, with a row for each time after 0."""
        if alpha == 1 and store is None:
            return self._by_exponentials(kappa_factor * times[:, None])

        def change(s: Array) -> Array:
            z = s[:, None] ** alpha
            keeping_up = 1.0 if store is None else store.keeping_up(z)
            found = np.reciprocal(z * keeping_up / kappa_factor + self.rates) @ self._residues
            found[:, : self.amounts] *= keeping_up
            return found

        changes, slopes = invert(change, times)
        return self.constant + self.initial @ self.columns + changes, slopes

    def _by_exponentials(self, tau: Array) -> tuple[Array, Array]:
        """Unlike an inversion, they keep the digits of a tail."""
        y = self.initial * (left := np.exp(-tau * self.rates))
        if self.load.any():
            y += self.load * tau * mean_survival(tau * self.rates)
        return self.constant + y @ self.columns, tau * (left @ self._residues.real)
