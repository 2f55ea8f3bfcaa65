"""Which engine solves an equation in time, by the traits of its terms."""

from dataclasses import dataclass, replace

from ..discrete.equation import Equation
from ..discrete.term import Trait
from ..exceptions import InputError
from ..fractional import TimeGrid
from ..fractional.controller import StepPlan
from ..fractional.grid import STEP_ACCURACY
from ..fractional.history import CompressedHistory, FullHistory, History
from ..fractional.kernel import Kernel
from ..plumbing import checks, limits
from ..plumbing.types import Array

METHODS = ("auto", "krylov", "compressed", "full")
DEFAULT_TOLERANCE = 1e-9
FEWEST_STEPS = 20
"""A run whose steps are chosen takes at least so many, lest it pass over a change in the data."""
_CONSTANT = Trait.LINEAR | Trait.AUTONOMOUS
# A Krylov basis takes about this many solves for each load.
_KRYLOV_SOLVES = 6


@dataclass(frozen=True)
class Method:
    """The reduced model, "krylov"; the linear stepper with a "compressed" or a "full" history; or
    Newton's stepper, "newton", which users know by its history as "compressed" too.
    """

    name: str
    tolerance: float
    accuracy: float = STEP_ACCURACY
    """That of the steps, if they are chosen."""
    is_checked: bool = True
    """Whether their error is estimated."""
    repeated: StepPlan | None = None
    """For a fit: the steps of a problem nearby, if there are any yet."""
    aim: float | None = None
    """The accuracy to choose steps for, if a solve on another mesh has found it."""
    may_restart: bool = True
    """Whether it starts again if its steps prove too long."""
    needs_time_error: bool = True
    """If not, later meshes go unchecked once the steps have proved good on one."""
    may_reduce: bool = True
    """Whether the reduced model may serve in the solves that this one is compared with."""
    fallback: "Method | None" = None
    """What takes over if the reduced model cannot finish, here or in those solves."""

    @property
    def uses_newton(self) -> bool:
        return self.name == "newton"

    @property
    def steps_on_mesh(self) -> bool:
        return self.name != "krylov"

    def history(self, kernel: Kernel, nodes: Array, size: int) -> History:
        if self.name == "full":
            return FullHistory(kernel, nodes, size)
        return CompressedHistory(kernel, nodes, size, self.tolerance)

    def require_memory(self, alpha: float, nodes: Array, unknowns: float) -> None:
        if self.name == "full":
            limits.require_memory(
                f"The full history of {len(nodes) - 1:,} steps",
                8 * unknowns * FullHistory.vectors(alpha, nodes),
                "Use the method 'auto' or 'compressed'.",
            )


def choose(
    name: str, tolerance: float, equation: Equation, times: TimeGrid, accuracy: float | None = None
) -> Method:
    """The method asked for if it is valid, or for "auto" the cheapest valid one.

    Steps are chosen for the mesh's `accuracy`, unless the times state their own.
    """
    method = _cheapest(name, tolerance, equation, times, accuracy)
    if name == "krylov" or method.uses_newton:
        return method
    stepped = method
    if not method.steps_on_mesh:
        stepped = _cheapest("compressed", tolerance, equation, times, accuracy)
    return replace(method, fallback=replace(stepped, may_reduce=False))


def _cheapest(
    name: str, tolerance: float, equation: Equation, times: TimeGrid, accuracy: float | None
) -> Method:
    checks.kind("times", times, TimeGrid, "TimeGrid(end=..., steps=..., save=...)")
    checks.choice("method", name, METHODS)
    checked_tolerance(tolerance)
    alpha, nodes = equation.alpha, times.nodes(equation.alpha)
    equation.require(_CONSTANT, "A solve in time", unless=Trait.HAS_JACOBIAN)
    for term in equation.terms if times.steps is not None else ():
        if not term.takes_given_steps:
            raise InputError(
                f"Given steps are not supported, because {term.name} is sampled or flushed. Leave "
                "steps out, and give accuracy if you need more."
            )
    if name == "krylov":
        _require_separable(equation)
    elif name == "full":
        equation.require(_CONSTANT, "The method 'full'")
        if times.steps is None:
            raise InputError(
                "The method 'full' needs steps, and none are given. Give steps, or use 'auto'."
            )
    is_exact = equation.has(_CONSTANT | Trait.SEPARABLE) and name != "compressed"
    if times.steps is None and is_exact:
        return Method("krylov", tolerance)
    if times.steps is None or not equation.has(_CONSTANT):
        return Method("newton", tolerance, times.accuracy or max(accuracy or STEP_ACCURACY, 1e-8))
    if name != "auto":
        return Method(name, tolerance)
    if equation.has(Trait.SEPARABLE) and times.steps > _KRYLOV_SOLVES * (1 + equation.input_count):
        return Method("krylov", tolerance)
    compressed = CompressedHistory.vectors(alpha, nodes, tolerance)
    is_short = FullHistory.vectors(alpha, nodes) <= compressed
    return Method("full" if is_short else "compressed", tolerance)


def checked_tolerance(tolerance: float) -> float:
    if not 1e-14 <= checks.number("tolerance", tolerance) <= 0.01:
        raise InputError(f"tolerance must lie between 1e-14 and 0.01, not {tolerance:g}.")
    return float(tolerance)


def _require_separable(equation: Equation) -> None:
    equation.require(_CONSTANT, "The method 'krylov'")
    for term in equation.terms:
        if Trait.SEPARABLE not in term.traits:
            raise InputError(
                "The method 'krylov' needs sources and boundary data of the form "
                f"Σ g_i(t) f_i(x), but {term.lacking(Trait.SEPARABLE)} Use the method 'auto'."
            )
