"""A discrete system, with its nonlinear parts and its mass balance, for Newton's stepper."""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np

from ..discrete.mass_balance import MassBalance
from ..discrete.system import DiscreteSystem
from ..discrete.tables import GraphCoordinates
from ..fields.curves import Output
from ..fractional.evolution import Derivative, Evaluation, Evolution, OutOfRange
from ..fractional.trajectory import Saved
from ..plumbing.jacobian_solver import JacobianSolver
from ..plumbing.parallel import anywhere, largest, together, total
from ..plumbing.types import Array
from .sampling_log import SamplingLog

# As shares of the reach: how far u may stray beyond it unseen, and be driven beyond an end at which
# a law fails.
_STRAY, _NOTABLE = 1e-9, 1e-3


class NonlinearSystem(Evolution):
    """∂^α (M u + S(u)) + K u + N(t, u) = F(t), for u on all layers of the owned nodes.

    Its accounts are those of the mass balance, then the mass, and then the kernel's survival.
    """

    def __init__(self, system: DiscreteSystem) -> None:
        self._system, self._unknowns, self.comm = system, system.unknowns, system.space.comm
        self.kernels = [system.kernel]
        self.balance = MassBalance(system)
        # Otherwise what leaves is taken from the mass, and balances it whatever is left over.
        self.conserves = system.pencil.has_constant_nullspace or not system.connected
        options, stretched = system.setup.petsc_options, system.resolution.stretched
        self.solver = JacobianSolver(system.space.dim, options, stretched)
        self.norm_weights = np.abs(system.bounded_weights)[None]
        self.initial_amounts = [self._scattered(system.algebraic.initial)]
        self._log: SamplingLog | None = None
        if removals := system.algebraic.removals:
            self._log = SamplingLog(removals, system.kernel, system.setup.times.end, self.comm)
            self.kernels += self._log.kernels
            self.initial_amounts += [0 * self.initial_amounts[0] for _ in self._log.kernels]
        self.initial_accounts = np.r_[np.zeros(self.balance.size), system.initial_mass, 1.0]
        self.initial = system.owned(system.expand(system.start(), system.fixed_values(0.0)))
        self._data = lru_cache(maxsize=1)(self._data_at)
        # In 1-D a new Jacobian costs less than the iterations that it saves.
        self.renews_jacobian = system.is_lumped or (
            system.space.dim == 1 and bool(system.nonlinear_parts)
        )
        self._set_coordinates()

    @property
    def has_corrected_data(self) -> bool:
        return self._system.has_corrected_data

    def _scattered(self, on_unknowns: Array) -> Array:
        whole = np.zeros(len(self._system.weights))
        whole[self._unknowns.nodes] = on_unknowns
        return whole

    def _data_at(self, t: float) -> tuple[Array | float, Array]:
        """What the data add to the amount, and to the right-hand side."""
        algebraic = self._system.algebraic
        mass_lift, stiffness_lift = (
            (0.0, 0.0) if algebraic.lifting is None else algebraic.lifting(t)
        )
        return mass_lift, algebraic.load(t) - stiffness_lift

    def _set_coordinates(self) -> None:
        graphs = [part.graph for part in self._system.nonlinear_parts if part.graph]
        with together(self.comm):
            self._graph = GraphCoordinates(graphs, len(self.initial))
        ends = self._system.reach.ends if self._system.reach else ()
        self._at_ends = [self.coordinates(np.full(len(self.initial), each)) for each in ends]

    def coordinates(self, u: Array) -> Array:
        return self._graph.of(u)

    def values(self, coordinates: Array) -> Array:
        return self._graph.inverse(coordinates)

    def admits(self, t: float, u: Array) -> bool:
        """Not if the data have driven it beyond the reach of the laws, which then grows."""
        if (reach := self._system.reach) is None:
            return True
        (low, high), edges = reach.ends, reach.edges
        slack = _STRAY * (high - low)
        if not anywhere(self.comm, ((u < low) | (u > high)).any()):
            return True
        for end, (edge, at_edge) in enumerate(zip(reach.ends, self._at_ends)):
            sign = 2 * end - 1
            beyond = sign * (self.coordinates(u) - at_edge)  # In u, a steep law would hide it.
            if not anywhere(self.comm, (beyond > slack).any()):
                continue
            is_driven = (beyond > slack) & (sign * self._push(t, u, edge) > 0)
            furthest = edge + sign * largest(self.comm, (u - edge)[is_driven])
            reach.grow(end, furthest)
            is_notable = largest(self.comm, beyond[is_driven]) > _NOTABLE * (high - low)
            if reach.edges == edges and is_notable and reach.faults[end]:
                raise OutOfRange(reach.faults[end])
        if reach.edges != edges:
            self._set_coordinates()
        return reach.edges == edges

    def _push(self, t: float, u: Array, level: float) -> Array:
        """At each node, which way the data would move u if it had this level everywhere.

        By the comparison principle, u passes that level only where they push it.
        """
        system, restrict = self._system, self._unknowns.restrict
        flat = np.full(system.layers * system.space.local, level)
        gain = sum((load.at(t) for load in system.loads), np.zeros(len(u)))
        on_mesh = flat[: system.space.local]
        parts = [p.vector(t, on_mesh) for p in system.nonlinear_parts if p.output or p.is_linear]
        taken = system.padded(sum(parts, np.zeros(system.space.owned)))
        # What a flow brings and takes away cancels, but for rounding.
        gain = gain - np.where(np.abs(taken) > 1e-9 * largest(self.comm, np.array(parts)), taken, 0)
        if not system.kernel.keeps_constants:
            held = level * system.weights + system.nonlinear_storage(flat)
            gain = gain - held / system.kernel.horizon
        push = self._unknowns.expand(restrict(gain) - level * self._row_sums)
        push[system.fixed_nodes] = system.fixed_values(t) - level
        return push

    @cached_property
    def _row_sums(self) -> Array:
        """Those of the whole K on the unknowns, without their rounding."""
        system, pencil = self._system, self._system.pencil
        sums = (
            pencil.K(np.ones(pencil.local_size)) + system.lift(np.ones(len(system.fixed_nodes)))[1]
        )
        return np.where(np.abs(sums) > 1e-12 * np.abs(pencil.diagonal), sums, 0.0)

    def jumps_after(self, t: float, u: Array) -> bool:
        return self._log is not None and self._log.stepped(t, u[self._unknowns.nodes])

    def state(self) -> Any:
        reach, log = self._system.reach, self._log
        return {
            "reach": reach.ends if reach else [],
            "samples": log.amounts.tolist() if log else [],
        }

    def restore(self, state: Any, u: Array) -> bool:
        if self._log is not None and state and len(state["samples"]) == len(self._log.amounts):
            self._log.amounts[:] = state["samples"]
        if (reach := self._system.reach) is None:
            return True
        for end, value in enumerate(state["reach"] if state else ()):
            while (2 * end - 1) * (value - reach.ends[end]) > 0 and not reach.faults[end]:
                reach.grow(end, value)
        self._set_coordinates()
        return state is not None

    def evaluate(self, t: float, u: Array, derivatives: Sequence[Derivative]) -> Evaluation:
        system, restrict, x = self._system, self._unknowns.restrict, u[self._unknowns.nodes]
        (weight, known), (mass_lift, load) = derivatives[0], self._data(t)
        on_nodes = system.expand(x, system.fixed_values(t))
        stored = system.nonlinear_storage(on_nodes)
        amount, flow, loads = (
            system.pencil.M(x) + mass_lift + restrict(stored),
            system.pencil.K(x),
            [],
        )
        for part in system.nonlinear_parts:
            if not part.is_storage:
                vector = system.padded(part.vector(t, on_nodes[: system.space.local]))
                loads.append((part.output, -vector))
                if part.output is None:
                    flow += restrict(vector)
                else:
                    load = load - restrict(vector)
        if system.pencil.has_constant_nullspace:  # 1ᵀK = 0, which rounding spoils over long times.
            flow -= total(self.comm, flow.sum()) / system.pencil.size
        taken, flushed = np.empty(0), []
        if (log := self._log) is not None:
            flushed = [log.flushed(x, each, self._unknowns.nodes) for each in derivatives[1:]]
            amount += (removed := sum(flushed, log.sampled(t)))
            taken = log.places @ removed
        residual = weight * amount + known[self._unknowns.nodes] + flow - load
        u = system.owned(on_nodes)
        accounts = partial(self._accounts, t, u, stored, loads, taken)
        return Evaluation(
            u, self._scattered(residual), [*map(self._scattered, [amount, *flushed])], accounts
        )

    def _accounts(
        self,
        t: float,
        u: Array,
        stored: Array,
        loads: list[tuple[Output | None, Array]],
        taken: Array,
    ) -> Array:
        """To the balance, nonlinear parts are loads that happen to depend on u."""
        system, balance, x = self._system, self.balance, u[self._unknowns.nodes]
        held, drive = balance.varying(t, x)
        held = (
            held
            + balance.rows @ x
            + balance.shares_of(None, stored)
            + taken @ balance.removal_shares
        )
        drive = drive + sum(balance.shares_of(*load) for load in loads)
        sums = total(
            self.comm, np.array([[*held, system.weights @ u + stored.sum()], [*drive, 0.0]])
        )
        left, (held, drive) = system.kernel.survival(t), sums[:, :-1]
        drive += balance.drive + sum(g(np.array([t]))[0] * own for g, own, _ in balance.inputs)
        mass = sums[0, -1] - left * system.fractional_store_mass
        return np.array([[*(left * balance.start - held), mass, left], [*drive, 0.0, 0.0]])

    def linearise(
        self, t: float, u: Array, derivatives: Sequence[Derivative]
    ) -> Callable[[Array], Array]:
        system, pencil, sigma = self._system, self._system.pencil, 1 / derivatives[0].weight
        if not pencil.size:
            return np.zeros_like
        matrix, on_nodes = pencil.shifted(sigma), system.space.with_ghosts(u)
        if self._log is not None and self._log.kernels:
            diagonal = matrix.createVecLeft()
            diagonal.array[:] = self._log.flush[: len(diagonal.array)] / derivatives[1].weight
            matrix.setDiagonal(diagonal, addv=True)
        for part in system.nonlinear_parts:
            factor = 1.0 if part.is_storage else sigma
            part.add_jacobian(matrix, system.mesh_unknowns, factor, t, on_nodes)
        solver, nodes, slopes = (
            self.solver.factorised(matrix),
            self._unknowns.nodes,
            self._graph.slope(u),
        )
        expand = self._unknowns.expand
        return lambda r: slopes * expand(pencil.solve_by(solver, sigma, sigma * r[nodes]))

    def mass(self, evaluation: Evaluation) -> float:
        return float(evaluation.accounts()[0, self.balance.size])

    def curves(self, saved: Sequence[Saved]) -> dict[str, Array]:
        """The mass, and the curves of its balance."""
        size, table = self.balance.size, self.balance.table
        accounts, rates = (np.array([each[k] for each in saved]) for k in (1, 2))
        lost, loss_rates = (
            each[:, size + 2 :][:, :size] if each.shape[1] > size + 2 else 0.0
            for each in (accounts, rates)
        )
        amounts = table(accounts[:, :size], lost, 1 - accounts[:, size + 1])
        curves = self.balance.curves(amounts, table(rates[:, :size], loss_rates, 0.0))
        return {"mass": accounts[:, size], **curves}
