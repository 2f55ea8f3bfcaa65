"""A user's form, with its boundary conditions and constraints, as a system that can be stepped."""

from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.algorithms.analysis import extract_type

from ..discrete import ufl_arguments
from ..discrete.matrices import VectorAssembler
from ..exceptions import InputError
from ..fractional.evolution import Derivative, Evaluation, Evolution
from ..fractional.kernel import Kernel
from ..plumbing import checks, compat, jit
from ..plumbing.parallel import anywhere, warn
from ..plumbing.types import Array, PetscOptions
from .caputo import all_parts, split_form
from .jacobian import Jacobian
from .schedule import landmarks
from .update import Observed, Update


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
        self._u, self._t, self._mpc = u, t, mpc
        V = u.function_space
        self.comm = V.mesh.comm
        self._owned = V.dofmap.index_map.size_local * V.dofmap.index_map_bs
        self._bcs = _checked_conditions(bcs, u)
        self._update = None if update is None else Update(update, self._data_of(F), self.comm)
        self._rechecks_update, self._fixed = False, list[ufl_arguments.FixedCoefficients]()
        self._set_time(0.0)
        self._split = split = split_form(F, u, t)
        self.kernels = [Kernel(alpha) for alpha in (*split.rates, *split.amounts)]
        self._fix(
            "The order",
            split.constant_orders,
            "the order of a caputo cannot vary in time. Set it before the solve",
        )
        self._fix(
            "The coefficient",
            split.constant_parts,
            "it stands in or before a caputo. Write it as UFL of the Constant t",
        )
        self._compile(F.arguments()[0])
        self._free = self._free_entries()
        self._linear = Jacobian(V, self._free, petsc_options)
        self.norm_weights, self.fields = self._linear.masks, self._linear.fields
        self.solver, self.rounding = self._linear.solver, self._linear.rounding
        self.initial = np.array(u.x.array[: self._owned])
        self._set_values(self.initial)
        self.initial_amounts = self._amounts(self.initial)
        if not np.isfinite(self.norms(*self.initial_amounts)).all():
            raise InputError("The initial value of u, or of what caputo holds, is not finite.")

    def _data_of(self, F: ufl.Form) -> list[Any]:
        """The Constants and Functions that `update` may set."""
        data = [each for each in all_parts(F) if each is not self._u and each is not self._t]
        values = [condition.g for condition in self._bcs]
        own = self._u, self._u._cpp_object
        return data + [each for each in values if not any(each is u for u in own)]

    def _fix(self, kind: str, parts: list[Any], why: str) -> None:
        named = {f"{kind} {part}": part for part in parts}
        self._fixed.append(ufl_arguments.FixedCoefficients(named, self.comm, why))

    def stops(self, saves: Array, end: float, has_switches: bool) -> Array:
        """Times that chosen steps have to end on, lest they pass over a pulse in the data."""
        samples, split = Observed(), self._split
        if self._update is not None:
            samples = self._update.sample(self._set_time, saves[saves > 0].min(initial=end), end)
            self._rechecks_update = True
            is_set = (self._u.x.array[: self._owned] != self.initial) & self._free
            if anywhere(self.comm, is_set.any()):
                self._set_values(self.initial)
                raise InputError(
                    "update has changed u, which is the solver's to set. Write a dose as a source "
                    "in the form, and a value that is held as one of bcs."
                )
        if samples.briefest is not None and not has_switches:
            warn(
                f"update sets a pulse at t = {samples.briefest:.6g} that is shorter than the gaps "
                "between its samples, so others like it may be missed. Give the start and the end "
                "of each as switches.",
                self.comm,
            )
        forms, unknowns = [split.rest, *split.amounts.values()], [self._u, *split.rates.values()]
        return landmarks(forms, unknowns, self._t, samples, end)

    def _compile(self, test: Any) -> None:
        split, u, comm = self._split, self._u, self.comm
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
        return ~np.isin(np.arange(self._owned), np.concatenate([[-1], *constrained]))

    def _set_time(self, t: float) -> None:
        self._time = t = float(t)
        if self._t is not None:
            self._t.value = t
        if self._update is not None:
            self._update(t)
        for each in self._fixed:
            each.require_unchanged(t)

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
        return [values] * len(self._split.rates) + [assemble() for assemble in self._amount_forms]

    def _set_state(self, t: float, u: Array, derivatives: Sequence[Derivative]) -> Array:
        if t != self._time:
            if self._update is not None and self._rechecks_update:
                self._update.require_repeatable(self._time)
            self._set_time(t)
        self._set_values(u := self._constrained(u))
        for rate, (weight, known) in zip(self._split.rates.values(), derivatives):
            self._set_values(weight * u + known, rate)
        return u

    def evaluate(self, t: float, u: Array, derivatives: Sequence[Derivative]) -> Evaluation:
        u = self._set_state(t, u, derivatives)
        amounts, whole = self._amounts(u), np.zeros(self._owned)
        if self._rest is not None:
            whole += self._rest()
        for amount, (weight, known) in [*zip(amounts, derivatives)][len(self._split.rates) :]:
            whole += weight * amount + known
        return Evaluation(u, np.where(self._free, whole, 0.0), amounts, lambda: np.empty((2, 0)))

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
        inverse = self._linear.inverse(whole)
        self.rounding = self._linear.rounding
        return inverse

    def leave_at(self, t: float, u: Array) -> None:
        """End the run, with the user's u and t at these values."""
        self._set_time(t)
        self._set_values(u)
        self.solver.destroy()
        if self._update is not None:
            self._update.free()


def _check_arguments(F: Any, u: Any, t: Any) -> None:
    if isinstance(F, list | tuple) or (isinstance(F, ufl.Form) and _has_blocks(F)):
        raise InputError(
            "solve_form takes no block form, such as a list of forms or one on a "
            "MixedFunctionSpace. Make one space of basix.ufl.mixed_element([…]) and one Function w "
            "in it, take the unknowns from ufl.split(w) and the test functions from "
            "ufl.TestFunctions, and add the forms up."
        )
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
    functions = [each for each in all_parts(F) if isinstance(each, fem.Function)]
    domains = {each.ufl_function_space().ufl_domain() for each in (*functions, *arguments)}
    if (domains | set(F.ufl_domains())) - {V.mesh.ufl_domain()}:
        raise InputError("F holds something on another mesh than u's. Interpolate it onto that.")


def _has_blocks(F: ufl.Form) -> bool:
    """Whether it has test functions of several spaces."""
    trees = (integral.integrand() for integral in F.integrals())
    arguments = {each for tree in trees for each in extract_type(tree, ufl.classes.Argument)}
    tests = [each for each in arguments if each.number() == 0]
    return len(tests) > 1 or any(each.part() is not None for each in tests)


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
