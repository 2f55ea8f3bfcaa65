"""The base of U1 and its variants: evaluation at points, on another mesh, or on a window."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem

from ..equations.scales import elements_a_period, whole_cells
from ..exceptions import InputError
from ..fields import Solution, display
from ..fields.nodal import Times
from ..meshes.distribute import box_space
from ..meshes.space import Space
from ..plumbing import callables, checks, limits
from ..plumbing.parallel import together
from ..plumbing.types import Array, Cells, PathLike
from ..problem import Box

# `at`, `plot` and the like mesh the whole domain only up to this many elements.
_MOST_ELEMENTS = 2_000_000


class Approximation(ABC):
    """An approximation of u, kept as a formula and evaluated only when it is asked for.

    All methods are collective.
    """

    def __init__(self, macro: Solution) -> None:
        checks.kind("macro", macro, Solution, "solve_homogenized")
        if macro.problem is None:
            raise InputError("macro must come from solve_homogenized, which records its problem.")
        self.macro, self.times, self.problem = macro, macro.times, macro.problem
        self._space = macro.nodal.space

    @abstractmethod
    def _values(
        self, points: Array, which: Sequence[int], at_nodes: bool = False
    ) -> Iterator[Array]:
        """Its values at the points, for each of the times with the indices `which`.

        `at_nodes` says that the points are the nodes of u0's mesh, so u0 needs no interpolation.
        """

    def on(self, fine: Solution) -> Solution:
        """Its values at the nodes of another solution's mesh."""
        checks.kind("fine", fine, Solution, "solve_fine")
        return self._field(fine.nodal.space, fine.nodal.open_cells, fine.nodal.weights)

    def window(
        self, lower: Sequence[float], upper: Sequence[float], cells: Cells | None = None
    ) -> Solution:
        """On the box between two corners, with `cells` a side: by default 16 a period."""
        domain, medium = self.problem.domain, self.problem.medium
        low, high = checked_window(domain, lower, upper)
        if cells is None:
            periods = (high - low) / medium.period.lengths(self.problem.period)
            cells = whole_cells(periods * self._elements_per_period)
        shape = checks.counts("cells", cells, domain.dim)
        count = math.prod(map(float, shape))
        # A mesh takes about 700 bytes for each element, and each saved time 8 more.
        estimate = count * (700 + 8 * len(self.times))
        limits.require_memory(f"A window of {count:,.0f} elements", estimate, "Make it smaller.")
        space = box_space(low, high, shape, 1, self._space.comm)
        inside = self._in_open_pores(space.geometry.centres, space.widest)
        return self._field(space, inside if space.comm.allreduce(not inside.all()) else None, None)

    def evaluate(self, x: Array, t: Times = None) -> Array:
        """Its values at any points, of shape (3, n); NaN outside the domain or in the solid.

        An array of times gives a row for each.
        """
        which, leading = self.macro.nodal.indices(t)
        points = callables.unpadded(x, self._space.dim)
        values = np.reshape(list(self._values(points, which)), (*leading, len(points)))
        return np.where(self._in_open_pores(points), values, np.nan)

    def at(self, t: float | None = None) -> fem.Function:
        """As a dolfinx Function, on a grid over the whole domain that resolves ε."""
        return self._everywhere.at(t)

    def write_xdmf(self, path: PathLike) -> None:
        self._everywhere.write_xdmf(path)

    def to_pyvista(self, t: float | None = None) -> Any:
        return self._everywhere.to_pyvista(t)

    def plot(self, t: float | None = None, path: PathLike | None = None) -> None:
        self._everywhere.plot(t, path)

    def _repr_html_(self) -> str:
        rows = [["medium", self.problem.medium.description], ["u0", display.title_of(self.macro)]]
        note = "A formula: see it with evaluate(x, t), window(lower, upper) or plot()."
        return display.table(display.title_of(self), ["made from", ""], rows, note)

    @property
    def _elements_per_period(self) -> Array:
        return elements_a_period(self.problem.medium, 16 if self._space.dim < 3 else 8)

    @cached_property
    def _everywhere(self) -> Solution:
        low, high = self.problem.domain.bounds
        periods = (high - low) / self.problem.medium.period.lengths(self.problem.period)
        count = np.prod(periods * self._elements_per_period)
        if count > _MOST_ELEMENTS:
            raise InputError(
                f"The whole domain would take {count:,.0f} elements. Look at a part with "
                "window(lower, upper), or at points with evaluate(x)."
            )
        return self.window(low, high)

    def _on(self, space: Space, which: Sequence[int]) -> Array:
        """Its values at the nodes of any space, in a row for each of these indices of times."""
        rows = self._values(space.points[: space.owned], which, space is self._space)
        return np.array([space.with_ghosts(row) for row in rows])

    def _field(self, space: Space, open_cells: Array | None, weights: Array | None) -> Solution:
        values = self._on(space, range(len(self.times)))
        if open_cells is not None:
            values *= space.marked(space.dofmap[open_cells])
        return Solution(
            space, self.times, values, open_cells=open_cells, weights=weights, problem=self.problem
        )

    def _in_open_pores(self, points: Array, widths: Array | None = None) -> Array:
        """The mask of the points in the domain and in its open pores."""
        medium, (low, high) = self.problem.medium, self.problem.domain.bounds
        slack = self._space.slack
        inside = ((points >= low - slack) & (points <= high + slack)).all(axis=1)
        if not isinstance(self.problem.domain, Box):
            inside = self._space.evaluate(np.empty((self._space.local, 1)), points)[1]
        widths = medium.period.lengths(self.problem.period) / 128 if widths is None else widths
        with together(self._space.comm):
            if medium.porous and len(points):
                inside &= medium.tiled(self.problem.period).open_sampler(widths)(points)[1] > 0
        return inside


def checked_window(domain: Any, lower: Any, upper: Any) -> Array:
    """The two corners as rows, if they make a box within the domain's bounds."""
    low, high = domain.bounds
    corners = [[checks.number("window", x) for x in checks.several(c)] for c in (lower, upper)]
    slack = 1e-9 * (high - low)
    if any(len(corner) != domain.dim for corner in corners) or not (
        np.all(low - slack <= corners[0])
        and np.all(np.less(corners[0], corners[1]))
        and np.all(corners[1] <= high + slack)
    ):
        raise InputError(
            f"The window must be a lower and an upper corner between {checks.point(low)} and "
            f"{checks.point(high)}, not {corners}."
        )
    return np.clip(corners, low, high)
