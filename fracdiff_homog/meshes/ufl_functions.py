"""UFL expressions and DOLFINx Functions as Python functions of x, for any mesh and any points.

The expression is evaluated with NumPy, so a formula of the coordinates stays exact. A Function in
it is looked up in a copy of its values, which is made when it is given.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices, extract_coefficients
from ufl.algorithms.analysis import extract_constants, has_type
from ufl.corealg.traversal import unique_pre_traversal

from ..exceptions import InputError
from ..plumbing import checks, compat, jit, limits
from ..plumbing.types import Array
from . import reference
from .data import MeshData
from .locate import Locator

_OPERATORS: dict[type, Callable[..., Any]] = {
    classes.Sum: np.add,
    classes.Product: np.multiply,
    classes.Division: np.divide,
    classes.Power: np.power,
    classes.Abs: np.abs,
    classes.Atan2: np.arctan2,
    classes.MinValue: np.minimum,
    classes.MaxValue: np.maximum,
    classes.Conditional: np.where,
    classes.EQ: np.equal,
    classes.NE: np.not_equal,
    classes.LT: np.less,
    classes.LE: np.less_equal,
    classes.GT: np.greater,
    classes.GE: np.greater_equal,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
    classes.Real: np.real,
    classes.Conj: np.real,
    classes.Ln: np.log,
    classes.Erf: lambda x: scipy.special.erf(x),
    **{
        getattr(classes, name.title()): getattr(np, name)
        for name in "sqrt exp sin cos tan sinh cosh tanh asin acos atan".split()  # noqa: SIM905
    },
}


def is_ufl(datum: Any) -> bool:
    """Whether a datum is UFL: an expression, a form, or a DOLFINx Function or Constant."""
    return hasattr(datum, "ufl_shape") or hasattr(datum, "ufl_domain")


def without_ufl(name: str, datum: Any, bounds: Array, mesh: Any = None) -> Any:
    """A number, an array or a function of x in place of UFL; any other datum as it is. Collective.

    It will be asked for in the box `bounds`, and on the DOLFINx `mesh` if that is known.
    """
    if not is_ufl(datum):
        return datum
    function = UflFunction(name, datum, bounds, mesh)
    if has_type(datum, classes.SpatialCoordinate) or extract_coefficients(datum):
        return function
    return function(np.zeros((3, 1)))[..., 0].tolist()


class UflFunction:
    """An expression as it is now, except for the Constant `time`. Calls do not communicate."""

    text = "a UFL expression"

    def __init__(
        self, name: str, expression: Any, bounds: Array, mesh: Any = None, time: Any = None
    ) -> None:
        if isinstance(expression, ufl.Form) or has_type(expression, classes.Argument):
            raise InputError(
                f"{name} must be a known expression, with no dx and no trial or test function. "
                "For a weak form of your own, use solve_form."
            )
        self._name, self._time, self.shape = name, time, expression.ufl_shape
        whole = expand_derivatives(expression)
        self._entries = [expand_indices(whole[i] if i else whole) for i in np.ndindex(self.shape)]
        self._constants = {each: np.array(each.value) for each in extract_constants(expression)}
        # In the order of the tree, which is the same on all ranks.
        nodes = [node for entry in self._entries for node in unique_pre_traversal(entry)]
        self._fields = {
            field: _FieldCopy(name, field, bounds, mesh)
            for field in dict.fromkeys(filter(_is_field, nodes))
        }
        self.is_local = any(field.is_local for field in self._fields.values())
        """Whether each rank knows it only on its own part of the mesh."""

    def __call__(self, x: Array) -> Array:
        return self.at(x, 0.0)

    def at(self, x: Array, t: float | Array) -> Array:
        """Its entries, with the points along the last axis."""
        known = dict(self._constants)
        if self._time is not None:
            known[self._time] = np.asarray(t)
        values = [
            np.broadcast_to(self._value(each, x, known), x.shape[1]) for each in self._entries
        ]
        return np.reshape(values, (*self.shape, x.shape[1])).astype(float)

    def _value(self, node: Any, x: Array, known: dict[Any, Any]) -> Any:
        if node not in known:
            known[node] = self._evaluated(node, x, known)
        return known[node]

    def _evaluated(self, node: Any, x: Array, known: dict[Any, Any]) -> Any:
        if isinstance(node, classes.ScalarValue | classes.Zero):
            return float(node)
        if isinstance(node, classes.SpatialCoordinate):
            return x
        if isinstance(node, classes.Identity):
            return np.eye(node.ufl_shape[0])
        if node in self._fields:
            return self._fields[node](x)
        if isinstance(node, classes.Indexed):
            tensor, indices = node.ufl_operands
            return self._value(tensor, x, known)[tuple(map(int, indices))]
        if isinstance(node, classes.Variable):
            return self._value(node.ufl_operands[0], x, known)
        if type(node) not in _OPERATORS:
            raise InputError(
                f"{self._name} has a {type(node).__name__}, which cannot be evaluated on another "
                "mesh. Interpolate it into a Function, and give that."
            )
        return _OPERATORS[type(node)](*(self._value(each, x, known) for each in node.ufl_operands))


def _is_field(node: Any) -> bool:
    return isinstance(node, fem.Function | classes.Grad)


class _FieldCopy:
    """A Function or its gradient, cell by cell. Making it is collective.

    On the solve's own mesh each rank keeps only its cells. On another mesh any point may be asked
    of any rank, so each keeps all of them, as it does those of a mesh file.
    """

    def __init__(self, name: str, field: Any, bounds: Array, solve_mesh: Any) -> None:
        (function,) = extract_coefficients(field)
        mesh = function.function_space.mesh
        degree = max(function.function_space.ufl_element().embedded_superdegree, 1)
        self._element = reference.lagrange(mesh.topology.cell_type.name, degree)
        self._shape, self.is_local = field.ufl_shape, mesh is solve_mesh
        geometry = own_cells(mesh)
        shape = (len(geometry.cells), len(self._element.points), int(np.prod(self._shape)))
        compiled, self._values = (
            jit.expression(field, self._element.points, mesh.comm),
            np.empty(shape),
        )
        if len(geometry.cells):
            cells = np.arange(len(geometry.cells), dtype=np.int32)
            self._values[:] = compiled.eval(mesh, cells).reshape(shape)
        if not self.is_local:
            geometry = whole_mesh(name, mesh)
            self._values = np.concatenate(mesh.comm.allgather(self._values))
            _require_cover(name, geometry, bounds)
        self._dim, self._locate = geometry.dim, Locator(geometry)

    def __call__(self, x: Array) -> Array:
        """A point outside the cells has the value at the nearest point of them."""
        if not len(self._values):
            return np.ones((*self._shape, x.shape[1]))
        cells, places, _ = self._locate(np.ascontiguousarray(x[: self._dim].T))
        basis = reference.basis(self._element, places)
        return np.einsum("nj,njk->kn", basis, self._values[cells]).reshape(*self._shape, -1)


def own_cells(mesh: Any) -> MeshData:
    """The cells of a DOLFINx mesh that this rank owns."""
    count = mesh.topology.index_map(mesh.topology.dim).size_local
    return MeshData(
        mesh.ufl_domain().ufl_coordinate_element().basix_element,
        np.array(mesh.geometry.x[:, : mesh.topology.dim], dtype=float),
        np.array(compat.geometry_dofmap(mesh)[:count]),
    )


def whole_mesh(name: str, mesh: Any) -> MeshData:
    """Those of all ranks, in the order of the ranks. Collective."""
    if mesh.geometry.dim != mesh.topology.dim:
        raise InputError(f"{name} is on a surface or a curve. Create its mesh with gdim = its dim.")
    own, nodes = own_cells(mesh), mesh.geometry.index_map()
    count = mesh.topology.index_map(mesh.topology.dim).size_global
    limits.require_memory(
        f"A copy of the mesh of {name}", 0, "Use a coarser one.", 80 * count * own.cells.shape[1]
    )
    numbers = np.r_[np.arange(*nodes.local_range), nodes.ghosts]
    points, cells = (
        np.concatenate(mesh.comm.allgather(part))
        for part in (own.points[: nodes.size_local], numbers[own.cells])
    )
    return MeshData(own.element, points, cells)


def _require_cover(name: str, mesh: MeshData, bounds: Array) -> None:
    low, high = mesh.points.min(axis=0), mesh.points.max(axis=0)
    slack = 0.02 * np.ptp(bounds, axis=0)  # Meshes of one curved domain differ a little.
    if (
        len(low) != len(slack)
        or (low > bounds[0] + slack).any()
        or (high < bounds[1] - slack).any()
    ):
        raise InputError(
            f"{name} is a Function on a mesh from {checks.point(low)} to {checks.point(high)}, and "
            f"is needed from {checks.point(bounds[0])} to {checks.point(bounds[1])}. Give it on a "
            "mesh that covers that."
        )
