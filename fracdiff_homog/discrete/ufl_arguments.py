"""Checks of the UFL and DOLFINx objects that users pass.

DOLFINx assembles whatever it is given. A form of the wrong rank, or on another space, makes it
write outside its arrays, so nothing reaches it unchecked.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.domain import extract_domains

from ..exceptions import InputError
from ..meshes.space import Space
from ..meshes.ufl_functions import is_ufl
from ..plumbing import checks
from ..plumbing.parallel import Comm, anywhere
from ..plumbing.types import Array


def require_expression(name: str, value: Any, space: Space, shapes: Sequence[tuple]) -> None:
    """An expression of one of these shapes, on the space's mesh, with no trial or test function."""
    if isinstance(value, ufl.Form):
        raise InputError(f"{name} must be an expression, not a form. Leave out the dx.")
    if ufl.algorithms.extract_arguments(value):
        raise InputError(
            f"{name} holds a trial or a test function. It must be a known function of x; for a "
            "term that depends on u, use solve_form."
        )
    if value.ufl_shape not in shapes or value.ufl_free_indices:
        found = "free indices" if value.ufl_free_indices else f"the wrong shape, {value.ufl_shape},"
        wanted = " or ".join(f"a matrix of shape {s}" if s else "a scalar" for s in shapes)
        raise InputError(f"{name} has {found} for a {space.dim}-D mesh. It must be {wanted}.")
    _require_own_mesh(name, value, space)


def require_load(name: str, value: Any, space: Space) -> None:
    """A scalar expression, or a linear form whose test function is the space's."""
    if not isinstance(value, ufl.Form):
        require_expression(name, value, space, [()])
        return
    arguments = value.arguments()
    if len(arguments) != 1:
        found = "has no test function" if not arguments else "is bilinear"
        raise InputError(
            f"The form given as {name} {found}. It must be linear, such as f * v * dx with "
            "v = TestFunction(V); for a term that depends on u, use solve_form."
        )
    _require_own_mesh(name, value, space)
    if arguments[0].ufl_function_space().ufl_element() != space.V.ufl_element():
        raise InputError(f"The test function in {name} is of another space. Use TestFunction(V).")


def require_conditions(bcs: Any, space: Space) -> list[fem.DirichletBC]:
    """The conditions as a list, if each is on the space. Collective."""
    conditions, own = list(checks.several(bcs)), space.V._cpp_object
    for condition in conditions:
        checks.kind("each of bcs", condition, fem.DirichletBC, "dolfinx.fem.dirichletbc")
        theirs = getattr(condition.function_space, "_cpp_object", condition.function_space)
        same = theirs.mesh is own.mesh and theirs.dofmap.bs == own.dofmap.bs
        if anywhere(
            space.comm, not (same and np.array_equal(theirs.dofmap.map(), own.dofmap.map()))
        ):
            raise InputError("One of bcs is on another space than V. Make it with V.")
    return conditions


def _require_own_mesh(name: str, value: Any, space: Space) -> None:
    # The UFL of DOLFINx 0.9 extracts domains from an expression, and not from a form.
    domains = value.ufl_domains() if isinstance(value, ufl.Form) else extract_domains(value)
    if set(domains) - {space.mesh.ufl_domain()}:
        raise InputError(f"{name} lives on another mesh than V. Interpolate it onto V's mesh.")


class FixedCoefficients:
    """Notices a change in coefficients that have to be constant in time."""

    def __init__(self, coefficients: Mapping[str, Any], comm: Comm, why_not: str) -> None:
        self._comm, self._why_not = comm, why_not
        self._arrays = [
            (name, array, array.copy())
            for name, value in coefficients.items()
            for array in _arrays_behind(value)
        ]

    def require_unchanged(self, t: float) -> None:
        """Collective."""
        for name, now, at_first in self._arrays:
            if anywhere(self._comm, not np.array_equal(now, at_first)):
                raise InputError(f"{name} was changed at t = {t:g}, and {self._why_not}.")


def _arrays_behind(value: Any) -> list[Array]:
    """Views of the numbers that a coefficient is made of."""
    if not is_ufl(value):
        return [value] if isinstance(value, np.ndarray) else []
    constants = ufl.algorithms.analysis.extract_constants(value)
    functions = ufl.algorithms.extract_coefficients(value)
    return [each.value for each in constants] + [each.x.array for each in functions]
