"""A user's form, with its boundary conditions and constraints, as a system that can be stepped."""

from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ..discrete import ufl_arguments
from ..discrete.matrices import VectorAssembler
from ..exceptions import InputError
from ..fractional.evolution import Derivative, Evaluation, Evolution
from ..plumbing import callables, checks, compat, jit
from ..plumbing.linear import JacobianSolver
from ..plumbing.parallel import anywhere, together
from ..plumbing.types import Array, PetscOptions
from .caputo import split_form


class FormSystem(Evolution):
    """The arguments are those of `solve_form`. Its vectors are u's owned degrees of freedom."""

    def __init__(
        self,
        F: ufl.Form,
        u: fem.Function,
        bcs: Any,
        t: fem.Constant | None,
        update: Callable[[float], object] | None,
        mpc: Any,
        petsc_options: PetscOptions,
    ) -> None:
        _check_arguments(F, u, t)
        self._u, self._t, self._update, self._mpc = u, t, update, mpc
        V = u.function_space
        self.comm, self._time = V.mesh.comm, np.nan
        self._owned = V.dofmap.index_map.size_local * V.dofmap.index_map_bs
        self._bcs = _checked_conditions(bcs, u)
        self._private_comm = self.comm.Dup()
        self._set_time(0.0)
        self.split = split = split_form(F, u, t)
        self.orders = [*split.rates, *split.amounts]
        self._constant_parts = ufl_arguments.FixedCoefficients(
            {f"The coefficient {part}": part for part in split.constant_parts},
            self.comm,
            "it stands in or before a caputo. Write it as UFL of the Constant t",
        )
        self._compile(F.arguments()[0])
        self._free = self._free_entries()
        self.norm_weights = _fields_of(V, self._owned)
        is_elliptic = len(self.norm_weights) == 1 and V.ufl_element().sobolev_space == ufl.H1
        self.solver = JacobianSolver(V.mesh.topology.dim, petsc_options, pivoting=not is_elliptic)
        self.initial = np.array(u.x.array[: self._owned])
        self._set_values(self.initial)
        self.initial_amounts = self._amounts(self.initial)
        if not np.isfinite(self.norms(*self.initial_amounts)).all():
            raise InputError("The initial value of u, or of what caputo holds, is not finite.")

    def _compile(self, test: Any) -> None:
        split, u, comm = self.split, self._u, self.comm
        self._weights = [fem.Constant(u.function_space.mesh, 1.0) for _ in self.orders]
        trial = ufl.TrialFunction(test.ufl_function_space())
        slopes = [ufl.derivative(split.rest, rate, trial) for rate in split.rates.values()]
        slopes += [ufl.derivative(amount, u, trial) for amount in split.amounts.values()]
        jacobian = sum(weight * slope for weight, slope in zip(self._weights, slopes))
        self._rest = None
        if not split.rest.empty():
            self._rest = self._assembler(split.rest)
            jacobian += ufl.derivative(split.rest, u, trial)
        self._jacobian = jit.form(ufl.algorithms.expand_derivatives(jacobian), comm)
        self._amount_forms = [self._assembler(amount) for amount in split.amounts.values()]

    def _assembler(self, form: ufl.Form) -> Callable[[], Array]:
        compiled = jit.form(form, self.comm)
        if self._mpc is None:
            return VectorAssembler(compiled, self._u.function_space)

        def constrained() -> Array:
            vector = import_module("dolfinx_mpc").assemble_vector(compiled, self._mpc)
            vector.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
            values = np.array(vector.array_r)
            vector.destroy()
            return values

        return constrained

    def _free_entries(self) -> Array:
        constrained = [condition.dof_indices()[0] for condition in self._bcs]
        if self._mpc is not None:
            if not getattr(self._mpc, "finalized", False):
                raise InputError(
                    "mpc must be a dolfinx_mpc.MultiPointConstraint, after finalize()."
                )
            constrained.append(self._mpc.slaves)
            self._with_masters = fem.Function(self._mpc.function_space)
        return np.setdiff1d(np.arange(self._owned), np.concatenate([[-1], *constrained]))

    def _set_time(self, t: float) -> None:
        if t == self._time:
            return
        self._time = t
        if self._t is not None:
            self._t.value = t
        if self._update is not None:
            # The user's function may communicate, so its failure is told on another communicator.
            with together(self._private_comm, patience=2.0):
                callables.call("update", self._update, t)
            if t:
                self._constant_parts.require_unchanged(t)

    def _set_values(self, values: Array, function: fem.Function | None = None) -> None:
        """Of u, unless another Function is given."""
        vector = (self._u if function is None else function).x
        vector.array[: self._owned] = values
        vector.scatter_forward()

    def _constrained(self, values: Array) -> Array:
        array = self._u.x.array
        array[: self._owned] = values
        for condition in self._bcs:
            condition.set(array)
        if self._mpc is not None:
            self._set_values(array[: self._owned], self._with_masters)
            self._mpc.backsubstitution(self._with_masters)
            array = self._with_masters.x.array
        return np.array(array[: self._owned])

    def _amounts(self, values: Array) -> list[Array]:
        return [values] * len(self.split.rates) + [assemble() for assemble in self._amount_forms]

    def _set_state(self, t: float, u: Array, derivatives: Sequence[Derivative]) -> Array:
        self._set_time(t)
        self._set_values(u := self._constrained(u))
        for rate, (weight, known) in zip(self.split.rates.values(), derivatives):
            self._set_values(weight * u + known, rate)
        return u

    def evaluate(self, t: float, u: Array, derivatives: Sequence[Derivative]) -> Evaluation:
        u = self._set_state(t, u, derivatives)
        amounts, whole = self._amounts(u), np.zeros(self._owned)
        if self._rest is not None:
            whole += self._rest()
        for amount, (weight, known) in [*zip(amounts, derivatives)][len(self.split.rates) :]:
            whole += weight * amount + known
        return Evaluation(u, self._on_free(whole[self._free]), amounts, lambda: np.empty((2, 0)))

    def _on_free(self, values: Array) -> Array:
        whole = np.zeros(self._owned)
        whole[self._free] = values
        return whole

    def linearise(
        self, t: float, u: Array, derivatives: Sequence[Derivative]
    ) -> Callable[[Array], Array]:
        self._set_state(t, u, derivatives)
        for constant, derivative in zip(self._weights, derivatives):
            constant.value = derivative.weight
        if self._mpc is None:
            whole = compat.assemble_matrix(self._jacobian)
        else:
            whole = import_module("dolfinx_mpc").assemble_matrix(self._jacobian, self._mpc)
        whole.assemble()
        numbers = (whole.getOwnershipRange()[0] + self._free).astype(PETSc.IntType)
        free = PETSc.IS().createGeneral(numbers, whole.comm)
        solver = self.solver.factorised(whole.createSubMatrix(free, free))
        whole.destroy()
        return lambda residual: self._on_free(solver.solve(residual[self._free]))

    def leave_at(self, t: float, u: Array) -> None:
        """End the run, with the user's u and t at these values."""
        self._set_time(t)
        self._set_values(u)
        self.solver.destroy()
        self._private_comm.Free()


def _check_arguments(F: Any, u: Any, t: Any) -> None:
    checks.kind("u", u, fem.Function, "dolfinx.fem.Function(V)")
    checks.kind("F", F, ufl.Form, "UFL, as one form such as caputo(u, 0.5) * v * dx + …")
    if t is not None and not (isinstance(t, fem.Constant) and t.ufl_shape == ()):
        raise InputError("t must be the scalar dolfinx.fem.Constant that the form uses for time.")
    if len(arguments := F.arguments()) != 1:
        raise InputError(
            "F must hold the test function, and no trial function. Write the unknown as the "
            "Function u, also in a linear problem, and move all terms to the left of F = 0."
        )
    V = u.function_space
    if arguments[0].ufl_function_space().ufl_element() != V.ufl_element():
        raise InputError("The test function in F is of another space than u. Use TestFunction(V).")
    domains = {each.ufl_function_space().ufl_domain() for each in (*F.coefficients(), *arguments)}
    if (domains | set(F.ufl_domains())) - {V.mesh.ufl_domain()}:
        raise InputError("F holds something on another mesh than u's. Interpolate it onto that.")


def _checked_conditions(bcs: Any, u: fem.Function) -> list[fem.DirichletBC]:
    conditions, V = checks.several(bcs), u.function_space
    for condition in conditions:
        checks.kind("each of bcs", condition, fem.DirichletBC, "dolfinx.fem.dirichletbc")
        theirs = getattr(condition.function_space, "_cpp_object", condition.function_space)
        sizes = [
            space.dofmap.index_map.size_global * space.dofmap.index_map_bs for space in (theirs, V)
        ]
        is_own = theirs.mesh is V._cpp_object.mesh and sizes[0] == sizes[1]
        if anywhere(V.mesh.comm, not is_own):
            raise InputError("One of bcs is on another space than u. Make it with V or V.sub(i).")
    return conditions


def _fields_of(V: fem.FunctionSpace, owned: int) -> Array:
    """A mask of the owned degrees of freedom for each part of a mixed space."""
    if not V.ufl_element().is_mixed:
        return np.ones((1, owned))
    parts = [np.ravel(V.sub(k).collapse()[1]) for k in range(V.num_sub_spaces)]
    return np.array([np.isin(np.arange(owned), part) for part in parts], dtype=float)
