"""The discrete system: an equation on one mesh, ready to be solved for any times.

    ∂^α (M u + M_b g) + K u + K_b g = F(t)

u holds the free unknowns, and g the Dirichlet values on the fixed nodes. M_b and K_b are the
columns of the whole matrices that belong to those nodes. Terms that are nonlinear or vary in time
add parts of their own, to M u or to K u.
"""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..exceptions import InputError
from ..fields.curves import DECAYED, MASS
from ..fractional.removal import Removal
from ..fractional.system import DominantReservoir, InputVectors, LinearSystem, Pencil
from ..plumbing.linear import Product
from ..plumbing.parallel import anywhere, total
from ..plumbing.types import Array
from ..problem.meshers import Resolution
from .assembly import Assembly, Sink
from .equation import Equation
from .exchange import Exchange, ExchangePencil
from .fixed_nodes import SeparatedValues
from .loads import LoadVector
from .matrices import lump, matrices
from .means import RegionMean
from .setup import Setup
from .term import Trait
from .time_scales import data_times, shortest_time
from .unknowns import ReservoirNodes, Unknowns, index_set

# As multiples of what the body holds: the volume of a reservoir from which u is counted, and that
# of a second one whose change rounding spoils by some 1e-4.
_DOMINANT_VOLUME, _SPOILT_VOLUME = 1e2, 1e10
# The columns of K sum to 0 within this share of its diagonal. A sink's uptake may have been
# integrated by another rule than its form, and differ by this share.
_ROUNDING_OF_K, _SAME_UPTAKE = 1e-13, 1e-6


@contextmanager
def discretize(
    equation: Equation, resolution: Resolution, setup: Setup
) -> Iterator["DiscreteSystem"]:
    """The system for a `with` block, which frees its matrices at the end. Collective."""
    system = DiscreteSystem(equation, resolution, setup)
    # No `finally`: freeing is collective, and an error may not have reached every rank.
    yield system
    system.free()


class DiscreteSystem:
    """Its arrays "on the owned nodes" hold u, and then one layer for each store. Collective."""

    def __init__(self, equation: Equation, resolution: Resolution, setup: Setup) -> None:
        self.equation, self.resolution, self.setup = equation, resolution, setup
        self._assemble(equation.assembled(resolution, setup, data_times(equation, setup)))

    def _assemble(self, assembly: Assembly) -> None:
        """The assembly is not kept, since coefficients at all Gauss points are large."""
        self.space, coefficients = assembly.space, assembly.coefficients
        self.open_cells, self.diffusivity = coefficients.open_cells, coefficients.diffusivity
        self.partition = coefficients.partition
        self.connected = coefficients.open_cells is None and coefficients.span is None
        """Whether nothing in the coefficients cuts the domain into parts."""
        self.sinks, self.reservoirs = assembly.sinks, assembly.reservoirs
        self.samplers, self._has_corrected_flow = assembly.samplers, assembly.has_corrected_flow
        self.kernel, self.resolution_warnings = assembly.kernel, assembly.resolution_warnings
        self.outputs = [
            MASS,
            *assembly.outputs,
            *([] if self.kernel.keeps_constants else [DECAYED]),
        ]
        self.fixed = assembly.fixed_nodes or assembly.fixed_sides()
        if not self.kernel.keeps_constants:
            self.fixed = self.fixed.with_steady_part_as_input()
        self.fixed_nodes = np.flatnonzero(self.fixed.mask)
        self.has_fixed_nodes = anywhere(self.space.comm, len(self.fixed_nodes))
        self.unknowns = Unknowns(self.space, self.fixed.mask, self.open_cells, self.reservoirs)
        self.mesh_unknowns = self.unknowns
        """The same without those of any stores."""
        self.nonlinear_parts, self.reach = assembly.nonlinear_parts, assembly.reach
        self.is_lumped = assembly.is_lumped
        self._initial_load, self._nonlinear_initial = (
            assembly.initial_load(),
            assembly.nonlinear_initial,
        )
        initial = self._initial_load("initial", self.equation.initial)
        self.means = {
            name: RegionMean.of(name, region, self.equation.initial, assembly)
            for name, region in self.setup.probes.means.items()
        }
        self._assemble_matrices(assembly)
        self.layers = 1
        """How many values each node has."""
        self.exchange: Exchange | None = None
        if assembly.stores is not None:
            self._add_stores(Exchange(assembly.stores, assembly.sinks, self.space.owned))
        self._time_span = assembly.time_span
        fractional = [] if assembly.stores is None else assembly.stores.is_fractional.tolist()
        self._in_fractional_store = np.repeat([False, *fractional], self.space.owned)
        self.has_fractional_store = any(fractional)
        """Such a store never fills, so there is no final state."""
        self.capacity = float(total(self.space.comm, self.bounded_weights.sum()))
        self.loads = [
            LoadVector.of(load, len(self.weights), self.setup.inputs) for load in assembly.loads
        ]
        self._start_from(initial, self.equation.initial)

    def _assemble_matrices(self, assembly: Assembly) -> None:
        space = self.space
        forms = assembly.mass_forms, assembly.stiffness_forms, assembly.stiffness_additions
        whole = matrices(space, assembly.coefficients, *forms)
        if self.is_lumped:
            lump(whole[0])
        self.weights = Product(whole[0])(np.ones(space.owned))
        """∫ c φ_i on the owned nodes."""
        self._require_counted_losses(Product(whole[1]))
        rows, columns = index_set(space, self.fixed_nodes), index_set(space, np.arange(space.owned))
        self._M_b, self._K_b = (Product(matrix.createSubMatrix(rows, columns)) for matrix in whole)
        self._K_rows, symmetric = self._K_b, self.equation.has(Trait.SYMMETRIC)
        if not symmetric:  # Both hold columns as rows.
            self._K_b = Product(whole[1].createSubMatrix(columns, rows).transpose())
        mass, stiffness = map(self.unknowns.reduce, whole)
        if self.reservoirs:
            volumes = mass.createVecLeft()
            volumes.array[:] = self.unknowns.at_reservoirs([r.volume for r in self.reservoirs])
            mass.setDiagonal(volumes, addv=True)
        closed = not (self.has_fixed_nodes or self.sinks)
        options, stretched = self.setup.petsc_options, self.resolution.stretched
        self.pencil = Pencil(mass, stiffness, space.dim, closed, options, stretched, symmetric)

    def _require_counted_losses(self, K: Product) -> None:
        """The engines and the mass balance take it that Kᵀ·1 is what the sinks take up."""
        uptake = sum((sink.uptake for sink in self.sinks), np.zeros(self.space.owned))
        missing = K.transposed(np.ones(self.space.owned)) - uptake
        sums = np.abs([missing, K.matrix.getDiagonal().array, uptake]).sum(axis=1)
        uncounted, diagonal, counted = total(self.space.comm, sums)
        if uncounted > _ROUNDING_OF_K * diagonal + _SAME_UPTAKE * counted:
            raise InputError(
                "A term adds a form to K that takes mass from the body or gives it some, and no "
                "curve counts that. Add the form with add_sink."
            )

    def _add_stores(self, exchange: Exchange) -> None:
        self.layers, self.exchange = 1 + exchange.store_count, exchange
        self.pencil = ExchangePencil(self.pencil, self.unknowns, exchange)
        self.unknowns = self.unknowns.with_layers(self.layers, self.space.owned + exchange.entries)
        self.weights = np.r_[self.weights, exchange.weights]

    def _start_from(self, initial: Array, datum: Any) -> None:
        """Set the right-hand sides, for the initial amounts (c a, v) on the owned nodes."""
        restrict, fixed = self.unknowns.restrict, self.fixed
        self.initial_nonlinear: Array | None = None
        """What nonlinear storage adds to those."""
        if self._nonlinear_initial:
            held = np.sum([amount(datum) for amount in self._nonlinear_initial], axis=0)
            self.initial_nonlinear = self.padded(held)
            initial = initial + self.initial_nonlinear
        in_reservoirs = self.unknowns.at_reservoirs([r.volume * r.value for r in self.reservoirs])
        self.initial_on_unknowns = restrict(initial) + in_reservoirs
        self.initial_on_fixed = initial[self.fixed_nodes]
        in_store = self._in_fractional_store
        sums = np.array([initial[~in_store].sum(), initial[in_store].sum()])
        counted, uncounted = total(self.space.comm, sums).tolist()
        self.fractional_store_mass: float = uncounted
        """What the stores of fractional order hold at first. The mass is `weights`·u, less as
        much of this as has not decayed."""
        self.initial_mass: float = counted
        """∫ c a. The projection of a has another mass, where it is held to a boundary value."""
        start = self.initial_on_unknowns
        steady = restrict(sum((load.steady for load in self.loads), np.zeros(len(initial))))
        if fixed.values is not None and not fixed.varies:
            mass_lift, stiffness_lift = self.lift(self.fixed_values(0.0))
            start, steady = start - mass_lift, steady - stiffness_lift
        general = [load.general for load in self.loads if load.general is not None]

        def general_load(t: float) -> Array:
            return restrict(np.sum([load(t) for load in general], axis=0))

        self.algebraic = LinearSystem(
            self.pencil,
            self.kernel,
            start,
            steady,
            tuple(
                InputVectors(g, restrict(vector))
                for load in self.loads
                for g, vector in load.inputs
            ),
            general_load if general else None,
            (lambda t: self.lift(self.fixed_values(t))) if fixed.varies else None,
            self._dominant_reservoir(),
            tuple(self._removal(each) for each in self.reservoirs if each.stated.is_emptied),
        )
        """The same system as bare matrices and vectors, which is what the engines solve."""
        self.separated = self._with_values_as_inputs(self.algebraic)
        """The same again, with Dirichlet values that separate among the inputs."""

    def _removal(self, reservoir: ReservoirNodes) -> Removal:
        own = reservoir.stated
        place = self.unknowns.at_reservoirs([each is reservoir for each in self.reservoirs])
        samples = (own.samples.times, own.samples.volumes) if own.samples else ((), ())
        return Removal(
            place, own.value, np.array(samples[0]), np.array(samples[1]), own.flush, own.fresh
        )

    def _with_values_as_inputs(self, system: LinearSystem) -> LinearSystem:
        if (values := self.fixed.separated) is None:
            return system
        assert system.steady is not None
        inputs, (mass_lift, stiffness_lift) = list(system.inputs), self.lift(values.steady)
        initial, steady = system.initial - mass_lift, system.steady - stiffness_lift
        for signal, shape in values.inputs:
            mass_lift, stiffness_lift = self.lift(shape)
            inputs.append(InputVectors(signal, -stiffness_lift, mass_lift))
        return replace(system, initial=initial, steady=steady, inputs=tuple(inputs), lifting=None)

    def start(self) -> Array:
        """u(0) on the unknowns: the projection of the initial datum, whatever the storage is."""
        if self.initial_nonlinear is None:
            return self.algebraic.start()
        linear = self.algebraic.initial - self.unknowns.restrict(self.initial_nonlinear)
        return replace(self.algebraic, initial=linear).start()

    def starting_from(self, datum: Any) -> Self:
        """The system for another initial value. It shares the matrices and their factorisations."""
        other = copy.copy(self)
        other._start_from(self._initial_load("initial", datum), datum)
        return other

    def _dominant_reservoir(self) -> DominantReservoir | None:
        largest = max(self.reservoirs, key=lambda each: each.volume, default=None)
        if largest is None or largest.volume < _DOMINANT_VOLUME * self.capacity:
            return None
        # With decay its value does not last, and a flow does not leave a constant quite alone.
        can_count_from_it = self.pencil.symmetric and self.kernel.keeps_constants
        for other in self.reservoirs:
            is_spoilt = other.value != (largest.value if can_count_from_it else 0.0)
            if is_spoilt and other.volume > _SPOILT_VOLUME * self.capacity:
                raise InputError(
                    f"The reservoir at {other.side} holds {other.volume / self.capacity:.0e} times "
                    "what the body does, so rounding would spoil the amounts and their rates. It "
                    "hardly changes: give the side its value alone."
                )
        if not can_count_from_it:
            return None
        to_fixed = self.lift(np.ones(len(self.fixed_nodes)))[1]
        return DominantReservoir(largest.value, self.unknowns.restrict(self.uptake) - to_fixed)

    @property
    def has_corrected_data(self) -> bool:
        """Whether any data have been given other values than they have at the Gauss points."""
        return self._has_corrected_flow or any(each.has_corrected for each in self.samplers)

    @property
    def bounded_weights(self) -> Array:
        """`weights` without the stores of fractional order, whose capacity has no bound."""
        if not self.has_fractional_store:
            return self.weights
        return np.where(self._in_fractional_store, 0.0, self.weights)

    @property
    def mass_weights(self) -> Array | None:
        """`weights` with a row for each layer, if the mass is their product with u."""
        if self._nonlinear_initial:
            return None
        return self.weights.reshape(self.layers, self.space.owned)

    def covers(self, setup: Setup) -> bool:
        """Whether it is valid for the times and means of another solve of its equation too."""
        if setup.probes.means != self.setup.probes.means:
            return False
        shortest, longest = self._time_span
        return longest == np.inf or (
            shortest <= shortest_time(self.equation, setup) and setup.times.end <= longest
        )

    def uptake_of(self, sink: Sink) -> Array:
        """On all layers of the owned nodes."""
        if sink.on_stores is None:
            return self.padded(sink.uptake)
        return np.r_[sink.uptake, sink.on_stores.ravel()]

    @cached_property
    def uptake(self) -> Array:
        """Kᵀ·1 without rounding: what all the sinks take from u = 1."""
        return sum(map(self.uptake_of, self.sinks), np.zeros(len(self.weights)))

    def fixed_values(self, t: float) -> Array:
        """g(t)."""
        if self.fixed.values is None:
            return np.zeros(len(self.fixed_nodes))
        return self.fixed.values(t if self.fixed.varies else 0.0)[self.fixed_nodes]

    @property
    def separated_values(self) -> SeparatedValues:
        """g, for an equation whose terms all separate."""
        return self.fixed.separated or SeparatedValues(self.fixed_values(0.0), [])

    def lift(self, g: Array, adjoint: bool = False) -> tuple[Array, Array]:
        """The Dirichlet lift (M_b g, K_b g), or with `adjoint` that of Kᵀ. The stores on the fixed
        nodes are driven by g too.
        """
        mass_lift, stiffness_lift = (
            self.unknowns.restrict(self.padded(rows.transposed(g)))
            for rows in (self._M_b, self._K_rows if adjoint else self._K_b)
        )
        if self.exchange is not None:
            on_nodes = np.zeros(self.space.owned)
            on_nodes[self.fixed_nodes] = g
            stiffness_lift[len(stiffness_lift) - self.exchange.size :] = self.exchange.lift(
                on_nodes
            )
        return mass_lift, stiffness_lift

    def fixed_rows(self, values: Array) -> tuple[Array, Array]:
        """The rows of the whole M and Kᵀ at the fixed nodes, times values on the owned nodes."""
        u = values[: self.space.owned]
        if self.exchange is None:
            return self._M_b(u), self._K_b(u)
        return self._M_b(u), self._K_b(u) + self.exchange.into_stores(values)[self.fixed_nodes]

    def expand(self, unknowns: Array, g: Array) -> Array:
        """u on all nodes, ghosts included, from its free and its fixed values."""
        values = self.unknowns.expand(unknowns)
        values[self.fixed_nodes] = g
        return self.with_ghosts(values)

    def padded(self, load: Array) -> Array:
        """On all layers, from a load that may have only the first."""
        missing = self.layers * self.space.owned - len(load)
        return np.concatenate([load, np.zeros(missing)]) if missing else load

    def with_ghosts(self, values: Array) -> Array:
        if self.layers == 1:
            return self.space.with_ghosts(values)
        layers = values.reshape(self.layers, self.space.owned)
        return np.concatenate([self.space.with_ghosts(layer) for layer in layers])

    def owned(self, values: Array) -> Array:
        """The inverse of `with_ghosts`, along the last axis."""
        leading, space = values.shape[:-1], self.space
        layers = values.reshape(*leading, self.layers, space.local)
        return layers[..., : space.owned].reshape(*leading, self.layers * space.owned)

    @property
    def positions(self) -> Array:
        """Where each unknown lies, with the domain scaled to the unit box."""
        low, high = self.space.bounds
        nodes = self.unknowns.nodes % max(self.space.owned, 1)
        return (self.space.points[nodes] - low) / (high - low)

    def nonlinear_storage(self, u: Array) -> Array:
        """What that adds to M u, on the owned nodes, for u on all nodes."""
        parts = [part for part in self.nonlinear_parts if part.is_storage]
        held = (part.vector(0.0, u[: self.space.local]) for part in parts)
        return self.padded(sum(held, np.zeros(self.space.owned)))

    def moved(self, u: Array) -> float:
        """This rank's part of ∫ c |u(t) − u(0)|, for u(t) on the owned nodes."""
        amount = self.pencil.M(u[self.unknowns.nodes])
        if self.initial_nonlinear is not None:
            amount += self.unknowns.restrict(self.nonlinear_storage(self.with_ghosts(u)))
        lifted = self.lift(u[self.fixed_nodes])[0] if self.fixed.varies else 0.0
        return float(np.abs(amount + lifted - self.algebraic.initial).sum())

    def ambient_value(self, t: float, u: Array) -> float:
        """The mean of the values that the open sides draw u toward, for u on the owned nodes."""
        owned = self.space.owned
        weights = np.abs(self.weights[:owned])
        masks = [self.fixed.mask, *(reservoir.mask for reservoir in self.reservoirs)]
        sums = [(weights[mask] @ u[:owned][mask], weights[mask].sum()) for mask in masks]
        for sink in self.sinks:  # Its load and its uptake cancel at the value that it draws to.
            loads = [load for load in self.loads if load.output == sink.output]
            sums += [(load.at(t).sum(), sink.uptake.sum()) for load in loads]
        means = [a / b for a, b in total(self.space.comm, np.array(sums)) if b]
        return float(np.mean(means)) if means else 0.0

    def free(self) -> None:
        """Free the matrices now: under MPI, garbage collection only marks them."""
        self.pencil.release()
        for product in (self.pencil.M, self.pencil.K, self._M_b, self._K_b, self._K_rows):
            product.matrix.destroy()
        for part in self.nonlinear_parts:
            part.free()
