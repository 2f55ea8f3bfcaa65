"""Which method integrates a problem in time."""

from dataclasses import dataclass

from ..exceptions import InputError
from ..plumbing import checks, limits
from ..plumbing.types import Array
from .grid import TimeGrid
from .history import CompressedHistory, FullHistory, History

METHODS = ("auto", "krylov", "compressed", "full")
DEFAULT_TOLERANCE = 1e-9
# A Krylov basis takes about this many solves for each load.
_KRYLOV_SOLVES = 6

UNSEPARATED = "does not separate"
"""How an obstacle ends that `Separable` might remove."""


@dataclass(frozen=True)
class Method:
    name: str
    tolerance: float

    def history(self, alpha: float, nodes: Array, size: int) -> History:
        if self.name == "full":
            return FullHistory(alpha, nodes, size)
        return CompressedHistory(alpha, nodes, size, self.tolerance)

    def require_memory(self, alpha: float, nodes: Array, unknowns: float) -> None:
        if self.name == "full":
            limits.require_memory(
                f"The full history of {len(nodes) - 1:,} steps",
                8 * unknowns * FullHistory.vectors(alpha, nodes),
                "Use the method 'auto' or 'compressed'.",
            )


def choose(
    name: str, tolerance: float, alpha: float, times: TimeGrid, terms: int, obstacle: str | None
) -> Method:
    """The method asked for if it is valid, or for "auto" the cheapest valid one.

    `terms` counts the loads g_i(t) F_i. `obstacle` names data that are neither constant in time
    nor a sum of such terms.
    """
    checks.kind("times", times, TimeGrid, "TimeGrid(end=..., steps=..., save=...)")
    checks.choice("method", name, METHODS)
    if not 1e-14 <= checks.number("tolerance", tolerance) <= 0.01:
        raise InputError(f"tolerance must lie between 1e-14 and 0.01, not {tolerance:g}.")
    nodes = times.nodes(alpha)
    if obstacle is not None and (name == "krylov" or times.steps is None):
        asked = "The method 'krylov'" if name == "krylov" else "A solution exact in time"
        cure = "Give steps, and use the method 'auto' or 'compressed'."
        if obstacle.endswith(UNSEPARATED):
            cure += " In Python, a sum of that form is given as Separable."
        raise InputError(
            f"{asked} needs constant boundary values, and sources and fluxes of the form "
            f"Σ g_i(t) f_i(x), but {obstacle}. {cure}"
        )
    if times.steps is None:
        if name not in ("auto", "krylov"):
            raise InputError(
                f"The method {name!r} takes steps, and none are given. Give steps, or use the "
                "method 'auto' for a solution that is exact in time."
            )
        return Method("krylov", tolerance)
    if name != "auto":
        return Method(name, tolerance)
    if obstacle is None and times.steps > _KRYLOV_SOLVES * (1 + terms):
        return Method("krylov", tolerance)
    shorter = FullHistory.vectors(alpha, nodes) <= CompressedHistory.vectors(
        alpha, nodes, tolerance
    )
    return Method("full" if shorter else "compressed", tolerance)
