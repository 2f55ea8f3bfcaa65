"""The first-order two-scale approximation."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem

from .. import callables, checks, limits
from .._types import Array, Cells, PathLike
from ..accuracy.scales import elements_a_period, whole_cells
from ..cell import CellSolution
from ..exceptions import InputError
from ..fields import Solution
from ..fields.solution import Times
from ..media import Medium
from ..meshes.coordinates import CARTESIAN
from ..meshes.distribute import box_space
from ..meshes.space import Space
from ..parallel import chunks, together
from ..problem import Box, Problem
from . import cutoffs

# `at`, `plot` and the like mesh the whole domain only up to this many elements.
_MOST_ELEMENTS = 2_000_000


def first_order(macro: Solution, cell: CellSolution, *, theta: float | None = None) -> "FirstOrder":
    """U1 = u0 + ε χ_j(x/ε) ∂_j u0, from the homogenized solution u0 and the correctors χ_j.

    With `theta` it is the modified approximation u0 + ε η(t; θ) (1 − ζ) χ_j(x/ε) ∂_j u0, which
    meets the boundary and the initial condition: ζ falls from 1 on ∂D to 0 at a distance ε, and η
    rises from 0 at θ/2 to 1 at θ.
    """
    checks.kind("macro", macro, Solution, "solve_homogenized")
    checks.kind("cell", cell, CellSolution, "homogenize(medium)")
    return FirstOrder(macro, cell, None if theta is None else checks.positive("theta", theta))


def obstacle(problem: Problem) -> str | None:
    """Why a problem has no U1, if it has none."""
    if not isinstance(problem.medium, Medium):
        return "unless one periodic medium fills the domain"
    if problem.domain.coordinates != CARTESIAN:
        return f"in {problem.domain.coordinates} coordinates, since a periodic cell is not round"
    return None


class FirstOrder:
    """A formula, not a field: it costs nothing until it is asked for on a mesh or at points.

    ∇u0 is recovered at the nodes of u0's mesh, as the mean over the elements that meet there, so
    U1 is continuous. All methods are collective.
    """

    def __init__(self, macro: Solution, cell: CellSolution, theta: float | None) -> None:
        if macro.problem is None:
            raise InputError("macro must come from solve_homogenized, which records its problem.")
        if (reason := obstacle(macro.problem)) is not None:
            raise InputError(f"There is no first-order approximation {reason}.")
        self.macro, self.cell, self.theta, self.times = macro, cell, theta, macro.times
        self._problem, self._eps, self._space = macro.problem, macro.problem.period, macro._space
        cell._correctors()
        cell._require_medium(macro.problem.medium)

    def on(self, fine: Solution) -> Solution:
        """U1 at the nodes of another solution's mesh."""
        checks.kind("fine", fine, Solution, "solve_fine")
        return self._field(fine._space, fine._open_cells, fine._weights)

    def window(
        self, lower: Sequence[float], upper: Sequence[float], cells: Cells | None = None
    ) -> Solution:
        """U1 on the box between two corners, with `cells` a side: by default 16 a period."""
        domain, medium = self._problem.domain, self._problem.medium
        low, high = checked_window(domain, lower, upper)
        if cells is None:
            cells = whole_cells((high - low) / medium.period.lengths(self._eps) * self._resolution)
        shape = checks.counts("cells", cells, domain.dim)
        count = math.prod(map(float, shape))
        estimate = count * (700 + 8 * len(self.times))
        limits.require_memory(f"A window of {count:,.0f} elements", estimate, "Make it smaller.")
        space = box_space(low, high, shape, 1, self._space.comm)
        inside = self._is_open(space.geometry.centres, space.widest)
        return self._field(space, inside if space.comm.allreduce(not inside.all()) else None, None)

    def evaluate(self, x: Array, t: Times = None) -> Array:
        """U1(x, t) at any points, of shape (3, n); NaN outside the domain or in the solid.

        An array of times gives a row for each.
        """
        which, leading = self.macro._indices(t)
        points = callables.unpadded(x, self._space.dim)
        values = np.reshape(list(self._values(points, which)), (*leading, len(points)))
        return np.where(self._is_open(points), values, np.nan)

    def flux(self, x: Array, t: Times = None) -> Array:
        """The two-scale flux −κ(x/ε) (I + ∇χ) ∇u0 at any points: shape (d, n); NaN as above.

        An array of times gives the shape (times, d, n).
        """
        which, leading = self.macro._indices(t)
        points = callables.unpadded(x, self._space.dim)
        with together(self._space.comm):
            kappa = self._problem.medium._sample(points, self._eps)[0]
        slopes = self._macro_at(points, which)[:, :, 1:]
        flux = -conduct(kappa, self._two_scale_gradient(points, slopes)).swapaxes(1, 2)
        return np.where(self._is_open(points), flux.reshape(*leading, *points.T.shape), np.nan)

    def at(self, t: float | None = None) -> fem.Function:
        """U1(t) as a dolfinx Function, on a grid over the whole domain that resolves ε."""
        return self._everywhere.at(t)

    def write_xdmf(self, path: PathLike) -> None:
        self._everywhere.write_xdmf(path)

    def to_pyvista(self, t: float | None = None) -> Any:
        return self._everywhere.to_pyvista(t)

    def plot(self, t: float | None = None, path: PathLike | None = None) -> None:
        self._everywhere.plot(t, path)

    def __repr__(self) -> str:
        kind = "" if self.theta is None else f", modified with theta = {self.theta:g}"
        return f"<First-order approximation for eps = {self._eps:g}{kind}>"

    @property
    def _resolution(self) -> Array:
        return elements_a_period(self._problem.medium, 16 if self._space.dim < 3 else 8)

    @cached_property
    def _everywhere(self) -> Solution:
        low, high = self._problem.domain.bounds
        periods = (high - low) / self._problem.medium.period.lengths(self._eps)
        if (count := np.prod(periods * self._resolution)) > _MOST_ELEMENTS:
            raise InputError(
                f"U1 over the whole domain would take {count:,.0f} elements. Look at a part with "
                "window(lower, upper), or at points with evaluate(x)."
            )
        return self.window(low, high)

    @cached_property
    def _recovered(self) -> Array:
        """u0 and its gradient at the nodes: shape (nodes, times, 1 + d)."""
        space, nodes = self._space, self._space.dofmap.ravel()

        def summed(values: Array | None) -> Array:
            return space.summed(np.bincount(nodes, values, minlength=space.local))

        gradients, meeting = space.gradients_at(space.element.points), summed(None)
        fields = np.empty((space.local, len(self.times), 1 + space.dim))
        for k, values in enumerate(self.macro._values):
            slopes = gradients(values, slice(None)).reshape(-1, space.dim).T
            fields[:, k] = np.column_stack([values, *(summed(s) / meeting for s in slopes)])
        return fields

    def _macro_at(self, points: Array, which: Sequence[int]) -> Array:
        """`_recovered` at any points."""
        fields = self._recovered[:, which].reshape(
            self._space.local, len(which) * (1 + self._space.dim)
        )
        values = self._space.evaluate(fields, points)[0]
        return values.reshape(len(points), len(which), 1 + self._space.dim)

    def _values(self, points: Array, which: Sequence[int], own: bool = False) -> Iterator[Array]:
        """U1 at points, for each of some times. `own` says that they are u0's own nodes."""
        oscillation, eta = self.cell._oscillation(points, self._eps), np.ones(len(self.times))
        if self.theta is not None:
            zeta = cutoffs.zeta(points, self._eps, self._problem.domain, self._space)
            oscillation, eta = (
                oscillation * (1 - zeta[:, None]),
                cutoffs.eta(self.times, self.theta),
            )
        for batch in chunks(len(which), 8):
            ks = which[batch]
            macro = self._recovered[: len(points), ks] if own else self._macro_at(points, ks)
            for k, fields in zip(ks, macro.transpose(1, 0, 2)):
                yield fields[:, 0] + eta[k] * np.einsum("nj,nj->n", oscillation, fields[:, 1:])

    def _on(self, space: Space, which: Sequence[int]) -> Array:
        """A row for each of some times, at the nodes of any space."""
        rows = self._values(space.points[: space.owned], which, space is self._space)
        return np.array([space.with_ghosts(row) for row in rows])

    def _index(self, t: float | None) -> int:
        return self.macro._index(t)

    def _field(self, space: Space, open_cells: Array | None, weights: Array | None) -> Solution:
        values = self._on(space, range(len(self.times)))
        if open_cells is not None:
            values *= space.marked(space.dofmap[open_cells])
        return Solution(
            space, self.times, values, open_cells=open_cells, weights=weights, problem=self._problem
        )

    def _two_scale_gradient(self, points: Array, slopes: Array) -> Array:
        """(I + ∇χ) ∇u0, of shape (times, points, d), from ∇u0 of shape (points, times, d)."""
        return (slopes + slopes @ self.cell._oscillation_gradient(points, self._eps)).swapaxes(0, 1)

    def _is_open(self, points: Array, widths: Array | None = None) -> Array:
        """The mask of the points in the domain and in its open pores."""
        medium, (low, high) = self._problem.medium, self._problem.domain.bounds
        slack = self._space.slack
        inside = ((points >= low - slack) & (points <= high + slack)).all(axis=1)
        if not isinstance(self._problem.domain, Box):
            inside = self._space.evaluate(np.empty((self._space.local, 1)), points)[1]
        widths = medium.period.lengths(self._eps) / 128 if widths is None else widths
        with together(self._space.comm):
            if medium.layout.porous and len(points):
                inside &= medium._open_sampler(self._eps, widths)(points)[1] > 0
        return inside


def conduct(kappa: Array, gradients: Array) -> Array:
    """κ g, for gradients of shape (times, points, d)."""
    return (
        kappa[:, None] * gradients
        if kappa.ndim == 1
        else np.einsum("nij,tnj->tni", kappa, gradients)
    )


def checked_window(domain: Any, lower: Any, upper: Any) -> Array:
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
