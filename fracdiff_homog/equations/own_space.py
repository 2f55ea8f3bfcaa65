"""The equation in a user's own function space, with UFL coefficients and DOLFINx conditions:

c ∂^α u = div(κ ∇u) + f,    u(0) = a.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..discrete import ufl_arguments
from ..discrete.assembly import Assembly
from ..discrete.coefficients import Coefficients
from ..discrete.equation import Equation
from ..discrete.fixed_nodes import FixedNodes
from ..discrete.loads import Load
from ..discrete.term import SELF_ADJOINT, Term, Trait
from ..exceptions import InputError
from ..media import conductivity
from ..meshes.space import Space
from ..meshes.ufl_functions import is_ufl, without_ufl
from ..plumbing import callables, checks, jit
from ..plumbing.parallel import together
from ..plumbing.types import Array
from ..problem.data import TimeSplit, checked_in_time, varies_in_time, warn_if_meant_for_u
from ..problem.domains import SpaceDomain
from ..problem.meshers import Resolution
from ..problem.restart import carried_stores
from ..terms.diffusion import Diffusion, Storage
from ..terms.source import Source

Update = Callable[[float], object]


class OwnSpaceEquation(Equation):
    """The arguments are those of `solve_subdiffusion`. Collective."""

    name = "fine"

    def __init__(
        self,
        V: fem.FunctionSpace,
        alpha: float,
        kappa: Any,
        capacity: Any,
        initial: Any,
        source: Any,
        bcs: Sequence[fem.DirichletBC],
        update: Update | None,
    ) -> None:
        element = V.ufl_element() if isinstance(V, fem.FunctionSpace) else None
        if element is None or element.sobolev_space != ufl.H1 or element.reference_value_shape:
            raise InputError(
                "V must be a continuous scalar space: functionspace(mesh, ('Lagrange', 1))."
            )
        warn_if_meant_for_u("initial", initial)
        warn_if_meant_for_u("source", source)
        if varies_in_time(initial):
            raise InputError("initial must not depend on t.")
        space = Space(V)
        self.alpha, self.initial, self.domain = checks.order(alpha), initial, SpaceDomain(space)
        carried_stores(initial, self.alpha, {}, {})  # It has none, so this can only refuse.
        conditions = ufl_arguments.require_conditions(bcs, space)
        if update is not None:
            callables.call("update", update, 0.0)
        self._update, given = update, {"kappa": kappa, "capacity": capacity}
        self._kappa, self._capacity = (_as_ufl(space, name, value) for name, value in given.items())
        self.fixed_coefficients = ufl_arguments.FixedCoefficients(
            given,
            space.comm,
            "here it must not vary in time. Let update set only the source and the values of bcs, "
            "or use solve_form",
        )
        set_time = None if update is None else self._set_time
        self.terms = [
            Storage(),
            Diffusion(),
            _Conditions(conditions, set_time),
            Source(source, output=None) if set_time is None else _UpdatedSource(source, set_time),
        ]

    def _set_time(self, t: float) -> None:
        assert self._update is not None
        callables.call("update", self._update, t)
        self.fixed_coefficients.require_unchanged(t)

    def coefficients(self, space: Space, resolution: Resolution) -> Coefficients:
        dx = ufl.dx(space.mesh)
        return Coefficients(self._kappa, self._capacity, fem.Constant(space.mesh, 1.0), dx, dx)


@dataclass(frozen=True)
class _Conditions(Term):
    """Dirichlet conditions as DOLFINx states them."""

    bcs: Sequence[fem.DirichletBC]
    set_time: Update | None
    name = "bcs"

    @property
    def traits(self) -> Trait:
        return SELF_ADJOINT if self.set_time else SELF_ADJOINT | Trait.SEPARABLE

    def lacking(self, trait: Trait) -> str:
        return "`update` is given."

    def assemble(self, assembly: Assembly) -> None:
        space = assembly.space

        def values(t: float) -> Array:
            if self.set_time is not None:
                self.set_time(t)
            g = np.zeros(space.local)
            for bc in self.bcs:
                bc.set(g)
            return g[: space.owned]

        mask = np.zeros(space.local, dtype=bool)
        for bc in self.bcs:
            mask[bc.dof_indices()[0]] = True
        if self.bcs:
            assembly.fixed_nodes = FixedNodes(
                mask[: space.owned], values, self.set_time is not None
            )


@dataclass(frozen=True)
class _UpdatedSource(Term):
    """A source whose Constants `update` may set, so that all of it is assembled at every step."""

    value: Any
    set_time: Update
    name = "the source"

    @property
    def traits(self) -> Trait:
        return SELF_ADJOINT

    def assemble(self, assembly: Assembly) -> None:
        assemble, split = assembly.source_load(), TimeSplit.of("source", self.value)
        nothing = np.zeros(assembly.space.owned)

        def at_time(name: str, _: object, t: float) -> Array:
            self.set_time(t)
            vectors = [factor * assemble(name, f) for factor, f in split.steady]
            vectors += [
                checked_in_time(name, g)(np.array([t]))[0] * assemble(name, f)
                for g, f in split.products
            ]
            if split.general is not None:
                vectors.append(assemble(name, split.general, t))
            return sum(vectors, nothing)

        assembly.loads.append(Load("source", lambda x, t: None, at_time, None))


def _as_ufl(space: Space, name: str, value: Any) -> Any:
    """A UFL expression whose values at the cells' centres are valid."""
    if not is_ufl(value):
        if callable(value):
            raise InputError(f"{name} must be a number or UFL. Interpolate it into a Function.")
        value = fem.Constant(space.mesh, callables.real(name, value))
    shapes: list[tuple] = [()] if name == "capacity" else [(), (space.dim, space.dim)]
    ufl_arguments.require_expression(name, value, space, shapes)
    if isinstance(value, fem.Constant):
        samples = value.value[None]
    elif ufl.domain.extract_domains(value):
        cells = np.arange(space.cell_count, dtype=np.int32)
        samples = jit.expression(value, space.geometry.middle, space.comm).eval(space.mesh, cells)
    else:  # Literal numbers, such as ufl.as_matrix makes.
        return _as_ufl(space, name, without_ufl(name, value, space.bounds))
    with together(space.comm):
        samples = conductivity.checked(name, samples.reshape(-1, *value.ufl_shape))
        if not conductivity.magnitude(samples).all():
            raise InputError(f"{name} is 0 in places. Leave those cells out of the mesh.")
    return value
