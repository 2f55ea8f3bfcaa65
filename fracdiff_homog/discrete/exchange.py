"""The exchange between u and its stores,  β_k λ_k (u − v_k),  as a part of M and K.

A store's capacity is lumped at the nodes, so its block is diagonal. The exchange is symmetric,
and a shifted system reduces to its Schur complement: one of u's size with another diagonal.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from petsc4py import PETSc

from ..fractional.system import Pencil
from ..plumbing.linear import LinearSolver
from ..plumbing.types import Array
from .assembly import Sink
from .stores import StoreLayers
from .unknowns import Unknowns


class Exchange:
    """Its arrays have one entry for each unknown of a store, that is, where it has a capacity."""

    def __init__(self, stores: StoreLayers, sinks: Sequence[Sink], owned: int) -> None:
        self.store_count, self.slowest_rate = len(stores.rates), float(stores.rates.min())
        self.weights = stores.capacities.ravel()
        """The capacities on all owned nodes, one store after another."""
        self.entries = np.flatnonzero(self.weights)
        self.size, self._owned = len(self.entries), owned
        layers, self.nodes = np.divmod(self.entries, max(owned, 1))
        self.capacity = self.weights[self.entries]
        self.conductance = self.capacity * stores.rates[layers]
        losses = [
            sink.on_stores.ravel()[self.entries] for sink in sinks if sink.on_stores is not None
        ]
        self.loss = sum(losses, np.zeros(self.size))
        """The diagonal that the sinks add to K."""

    def summed(self, values: Array) -> Array:
        """On the owned nodes."""
        return np.bincount(self.nodes, values, self._owned).astype(float, copy=False)

    def lift(self, u: Array) -> Array:
        """The stores' rows of K, times u on the owned nodes with the stores at 0."""
        return -self.conductance * u[self.nodes]

    def into_stores(self, values: Array) -> Array:
        """What flows from each owned node into its stores, for values on all layers."""
        lags = values[self.nodes] - values[self._owned + self.entries]
        return self.summed(self.conductance * lags)


@dataclass
class _Operator:
    matrix: PETSc.Mat
    apply: Callable[[Array], Array]
    apply_transposed: Callable[[Array], Array]

    def __call__(self, x: Array) -> Array:
        return self.apply(x)

    def transposed(self, y: Array) -> Array:
        return self.apply_transposed(y)


class ExchangePencil(Pencil):
    """The exchange is applied to u − v, so that it rounds nothing however fast it is."""

    def __init__(self, base: Pencil, unknowns: Unknowns, exchange: Exchange) -> None:
        super().__init__(
            base.M.matrix,
            base.K.matrix,
            base.dim,
            base.has_constant_nullspace,
            base.options,
            base.stretched,
            base.symmetric,
        )
        self._base, self._unknowns, self._exchange = base, unknowns, exchange
        self.M = _Operator(base.M.matrix, self._mass, self._mass)
        products = (partial(self._stiffness, on_mesh) for on_mesh in (base.K, base.K.transposed))
        self.K = _Operator(base.K.matrix, *products)
        self.local_size += exchange.size
        self.size += self.comm.allreduce(exchange.size)

    def _split(self, x: Array) -> tuple[Array, Array]:
        return x[: self._base.local_size], x[self._base.local_size :]

    def _mass(self, x: Array) -> Array:
        u, v = self._split(x)
        return np.concatenate([self._base.M(u), self._exchange.capacity * v])

    def _stiffness(self, product: Callable[[Array], Array], x: Array) -> Array:
        (u, v), exchange = self._split(x), self._exchange
        flow = exchange.conductance * (v - self._unknowns.expand(u)[exchange.nodes])
        on_mesh = product(u) - self._unknowns.restrict(exchange.summed(flow))
        return np.concatenate([on_mesh, flow + exchange.loss * v])

    def _diagonal_parts(self, sigma: float) -> tuple[Array, Array]:
        """The two parts of a store's diagonal: its own, and that of the exchange."""
        exchange = self._exchange
        return exchange.capacity + sigma * exchange.loss, sigma * exchange.conductance

    def shifted(self, sigma: float, into: PETSc.Mat | None = None) -> PETSc.Mat:
        """The Schur complement of the stores."""
        matrix, (own, shared) = self._base.shifted(sigma, into), self._diagonal_parts(sigma)
        diagonal, in_series = matrix.createVecLeft(), own * (shared / (own + shared))
        diagonal.array[:] = self._unknowns.restrict(self._exchange.summed(in_series))
        matrix.setDiagonal(diagonal, addv=True)
        return matrix

    def solve_by(
        self, solver: LinearSolver, sigma: float, load: Array, guess: Array | None = None
    ) -> Array:
        (on_mesh, on_stores), (own, shared) = self._split(load), self._diagonal_parts(sigma)
        passed = shared / (own + shared)
        rhs = on_mesh + self._unknowns.restrict(self._exchange.summed(passed * on_stores))
        u = solver.solve(rhs, None if guess is None else self._split(guess)[0])
        v = on_stores / (own + shared) + passed * self._unknowns.expand(u)[self._exchange.nodes]
        return np.concatenate([u, v])

    def project(self, load: Array) -> Array:
        on_mesh, on_stores = self._split(load)
        return np.concatenate([self._base.project(on_mesh), on_stores / self._exchange.capacity])

    @property
    def diagonal(self) -> Array:
        return np.pad(self._base.diagonal, (0, self._exchange.size))

    @property
    def mass_diagonal(self) -> Array:
        return np.r_[self._base.mass_diagonal, self._exchange.capacity]
