"""The coefficients of the fine problem: κ(x/ε) and c(x/ε), or κ(x, x/ε) and c(x, x/ε)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..plumbing.types import Array
from .layouts import Layout
from .period import Period

# By dimension: the most elements along an axis of the grid on which sealed pores are sought.
_MOST_ELEMENTS = {1: 4096, 2: 1024, 3: 128}


@dataclass(frozen=True)
class OscillatingCoefficients:
    """A microstructure that is repeated with the period ε, as a function of x."""

    period: Period
    eps: float
    values: Callable[[Array, Array], tuple[Array, Array]]
    """κ and c as a function of points x of the domain, and of their images y in the sample."""
    layout: Layout | None = None
    """The layout of the sample; None in a graded medium, where it changes with x."""

    def sample(self, x: Array) -> tuple[Array, Array]:
        """κ and c, for points and values along the first axis."""
        y, signs = self.period.fold(x, self.eps)
        kappa, capacity = self.values(x, y)
        if kappa.ndim == 3 and self.period.mirror:  # A reflection R turns the tensor into R κ R.
            kappa = kappa * signs[:, :, None] * signs[:, None, :]
        return kappa, capacity

    def open_sampler(self, widths: Array) -> Callable[[Array], tuple[Array, Array]]:
        """A function like `sample` that treats sealed pores as solid.

        A layout without elements of its own is searched for them on a grid with these `widths`.
        """
        if self.layout is None or not self.layout.porous:
            return self.sample
        counts = self.period.scale(self.eps) * np.array(self.period.size) / widths
        counts = np.clip(np.rint(counts), 2, _MOST_ELEMENTS[self.layout.dim])
        discrete = self.layout.discrete(tuple(counts.astype(int).tolist()))
        sealed = discrete.sealed(self.period.mirror)
        if not sealed.any():
            return self.sample

        def sample(x: Array) -> tuple[Array, Array]:
            kappa, capacity = self.sample(x)
            y, _ = self.period.fold(x, self.eps)
            element = discrete.element_at(y)
            in_sealed = (element >= 0) & sealed.ravel()[element]
            return np.where(in_sealed, 0.0, kappa.T).T, np.where(in_sealed, 0.0, capacity)

        return sample
