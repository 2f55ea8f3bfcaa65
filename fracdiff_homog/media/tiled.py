"""A microstructure repeated with the period ε, as a function of x."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..plumbing.types import Array
from .layouts import Layout
from .period import Period


@dataclass(frozen=True)
class Tiled:
    period: Period
    eps: float
    values: Callable[[Array, Array], tuple[Array, Array]]
    """Points x, and where they fall in the sample ↦ κ and c."""
    layout: Layout | None = None
    """Of the sample, if that is the same everywhere."""

    def sample(self, x: Array) -> tuple[Array, Array]:
        """κ and c, for points and values along the first axis."""
        y, signs = self.period.fold(x, self.eps)
        kappa, capacity = self.values(x, y)
        if kappa.ndim == 3 and self.period.mirror:
            kappa = kappa * signs[:, :, None] * signs[:, None, :]
        return kappa, capacity

    def open_sampler(self, widths: Array) -> Callable[[Array], tuple[Array, Array]]:
        """`sample` with 0 in sealed pores, found on elements of these widths if need be."""
        if self.layout is None or not self.layout.porous:
            return self.sample
        cells = self.period.scale(self.eps) * np.array(self.period.size) / widths
        most = (4096, 1024, 128)[self.layout.dim - 1]
        parts = self.layout.discrete(tuple(np.clip(np.rint(cells), 2, most).astype(int).tolist()))
        sealed = parts.phases.conducts[parts.index] & ~parts.pores(self.period.mirror).open

        def sample(x: Array) -> tuple[Array, Array]:
            kappa, capacity = self.sample(x)
            element = parts.element_at(self.period.fold(x, self.eps)[0])
            kept = (element < 0) | ~sealed.ravel()[element]
            return (kappa.T * kept).T, capacity * kept

        return sample if sealed.any() else self.sample
