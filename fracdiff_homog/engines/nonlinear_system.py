"""A discrete system, with its nonlinear forms and its mass balance, for Newton's stepper."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial

import numpy as np
from petsc4py import PETSc

from ..discrete.long_times import settling_time
from ..discrete.mass_balance import MassBalance
from ..discrete.system import DiscreteSystem
from ..fields.curves import Output
from ..fractional.evolution import Derivative, Evaluation, Evolution, OutOfRange
from ..fractional.newton import Newton, NoConvergence
from ..fractional.trajectory import Saved
from ..plumbing.linear import JacobianSolver
from ..plumbing.parallel import total
from ..plumbing.types import Array
from ..problem import Box

_MOST_LONG_STEPS = 60


class NonlinearSystem(Evolution):
    """∂^α (M u + S(u)) + K u + N(t, u) = F(t), for u on all layers of the owned nodes.

    Its accounts are those of the mass balance, then the mass, and then e^(−λt).
    """

    def __init__(self, system: DiscreteSystem) -> None:
        self._system, self._unknowns, self.comm = system, system.unknowns, system.space.comm
        self.orders, self.decay = [system.equation.alpha], system.decay
        self.balance = MassBalance(system)
        # Otherwise what leaves is taken from the mass, and balances it whatever is left over.
        self.conserves = system.pencil.has_constant_nullspace or not system.connected
        options, stretched = system.setup.petsc_options, system.resolution.stretched
        self.solver = JacobianSolver(system.space.dim, options, stretched)
        self.norm_weights = np.abs(system.bounded_weights)[None]
        self.initial_amounts = [self._scattered(system.algebraic.initial)]
        self.initial_accounts = np.r_[np.zeros(self.balance.size), system.initial_mass, 1.0]
        self.initial = system.owned(system.expand(system.start(), system.fixed_values(0.0)))
        self._data = lru_cache(maxsize=1)(self._data_at)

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

    def evaluate(self, t: float, u: Array, derivatives: Sequence[Derivative]) -> Evaluation:
        system, restrict, x = self._system, self._unknowns.restrict, u[self._unknowns.nodes]
        (weight, known), (mass_lift, load) = derivatives[0], self._data(t)
        on_nodes = system.expand(x, system.fixed_values(t))
        stored = system.nonlinear_storage(on_nodes)
        loads = [
            (form.output, -system.padded(form.vector(t, on_nodes[: system.space.local])))
            for form in system.nonlinear_forms
            if not form.is_storage
        ]
        amount = system.pencil.M(x) + mass_lift + restrict(stored)
        flow = system.pencil.K(x)
        if system.pencil.has_constant_nullspace:  # 1ᵀK = 0, which rounding spoils over long times.
            flow -= total(self.comm, flow.sum()) / system.pencil.size
        residual = weight * amount + known[self._unknowns.nodes] + flow - load
        for _, vector in loads:
            residual -= restrict(vector)
        u = system.owned(on_nodes)
        accounts = partial(self._accounts, t, u, stored, loads)
        return Evaluation(u, self._scattered(residual), [self._scattered(amount)], accounts)

    def _accounts(
        self, t: float, u: Array, stored: Array, loads: list[tuple[Output | None, Array]]
    ) -> Array:
        """To the balance, nonlinear forms are loads that happen to depend on u."""
        system, balance, x = self._system, self.balance, u[self._unknowns.nodes]
        held, drive = balance.varying(t, x)
        held = held + balance.rows @ x + balance.booked(None, stored)
        drive = drive + sum(balance.booked(*load) for load in loads)
        sums = total(
            self.comm, np.array([[*held, system.weights @ u + stored.sum()], [*drive, 0.0]])
        )
        left, (held, drive) = np.exp(-self.decay * t), sums[:, :-1]
        drive += balance.drive + sum(g(np.array([t]))[0] * own for g, own, _ in balance.inputs)
        mass = sums[0, -1] - left * system.fractional_store_mass
        return np.array([[*(left * balance.start - held), mass, left], [*drive, 0.0, 0.0]])

    def linearise(
        self, t: float, u: Array, derivatives: Sequence[Derivative]
    ) -> Callable[[Array], Array]:
        system, pencil, sigma = self._system, self._system.pencil, 1 / derivatives[0].weight
        if not pencil.size:
            return np.zeros_like
        matrix = pencil.shifted(sigma)
        if system.nonlinear_forms:
            on_nodes, whole = system.space.with_ghosts(u), system.nonlinear_forms[0].new_matrix()
            for form in system.nonlinear_forms:
                form.add_jacobian(whole, 1.0 if form.is_storage else sigma, t, on_nodes)
            whole.assemble()
            reduced = system.mesh_unknowns.reduce(whole)
            matrix.axpy(1.0, reduced, PETSc.Mat.Structure.SUBSET)
            reduced.destroy()
        solver, nodes = self.solver.factorised(matrix), self._unknowns.nodes
        return lambda r: self._unknowns.expand(pencil.solve_by(solver, sigma, sigma * r[nodes]))

    def curves(self, saved: Sequence[Saved]) -> dict[str, Array]:
        """The mass, and the curves of its balance."""
        size, tables = self.balance.size, []
        accounts, rates = (np.array([each[k] for each in saved]) for k in (1, 2))
        for table, share in ((accounts, 1 - accounts[:, size + 1]), (rates, -rates[:, size + 1])):
            own, decayed = table[:, :size], table[:, size + 2 :][:, :size]
            tables.append(self.balance.table(own, decayed, share) if self.decay else own)
        return {"mass": accounts[:, size], **self.balance.curves(*tables)}

    def steady_state(self) -> Evaluation | None:
        """The limit, if there is one which the data alone determine."""
        system = self._system
        has_source = any(form.output for form in system.nonlinear_forms)
        is_closed = system.pencil.has_constant_nullspace
        if (
            system.algebraic.varies_in_time
            or system.has_fractional_store
            or self.decay
            or has_source
        ):
            return None
        if is_closed and (not system.reservoirs or any(each.steady.any() for each in system.loads)):
            return None
        try:
            steady = None if is_closed else self._uniform_limit()
            if steady is None and not any(form.uses_t for form in system.nonlinear_forms):
                steady = self._after_long_steps()
        except OutOfRange:
            return None
        return steady

    def _uniform_limit(self) -> Evaluation | None:
        """The usual case, in which all open sides have one value."""
        system, end = self._system, self._system.setup.times.end
        if not (isinstance(system.equation.domain, Box) and system.connected):
            return None
        value, at_rest = (
            system.ambient_value(end, self.initial),
            [Derivative(0.0, 0 * self.initial)],
        )
        uniform = self.evaluate(end, np.full(len(self.initial), value), at_rest)
        other = self.evaluate(end, (uniform.u + self.initial) / 2, at_rest)
        left, usual = self.norms(uniform.residual, other.residual)[:, 0]
        return uniform if left <= 1e-9 * usual else None

    def _after_long_steps(self) -> Evaluation | None:
        """Implicit Euler steps that grow tenfold, or shrink where Newton's method fails."""
        settled, newton = settling_time(self._system), Newton(self, {})
        u, amount, sigma, found = self.initial, self.initial_amounts[0], 1e-3 * settled, None
        for _ in range(_MOST_LONG_STEPS if settled < np.inf else 0):
            try:
                step = newton.solve(0.0, [Derivative(1 / sigma, -amount / sigma)], [u], 1e-10)
            except NoConvergence:
                sigma /= 30
                continue
            change, size = self.norms(step.u - u, step.u - self.initial)[:, 0]
            if sigma >= settled and change <= 1e-8 * size:
                found = step
                break
            u, amount, sigma = step.u, step.amounts[0], 10 * sigma
        newton.free()
        self.solver.destroy()
        return found
