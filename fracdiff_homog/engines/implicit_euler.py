"""Implicit Euler steps in t^α, by which a system with constant data is followed to its final state.

They smooth a curve and add no wiggle, and any length of step is stable.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ..discrete.system import DiscreteSystem
from ..fractional.evolution import Derivative
from ..fractional.newton import Newton
from ..plumbing.parallel import total
from ..plumbing.types import Array
from .nonlinear_system import NonlinearSystem


class State(NamedTuple):
    u: Array
    """On the owned nodes."""
    amount: Array
    mass: float


class ImplicitEuler(ABC):
    """A step of the length σ solves z + σ K u = z_old + σ F, where z is the amount. Collective."""

    initial: State
    """Of a linear system, without u, which would cost a projection."""
    tolerance: float
    """The relative error that a step may leave."""
    first_share: float
    """The share of the settling time that the first step may span."""

    @staticmethod
    def of(system: DiscreteSystem) -> "ImplicitEuler":
        return _Nonlinear(system) if system.nonlinear_parts else _Linear(system)

    @abstractmethod
    def step(self, state: State, sigma: float) -> State:
        """It may raise `NoConvergence`."""

    @abstractmethod
    def uniform(self) -> State | None:
        """The steady state of a body in one piece, if it is the same everywhere."""

    @abstractmethod
    def free(self) -> None: ...


class _Linear(ImplicitEuler):
    tolerance, first_share = 1e-12, np.inf

    def __init__(self, system: DiscreteSystem) -> None:
        self._system, self._load = system, system.algebraic.load(0.0)
        self.initial = State(np.zeros(len(system.weights)), system.algebraic.initial, np.nan)
        self._sigma: float | None = None

    def _state(self, unknowns: Array) -> State:
        system = self._system
        u = system.owned(system.expand(unknowns, system.fixed_values(0.0)))
        return State(
            u, system.pencil.M(unknowns), float(total(system.space.comm, system.weights @ u))
        )

    def step(self, state: State, sigma: float) -> State:
        pencil, rhs = self._system.pencil, state.amount + sigma * self._load
        if sigma != self._sigma:
            self.free()
        if pencil.size:
            self._sigma, rhs = sigma, pencil.solve(sigma, rhs)
        return self._state(rhs)

    def uniform(self) -> State | None:
        algebraic, pencil = self._system.algebraic, self._system.pencil
        value = algebraic.uniform_limit
        if not value and total(pencil.comm, np.abs(self._load).sum()):
            return None
        if pencil.has_constant_nullspace:
            value = float(total(pencil.comm, algebraic.initial.sum())) / pencil.volume
        return self._state(np.full(pencil.local_size, value))

    def free(self) -> None:
        if self._sigma is not None:
            self._system.pencil.release(self._sigma)
            self._sigma = None


class _Nonlinear(ImplicitEuler):
    """Newton's method has to be led to the steady state by shorter steps."""

    tolerance, first_share = 1e-10, 1e-3

    def __init__(self, system: DiscreteSystem) -> None:
        self._system, self._evolution = system, (evolution := NonlinearSystem(system))
        self._newton = Newton(evolution, {})
        self.initial = State(evolution.initial, evolution.initial_amounts[0], system.initial_mass)

    def step(self, state: State, sigma: float) -> State:
        derivative = Derivative(1 / sigma, -state.amount / sigma)
        found = self._newton.solve(0.0, [derivative], [state.u], self.tolerance)
        return State(found.u, found.amounts[0], self._evolution.mass(found))

    def uniform(self) -> State | None:
        system, evolution, start = self._system, self._evolution, self.initial.u
        if system.pencil.has_constant_nullspace:
            return None
        end, at_rest = system.setup.times.end, [Derivative(0.0, 0 * start)]
        flat = evolution.evaluate(
            end, np.full(len(start), system.ambient_value(end, start)), at_rest
        )
        other = evolution.evaluate(end, (flat.u + start) / 2, at_rest)
        left, usual = evolution.norms(flat.residual, other.residual)[:, 0]
        return (
            State(flat.u, flat.amounts[0], evolution.mass(flat)) if left <= 1e-9 * usual else None
        )

    def free(self) -> None:
        self._newton.free()
        self._evolution.solver.destroy()
