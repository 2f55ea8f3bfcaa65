"""The arrays behind a `Solution`, as the package's other parts work with them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..exceptions import InputError
from ..meshes.space import Space
from ..plumbing import checks
from ..plumbing.types import Array
from ..problem import Problem
from .norms import Norms
from .stores import StoreValues

Times = float | Sequence[float] | Array | None
"""A saved time, several of them, or None for the last."""


@dataclass(eq=False)
class Nodal:
    space: Space
    times: Array
    values: Array
    """A row for each time, with the ghosts."""
    open_cells: Array | None
    weights: Array | None
    """∫ c φ_i for the nodes that this rank owns."""
    stored: StoreValues | None
    coordinates: str
    solve_again: Callable[[Problem], Any] | None = None
    """Gives the `Solution` of a like problem, found in the same way on this mesh stretched."""

    @cached_property
    def norms(self) -> Norms:
        return Norms(self.space, self.open_cells, self.coordinates)

    @property
    def layers(self) -> Array:
        """A row for each time: u, and then any stores."""
        if self.stored is None:
            return self.values
        return np.hstack([self.values, *self.stored.values.swapaxes(0, 1)])

    def index(self, t: float | None) -> int:
        if t is None:
            return len(self.times) - 1
        nearest = int(np.abs(self.times - checks.number("t", t)).argmin())
        if abs(self.times[nearest] - t) > 1e-9 * abs(t):
            listed = ", ".join(f"{time:.10g}" for time in self.times[:10])
            raise InputError(
                f"t = {t:g} was not saved. The saved times are {listed}"
                f"{', …' if len(self.times) > 10 else ''}. Add it to save in the TimeGrid."
            )
        return nearest

    def indices(self, t: Times) -> tuple[list[int], tuple[int, ...]]:
        """The indices of one time or of several, and the axis that they add to a result."""
        given: Any = t[()] if isinstance(t, np.ndarray) else t
        which = [self.index(each) for each in checks.several(given)]
        return which, (len(which),) if np.iterable(given) else ()

    def sample(self, points: Array, which: list[int]) -> Array:
        """A column for each of some times; NaN outside."""
        fields = self.values[which].T
        values, inside = self.space.evaluate(fields, points, cells=self.open_cells)
        return np.where(inside[:, None], values, np.nan)

    def on(self, space: Space, which: list[int]) -> Array:
        """A row for each of some times, at the nodes of any space."""
        if space is self.space:
            return self.values[which]
        values = self.space.evaluate(self.values[which].T, space.points[: space.owned])[0]
        return np.array([space.with_ghosts(column) for column in values.T])
