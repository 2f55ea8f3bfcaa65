"""Subdiffusion on the user's own function space, with no homogenization."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..exceptions import InputError
from ..fields import Solution
from ..fractional import TimeGrid, methods
from ..media import conductivity
from ..meshes.quadrature import Quadrature
from ..meshes.space import Space
from ..plumbing import callables, checks, jit
from ..plumbing.parallel import together
from ..plumbing.types import Array, PathLike, PetscOptions
from ..problem.data import Parts, varies_in_time, warn_if_meant_for_u
from . import forms, ufl_arguments
from .boundary import Boundary, Fixed, Load
from .checkpoint import Checkpoint, predates_chosen_meshes
from .equation import Equation, Supply
from .evolve import Observers, evolve
from .loads import Survey, VolumeLoad
from .model import Model
from .recorder import Watch


def solve_subdiffusion(
    V: fem.FunctionSpace,
    kappa: Any,
    alpha: float,
    times: TimeGrid,
    *,
    initial: Any = 0.0,
    source: Any = 0.0,
    capacity: Any = 1.0,
    bcs: Sequence[fem.DirichletBC] = (),
    update: Callable[[float], object] | None = None,
    method: str = "auto",
    tolerance: float = methods.DEFAULT_TOLERANCE,
    petsc_options: PetscOptions = None,
    watch: Watch | None = None,
    xdmf: PathLike | None = None,
    checkpoint: Checkpoint | None = None,
) -> Solution:
    """Solve c ∂^α u = div(κ ∇u) + f with u(0) = a, in a scalar Lagrange space `V`.

    `kappa` and `capacity` are numbers or UFL expressions; κ may be a matrix. `initial` and
    `source` may be that too, or Python functions as in `Problem`. `source`, or an f_i of a
    `Separable`, may also be a linear form such as `f * v * dx + g * v * ds`, which is how a flux
    is given. Where `bcs` say nothing, no flux passes.

    If the source's Constants or the values of `bcs` change with time, `update(t)` sets them; it
    is called on all ranks before they are read. It must leave `kappa` and `capacity` alone.
    The other arguments are those of `solve_fine`.
    """
    alpha, observers = checks.order(alpha), Observers(watch, xdmf, checkpoint)
    element = V.ufl_element() if isinstance(V, fem.FunctionSpace) else None
    if element is None or element.sobolev_space != ufl.H1 or element.reference_value_shape:
        raise InputError(
            "V must be a continuous scalar space: functionspace(mesh, ('Lagrange', 1))."
        )
    warn_if_meant_for_u("initial", initial)
    warn_if_meant_for_u("source", source)
    if varies_in_time(initial):
        raise InputError("initial must not depend on t.")
    parts, obstacle = Parts.of("source", source), None
    if update is not None or parts.general:
        obstacle = "`update` is given" if update else "the source does not separate"
    chosen = methods.choose(method, tolerance, alpha, times, len(parts.terms), obstacle)
    space = Space(V)
    chosen.require_memory(alpha, times.nodes(alpha), space.size)
    bcs = ufl_arguments.require_conditions(bcs, space)
    if update is not None:
        callables.call("update", update, 0.0)
    given = {"kappa": kappa, "capacity": capacity}
    kappa, capacity = (_coefficient(space, name, value) for name, value in given.items())
    coefficients = ufl_arguments.FixedCoefficients(given, space.comm)

    def refresh(t: float) -> None:
        if update is not None:
            callables.call("update", update, t)
            coefficients.require_unchanged(t)

    def values(t: float) -> Array:
        refresh(t)
        g = np.zeros(space.local)
        for bc in bcs:
            bc.set(g)
        return g[: space.owned]

    mask = np.zeros(space.local, dtype=bool)
    for bc in bcs:
        mask[bc.dof_indices()[0]] = True
    fixed = Fixed(mask[: space.owned], values if bcs else None, bool(bcs) and update is not None)
    material = forms.Material(kappa, capacity, ufl.dx(space.mesh), fem.Constant(space.mesh, 1.0))
    model = Model(space, material, Boundary(fixed), petsc_options)
    model.check_rounding(times.end**alpha)
    legacy = chosen.name != "krylov" and predates_chosen_meshes(checkpoint, space.comm)
    survey, probed = None if legacy else Survey(space.bounds, space.comm), times.samples(alpha)
    start = _assembler(space, capacity, survey, probed)("initial", initial)
    assemble = _assembler(space, material.porosity, survey, probed)
    load = Load("source", source, assemble)
    if update is not None:

        def assemble_now(name: str, _: object, t: float) -> Array:
            refresh(t)
            vectors = [factor * assemble(name, f) for factor, f in parts.steady]
            vectors += [g(np.array([t]))[0] * assemble(name, f) for g, f in parts.terms]
            vectors += [assemble(name, source, t)] if parts.general else []
            return sum(vectors, np.zeros(space.owned))

        load = Load("source", lambda x, t: None, assemble_now)
    equation = Equation(model, alpha, start, [Supply.of(load, model)])
    solution = evolve(equation, times, chosen, observers)
    model.destroy()
    coefficients.require_unchanged(times.end)  # `watch` may have changed one.
    return solution


def _coefficient(space: Space, name: str, value: Any) -> Any:
    """A UFL expression whose values at the cells' centres are valid."""
    if not ufl_arguments.is_ufl(value):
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
        return _coefficient(space, name, np.array(_literal(value)))
    with together(space.comm):
        samples = conductivity.checked(name, samples.reshape(-1, *value.ufl_shape))
        if not conductivity.magnitude(samples).all():
            raise InputError(f"{name} is 0 in places. Leave those cells out of the mesh.")
    return value


def _literal(value: Any) -> Any:
    shape = value.ufl_shape
    return np.reshape([float(value((0.0,) * 3, {}, index)) for index in np.ndindex(shape)], shape)


def _assembler(
    space: Space, weight: Any, survey: Survey | None, times: Sequence[float]
) -> Callable[..., Array]:
    """(w f, v) for f of any kind."""
    v, compiled = ufl.TestFunction(space.V), {}
    sampled = cache(lambda: VolumeLoad(Quadrature(space), weight, survey, times))

    def assemble(name: str, f: Any, *time: float) -> Array:
        if not ufl_arguments.is_ufl(f):
            return sampled()(name, f, *time)
        if id(f) not in compiled:
            ufl_arguments.require_load(name, f, space)
            integral = f if isinstance(f, ufl.Form) else weight * f * v * ufl.dx(space.mesh)
            compiled[id(f)] = jit.form(integral, space.comm)
        return forms.vector(space, compiled[id(f)])

    return assemble
