"""Which engine solves an equation in time, by the traits of its terms."""

from dataclasses import dataclass

from ..discrete.equation import Equation, Trait
from ..exceptions import InputError
from ..fractional import TimeGrid
from ..fractional.history import CompressedHistory, FullHistory, History
from ..plumbing import checks, limits
from ..plumbing.types import Array

METHODS = ("auto", "krylov", "compressed", "full")
DEFAULT_TOLERANCE = 1e-9
# A Krylov basis takes about this many solves for each load.
_KRYLOV_SOLVES = 6


@dataclass(frozen=True)
class Method:
    """The reduced model, "krylov"; or the stepper with a "compressed" or a "full" history."""

    name: str
    tolerance: float

    @property
    def steps_on_mesh(self) -> bool:
        return self.name != "krylov"

    def history(self, alpha: float, nodes: Array, size: int, decay: float) -> History:
        if self.name == "full":
            return FullHistory(alpha, nodes, size, decay)
        return CompressedHistory(alpha, nodes, size, self.tolerance, decay)

    def require_memory(self, alpha: float, nodes: Array, unknowns: float) -> None:
        if self.name == "full":
            limits.require_memory(
                f"The full history of {len(nodes) - 1:,} steps",
                8 * unknowns * FullHistory.vectors(alpha, nodes),
                "Use the method 'auto' or 'compressed'.",
            )


def choose(name: str, tolerance: float, equation: Equation, times: TimeGrid) -> Method:
    """The method asked for if it is valid, or for "auto" the cheapest valid one."""
    checks.kind("times", times, TimeGrid, "TimeGrid(end=..., steps=..., save=...)")
    checks.choice("method", name, METHODS)
    if not 1e-14 <= checks.number("tolerance", tolerance) <= 0.01:
        raise InputError(f"tolerance must lie between 1e-14 and 0.01, not {tolerance:g}.")
    alpha, nodes = equation.alpha, times.nodes(equation.alpha)
    # Both engines keep their factorisations.
    equation.require(Trait.LINEAR | Trait.AUTONOMOUS, "A solve in time")
    if name == "krylov" or times.steps is None:
        _require_separable(equation, "The method 'krylov'" if name == "krylov" else None)
    if times.steps is None:
        if name not in ("auto", "krylov"):
            raise InputError(
                f"The method {name!r} takes steps, and none are given. Give steps, or use the "
                "method 'auto' for a solution that is exact in time."
            )
        return Method("krylov", tolerance)
    if name != "auto":
        return Method(name, tolerance)
    if equation.has(Trait.SEPARABLE) and times.steps > _KRYLOV_SOLVES * (1 + equation.input_count):
        return Method("krylov", tolerance)
    compressed = CompressedHistory.vectors(alpha, nodes, tolerance)
    is_short = FullHistory.vectors(alpha, nodes) <= compressed
    return Method("full" if is_short else "compressed", tolerance)


def _require_separable(equation: Equation, asked: str | None) -> None:
    for term in equation.terms:
        if Trait.SEPARABLE not in term.traits:
            raise InputError(
                f"{asked or 'A solution exact in time'} needs sources and boundary data "
                "of the form Σ g_i(t) f_i(x), but "
                f"{term.lacking(Trait.SEPARABLE)} Give steps, and use the method 'auto' or "
                "'compressed'."
            )
