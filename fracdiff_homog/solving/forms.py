"""The public function that solves a weak form of the user's own."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..discrete.matrices import vector
from ..engines import Checkpoint, methods
from ..engines.newton_stepper import NewtonStepper, StepFailure, Stepping
from ..engines.observers import Followers, Observers, Watch
from ..fields import Solution
from ..fields.dofs import DofOrder
from ..fields.mixed import Components
from ..fields.solution import MixedSolution
from ..fields.xdmf import SeriesWriter
from ..forms.system import FormSystem
from ..fractional import TimeGrid
from ..fractional.controller import Schedule
from ..fractional.grid import STEP_ACCURACY, checked_accuracy
from ..meshes.space import Space
from ..plumbing import checks, jit, progress
from ..plumbing.parallel import anywhere, warn
from ..plumbing.types import Array, PathLike, PetscOptions


def solve_form(
    F: ufl.Form,
    u: fem.Function,
    times: TimeGrid | float | Sequence[float],
    bcs: Sequence[fem.DirichletBC] = (),
    t: fem.Constant | None = None,
    accuracy: float = STEP_ACCURACY,
    *,
    update: Callable[[float], object] | None = None,
    switches: Sequence[float] = (),
    mpc: Any = None,
    tolerance: float = methods.DEFAULT_TOLERANCE,
    petsc_options: PetscOptions = None,
    watch: Watch | None = None,
    xdmf: PathLike | None = None,
    checkpoint: Checkpoint | None = None,
) -> Solution:
    """Solve F = 0 in time, where the UFL form F has one or more `caputo` terms.

    - `F`: the residual. It may be nonlinear in u, not symmetric, vector-valued or mixed.
    - `u`: the unknown Function. It holds the initial value on entry, and the last on exit.
    - `times`: a `TimeGrid`, or just the times to save. With `steps` the scheme is L1.
    - `bcs`: Dirichlet conditions, on u's space or on its subspaces.
    - `t`: the Constant that stands for time in F. The solver sets it.
    - `accuracy`: the relative error in u that the solver's own steps may leave, unless `times`
      states one.
    - `update`: called with each time before F is assembled, to set other Constants and Functions,
      such as the values of `bcs`. It must depend on t alone: it is first called at thousands of
      times, to find its pulses, and times may repeat or go back.
    - `switches`: times at which what `update` sets jumps. Only a pulse that is shorter than 1/2,000
      of the run may need them.
    - `mpc`: a finalized `dolfinx_mpc.MultiPointConstraint`, such as a periodic one.
    - `tolerance`: that of Newton's method and of the compressed history.
    - `petsc_options`, `watch`, `xdmf`, `checkpoint`: as for `solve_fine`.

    Returns a `Solution`. If u is vector-valued, mixed or discontinuous, it also has `components`.
    If no step can be taken, the `SolverError` has the times saved so far as its `solution`.
    """
    grid, observers = _as_grid(times), Observers(watch, xdmf, checkpoint)
    accuracy, tolerance = checked_accuracy(accuracy), methods.checked_tolerance(tolerance)
    stops = [checks.number("each of switches", each) for each in checks.several(switches)]
    system = FormSystem(F, u, bcs, t, update, mpc, petsc_options)
    alpha = min(system.orders)  # The lowest order sets the singularity at t = 0.
    saves, nodes = grid.save_times(alpha), None if grid.steps is None else grid.nodes(alpha)
    if nodes is None:
        stops += [*system.stops(saves, grid.end, bool(stops))]
    schedule = Schedule(grid.end, saves, np.array(stops), grid.end / methods.FEWEST_STEPS)
    stepping = Stepping(schedule, nodes, grid.accuracy or accuracy, tolerance, petsc_options)

    V, components = u.function_space, Components(u.function_space)
    open_file = None if xdmf is None else partial(_open_file, Path(xdmf), Components(V, 2), saves)
    followers = Followers(observers.watch, V, open_file, np.ones(len(saves), dtype=bool))
    stepper = NewtonStepper(system, stepping, followers)

    def result() -> Solution:
        info = stepper.info | {"solver": system.solver.description}
        solution = _solution(components, V, saves, [each.u for each in stepper.saved], info)
        solution.nodal.time = t
        return solution

    try:
        with progress.stage("time steps"):
            stepper.run(checkpoint, DofOrder(V))
    except StepFailure as failure:
        failure.solution = result() if stepper.saved else None
        system.leave_at(stepper.time, stepper.u)
        raise
    system.leave_at(stepper.time, stepper.u)
    followers.close()
    if not anywhere(system.comm, any((each.u != system.initial).any() for each in stepper.saved)):
        warn(
            "u never changed. If the form has a Constant for time, give it as t. If update sets "
            "a very brief pulse, give its start and its end as switches.",
            system.comm,
        )
    return result()


def _as_grid(times: Any) -> TimeGrid:
    if isinstance(times, TimeGrid):
        return times
    saves = [checks.number("each of times", each) for each in checks.several(times)]
    return TimeGrid(max(saves, default=0.0), save=saves)


def _integrals(space: Space) -> Array:
    """∫ φ_i, with which the mass is ∫ u."""
    return vector(space, jit.form(ufl.TestFunction(space.V) * ufl.dx, space.comm))


def _open_file(
    path: Path, components: Components, times: Array, known: Iterable[Array]
) -> SeriesWriter:
    return SeriesWriter(
        path,
        components.space,
        times,
        known,
        names=components.names,
        weights=_integrals(components.space),
        convert=lambda owned: components(owned).ravel(),
    )


def _solution(
    components: Components,
    V: fem.FunctionSpace,
    saves: Array,
    fields: list[Array],
    info: dict[str, Any],
) -> Solution:
    space, times = components.space, saves[: len(fields)]
    info, weights = info | {"nodes": space.size}, _integrals(space)
    parts = [
        Solution(space, times, values, weights=weights, info=info)
        for values in np.stack([components(field) for field in fields], axis=1)
    ]
    return parts[0] if components.is_plain else MixedSolution(parts, info, (V, np.array(fields)))
