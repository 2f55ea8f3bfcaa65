"""A discrete system, with its nonlinear forms and its mass balance, for Newton's stepper."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial

import numpy as np
from petsc4py import PETSc

from ..discrete.mass_balance import MassBalance
from ..discrete.system import DiscreteSystem
from ..fields.curves import Output
from ..fractional.evolution import Derivative, Evaluation, Evolution
from ..fractional.trajectory import Saved
from ..plumbing.linear import JacobianSolver
from ..plumbing.parallel import total
from ..plumbing.types import Array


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
        held = held + balance.rows @ x + balance.shares_of(None, stored)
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
