"""The public function that solves in a user's own function space, with no homogenization."""

from collections.abc import Callable, Sequence
from typing import Any

from dolfinx import fem

from ..engines import Checkpoint, methods
from ..engines.observers import Observers, Watch
from ..equations.own_space import OwnSpaceEquation
from ..fields import Solution
from ..fractional import TimeGrid
from ..plumbing.types import PathLike, PetscOptions
from . import driver
from .plan import SolveOptions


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
    equation = OwnSpaceEquation(V, alpha, kappa, capacity, initial, source, bcs, update)
    options = SolveOptions(method=method, tolerance=tolerance, petsc_options=petsc_options)
    solution = driver.solve(equation, times, options, Observers(watch, xdmf, checkpoint))
    equation.fixed_coefficients.require_unchanged(times.end)  # `watch` may have changed one.
    return solution
