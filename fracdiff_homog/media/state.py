"""Coefficients that depend on the state of the medium: on the solution u, or on the time t."""

import inspect
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..exceptions import InputError
from ..plumbing import callables
from ..plumbing.types import Array
from . import conductivity

# The states at which a κ is tried, for one at which it is positive.
_TIMES, _VALUES = (0.0, 1.0, 1e-6, 1e6), (0.0, 0.5, 1.0, 1e-6, 1e-12, 300.0, 1e6, -0.5)
# The mean of a pulsing κ only sets the scales of a mesh, so few phases do.
_MEAN_SAMPLES = 7


def _no_switches(end: float) -> Array:
    return np.empty(0)


@dataclass(frozen=True)
class OfState:
    """A function of some points, if it takes any, and then of t and u."""

    function: Callable[..., Any]
    uses_t: bool = True
    uses_u: bool = True
    text: str = ""
    switch_times: Callable[[float], Array] = _no_switches
    """Those up to some time at which it is known to jump or to bend."""
    landmarks: Callable[[Array], Array] | None = None
    """Those of its formula, if it has one."""
    is_periodic: bool = False
    """Whether it oscillates in time with a known period."""

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)


def positional_parameters(function: Any) -> list[inspect.Parameter]:
    """Empty if it is no function, or has no signature."""
    if not callable(function) or hasattr(function, "ufl_shape"):
        return []
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]


def required_arguments(function: Any) -> list[str]:
    return [p.name for p in positional_parameters(function) if p.default is p.empty]


def of_state(name: str, given: Any, points: int) -> OfState | None:
    """If a user's function takes more than its first `points` arguments.

    Of the rest, one that is called t or time gets the time, and any other gets u.
    """
    if isinstance(given, OfState):
        return given
    if not (rest := required_arguments(given)[points:]):
        return None
    is_time = [each in ("t", "time") for each in rest]
    if len(set(is_time)) < len(is_time):
        example = ", ".join([*"xy"[:points], "t", "u"])
        raise InputError(
            f"The function for {name} takes {', '.join(rest)}. Call the time t, and take no more "
            f"than that and u, as in lambda {example}: …."
        )

    def function(*arguments: Any) -> Any:
        *places, t, u = arguments
        return given(*places, *(t if each else u for each in is_time))

    return OfState(function, any(is_time), not all(is_time), f"a function of {' and '.join(rest)}")


@dataclass(frozen=True)
class Frozen:
    """κ at one state, as a function of its points alone.

    The rest of the package takes the geometry from it: the interfaces, and where nothing conducts.
    """

    kappa: OfState
    t: float
    u: float

    @property
    def text(self) -> str:
        return self.kappa.text

    @property
    def landmarks(self) -> Callable[[Array], Array] | None:
        return self.kappa.landmarks

    def __call__(self, x: Array, y: Array | None = None) -> Any:
        return self.kappa(*([x] if y is None else [x, y]), self.t, np.full(x.shape[1], self.u))


def frozen(kappa: OfState, *points: Array, values: Sequence[float] = ()) -> Frozen:
    """At the first state at which it is positive at most of these points, of shape (n, dim).

    Between `values` that u takes, if it is positive anywhere at those.
    """

    def score(candidate: Frozen) -> int:
        found = callables.call("kappa", candidate, *map(callables.padded, points))
        sizes = conductivity.magnitude(conductivity.shaped("kappa", found, *points[-1].shape))
        return int(np.sum(sizes > 0)) if np.all((sizes >= 0) & (sizes < 1e100)) else -1

    def best(among: Sequence[float]) -> Frozen:
        states = itertools.product(_TIMES if kappa.uses_t else [0.0], among)
        return max((Frozen(kappa, np.float64(t), u) for t, u in states), key=score)

    if not kappa.uses_u:
        return best([0.0])
    known = best([float(np.mean(values)), *values]) if values else None
    return known if known is not None and score(known) > 0 else best(_VALUES)


@dataclass(frozen=True)
class Pulsing:
    """κ(y, τ), which has the period 1 in τ. As a function of y alone, it is its mean over τ."""

    kappa: Callable[[Array, Array], Any]
    dim: int

    @property
    def text(self) -> str:
        return getattr(self.kappa, "text", "a function of y and tau")

    def at(self, y: Array, tau: float) -> Any:
        return self.kappa(y, np.full(y.shape[1], tau % 1))

    def checked(self, points: Array, tau: float) -> Array:
        """For points and values along the first axis."""
        name = f"kappa at tau = {tau:.4g}"
        found = callables.call("kappa", self.at, callables.padded(points), tau)
        values = conductivity.shaped(name, found, *points.shape)
        if not conductivity.magnitude(conductivity.checked(name, values, points)).all():
            raise InputError(
                f"{name} is 0 in places, which is not supported in a medium that is periodic in "
                "time. Give it a small value there."
            )
        return values

    def __call__(self, y: Array) -> Array:
        phases = (np.arange(_MEAN_SAMPLES) + 0.5) / _MEAN_SAMPLES
        mean = np.mean([self.checked(y[: self.dim].T, tau) for tau in phases], axis=0)
        return np.moveaxis(mean, 0, -1)


def require_steady_capacity(capacity: Any, points: int) -> None:
    if len(required_arguments(capacity)) > points:
        raise InputError(
            "capacity must not depend on u or t. For storage that depends on u, give the problem "
            "an isotherm."
        )
