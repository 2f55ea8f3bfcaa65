"""A velocity at any points, whether it was given as numbers, as Python functions or as UFL."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.domain import extract_domains

from ..exceptions import InputError
from ..meshes import reference
from ..meshes.space import Space
from ..meshes.ufl_functions import is_ufl
from ..plumbing import callables, checks, jit
from ..plumbing.parallel import Comm, together
from ..plumbing.types import Array
from . import ufl_arguments


class Velocity(ABC):
    components: tuple[Any, ...] = ()
    """A number or a function of x for each axis, if it has such a form."""

    @abstractmethod
    def at(self, points: Array, comm: Comm) -> Array:
        """A row for each of this rank's points. Collective."""

    @property
    def is_uniform(self) -> bool:
        return bool(self.components) and not any(map(callable, self.components))

    @staticmethod
    def of(given: Any, dim: int) -> "Velocity":
        """From the `velocity` of a problem. Collective."""
        if isinstance(given, tuple):
            return _ByComponents(given)
        if not is_ufl(given):
            return _ByComponents(tuple(_Component(given, axis, dim) for axis in range(dim)))
        if ufl.algorithms.extract_arguments(given):
            raise InputError("velocity holds a trial or a test function. It must be known.")
        if isinstance(given, fem.Constant):
            return _ByComponents(tuple(given.value.ravel().tolist()))
        if not extract_domains(given):
            return _ByComponents(tuple(ufl_arguments.literal(given).ravel().tolist()))
        return _OnOwnMesh(given, dim)


@dataclass(frozen=True)
class _ByComponents(Velocity):
    components: tuple[Any, ...]

    def at(self, points: Array, comm: Comm) -> Array:
        with together(comm):
            columns = [callables.sample("velocity", each, points) for each in self.components]
        return np.column_stack(columns)


@dataclass(frozen=True)
class _Component:
    """One of a function that gives the whole vector."""

    function: Callable[[Array], Any]
    axis: int
    dim: int

    def __call__(self, x: Array) -> Any:
        rows = self.function(x)
        if self.dim == 1 and not isinstance(rows, list | tuple) and np.ndim(rows) < 2:
            return rows
        if not (hasattr(rows, "__len__") and len(rows) in (self.dim, 3)):
            raise InputError(
                f"velocity must give a row for each of the {self.dim} components, as "
                "lambda x: (x[1], -x[0]) does."
            )
        return rows[self.axis]


class _OnOwnMesh(Velocity):
    """UFL, as it is now. The solve may refine its mesh or use another, so it is evaluated by
    position, from a copy in a discontinuous space.
    """

    def __init__(self, expression: Any, dim: int) -> None:
        mesh = ufl_arguments.mesh_of("velocity", expression)
        if mesh.topology.dim != dim:
            raise InputError(f"velocity lives on a mesh that is not {dim}-D, as the domain is.")
        element = reference.ufl_discontinuous(mesh.topology.cell_type.name, 3 if dim < 3 else 2)
        self._space = space = Space(fem.functionspace(mesh, element))
        compiled = jit.expression(expression, space.element.points, space.comm)
        self._values = np.zeros((space.local, dim))
        if space.cell_count:
            values = compiled.eval(mesh, np.arange(space.cell_count, dtype=np.int32))
            self._values[space.dofmap.ravel()] = values.reshape(-1, dim)

    def at(self, points: Array, comm: Comm) -> Array:
        values, inside = self._space.evaluate(self._values, points)
        with together(comm):
            # A point just outside, as on a curved side, has the value on the boundary.
            if (lost := ~(inside | values.any(axis=1)) | ~np.isfinite(values).all(axis=1)).any():
                raise InputError(
                    f"velocity has no finite value at {checks.point(points[lost.argmax()])}. Its "
                    "mesh must cover the whole domain."
                )
        return values
