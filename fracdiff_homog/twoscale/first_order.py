"""The two-scale expansions: U1, the modified U1, and U1 with its boundary layers."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from ..cell import AnyCell, CellSolution
from ..cell.memory.dual_porosity import memory_of
from ..exceptions import InputError
from ..fields import Solution, at_times
from ..fields.nodal import Times
from ..media import Microstructure
from ..meshes.coordinates import CARTESIAN
from ..meshes.space import Space
from ..plumbing import callables, checks
from ..plumbing.parallel import anywhere, chunks, together
from ..plumbing.types import Array
from ..problem import Problem
from . import boundary_layers, cutoffs
from .approximation import Approximation


def first_order(
    macro: Solution,
    cell: AnyCell,
    *,
    theta: float | None = None,
    boundary_layers: bool = False,
) -> "FirstOrder":
    """U1 = u0 + ε χ_j(x/ε) ∂_j u0, from the homogenized solution u0 and the correctors χ_j.

    If u0 has memory, U1 also shows what the slow parts of each cell still hold.

    With `theta` it is the modified approximation u0 + ε η(t; θ) (1 − ζ) χ_j(x/ε) ∂_j u0, which
    meets the boundary and the initial condition: ζ falls from 1 on ∂D to 0 at a distance ε, and η
    rises from 0 at θ/2 to 1 at θ.

    With `boundary_layers` it is the corrected approximation on a box, which meets the conditions
    wherever the sides cut the cell. It costs a strip for each side, and one more solve like u0's.
    """
    if theta is not None and boundary_layers:
        raise InputError("theta cuts the boundary layers off, so give it or boundary_layers.")
    if theta is not None:
        return ModifiedFirstOrder(FirstOrder(macro, cell), checks.positive("theta", theta))
    return CorrectedFirstOrder(macro, cell) if boundary_layers else FirstOrder(macro, cell)


def why_no_first_order(problem: Problem) -> str | None:
    """Why a problem has no U1, if it has none."""
    if not isinstance(problem.medium, Microstructure):
        return "unless one periodic or graded medium fills the domain"
    if not problem.medium.frozen[0].layout.is_box:
        return "for a cell that is not a box; κ* and u0 do not need one"
    if problem.domain.coordinates != CARTESIAN:
        return f"in {problem.domain.coordinates} coordinates, since a periodic cell is not round"
    return None


class FirstOrder(Approximation):
    """∇u0 is recovered at the nodes of u0's mesh, as the mean over the elements that meet there,
    so U1 is continuous.
    """

    theta: float | None = None

    def __init__(self, macro: Solution, cell: AnyCell) -> None:
        super().__init__(macro)
        if not isinstance(cell, AnyCell):
            checks.kind("cell", cell, CellSolution, "homogenize(medium)")
        if (reason := why_no_first_order(self.problem)) is not None:
            raise InputError(f"There is no first-order approximation {reason}.")
        self.cell, self._eps = cell, self.problem.period
        self._latest: tuple[Array, Array] | None = None
        cell.corrector_field.correctors()
        cell.corrector_field.require_medium(self.problem.medium)

    def flux(self, x: Array, t: Times = None) -> Array:
        """The two-scale flux −κ(x/ε) (I + ∇χ) ∇u0 at any points: shape (d, n); NaN as above.

        An array of times gives the shape (times, d, n).
        """
        which, leading = self.macro.nodal.indices(t)
        points = callables.unpadded(x, self._space.dim)
        with together(self._space.comm):
            kappa = self.problem.medium.tiled(self._eps).sample(points)[0]
        slopes = self._macro_at(points, which)[:, :, 1:]
        flux = -conduct(kappa, self._two_scale_gradient(points, slopes)).swapaxes(1, 2)
        return np.where(self._is_open(points), flux.reshape(*leading, *points.T.shape), np.nan)

    def __repr__(self) -> str:
        kind = "" if self.theta is None else f", modified with theta = {self.theta:g}"
        return f"<First-order approximation for eps = {self._eps:g}{kind}>"

    @cached_property
    def _recovered(self) -> Array:
        """u0 and its gradient at the nodes: shape (nodes, times, 1 + d)."""
        return _with_gradients(self._space, self.macro.nodal.values)

    def _macro_at(self, points: Array, which: Sequence[int]) -> Array:
        """`_recovered` at any points."""
        return _at(self._space, self._recovered[:, which], points)

    def _oscillation(self, points: Array) -> Array:
        """The factor of each ∂_j u0. It is kept, for the same points are often asked for again."""
        known = self._latest is not None and np.array_equal(self._latest[0], points)
        if anywhere(self._space.comm, not known) or self._latest is None:
            self._latest = points.copy(), self.cell.corrector_field.oscillation(points, self._eps)
        return self._latest[1]

    def _ramp(self) -> Array:
        """The factor of the corrector at each time."""
        return np.ones(len(self.times))

    def _values(self, points: Array, which: Sequence[int], own: bool = False) -> Iterator[Array]:
        oscillation, ramp, shapes = self._oscillation(points), self._ramp(), self._shapes(points)
        for batch in chunks(len(which), 8):
            ks = which[batch]
            macro = self._recovered[: len(points), ks] if own else self._macro_at(points, ks)
            for k, fields in zip(ks, macro.transpose(1, 0, 2)):
                values = fields[:, 0] + ramp[k] * np.einsum("nj,nj->n", oscillation, fields[:, 1:])
                if shapes is not None:
                    values += np.einsum("nk,nk->n", shapes, self._lags(points, k, own))
                yield values

    def _shapes(self, points: Array) -> Array | None:
        """⟨c ψ_k⟩ ψ_k(x/ε) for each store, if u0 has any."""
        if (stored := self.macro.nodal.stored) is None:
            return None
        assert isinstance(self.cell, CellSolution)
        medium, used = self.problem.medium, self.macro.info["memory"]
        memory = memory_of(medium, self.cell, used["tolerance"]).for_period(self._eps)
        count = stored.values.shape[1]
        if len(memory.rates) < count or not np.allclose(memory.rates[:count], used["rates"], 1e-3):
            raise InputError("u0 has the memory of another cell solution. Pass the one it had.")
        return memory.shapes(medium.period.fold(points, self._eps)[0])[:, :count]

    def _lags(self, points: Array, k: int, own: bool) -> Array:
        """v_k − u0 at the time with this index."""
        assert self.macro.nodal.stored is not None
        lags = (self.macro.nodal.stored.values[k] - self.macro.nodal.values[k]).T
        return lags[: len(points)] if own else self._space.evaluate(lags, points)[0]

    def _two_scale_gradient(self, points: Array, slopes: Array) -> Array:
        """(I + ∇χ) ∇u0, of shape (times, points, d), from ∇u0 of shape (points, times, d)."""
        return (
            slopes + slopes @ self.cell.corrector_field.oscillation_gradient(points, self._eps)
        ).swapaxes(0, 1)


class ModifiedFirstOrder(FirstOrder):
    """U1 with its corrector cut off. It shares the work of the `plain` one."""

    def __init__(self, plain: FirstOrder, theta: float) -> None:
        super().__init__(plain.macro, plain.cell)
        self._plain = plain
        self.theta: float = theta

    @cached_property
    def _recovered(self) -> Array:
        return self._plain._recovered

    def _oscillation(self, points: Array) -> Array:
        zeta = cutoffs.zeta(points, self._eps, self.problem.domain, self._space)
        return self._plain._oscillation(points) * (1 - zeta[:, None])

    def _ramp(self) -> Array:
        return cutoffs.eta(self.times, self.theta)


class CorrectedFirstOrder(FirstOrder):
    """v + ε (χ_j + Σ_sides (B_j − b_j))(x/ε) ∂_j v.

    v = u0 + ε u1 has the value g + ε b·∇v on a side. To the same order it has the value g on that
    side moved by −ε b, so it is solved on the moved box, by any method in time.
    """

    def __init__(self, macro: Solution, cell: AnyCell) -> None:
        super().__init__(macro, cell)
        boundary_layers.require_box(self.problem)
        if macro.nodal.solve_again is None:
            raise InputError("Boundary layers need u0 as it was solved, not as read from a file.")
        assert isinstance(cell, CellSolution)
        self._walls = boundary_layers.layers_of(self.problem, cell)
        self._moved = None
        if any(np.abs(wall.layer.shift).max() > 1e-9 for wall in self._walls):
            self._moved = macro.nodal.solve_again(
                boundary_layers.moved(self.problem, self._walls, cell.capacity)
            )
            self._moved = at_times(self._moved, self.times)

    def __repr__(self) -> str:
        return f"<First-order approximation with boundary layers, for eps = {self._eps:g}>"

    def flux(self, x: Array, t: Times = None) -> Array:
        raise InputError("The corrected approximation has no flux of its own. Take that of U1.")

    @cached_property
    def _recovered(self) -> Array:
        """Each node takes v from its image in the moved box, and one step along the gradient."""
        if (moved := self._moved) is None:
            return _with_gradients(self._space, self.macro.nodal.values)
        x, (low, high), (new_low, new_high) = (
            self._space.points,
            self._space.bounds,
            moved.nodal.space.bounds,
        )
        images = new_low + (x - low) * ((new_high - new_low) / (high - low))
        fields = _at(
            moved.nodal.space, _with_gradients(moved.nodal.space, moved.nodal.values), images
        )
        values = fields[:, :, 0] + np.einsum("ntj,nj->nt", fields[:, :, 1:], x - images)
        return _with_gradients(self._space, values.T)

    def _oscillation(self, points: Array) -> Array:
        layers = (w.layer.at(points / self._eps, w.position / self._eps) for w in self._walls)
        return super()._oscillation(points) + self._eps * sum(layers, np.zeros(points.shape))


def _with_gradients(space: Space, rows: Array) -> Array:
    """Each row of values, and its recovered gradient: shape (nodes, rows, 1 + d)."""
    nodes = space.dofmap.ravel()

    def summed(values: Array | None) -> Array:
        return space.summed(np.bincount(nodes, values, minlength=space.local))

    gradients, meeting = space.gradients_at(space.element.points), summed(None)
    fields = np.empty((space.local, len(rows), 1 + space.dim))
    for k, values in enumerate(rows):
        slopes = gradients(values, slice(None)).reshape(-1, space.dim).T
        fields[:, k] = np.column_stack([values, *(summed(s) / meeting for s in slopes)])
    return fields


def _at(space: Space, fields: Array, points: Array) -> Array:
    _, rows, columns = fields.shape
    values = space.evaluate(fields.reshape(space.local, rows * columns), points)[0]
    return values.reshape(len(points), rows, columns)


def conduct(kappa: Array, gradients: Array) -> Array:
    """κ g, for gradients of shape (times, points, d)."""
    return (
        kappa[:, None] * gradients
        if kappa.ndim == 1
        else np.einsum("nij,tnj->tni", kappa, gradients)
    )
