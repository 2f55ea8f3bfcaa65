"""Solutions in a space that is not scalar Lagrange: vector-valued, mixed or discontinuous."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..exceptions import InputError
from ..meshes import reference
from ..meshes.space import Space
from ..plumbing import jit
from ..plumbing.types import Array, PathLike
from .nodal import Times
from .solution import Solution
from .xdmf import SeriesWriter, field_names


class Components:
    """Each scalar component of the functions of a space V, in one Lagrange space. Collective.

    That is continuous if V is, and has V's degree unless that is above `most_degree`.
    """

    def __init__(self, V: fem.FunctionSpace, most_degree: float = np.inf) -> None:
        element, kind = V.ufl_element(), V.mesh.topology.cell_type.name
        degree = int(min(max(element.embedded_superdegree, 1), most_degree))
        own = (reference.ufl_lagrange if _is_continuous(element) else reference.ufl_discontinuous)(
            kind, degree
        )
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


class MixedSolution(Solution):
    """What `solve_form` gives for a vector-valued, mixed or discontinuous u.

    `at` gives the whole Function, and the norms are those of all components together. `mass` and
    `evaluate` have an axis for the components. For a picture, take one of the `components`.
    """

    def __init__(
        self,
        components: Sequence[Solution],
        info: Mapping[str, Any],
        whole: tuple[fem.FunctionSpace, Array] | None = None,
    ) -> None:
        first = components[0].nodal
        super().__init__(first.space, first.times, first.values, info=info)
        self.components = list(components)
        """A scalar solution for each entry of u, in UFL's order."""
        self._whole = whole
        """Its space, and its owned degrees of freedom at each time."""

    @property
    def function_space(self) -> fem.FunctionSpace:
        if self._whole is None:
            raise InputError("A file holds only the components. Take components[k].at(t).")
        return self._whole[0]

    def at(self, t: float | None = None) -> fem.Function:
        function = fem.Function(self.function_space, name="u")
        assert self._whole is not None
        owned = self._whole[1][self.nodal.index(t)]
        function.x.array[: len(owned)] = owned
        function.x.scatter_forward()
        return function

    def evaluate(self, x: Array, t: Times = None) -> Array:
        return np.stack([each.evaluate(x, t) for each in self.components], axis=-2)

    @cached_property
    def l2(self) -> Array:
        return np.linalg.norm([each.l2 for each in self.components], axis=0)

    @cached_property
    def h1_semi(self) -> Array:
        return np.linalg.norm([each.h1_semi for each in self.components], axis=0)

    @cached_property
    def mass(self) -> Array:
        return np.column_stack([each.mass for each in self.components])

    def write_xdmf(self, path: PathLike) -> None:
        """The components are the fields u_0, u_1, …; a single one is u."""
        first = self.components[0].nodal
        SeriesWriter(
            Path(path),
            first.space,
            self.times,
            np.hstack([each.nodal.values for each in self.components]),
            names=field_names(len(self.components)),
            weights=first.weights,
            about={"info": self.info},
        )

    def to_pyvista(self, t: float | None = None) -> Any:
        grids = [each.to_pyvista(t) for each in self.components]
        grids[0].point_data["u"] = np.squeeze(np.column_stack([grid["u"] for grid in grids]))
        return grids[0]

    def plot(self, t: float | None = None, path: PathLike | None = None) -> None:
        if len(self.components) > 1:
            raise InputError("A picture shows one component. Take components[k].plot().")
        self.components[0].plot(t, path)
