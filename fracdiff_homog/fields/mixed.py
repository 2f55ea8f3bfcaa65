"""The scalar components of functions that may be vector-valued, mixed or discontinuous."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..meshes import reference
from ..meshes.space import Space
from ..plumbing import jit
from ..plumbing.types import Array
from .xdmf import field_names


class Components:
    """Each scalar component of the functions of a space V, in one Lagrange space. Collective.

    That is continuous if V is, and has V's degree unless that is above `most_degree`.
    """

    def __init__(self, V: fem.FunctionSpace, most_degree: float = np.inf) -> None:
        element, kind = V.ufl_element(), V.mesh.topology.cell_type.name
        degree = int(min(max(element.embedded_superdegree, 1), most_degree))
        family = reference.ufl_lagrange if _is_continuous(element) else reference.ufl_discontinuous
        own = family(kind, degree)
        self._u, count = fem.Function(V), int(np.prod(V.value_shape))
        self.names = field_names(count)
        self.is_plain = element == own
        """Whether V is that space."""
        self.space = Space(V if self.is_plain else fem.functionspace(V.mesh, own))
        if not self.is_plain:
            self._values = jit.expression(self._u, self.space.element.points, self.space.comm)

    def function(self, owned: Array) -> fem.Function:
        """A Function of V, which is reused, from its owned degrees of freedom."""
        self._u.x.array[: len(owned)] = owned
        self._u.x.scatter_forward()
        return self._u

    def __call__(self, owned: Array) -> Array:
        """A row of values on the nodes for each component."""
        u = self.function(owned)
        if self.is_plain:
            return np.array([u.x.array[: self.space.local]])
        nodes, values = self.space.V.dofmap.list, np.zeros((self.space.local, len(self.names)))
        if len(nodes):
            cells = np.arange(len(nodes), dtype=np.int32)
            values[nodes.ravel()] = self._values.eval(self.space.mesh, cells).reshape(
                nodes.size, -1
            )
        return np.array([self.space.with_ghosts(column) for column in values.T])


def _is_continuous(element: Any) -> bool:
    if element.is_mixed:
        return all(map(_is_continuous, element.sub_elements))
    return bool(element.sobolev_space == ufl.H1)
