"""A velocity at any points, whether it was given as numbers, as Python functions or as UFL."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx.mesh import Mesh
from ufl.algorithms import extract_coefficients
from ufl.domain import extract_domains

from ..exceptions import InputError
from ..meshes import reference
from ..meshes.facets import FacetRule, exterior
from ..meshes.quadrature import radial_weight
from ..meshes.space import Space
from ..meshes.ufl_functions import UflFunction, is_ufl, without_ufl
from ..plumbing import callables, jit
from ..plumbing.parallel import Comm, largest, together
from ..plumbing.types import Array
from ..problem.domains import Domain, extent_of
from .matrices import vector

# A flow that is this share of another is what rounding and the pressure's solver leave on a wall.
_CLOSED = 1e-6


class Velocity(ABC):
    components: tuple[Any, ...] = ()
    """A number or a function of x for each axis, if it has such a form."""

    @abstractmethod
    def at(self, points: Array, comm: Comm) -> Array:
        """A row for each of this rank's points. Collective."""

    def outward(self, rule: FacetRule, comm: Comm) -> Array:
        """q·n at the points of a rule. Collective."""
        return np.sum(self.at(rule.points, comm) * rule.normals, axis=1)

    def reversed(self) -> "Velocity":
        """For one that has `components`."""
        return _ByComponents(
            tuple(partial(_negative, each) if callable(each) else -each for each in self.components)
        )

    @property
    def is_uniform(self) -> bool:
        return bool(self.components) and not any(map(callable, self.components))

    @staticmethod
    def of(given: Any, domain: Domain) -> "Velocity":
        """From the `velocity` of a problem. Collective."""
        if isinstance(given, tuple):
            return _ByComponents(given)
        if not is_ufl(given):
            dim = domain.dim
            return _ByComponents(tuple(_Component(given, axis, dim) for axis in range(dim)))
        found = without_ufl("velocity", given, extent_of(domain))
        if not callable(found):
            return _ByComponents(tuple(np.ravel(found).tolist()))
        if extract_coefficients(given):
            return ComputedVelocity(found, given, domain.coordinates)
        return _OfUfl(found)


def _negative(component: Callable[[Array], Any], x: Array) -> Array:
    return -callables.sample("velocity", component, x.T)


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


class _OfUfl(Velocity):
    """It has no `components`, since no mesh should follow a flux that jumps at every facet."""

    def __init__(self, function: UflFunction) -> None:
        self._function = function

    def at(self, points: Array, comm: Comm) -> Array:
        with together(comm):
            rows = callables.call("velocity", self._function, callables.padded(points))
            rows = rows.reshape(points.shape[::-1])
            return np.column_stack([callables.scalars("velocity", row, points) for row in rows])


class ComputedVelocity(_OfUfl):
    """UFL with Functions in it, which may conserve mass only in the weak sense. Collective."""

    def __init__(self, function: UflFunction, expression: Any, coordinates: str) -> None:
        super().__init__(function)
        if len(domains := set(extract_domains(expression))) > 1:
            raise InputError(
                "velocity mixes Functions on several meshes. Interpolate them onto one."
            )
        domain = domains.pop()
        self.space = space = Space.on(Mesh(domain.ufl_cargo(), domain), 1)
        """The linear elements of its own mesh, which the space of any pressure includes."""
        q = expression if expression.ufl_shape else ufl.as_vector([expression])
        weight = radial_weight(coordinates, ufl.SpatialCoordinate(domain)[0])
        form = weight * ufl.dot(q, ufl.grad(ufl.TestFunction(space.V))) * ufl.dx(domain)
        self.losses = vector(space, jit.form(form, space.comm))
        """(q, ∇v): the flow that leaves the mesh, or vanishes, at each of their owned nodes."""
        self._shares = self._missing_shares(coordinates)

    def _missing_shares(self, coordinates: str) -> Array:
        """On its nodes, by how much of itself q·n falls short of the `losses`."""
        space, losses = self.space, self.space.with_ghosts(self.losses)
        is_open = np.abs(losses) > _CLOSED * largest(space.comm, losses)
        vertices = space.dofmap[:, reference.facet_vertices(space.geometry.kind)]
        rule = FacetRule.on(space, exterior(space) & is_open[vertices].all(axis=2), coordinates)
        outward = rule.ds * self.outward(rule, space.comm)
        net, gross = (space.summed(rule.basis @ each) for each in (outward, np.abs(outward)))
        return np.divide(losses - net, gross, out=0 * gross, where=gross > _CLOSED * np.abs(losses))

    def shortfall(self, rule: FacetRule, outward: Array) -> Array:
        """What the weak form adds to `outward`, or q·n, on its mesh's boundary. Collective."""
        return np.abs(outward) * self.space.evaluate(self._shares[:, None], rule.points)[0][:, 0]
