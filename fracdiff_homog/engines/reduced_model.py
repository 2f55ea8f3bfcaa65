"""The reduced model: the system on one rational Krylov basis, solved from small matrices.

Its modes are scalar problems, so any time costs the same, whether exact or by the L1 recurrence.
Another α, or a multiple of K, needs no new basis.
"""

from dataclasses import replace

import numpy as np

from ..discrete.mass_balance import MassBalance
from ..discrete.system import DiscreteSystem
from ..fields import Solution
from ..fractional import TimeGrid
from ..fractional.krylov import KrylovBasis
from ..fractional.modal import Modes, exact_response, l1_response
from ..plumbing.parallel import total
from ..plumbing.types import Array
from .recorder import Recorder
from .stencil import TimeStencil


class ReducedModel:
    """Collective."""

    def __init__(self, system: DiscreteSystem, tolerance: float) -> None:
        self._system, self.basis = system, KrylovBasis(system.algebraic, tolerance)
        self._outputs: ModalOutputs | None = None

    def solve(self, times: TimeGrid, recorder: Recorder) -> dict[str, Array]:
        """Give the fields to the recorder, and return the curves of the mass balance."""
        system, basis, alpha = self._system, self.basis, self._system.equation.alpha
        nodes, stepped = times.nodes(alpha), times.steps is not None
        recorder.start()
        if len(wanted := np.flatnonzero(recorder.needed[1:]) + 1):
            y = basis.solve(system.algebraic, nodes, wanted, stepped)
            recorder.info["basis"] = len(basis.space)
            for node, coefficients in zip(wanted.tolist(), y):
                recorder.record(node, basis.offset + coefficients @ basis.space.basis)
        stencil = (
            TimeStencil.stepped(nodes, recorder.times)
            if stepped
            else TimeStencil.exact(recorder.times)
        )
        outputs = self.outputs()
        amounts, rates, _ = outputs.at(alpha, stencil, stepped, start=recorder.initial_unknowns)
        return outputs.balance.curves(amounts, rates)

    def grow_for(self, alpha: float, times: Array, kappa_factor: float) -> None:
        """Make the basis serve these times after 0, exactly in time, with K so much larger."""
        system = replace(self._system.algebraic, alpha=alpha)
        if not system.inputs:  # Only κ t^α counts. The clip keeps the times within floating point.
            times = np.exp(np.clip(np.log(times) + np.log(kappa_factor) / alpha, -690, 690))
        self.basis.solve(system, np.r_[0, times], 1 + np.arange(len(times)), stepped=False)

    def outputs(self, points: Array | None = None) -> "ModalOutputs":
        """For the basis as it stands. With `points`, they include the mass and u there."""
        known = self._outputs
        if known is None or known.size != len(self.basis.space) or not known.has(points):
            known = self._outputs = ModalOutputs(self._system, self.basis, points)
        return known


class ModalOutputs:
    """The output matrix C, projected on the modes: what each mode adds to each curve."""

    def __init__(self, system: DiscreteSystem, basis: KrylovBasis, points: Array | None) -> None:
        self._system, self.size, self._points = system, len(basis.space), points
        self.balance = balance = MassBalance(system, basis.solve_steady)
        comm, (modes, ritz_vectors) = system.space.comm, basis.modes()
        self._amount_rows = total(comm, balance.rows @ basis.space.basis.T) @ ritz_vectors
        self._amounts_at_offset = balance.start - basis.offset * total(
            comm, balance.rows.sum(axis=1)
        )
        # Each amount has a fractional integral in it. That is one more mode, of rate 0, which
        # starts from nothing and has the integrand as its load.
        integrands = [0 * balance.drive, balance.drive, *(drive for _, drive in balance.inputs)]
        self._modes = Modes(
            np.r_[modes.rates, np.zeros(balance.size)],
            np.r_[modes.data, np.column_stack(integrands)],
        )
        values = self._mass_and_values(basis)
        self._values_at_offset, self._value_rows = values[0], ritz_vectors.T @ values[1:]

    def has(self, points: Array | None) -> bool:
        return points is None or (self._points is not None and np.array_equal(points, self._points))

    def _mass_and_values(self, basis: KrylovBasis) -> Array:
        """A row for the offset with the fixed values, and then one for each basis vector."""
        if self._points is None:
            return np.empty((1 + self.size, 0))
        system, space = self._system, self._system.space
        constant = system.expand(np.full(system.pencil.local_size, basis.offset), 0.0)
        vectors = [system.with_ghosts(system.unknowns.expand(each)) for each in basis.space.basis]
        fields = np.array([constant, *vectors])
        columns = [total(space.comm, system.owned(fields) @ system.weights)]
        if len(self._points):
            numbers, u = np.arange(len(fields)), fields[:, : space.local]
            shapes = Solution(space, numbers, u, open_cells=system.open_cells)
            columns.append(shapes.evaluate(self._points.T, numbers))
        return np.column_stack(columns)

    def at(
        self,
        alpha: float,
        stencil: TimeStencil,
        stepped: bool,
        kappa_factor: float = 1.0,
        start: Array | None = None,
    ) -> tuple[Array, Array, Array]:
        """The amounts, their rates, and the mass with u at the points: a row for each time.

        K and the steady load are `kappa_factor` times as large. `start` is u(0), which is needed
        for a time within the first step.
        """
        y = np.zeros((len(stencil.nodes), len(self._modes.rates)))
        amounts = np.zeros((len(stencil.nodes), self.balance.size))
        if start is not None:
            amounts[0] = self.balance.start - total(
                self._system.space.comm, self.balance.rows @ start
            )
        if len(later := stencil.wanted) and (self.balance.size or self._points is not None):
            y[later] = self._response(alpha, stencil, stepped, kappa_factor)
            on_basis, integrals = np.split(y[later], [self.size], axis=1)
            amounts[later] = self._amounts_at_offset - on_basis @ self._amount_rows.T + integrals
        values = self._values_at_offset + y[:, : self.size] @ self._value_rows
        return *stencil.combined(amounts), stencil.combined(values)[0]

    def _response(self, alpha: float, stencil: TimeStencil, stepped: bool, factor: float) -> Array:
        signals, data = [g for g, _ in self.balance.inputs], self._modes.data.copy()
        data[:, 1] *= factor
        if stepped:
            respond = l1_response(alpha, stencil.nodes, stencil.wanted, signals)
        else:
            respond = exact_response(alpha, stencil.nodes[stencil.wanted], signals)
        return respond(Modes(factor * self._modes.rates, data))
