"""The first-order approximation of the fine solution, from u0 and the correctors:

    U1 = u0 + ε χ_j(x/ε) ∂_j u0.

In UFL, with `chi` the vector of the correctors at x/ε, it would be

    U1 = u0 + eps * dot(chi, grad(u0))

But χ and u0 live on different meshes, and a mesh that resolves ε may not fit in memory. So
`FirstOrder._values` evaluates this formula at whichever points are asked for.

U1 misses the boundary and the initial condition. `ModifiedFirstOrder` mends that with the paper's
cut-offs, and `CorrectedFirstOrder` with boundary layers.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from ..cell import AnyCell, CellSolution
from ..cell.memory.dual_porosity import memory_of
from ..exceptions import InputError
from ..fields import Solution, at_times
from ..fields.nodal import Times
from ..media import Microstructure
from ..media.state import Frozen
from ..meshes.coordinates import CARTESIAN
from ..plumbing import callables, checks
from ..plumbing.parallel import anywhere, chunks, together
from ..plumbing.types import Array
from ..problem import Problem
from ..problem.nonlinear import law_of
from ..terms.laws import evaluated
from . import boundary_layers, cutoffs
from .approximation import Approximation
from .recovery import interpolate, with_recovered_gradients

# u0 is interpolated for this many times at once, which shares the search for the points.
_TIMES_PER_BATCH = 8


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
    """None if the problem has a U1; else the end of "There is no first-order approximation …"."""
    if not isinstance(problem.medium, Microstructure):
        return "unless one periodic or graded medium fills the domain"
    if isinstance(problem.body.zones[0].medium.varying, Frozen):
        return "for a kappa that depends on u or t, unless it has the form k(y) g(u, t)"
    if not problem.medium.frozen[0].layout.is_box:
        return "for a cell that is not a box; κ* and u0 do not need one"
    if problem.domain.coordinates != CARTESIAN:
        return f"in {problem.domain.coordinates} coordinates, since a periodic cell is not round"
    if problem.has_extra_axes:
        return "in a body that has fewer dimensions than its image"
    return None


class FirstOrder(Approximation):
    """U1 = u0 + ε χ_j(x/ε) ∂_j u0. It is continuous, since ∇u0 is recovered at the nodes."""

    theta: float | None = None

    def __init__(self, macro: Solution, cell: AnyCell) -> None:
        super().__init__(macro)
        if not isinstance(cell, AnyCell):
            checks.kind("cell", cell, CellSolution, "homogenize(medium)")
        if (reason := why_no_first_order(self.problem)) is not None:
            raise InputError(f"There is no first-order approximation {reason}.")
        self.cell, self._eps = cell, self.problem.period
        self._last_oscillation: tuple[Array, Array] | None = None
        cell.corrector_field.correctors()  # This refuses a cell solution that has none.
        cell.corrector_field.require_medium(self.problem.medium)
        self._factor = law_of("kappa_factor", self.problem.kappa_factor)

    @property
    def has_flux(self) -> bool:
        return self.problem.eta is None

    def require_flux(self) -> None:
        if not self.has_flux:
            raise InputError("The two-scale flux is not supported in a medium that pulses.")

    def with_factor(self, flux: Array, times: Array, u: Array) -> Array:
        """A flux of shape (times, points, d), times any g(u, t) in κ, for u at those points."""
        if self._factor is None:
            return flux
        with together(self._space.comm):
            rows = [evaluated("kappa", self._factor, t, row) for t, row in zip(times, u)]
        # It may have no value where u overshoots the data a little.
        return flux * np.fmax(rows, 0.0)[..., None]

    def flux(self, x: Array, t: Times = None) -> Array:
        """The two-scale flux −κ(x/ε) (I + ∇χ) ∇u0 at any points: shape (d, n).

        It is NaN outside the domain and in the solid. An array of times gives (times, d, n).
        """
        self.require_flux()
        which, leading = self.macro.nodal.indices(t)
        points = callables.unpadded(x, self._space.dim)
        with together(self._space.comm):
            kappa = self.problem.medium.tiled(self._eps).sample(points)[0]
        macro = self.u0_and_gradient_at(points, which)
        flux = -kappa_times(kappa, self._two_scale_gradient(points, macro[:, :, 1:]))
        flux = self.with_factor(flux, self.times[which], macro[:, :, 0].T).swapaxes(1, 2)
        return np.where(
            self._in_open_pores(points), flux.reshape(*leading, *points.T.shape), np.nan
        )

    def __repr__(self) -> str:
        kind = "" if self.theta is None else f", modified with theta = {self.theta:g}"
        return f"<First-order approximation for eps = {self._eps:g}{kind}>"

    @cached_property
    def nodal_u0_and_gradient(self) -> Array:
        """u0 and its recovered gradient at the nodes: shape (nodes, times, 1 + d)."""
        return with_recovered_gradients(self._space, self.macro.nodal.values)

    def u0_and_gradient_at(self, points: Array, which: Sequence[int]) -> Array:
        """The same at any points, for the times with these indices."""
        return interpolate(self._space, self.nodal_u0_and_gradient[:, which], points)

    def _values(
        self, points: Array, which: Sequence[int], at_nodes: bool = False
    ) -> Iterator[Array]:
        eps_chi, eta = self._oscillation(points), self._cutoff_in_time()
        period = self.problem.eta
        store_shapes = self._store_shapes(points)
        for batch in chunks(len(which), _TIMES_PER_BATCH):
            indices = which[batch]
            if at_nodes:
                macro = self.nodal_u0_and_gradient[: len(points), indices]
            else:
                macro = self.u0_and_gradient_at(points, indices)
            for k, fields in zip(indices, macro.transpose(1, 0, 2)):
                if period is not None:
                    eps_chi = self._oscillation(points, self.times[k] / period)
                u0, grad_u0 = fields[:, 0], fields[:, 1:]
                u1 = u0 + eta[k] * np.einsum("nj,nj->n", eps_chi, grad_u0)
                if store_shapes is not None:
                    lags = self._store_lags(points, k, at_nodes)[:, : store_shapes.shape[1]]
                    u1 += np.einsum("nk,nk->n", store_shapes, lags)
                yield u1

    def _oscillation(self, points: Array, phase: float | None = None) -> Array:
        """ε χ_j(x/ε), at that phase t/η if the medium pulses. Otherwise the last result is kept,
        since the same points are often asked for again.
        """
        if phase is not None:
            assert isinstance(self.cell, CellSolution)
            return self.cell.corrector_field.at_phase(phase).oscillation(points, self._eps)
        last = self._last_oscillation
        is_known = last is not None and np.array_equal(last[0], points)
        if anywhere(self._space.comm, not is_known) or last is None:
            last = points.copy(), self.cell.corrector_field.oscillation(points, self._eps)
            self._last_oscillation = last
        return last[1]

    def _cutoff_in_time(self) -> Array:
        """η at each time. It is 1 except in the modified approximation."""
        return np.ones(len(self.times))

    def _store_shapes(self, points: Array) -> Array | None:
        """⟨c ψ_k⟩ ψ_k(x/ε) for each store of the cell's memory; None if u0 has no memory."""
        used = self.macro.info.get("memory", {})
        if self.macro.nodal.stored is None or not (count := len(used.get("rates", []))):
            return None
        assert isinstance(self.cell, CellSolution)
        medium = self.problem.medium
        memory = memory_of(medium, self.cell, used["tolerance"], matched=used.get("matched", True))
        memory = memory.for_period(self._eps)
        if len(memory.rates) < count or not np.allclose(memory.rates[:count], used["rates"], 1e-3):
            raise InputError("u0 has the memory of another cell solution. Pass the one it had.")
        return memory.shapes(medium.period.fold(points, self._eps)[0])[:, :count]

    def _store_lags(self, points: Array, index: int, at_nodes: bool) -> Array:
        """v_k − u0 for each store, at the time with this index. The memory's come first."""
        assert self.macro.nodal.stored is not None
        lags = (self.macro.nodal.stored.values[index] - self.macro.nodal.values[index]).T
        return lags[: len(points)] if at_nodes else self._space.evaluate(lags, points)[0]

    def _two_scale_gradient(self, points: Array, grad_u0: Array) -> Array:
        """(I + ∇χ) ∇u0, of shape (times, points, d), from ∇u0 of shape (points, times, d)."""
        grad_chi = self.cell.corrector_field.oscillation_gradient(points, self._eps)
        return (grad_u0 + grad_u0 @ grad_chi).swapaxes(0, 1)


class ModifiedFirstOrder(FirstOrder):
    """u0 + ε η(t; θ) (1 − ζ) χ_j(x/ε) ∂_j u0. It takes ∇u0 and χ from the `plain` U1."""

    def __init__(self, plain: FirstOrder, theta: float) -> None:
        super().__init__(plain.macro, plain.cell)
        self._plain = plain
        self.theta: float = theta

    @cached_property
    def nodal_u0_and_gradient(self) -> Array:
        return self._plain.nodal_u0_and_gradient

    def _oscillation(self, points: Array, phase: float | None = None) -> Array:
        zeta = cutoffs.zeta(points, self._eps, self.problem.domain, self._space)
        return self._plain._oscillation(points, phase) * (1 - zeta[:, None])

    def _cutoff_in_time(self) -> Array:
        return cutoffs.eta(self.times, self.theta)


class CorrectedFirstOrder(FirstOrder):
    """v + ε (χ_j + Σ_sides (B_j − b_j))(x/ε) ∂_j v, with the boundary layers B_j → b_j.

    v = u0 + ε u1 solves the homogenized equation, with the value g + ε b·∇v on a Dirichlet side. To
    the same order in ε it has the value g on that side moved by −ε b. So v is found by solving the
    homogenized problem again on the moved box, which works with any method in time.
    """

    def __init__(self, macro: Solution, cell: AnyCell) -> None:
        super().__init__(macro, cell)
        boundary_layers.require_box(self.problem)
        if macro.nodal.solve_again is None:
            raise InputError("Boundary layers need u0 as it was solved, not as read from a file.")
        assert isinstance(cell, CellSolution)
        self._sides = boundary_layers.layers_of(self.problem, cell)
        self._on_moved_box: Solution | None = None
        if any(np.abs(side.layer.far_field).max() > 1e-9 for side in self._sides):
            moved = boundary_layers.moved_problem(self.problem, self._sides, cell.capacity)
            self._on_moved_box = at_times(macro.nodal.solve_again(moved), self.times)

    def __repr__(self) -> str:
        return f"<First-order approximation with boundary layers, for eps = {self._eps:g}>"

    def require_flux(self) -> None:
        raise InputError("The corrected approximation has no flux of its own. Take that of U1.")

    @cached_property
    def nodal_u0_and_gradient(self) -> Array:
        """v takes the place of u0. A node may lie outside the moved box, so v is evaluated at the
        node's image in that box, and carried back to the node by a first-order Taylor step.
        """
        if self._on_moved_box is None:
            return with_recovered_gradients(self._space, self.macro.nodal.values)
        moved, x = self._on_moved_box.nodal, self._space.points
        low, high = self._space.bounds
        new_low, new_high = moved.space.bounds
        images = new_low + (x - low) * ((new_high - new_low) / (high - low))
        at_moved_nodes = with_recovered_gradients(moved.space, moved.values)
        fields = interpolate(moved.space, at_moved_nodes, images)
        values = fields[:, :, 0] + np.einsum("ntj,nj->nt", fields[:, :, 1:], x - images)
        return with_recovered_gradients(self._space, values.T)

    def _oscillation(self, points: Array, phase: float | None = None) -> Array:
        layers = np.zeros(points.shape)
        for side in self._sides:
            layers += side.layer.at(points / self._eps, side.position / self._eps)
        return super()._oscillation(points) + self._eps * layers


def kappa_times(kappa: Array, gradients: Array) -> Array:
    """κ g, for a scalar or matrix κ at each point, and gradients g of shape (times, points, d)."""
    if kappa.ndim == 1:
        return kappa[:, None] * gradients
    return np.einsum("nij,tnj->tni", kappa, gradients)
