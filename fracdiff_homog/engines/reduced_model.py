"""The reduced model: the system on one rational Krylov basis, solved from small matrices.

Any time costs the same, and inputs are followed exactly. Another α, or a multiple of K, needs no
new basis. The quick case is a symmetric system with Caputo's kernel, whose modes are
Mittag-Leffler functions of time. Any other is solved in the Laplace domain.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..discrete.mass_balance import MassBalance
from ..discrete.system import DiscreteSystem
from ..fields import Solution
from ..fractional import TimeGrid
from ..fractional.arnoldi import ArnoldiBasis
from ..fractional.convolution import ExactInputs
from ..fractional.grid import SAME_TIME
from ..fractional.kernel import Kernel
from ..fractional.krylov import KrylovBasis, spread
from ..fractional.lanczos import LanczosBasis
from ..fractional.laplace import solve_exactly
from ..fractional.modal import Modes, l1_response
from ..fractional.removal import RemovalModes, interpolant, lag_grid, samples_before, with_samples
from ..plumbing.parallel import total
from ..plumbing.types import Array
from .recorder import Recorder
from .stencil import TimeStencil
from .transfer_function import TransferFunction


class ReducedSolution(NamedTuple):
    """Each field has a row for each time."""

    coefficients: Array
    """Those of u − offset in the basis."""
    amounts: Array
    rates: Array
    """These two have the `columns` of the mass balance."""


class ReducedModel:
    """Its methods take increasing times after 0. Collective."""

    def __init__(self, system: DiscreteSystem, tolerance: float) -> None:
        kind = LanczosBasis if system.pencil.symmetric else ArnoldiBasis
        self.system = system
        self.basis: KrylovBasis = kind(system.separated, tolerance)
        self._known: _ModalBalance | None = None
        self._projected: tuple[int, Array, Array] | None = None

    @property
    def _modal(self) -> "_ModalBalance":
        if self._known is None or self._known.size != len(self.basis.space):
            self._known = _ModalBalance(self.system, self.basis)
        return self._known

    @property
    def balance(self) -> MassBalance:
        """For the basis as it stands."""
        return self._modal.balance

    def grow_for(self, alpha: float, times: Array, enough: float = 0.0) -> None:
        """Make the basis serve these times: to its tolerance, or to an error that is `enough`."""
        system = replace(self.system.separated, kernel=self.system.kernel.of_order(alpha))
        if system.removals:
            times, lags = self._with_samples(times)
            times = np.union1d(times, lags := lags[spread(len(lags), 4)] if len(lags) else times)
        self.basis.solve(system, np.r_[0, times], 1 + np.arange(len(times)), False, enough)
        if system.removals:
            self.serve_removals(system.kernel, lags, enough)

    def serve_removals(self, kernel: Kernel, lags: Array, enough: float = 0.0) -> None:
        """Make the basis serve the response to what is taken from a reservoir, at these lags."""
        system, wanted = replace(self.system.separated, kernel=kernel), 1 + np.arange(len(lags))
        for removal in system.removals:
            self.basis.for_start(removal.place).solve(system, np.r_[0, lags], wanted, False, enough)

    @property
    def _places(self) -> Array:
        """In the basis, a column for each reservoir that is emptied."""
        removals = self.system.separated.removals
        return self.basis.space.restrict(np.transpose([each.place for each in removals]))

    def closed_loop(self, kernel: Kernel) -> Modes:
        """The modes, with the integrals of the mass balance, and with any flushing."""
        modal, removals = self._modal, self.system.separated.removals
        if not removals:
            return modal.modes
        places = modal.ritz_vectors.T @ self._places
        return RemovalModes.of(modal.modes, places, removals, self.basis.offset, kernel.alpha)

    def read(self, y: Array) -> tuple[Array, Array]:
        """What those add to u's coefficients in the basis, and to the amounts."""
        return y[:, : self._modal.size] @ self._modal.ritz_vectors.T, self._modal.change(y)

    def _with_samples(self, times: Array) -> tuple[Array, Array]:
        """These times and those of the samples before them; and a grid of the lags between."""
        if not (samples := samples_before(times[-1], self.system.separated.removals)):
            return times, np.empty(0)
        own = np.array([each.time for each in samples if each.time])
        is_new = times[np.searchsorted(times, own * (1 - SAME_TIME))] > own * (1 + SAME_TIME)
        return (times := np.union1d(times, own[is_new])), lag_grid(samples, times)

    def exactly(self, alpha: float, times: Array) -> ReducedSolution:
        """On the basis as it stands."""
        modal, kernel = self._modal, self.system.kernel.of_order(alpha)
        if self.system.separated.removals:
            return self._with_removals(kernel, times)
        return modal.solution(
            kernel, self.basis.prepared_inputs(times), modal.modes, modal.at_offset
        )

    def _with_removals(self, kernel: Kernel, wanted: Array) -> ReducedSolution:
        modal, removals, offset = self._modal, self.system.separated.removals, self.basis.offset
        places, modes = self._places, self.closed_loop(kernel)
        assert isinstance(modes, RemovalModes)
        times, lags = self._with_samples(wanted)
        found = modal.solution(kernel, self.basis.prepared_inputs(times), modes, modal.at_offset)
        table = np.hstack([offset + found.coefficients @ places, *found])

        def response(reservoir: int) -> Callable[[Array], Array]:
            jump = modes.after_jump(reservoir)
            own = modal.solution(kernel, ExactInputs([], lags), jump, 0 * modal.at_offset)
            own.amounts[:, -1] = 0.0  # The kernel's loss counts from t = 0 alone.
            return interpolant(lags, np.hstack([own.coefficients @ places, *own]))

        if len(lags):
            responses = [*map(response, range(len(removals)))]
            table = with_samples(
                table, times, samples_before(times[-1], removals), removals, responses
            )
        rows = table[np.searchsorted(times, wanted), len(removals) :]
        return ReducedSolution(*np.hsplit(rows, [modal.size, modal.size + modal.balance.columns]))

    def solve(self, times: TimeGrid, recorder: Recorder) -> dict[str, Array]:
        """Give the fields to the recorder, and return the curves of the mass balance."""
        if times.steps is not None:
            return self._solve_by_steps(times, recorder)
        alpha, saved = self.system.equation.alpha, recorder.times
        recorder.start()
        if not (later := saved > 0).any():
            nothing = np.zeros((1, self.balance.columns))
            return self.balance.curves(nothing, nothing + np.nan)
        self.grow_for(alpha, saved[later])
        recorder.info["basis"] = len(self.basis.space)
        found, values = self.exactly(alpha, saved[later]), self.system.separated_values
        for node, (y, factors) in enumerate(
            zip(found.coefficients, self._factors(saved[later])), 1
        ):
            g = values.steady + sum(f * shape for f, (_, shape) in zip(factors, values.inputs))
            recorder.record(node, self.basis.offset + y @ self.basis.space.basis, g)
        amounts, rates = np.zeros((2, len(saved), self.balance.columns))
        amounts[later], rates[later], rates[~later] = found.amounts, found.rates, np.nan
        return self.balance.curves(amounts, rates)

    def _solve_by_steps(self, times: TimeGrid, recorder: Recorder) -> dict[str, Array]:
        """The L1 scheme's solution, without steps on the mesh."""
        system, basis, alpha = self.system, self.basis, self.system.equation.alpha
        nodes = times.nodes(alpha)
        recorder.start()
        if len(wanted := np.flatnonzero(recorder.needed[1:]) + 1):
            y = basis.solve(system.separated, nodes, wanted, stepped=True)
            recorder.info["basis"] = len(basis.space)
            for node, coefficients in zip(wanted.tolist(), y):
                recorder.record(node, basis.offset + coefficients @ basis.space.basis)
        modal, balance, stencil = self._modal, self.balance, TimeStencil.of(nodes, recorder.times)
        amounts = np.zeros((len(nodes), balance.size))
        if recorder.initial_unknowns is not None:
            amounts[0] = balance.start - total(
                system.space.comm, balance.rows @ recorder.initial_unknowns
            )
            for each in balance.inputs:
                if each.mass_lift.any():
                    amounts[0] -= each.signal(nodes[:1])[0] * each.mass_lift
        wanted = np.flatnonzero(balance.needs(stencil.which, len(nodes))[1:]) + 1
        if len(wanted) and balance.size:
            signals = [each.signal for each in balance.inputs]
            respond = l1_response(system.kernel, nodes, wanted, signals)
            amounts[wanted] = modal.at_offset + modal.change(respond(modal.modes))
        return balance.curves(*stencil.combined(balance.of_steps(amounts, nodes)))

    def mass_and_values(self, found: ReducedSolution, times: Array, points: Array) -> Array:
        """Columns for the mass, for each mean, and for u at each point. No field is formed."""
        factors = np.c_[np.ones(len(times)), self._factors(times), found.coefficients]
        values = factors @ self.output_matrix(points)
        values[:, 0] -= self.system.fractional_store_mass * self.system.kernel.survival(times)
        return values

    def transfer_function(self, points: Array) -> TransferFunction:
        """Of the amounts of the mass balance, and then of those same columns.

        The system must be symmetric, with constant data and a kernel that keeps constants.
        """
        modal, outputs = self._modal, self.output_matrix(points)
        if modal.transfer is None or modal.transfer[0] is not outputs:
            rates, (start, load) = modal.modes.rates, modal.modes.data.T
            each_mode = np.eye(len(rates))
            columns = np.c_[modal.change(each_mode), self.read(each_mode)[0] @ outputs[1:]]
            constant, amounts = np.r_[modal.at_offset, outputs[0]], modal.balance.size + 1
            found = TransferFunction(rates, start, load, columns, constant, amounts)
            modal.transfer = outputs, found
        return modal.transfer[1]

    def _factors(self, times: Array) -> Array:
        """A column for each g_i(t) in the Dirichlet values."""
        columns = [g.just_before(times) for g, _ in self.system.separated_values.inputs]
        return np.reshape(columns, (-1, len(times))).T

    def output_matrix(self, points: Array) -> Array:
        """A row for the constant part of u, for each Dirichlet input, and for each basis vector."""
        size, known = len(self.basis.space), self._projected
        if known is None or known[0] != size or not np.array_equal(known[1], points):
            known = self._projected = size, points, self._output_matrix(points)
        return known[2]

    def _output_matrix(self, points: Array) -> Array:
        system, space, values = self.system, self.system.space, self.system.separated_values
        nothing, no_values = np.zeros(system.pencil.local_size), np.zeros(len(system.fixed_nodes))
        fields = np.array(
            [
                system.expand(nothing + self.basis.offset, values.steady),
                *(system.expand(nothing, shape) for _, shape in values.inputs),
                *(system.expand(vector, no_values) for vector in self.basis.space.basis),
            ]
        )
        columns = [total(space.comm, system.owned(fields) @ system.weights)]
        for mean in system.means.values():
            columns.append(total(space.comm, fields[:, : space.owned] @ mean.weights))
        if len(points):
            numbers, u = np.arange(len(fields)), fields[:, : space.local]
            shapes = Solution(
                space, numbers, u, open_cells=system.open_cells, partition=system.partition
            )
            columns.append(shapes.evaluate(points.T, numbers))
        return np.column_stack(columns)


class _ModalBalance:
    """The mass balance, projected on the modes.

    Each amount has a fractional integral in it. That is one more mode, of rate 0, which starts from
    nothing and has the integrand as its load.
    """

    def __init__(self, system: DiscreteSystem, basis: KrylovBasis) -> None:
        self.size, comm = len(basis.space), system.space.comm
        self.balance = balance = MassBalance(system, separated=True, solve=basis.solve_adjoint)
        modes, self.ritz_vectors = basis.modes()
        self._rows = total(comm, balance.rows @ basis.space.basis.T) @ self.ritz_vectors
        self.at_offset = balance.start - basis.offset * total(comm, balance.rows.sum(axis=1))
        columns = [np.zeros(balance.size), balance.drive, *(each.drive for each in balance.inputs)]
        columns += [each.mass_lift for each in balance.inputs]
        self.modes = modes.with_integrals(np.column_stack(columns))
        self.transfer: tuple[Array, TransferFunction] | None = None
        """The last one, with the output matrix that it is for."""

    def change(self, y: Array) -> Array:
        """What the modes add to the amounts."""
        on_basis, integrals, taken = np.hsplit(y, [self.size, self.size + self.balance.size])
        return integrals - on_basis @ self._rows.T - taken @ self.balance.removal_shares

    def solution(
        self, kernel: Kernel, inputs: ExactInputs, modes: Modes, start: Array
    ) -> ReducedSolution:
        """For these modes in place of its own, and amounts that have this `start`."""
        found = solve_exactly(kernel, inputs, modes)
        changes = map(self.change, (found.y, found.slopes, found.lost))
        tables = self.balance.exactly(inputs.times, start, *changes)
        return ReducedSolution(found.y[:, : self.size] @ self.ritz_vectors.T, *tables)
