"""Both cell problems of a flow on a mesh. The velocity has degree 2, and the pressure degree 1.

    ∫ ∇w_j:∇v − p_j div v = ∫ e_j·v,    ∫ q div w_j = 0,
    ∫ (v·(e_j + ∇χ_j) − c V_j/⟨c⟩) φ + κ (e_j + ∇χ_j)·∇φ = 0.

Each component is a scalar field with the cell's own constraints. With mirrored sides a field is
*odd* across some axes, and so 0 on the mirrors there, and even across the others.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ...discrete.matrices import vector
from ...exceptions import InputError
from ...media.layouts import MeshLayout
from ...media.period import Period
from ...meshes import facets, reference
from ...meshes.space import Space
from ...plumbing import compat, jit
from ...plumbing.linear import LinearSolver, Product, default_options
from ...plumbing.parallel import Comm, total
from ...plumbing.types import Array
from ...terms.diffusion import diffusion_form
from ..constraints.components import MeshComponents
from ..constraints.periodic import Prolongation
from ..discrete_cell import DiscreteCell
from ..minres import Minres, Operator
from .results import require_one_speed

# A free constant is held by a leak of this share of what would cross the cell.
_LEAK = 1e-7
_TOLERANCE = 1e-6
_ONE_CYCLE = {
    "ksp_type": "richardson",
    "ksp_max_it": 1,
    "ksp_norm_type": "none",
    "ksp_convergence_test": "skip",
}


class MeshFlow:
    """The mesh covers all that conducts, and the velocity is 0 outside the fluid. Collective."""

    def __init__(self, layout: MeshLayout, is_fluid: Array, period: Period, comm: Comm) -> None:
        self._layout, self._comm = layout, comm
        self._cell = cell = DiscreteCell(layout, period, (), 2, comm)
        if cell.nitsche is not None:
            raise InputError(
                "A flow needs the same mesh on opposite sides of the cell. Mesh it periodically, "
                "or set sides to mirror."
            )
        self.space, self.linear = cell.space, Space.on(cell.space.mesh, 1)
        self._pairs = {s: cell.sides.periodic_pairs(s) for s in (self.space, self.linear)}
        phases = layout.index[layout.pores(period.mirror).open][self.space.cell_ids]
        at_rest = self.space.marked(self.space.dofmap[~is_fluid[phases]])
        walls = cell.sides.walls(cell.mesh)[self.space.cell_ids]
        self.still = self._with_images(self.space, at_rest | facets.nodes_on(self.space, walls))
        wet = self.linear.marked(self.linear.dofmap[is_fluid[phases]])
        self.dry = ~self._with_images(self.linear, wet)
        self.velocities: dict[int, Array] = {}
        """For a unit force along each axis: a row of nodal values for each component."""

    def _with_images(self, space: Space, mask: Array) -> Array:
        images = Prolongation(space, self._pairs[space], np.zeros(space.local, bool))
        return images.expand(images.restrict(1.0 * mask[: space.owned])) > 0

    def constraint(self, space: Space, odd: set[int], zero: Array | None = None) -> Prolongation:
        sides = self._cell.sides
        on_mirrors = sides.on_faces(space.points)[:, sorted(odd)].any(axis=1) & sides.mirror
        return Prolongation(
            space, self._pairs[space], on_mirrors if zero is None else on_mirrors | zero
        )

    def assembled(self, form: ufl.Form) -> PETSc.Mat:
        matrix = compat.assemble_matrix(jit.form(form, self._comm))
        matrix.assemble()
        return matrix

    def _integral(self, integrand: Any) -> float:
        return jit.integrate(jit.form(integrand * ufl.dx, self._comm), self._comm)

    def _field(self, rows: Array) -> Any:
        return ufl.as_vector([self.space.function(row) for row in rows])

    def inverse(self, matrix: PETSc.Mat) -> Operator:
        """A factorisation, or else one cycle of multigrid."""
        options = default_options(matrix, self.space.dim, None)
        if options["pc_type"] == "gamg":
            options |= _ONE_CYCLE
        solver = LinearSolver(matrix, "the flow in the pores", options)
        return lambda load, out: np.copyto(out, solver.solve(load))

    def permeability(self, axes: Sequence[int]) -> tuple[Array, Array]:
        """A column for each of the axes, and ⟨(div w_j)²⟩ for each, which measures its error."""
        dim, space = self.space.dim, self.space
        u, v = ufl.TrialFunction(space.V), ufl.TestFunction(space.V)
        p, e = ufl.TrialFunction(self.linear.V), fem.Constant(space.mesh, np.zeros(dim))
        viscous, gradients = self.assembled(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx), []
        for e.value[:] in np.eye(dim):
            gradients.append(self.assembled(-p * ufl.dot(e, ufl.grad(v)) * ufl.dx))
        volumes = vector(space, jit.form(v * ufl.dx, self._comm))
        tensor, errors, system = np.zeros((dim, dim)), np.zeros(dim), None
        for j in axes:
            if system is None or self._cell.sides.mirror:
                system = _StokesSystem(self, j, viscous, gradients, volumes)
            w = self.velocities[j] = system.solve(j)
            tensor[:, j] = total(self._comm, w[:, : space.owned] @ volumes)
            errors[j] = self._integral(ufl.div(self._field(w)) ** 2)
        return tensor / self._layout.volume, errors / self._layout.volume

    def velocity(self, axis: int) -> Array:
        """That in the middle of each of this rank's elements, with three components."""
        space = self.space
        middle = reference.basis(space.element, space.geometry.middle)[0]
        return np.pad(
            self.velocities[axis][:, space.dofmap] @ middle, [(0, 3 - space.dim), (0, 0)]
        ).T

    def dispersion(self, force: Array, along: int, degree: int) -> Array:
        """D* under this force, with correctors of this degree."""
        cell, dim, space = self._cell, self.space.dim, self.space if degree == 2 else self.linear
        medium, mirror = cell.coefficients, cell.sides.mirror
        rows = np.sum([force[j] * w for j, w in self.velocities.items()], axis=0) / cell.kappa_scale
        flow, (u, v) = self._field(rows), (ufl.TrialFunction(space.V), ufl.TestFunction(space.V))
        diffusion = self.assembled(diffusion_form(medium, u, v))
        advection = self.assembled(ufl.dot(flow, ufl.grad(u)) * v * ufl.dx)
        leaky, diagonal = diffusion.copy(), diffusion.getDiagonal()
        diagonal.scale(1 + _LEAK * space.size ** (-2 / dim))
        leaky.setDiagonal(diagonal)
        y = space.points[: space.owned].T
        carried, spread = ([Product(each)(y_j) for y_j in y] for each in (advection, diffusion))
        capacities = vector(space, jit.form(medium.capacity * v * medium.mass_dx, self._comm))
        sources = self._sources(space, carried, capacities, [along] if mirror else range(dim))

        # Across the flow, a sample and its reflection have an odd and an even part of χ_j, which
        # the flow couples. The first part has the symmetry of y_j.
        potentials = []
        for j in range(dim):
            parts = [self.constraint(space, odd) for odd in ({j}, {j} ^ {along})][: 1 + mirror]
            blocks = [
                [test.between(leaky if test is trial else advection, trial) for trial in parts]
                for test in parts
            ]
            loads = [-spread[j], sources[j] - carried[j]]
            if not mirror:
                blocks[0][0].axpy(1.0, parts[0].reduce(advection))
                loads = [sum(loads)]
            loads = [part.restrict(load) for part, load in zip(parts, loads)]
            matrix = PETSc.Mat().createNest(blocks, comm=self._comm).convert("aij")
            options = default_options(matrix, dim, {"pc_type": "lu"}, symmetric=False)
            solver = LinearSolver(matrix, "the dispersion", options, symmetric=False)
            found = np.split(solver.solve(np.concatenate(loads)), [len(loads[0])])
            solver.destroy()
            potentials.append([part.expand(x)[: space.owned] for part, x in zip(parts, found)])
            potentials[-1][0] += y[j]
        tensor, product = np.zeros((dim, dim)), Product(diffusion)
        for i, j in itertools.product(range(dim), repeat=2):
            if i == j or not mirror:
                tensor[i, j] = sum(a @ product(b) for a, b in zip(potentials[i], potentials[j]))
        return total(self._comm, tensor) * cell.kappa_scale / self._layout.volume

    def _sources(
        self, space: Space, carried: list[Array], capacities: Array, axes: Sequence[int]
    ) -> Array:
        """∫ φ c V_j/⟨c⟩, where only these axes have a net flux."""
        network = MeshComponents(self._cell.mesh, space, self._cell.sides).of_node[: space.owned]
        count = self._layout.pores(self._cell.sides.mirror).count
        sums = np.array(
            [np.bincount(network, each, count) for each in (*carried, capacities)], float
        )
        *fluxes, amounts = total(self._comm, sums)
        by_network = np.transpose(fluxes) * np.isin(range(space.dim), axes)
        require_one_speed(by_network, amounts)
        return (by_network / amounts[:, None])[network].T * capacities


class _StokesSystem:
    """The constrained matrices for a flow along one axis, solved by MINRES.

    As on an image, the inverses of the pressure's mass and of Darcy's operator add up to a
    preconditioner of the Schur complement.
    """

    def __init__(
        self,
        flow: MeshFlow,
        along: int,
        viscous: PETSc.Mat,
        gradients: list[PETSc.Mat],
        volumes: Array,
    ) -> None:
        space, linear, self._comm = flow.space, flow.linear, flow.space.comm
        axes = range(space.dim)
        self._parts = [flow.constraint(space, {i} ^ {along}, flow.still) for i in axes]
        pressure = flow.constraint(linear, {along}, flow.dry)
        matrices = [part.reduce(viscous) for part in self._parts]
        self._viscous, self._inverses = (
            list(map(Product, matrices)),
            list(map(flow.inverse, matrices)),
        )
        self._gradients = [
            Product(part.between(g, pressure)) for part, g in zip(self._parts, gradients)
        ]
        self._forces = [part.restrict(volumes) for part in self._parts]
        self._inverses[along](self._forces[along], mobility := np.empty_like(self._forces[along]))
        weight = space.function(np.abs(self._parts[along].expand(mobility)))
        p, q = ufl.TrialFunction(linear.V), ufl.TestFunction(linear.V)
        darcy = abs(weight) * (ufl.dot(ufl.grad(p), ufl.grad(q)) + 0.01 * p * q) + 1e-12 * p * q
        self._inverses.append(flow.inverse(pressure.reduce(flow.assembled(darcy * ufl.dx))))
        self._masses = pressure.vector(jit.form(q * ufl.dx, self._comm))
        self._ends = np.cumsum([len(force) for force in self._forces])

    def _multiply(self, x: Array, out: Array) -> None:
        (*w, p), (*forces, inflow) = np.split(x, self._ends), np.split(out, self._ends)
        inflow[:] = sum(gradient.transposed(w_i) for gradient, w_i in zip(self._gradients, w))
        for i, force in enumerate(forces):
            force[:] = self._viscous[i](w[i]) + self._gradients[i](p)

    def _precondition(self, r: Array, z: Array) -> None:
        loads, results = np.split(r, self._ends), np.split(z, self._ends)
        for inverse, load, result in zip(self._inverses, loads, results):
            inverse(load, result)
        results[-1] += loads[-1] / self._masses

    def solve(self, axis: int) -> Array:
        forces = [force * (i == axis) for i, force in enumerate(self._forces)]
        load = np.concatenate([*forces, 0 * self._masses])
        solver = Minres(self._multiply, self._precondition, self._comm, "the flow in the pores")
        w = np.split(solver.solve(load, _TOLERANCE)[0], self._ends)
        return np.array([part.expand(w_i) for part, w_i in zip(self._parts, w)])
