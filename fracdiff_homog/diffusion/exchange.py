"""A model whose nodes exchange with stores."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from ..fractional.system import Pencil
from ..meshes.space import Space
from ..plumbing.linear import LinearSolver
from ..plumbing.parallel import total
from ..plumbing.types import Array, PetscOptions
from .boundary import Boundary
from .forms import Material
from .model import Model
from .stores import Stores
from .unknowns import Unknowns


@dataclass
class _Operator:
    matrix: PETSc.Mat
    apply: Callable[[Array], Array]

    def __call__(self, x: Array) -> Array:
        return self.apply(x)


class _Links:
    """One entry for each unknown of a store."""

    def __init__(self, stores: Stores, owned: int) -> None:
        self.entries = np.flatnonzero(stores.capacities)
        layers, self.nodes = np.divmod(self.entries, max(owned, 1))
        self.capacity = stores.capacities.ravel()[self.entries]
        self.conductance = self.capacity * stores.rates[layers]
        self.reacting = self.capacity * stores.reaction.ravel()[self.entries]
        self._owned = owned

    def summed(self, values: Array) -> Array:
        """On the owned nodes."""
        return np.bincount(self.nodes, values, self._owned).astype(float, copy=False)


class ExchangePencil(Pencil):
    """The exchange is applied to u − v, so that it rounds nothing however fast it is."""

    def __init__(self, base: Pencil, unknowns: Unknowns, links: _Links) -> None:
        super().__init__(
            base.M.matrix,
            base.K.matrix,
            base.dim,
            base.has_constant_nullspace,
            base.options,
            base.stretched,
        )
        self._base, self._unknowns, self._links = base, unknowns, links
        self.M, self.K = (
            _Operator(base.M.matrix, self._mass),
            _Operator(base.K.matrix, self._stiffness),
        )
        self.local_size += len(links.nodes)
        self.size += self.comm.allreduce(len(links.nodes))

    def _split(self, x: Array) -> tuple[Array, Array]:
        return x[: self._base.local_size], x[self._base.local_size :]

    def _mass(self, x: Array) -> Array:
        u, v = self._split(x)
        return np.concatenate([self._base.M(u), self._links.capacity * v])

    def _stiffness(self, x: Array) -> Array:
        (u, v), links = self._split(x), self._links
        flow = links.conductance * (v - self._unknowns.expand(u)[links.nodes])
        on_mesh = self._base.K(u) - self._unknowns.restrict(links.summed(flow))
        return np.concatenate([on_mesh, flow + links.reacting * v])

    def _own(self, sigma: float) -> tuple[Array, Array]:
        """The two parts of a store's diagonal: its own, and that of the exchange."""
        links = self._links
        return links.capacity + sigma * links.reacting, sigma * links.conductance

    def shifted(self, sigma: float, into: PETSc.Mat | None = None) -> PETSc.Mat:
        """The Schur complement of the stores."""
        matrix, (own, exchange) = self._base.shifted(sigma, into), self._own(sigma)
        diagonal, in_series = matrix.createVecLeft(), own * (exchange / (own + exchange))
        diagonal.array[:] = self._unknowns.restrict(self._links.summed(in_series))
        matrix.setDiagonal(diagonal, addv=True)
        return matrix

    def solve_by(
        self, solver: LinearSolver, sigma: float, load: Array, guess: Array | None = None
    ) -> Array:
        (on_mesh, on_stores), (own, exchange) = self._split(load), self._own(sigma)
        passed = exchange / (own + exchange)
        rhs = on_mesh + self._unknowns.restrict(self._links.summed(passed * on_stores))
        u = solver.solve(rhs, None if guess is None else self._split(guess)[0])
        v = on_stores / (own + exchange) + passed * self._unknowns.expand(u)[self._links.nodes]
        return np.concatenate([u, v])

    def project(self, load: Array) -> Array:
        on_mesh, on_stores = self._split(load)
        return np.concatenate([self._base.project(on_mesh), on_stores / self._links.capacity])

    @property
    def diagonal(self) -> Array:
        return np.pad(self._base.diagonal, (0, len(self._links.nodes)))

    @property
    def mass_diagonal(self) -> Array:
        return np.r_[self._base.mass_diagonal, self._links.capacity]


class ExchangeModel(Model):
    """Its arrays on the nodes hold one layer after another, u first."""

    def __init__(
        self,
        space: Space,
        material: Material,
        boundary: Boundary,
        petsc_options: PetscOptions,
        stretched: bool,
        stores: Stores,
    ) -> None:
        super().__init__(space, material, boundary, petsc_options, stretched)
        self._links = links = _Links(stores, space.owned)
        self._slowest = stores.rates.min()
        self.layers = 1 + len(stores.rates)
        self.pencil = ExchangePencil(self.pencil, self.unknowns, links)
        self.unknowns = self.unknowns.with_layers(self.layers, space.owned + links.entries)
        self.weights = np.r_[self.weights, stores.capacities.ravel()]
        self._mobile, self.capacity = self.capacity, float(total(space.comm, self.weights.sum()))
        if self.reacting is not None:
            self.reacting = np.r_[self.reacting, (stores.capacities * stores.reaction).ravel()]

    @cached_property
    def settling(self) -> float:
        return float(super().settling * self.capacity / self._mobile + 1 / self._slowest)

    def coupling(self, on_fixed: Array) -> tuple[Array, Array]:
        (held, pull), links = super().coupling(on_fixed), self._links
        g = np.zeros(self.space.owned)
        g[self.fixed] = on_fixed
        pull[len(pull) - len(links.nodes) :] = -links.conductance * g[links.nodes]
        return held, pull

    def on_fixed(self, values: Array) -> tuple[Array, Array]:
        (held, pull), links = super().on_fixed(values), self._links
        flow = links.conductance * (values[links.nodes] - values[self.space.owned + links.entries])
        return held, pull + links.summed(flow)[self.fixed]
