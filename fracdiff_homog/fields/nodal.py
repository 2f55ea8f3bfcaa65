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
from .curves import Curves
from .norms import Norms
from .stores import StoreValues

Times = float | Sequence[float] | Array | None
"""A saved time, several of them, or None for the last."""


@dataclass(eq=False)
class Nodal:
    """The nodal values of a solution. Users see only the `Solution` around it."""

    space: Space
    times: Array
    values: Array
    """u at this rank's nodes, ghosts included, with a row for each time."""
    open_cells: Array | None
    """In a porous medium, the mask of the cells that lie in open pores."""
    weights: Array | None
    """∫ c φ_i for the nodes that this rank owns."""
    stored: StoreValues | None
    coordinates: str
    partition: Array | None = None
    """For each cell, its own concentration over the `values`, unless that is 1 in all."""
    solve_again: Callable[[Problem], Any] | None = None
    """Solves a similar problem by the same method, on this mesh scaled to its domain."""
    companion: Curves | None = None
    """If the solver chose the steps: the curves by a scheme of higher order, on the same steps."""
    lines: dict[str, Array] | None = None
    """For figures: t and the curves at many times between the saved ones."""
    time: Any = None
    """The Constant that stood for t in the user's form."""

    @cached_property
    def norms(self) -> Norms:
        return Norms(self.space, self.open_cells, self.coordinates, self.partition)

    @property
    def states(self) -> Array:
        """A row for each time, in which u is followed by the values of each store, if any."""
        if self.stored is None:
            return self.values
        return np.hstack([self.values, *self.stored.values.swapaxes(0, 1)])

    def index(self, t: float | None) -> int:
        """The index of a saved time, or of the last one if `t` is None."""
        if t is None:
            return len(self.times) - 1
        if t == self.times[-1]:  # It may be ∞.
            return len(self.times) - 1
        nearest = 0 if t == np.inf else int(np.abs(self.times - checks.number("t", t)).argmin())
        if not np.isclose(self.times[nearest], t, rtol=1e-9, atol=0):
            listed = ", ".join(f"{time:.10g}" for time in self.times[:10])
            raise InputError(
                f"t = {t:g} was not saved. The saved times are {listed}"
                f"{', …' if len(self.times) > 10 else ''}. Add it to save in the TimeGrid."
            )
        return nearest

    def indices(self, t: Times) -> tuple[list[int], tuple[int, ...]]:
        """The indices of the times in `t`, and the leading shape that they give to a result.

        That shape is () for a single time, and (n,) for a list of n.
        """
        given: Any = t[()] if isinstance(t, np.ndarray) else t
        which = [self.index(each) for each in checks.several(given)]
        return which, (len(which),) if np.iterable(given) else ()

    def sample(self, points: Array, which: list[int]) -> Array:
        """u at points, with a column for each time index in `which`. NaN where there is no u."""
        fields, evaluate = self.values[which].T, self.space.evaluate
        values, inside = evaluate(fields, points, cells=self.open_cells, factors=self.partition)
        return np.where(inside[:, None], values, np.nan)

    def on_cells(self, index: int) -> Array:
        """The concentration at each cell's own nodes, in shape (cells, nodes)."""
        values = self.values[index, self.space.dofmap]
        return values if self.partition is None else self.partition[:, None] * values

    def on(self, space: Space, which: list[int]) -> Array:
        """u interpolated at the nodes of another space, with a row for each index in `which`."""
        if space is self.space:
            return self.values[which]
        values = self.space.evaluate(self.values[which].T, space.points[: space.owned])[0]
        return np.array([space.with_ghosts(column) for column in values.T])
