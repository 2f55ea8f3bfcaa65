"""UFL expressions and DOLFINx Functions as Python functions of x, for any mesh and any points.

The expression is evaluated with NumPy, so a formula of the coordinates stays exact. A Function in
it is looked up in a copy of its values, which is made when it is given.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import has_type
from ufl.domain import extract_unique_domain
from ufl.pullback import IdentityPullback

from ..exceptions import InputError
from ..plumbing import jit, limits
from ..plumbing.parallel import anywhere
from ..plumbing.types import Array
from . import reference
from .cover import Extent, require_cover
from .data import MeshData
from .locate import Locator
from .space import local_cells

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
    classes.Imag: np.imag,
    classes.Ln: np.log,
    classes.Erf: lambda x: scipy.special.erf(x),
    classes.BesselJ: lambda order, x: scipy.special.jv(order, x),
    classes.BesselY: lambda order, x: scipy.special.yv(order, x),
    classes.BesselI: lambda order, x: scipy.special.iv(order, x),
    classes.BesselK: lambda order, x: scipy.special.kv(order, x),
    **{
        getattr(classes, name.title()): getattr(np, name)
        for name in "sqrt exp sin cos tan sinh cosh tanh asin acos atan".split()  # noqa: SIM905
    },
}
# What is known cell by cell. Once derivatives are expanded, a Grad is one of a Function.
_FIELDS = (
    classes.Coefficient,
    classes.Grad,
    classes.CellDiameter,
    classes.CellVolume,
    classes.Circumradius,
    classes.MinCellEdgeLength,
    classes.MaxCellEdgeLength,
)
_STRUCTURE = (
    classes.Indexed,
    classes.ComponentTensor,
    classes.IndexSum,
    classes.ListTensor,
    classes.MultiIndex,
    classes.Variable,
    classes.Label,
    classes.SpatialCoordinate,
    classes.RealValue,
    classes.Zero,
    classes.Identity,
    fem.Constant,
)
# In a cell that is not affine, a gradient or a field with a Piola map is no polynomial. Its copy
# then has this many more degrees, and is far nearer to it than the elements are to the truth.
_MORE_DEGREES = 2


def is_ufl(datum: Any) -> bool:
    """Whether a datum is UFL: an expression, a form, or a DOLFINx Function or Constant."""
    return hasattr(datum, "ufl_shape") or hasattr(datum, "ufl_domain")


def without_ufl(name: str, datum: Any, where: Extent | Array) -> Any:
    """A number, an array or a function of x in place of UFL; any other datum as it is. Collective.

    `where` is the place in which it will be asked for, or the corners of a box.
    """
    if not is_ufl(datum):
        return datum
    function = UflFunction(name, datum, where)
    return function(np.zeros((3, 1)))[..., 0].tolist() if function.is_uniform else function


class UflFunction:
    """An expression as it is now, except for the Constant `time`. Calls do not communicate."""

    text = "a UFL expression"

    def __init__(self, name: str, expression: Any, where: Extent | Array, time: Any = None) -> None:
        if isinstance(expression, ufl.Form) or has_type(expression, classes.Argument):
            raise InputError(
                f"{name} must be a known expression, with no dx and no trial or test function. "
                "For a weak form of your own, use solve_form."
            )
        if isinstance(expression, classes.Condition):
            expression = ufl.conditional(expression, 1.0, 0.0)
        if expression.ufl_free_indices:
            raise InputError(f"{name} has free indices. Make it a tensor with ufl.as_tensor.")
        self._name, self._time, self.shape = name, time, expression.ufl_shape
        self._dim = (where.bounds if isinstance(where, Extent) else where).shape[1]
        self._expression = expand_derivatives(expression)
        # In the order of the tree, which is the same on all ranks.
        nodes = list(_nodes(self._expression, set()))
        for node in nodes:
            _require_values(name, node)
        self._constants = {k: np.array(k.value) for k in nodes if isinstance(k, fem.Constant)}
        self._fields = {k: _FieldCopy(name, k, where) for k in nodes if isinstance(k, _FIELDS)}
        self.is_local = any(field.is_local for field in self._fields.values())
        """Whether each rank knows it only on its own part of the mesh."""
        self.is_uniform = not (self._fields or has_type(expression, classes.SpatialCoordinate))

    def __call__(self, x: Array) -> Array:
        return self.at(x, 0.0)

    def at(self, x: Array, t: float | Array) -> Array:
        """Its entries, with the points along the last axis."""
        given = self._constants | {node: field(x) for node, field in self._fields.items()}
        if self._time is not None:
            given[self._time] = np.asarray(t)
        known: dict[Any, Any] = {}

        def value(node: Any, entry: tuple[int, ...], indices: dict[int, int]) -> Any:
            """One entry of a node, for these values of the free indices."""
            key = id(node), entry, *(indices[i] for i in node.ufl_free_indices)
            if key in known:
                return known[key]
            operands = node.ufl_operands
            match node:
                case classes.Indexed():
                    inner = [
                        int(i) if isinstance(i, classes.FixedIndex) else indices[i.count()]
                        for i in operands[1]
                    ]
                    found = value(operands[0], tuple(inner), indices)
                case classes.ComponentTensor():
                    bound = {i.count(): k for i, k in zip(operands[1], entry)}
                    found = value(operands[0], (), indices | bound)
                case classes.IndexSum():
                    i, count = node.index().count(), node.dimension()
                    found = sum(value(operands[0], entry, indices | {i: k}) for k in range(count))
                case classes.ListTensor():
                    found = value(operands[entry[0]], entry[1:], indices)
                case classes.Variable() | classes.Restricted():
                    found = value(operands[0], entry, indices)
                case classes.SpatialCoordinate():
                    found = x[self._axis(node, *entry)]
                case classes.ConstantValue():
                    found = float(node.evaluate(None, {}, entry, None))
                case _ if type(node) in _OPERATORS:
                    values = [value(k, entry if k.ufl_shape else (), indices) for k in operands]
                    found = _OPERATORS[type(node)](*values)
                case _:
                    found = given[node][entry]
            known[key] = found
            return found

        entries = [value(self._expression, entry, {}) for entry in np.ndindex(self.shape)]
        known.clear()  # `value` refers to itself, so its arrays would wait for the collector.
        rows = [np.broadcast_to(each, x.shape[1]) for each in entries]
        return np.reshape(rows, (*self.shape, x.shape[1])).astype(float)

    def _axis(self, coordinates: Any, axis: int) -> int:
        if axis >= self._dim:
            raise InputError(
                f"{self._name} uses x[{axis}] of a {len(coordinates)}-D mesh, and is needed in "
                f"{self._dim}-D. Make the dimensions agree; a Medium takes its own as dim."
            )
        return axis


def _nodes(node: Any, seen: set[Any]) -> Iterator[Any]:
    """Each node once. A field counts as one."""
    if node not in seen:
        seen.add(node)
        yield node
        for operand in () if isinstance(node, _FIELDS) else node.ufl_operands:
            yield from _nodes(operand, seen)


def _require_values(name: str, node: Any) -> None:
    """Refuse a node that has no value at a mere point."""
    what = f"a {type(node).__name__}"
    if isinstance(node, classes.Restricted):  # Both sides agree on what is no field.
        if not any(isinstance(each, _FIELDS) for each in _nodes(node, set())):
            return
        what = "a restriction to one side of a facet"
    elif isinstance(node, _FIELDS):
        if all(map(_has_values, extract_coefficients(node))):
            return
        what = "a coefficient that is at quadrature points, or not of float64"
    elif type(node) in _OPERATORS or isinstance(node, _STRUCTURE):
        return
    raise InputError(
        f"{name} has {what}, which cannot be evaluated at any point. Interpolate or project it "
        "into a Function, and give that."
    )


def _has_values(function: Any) -> bool:
    if not isinstance(function, fem.Function):
        return False
    return function.dtype == np.float64 and not function.ufl_element().is_quadrature


class _FieldCopy:
    """A Function, a derivative of one, or a size of cells, cell by cell. Making it is collective.

    On the solve's own mesh each rank keeps only its cells. On another mesh any point may be asked
    of any rank, so each keeps all of them, as it does those of a mesh file.
    """

    def __init__(self, name: str, field: Any, where: Extent | Array) -> None:
        extent = where if isinstance(where, Extent) else Extent.of_box(where)
        domain = extract_unique_domain(field)
        mesh = Mesh(domain.ufl_cargo(), domain)
        self._shape = field.ufl_shape
        self.is_local = extent.mesh is not None and extent.mesh.ufl_domain() == domain
        own = own_cells(mesh)
        self._locate = Locator(own if self.is_local else whole_mesh(name, mesh))
        if not self.is_local:
            require_cover(name, self._locate, extent)
        elements = [function.ufl_element() for function in extract_coefficients(field)]
        degree = max([1, *(element.embedded_superdegree for element in elements)])
        is_plain = all(isinstance(element.pullback, IdentityPullback) for element in elements)
        is_mapped = isinstance(field, classes.Grad) or not is_plain
        if is_mapped and anywhere(mesh.comm, not self._locate.is_affine):
            degree += _MORE_DEGREES
        self._element = reference.lagrange(own.kind, degree)
        compiled = jit.expression(field, self._element.points, mesh.comm)
        shape = (len(own.cells), len(self._element.points), int(np.prod(self._shape)))
        self._values = np.empty(shape)
        if len(own.cells):
            cells = np.arange(len(own.cells), dtype=np.int32)
            self._values[:] = compiled.eval(mesh, cells).reshape(shape)
        if not self.is_local:
            self._values = np.concatenate(mesh.comm.allgather(self._values))

    def __call__(self, x: Array) -> Array:
        """A point outside the cells has the value at the nearest point of them."""
        if not (len(self._values) and x.shape[1]):
            return np.ones((*self._shape, x.shape[1]))
        cells, places, _ = self._locate(np.ascontiguousarray(x[: self._locate.mesh.dim].T))
        basis = reference.basis(self._element, places)
        return np.einsum("nj,njk->kn", basis, self._values[cells]).reshape(*self._shape, -1)


def own_cells(mesh: Any) -> MeshData:
    """The cells of a DOLFINx mesh that this rank owns."""
    local, count = local_cells(mesh), mesh.topology.index_map(mesh.topology.dim).size_local
    return MeshData(local.element, local.points, local.cells[:count])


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
