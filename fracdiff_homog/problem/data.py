"""Sources and boundary data, and how they depend on time."""

import itertools
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ..exceptions import InputError
from ..media.state import positional_parameters
from ..meshes.ufl_functions import is_ufl
from ..plumbing import callables, checks
from ..plumbing.parallel import warn
from ..plumbing.types import Array
from .signals import Signal

# Names that people give to the unknown, such as u, U, uh, u0 or c_old.
_NAMES_OF_U = re.compile(
    r"_?(u|c|conc|concentration|sol|solution|temp|temperature)(h|n|\d*|_\w*)", re.IGNORECASE
)


@dataclass(frozen=True, init=False)
class Separable:
    """A source, a flux or a boundary value of the form Σ g_i(t) f_i(x).

    In this form the solvers can treat it without time steps, which a general function of (x, t)
    needs.

    - `terms`: the pairs (g_i, f_i). Each g_i is a `Signal` or takes an array of times, and each f_i
      takes points of shape (3, n). Either may be a number.
    """

    terms: tuple[tuple[Any, Any], ...]

    def __init__(self, terms: Iterable[tuple[Any, Any]]) -> None:
        pairs = tuple(tuple(checks.several(term)) for term in checks.several(terms))
        if any(len(pair) != 2 for pair in pairs):
            raise InputError("Separable takes a list of pairs: [(g, f), …] for Σ g(t) f(x).")
        self.__dict__["terms"] = pairs

    def __call__(self, x: Array, t: float) -> Array:
        result = np.zeros(x.shape[1])
        for g, f in self.terms:
            factor = checked_in_time("a Separable", g)(np.array([t]))[0]
            result += factor * callables.sample("a Separable", f, x.T)
        return result


@dataclass(frozen=True)
class Dirichlet:
    """The Dirichlet condition u = `value` on a side.

    - `value`: a number, a function of x or of (x, t), a `Signal` or a `Separable`. Only a function
      of (x, t) needs time steps.
    """

    value: Any = 0.0


@dataclass(frozen=True)
class Flux:
    """The Neumann condition κ ∇u · n = `value` on a side. `Flux(0)` closes the side.

    - `value`: the inward flux, given like the value of a `Dirichlet`. In a porous medium it is
      per unit area of the whole side, and enters through the open pores.

    For α < 1 the flux is not an amount per unit time. The amount that enters is its fractional
    integral, which for a constant is value · t^α / Γ(1 + α). `Solution.curves` has the amounts.
    """

    value: Any = 0.0


@dataclass(frozen=True)
class Transfer:
    """The Robin condition κ ∇u · n = `coefficient` · (`value` − u) on a side.

    It models a resistance to mass or heat transfer between the body and its surroundings.

    - `coefficient`: the transfer coefficient h ≥ 0, a number or a function of x. For a side that
      opens and closes, a `Signal`, or a `Separable` of one product.
    - `value`: u in the surroundings, given like the value of a `Dirichlet`.
    """

    coefficient: Any
    value: Any = 0.0


@dataclass(frozen=True, init=False)
class Samples:
    """The samples that are drawn from a `Reservoir`. Each is replaced at once by as much liquid.

    - `times`: when, in increasing order. At a sample's time the curves have the values before it.
    - `volume`: that of each sample, or a list of them, in the measure of the reservoir's.
    """

    times: tuple[float, ...]
    volumes: tuple[float, ...]

    def __init__(
        self, times: Sequence[float] | Array, volume: float | Sequence[float] | Array
    ) -> None:
        at = [checks.number("The time of a sample", t) for t in checks.several(times)]
        volumes = [checks.number("The volume of a sample", v) for v in checks.several(volume)]
        if not at or at[0] < 0 or any(a >= b for a, b in itertools.pairwise(at)):
            raise InputError("The times of the samples must rise from 0 or later, with none twice.")
        if len(volumes) not in (1, len(at)) or min(volumes) < 0:
            raise InputError(
                f"Give one volume for all {len(at)} samples, or one for each, of 0 or more."
            )
        self.__dict__.update(times=tuple(at), volumes=tuple(volumes * (len(at) // len(volumes))))


@dataclass(frozen=True)
class Reservoir:
    """A well-stirred, finite volume in contact with a side.

    u on the side equals u in the reservoir, which gains whatever leaves the body there.

    - `volume`: the reservoir's volume, in the same measure as the body's. In Cartesian 1-D that is
      per unit area of the side.
    - `value`: u in the reservoir at t = 0.
    - `samples`: the `Samples` that are drawn from it.
    - `flush`: the volume that is replaced in each unit of clock time, as by a pump.
    - `fresh`: u in the liquid that replaces both.
    """

    volume: float
    value: float = 0.0
    samples: Samples | None = None
    flush: float = 0.0
    fresh: float = 0.0

    def __post_init__(self) -> None:
        checks.positive("The volume of a reservoir", self.volume)
        checks.number("The value at which a reservoir starts", self.value)
        checks.number("fresh", self.fresh)
        if checks.number("flush", self.flush) < 0:
            raise InputError(f"flush is a volume in a unit of time, 0 or more, not {self.flush:g}.")
        if self.samples is None:
            return
        checks.kind("samples", self.samples, Samples, "Samples(times, volume)")
        if max(self.samples.volumes) > self.volume * (1 + 1e-12):
            raise InputError(
                f"A sample of {max(self.samples.volumes):g} is more than its reservoir of "
                f"{self.volume:g} holds. Give both in the same measure: in 1-D, per unit area."
            )

    @property
    def is_emptied(self) -> bool:
        """Whether it is sampled or flushed."""
        return bool(self.samples or self.flush)


@dataclass(frozen=True)
class Inflow:
    """Danckwerts's condition on a side where the flow enters: what comes in has u = `value`.

    - `value`: given like that of a `Dirichlet`.

    The whole flux through the side is the velocity times `value`, so a dose is exactly what was
    pumped in. On any part of the side where the flow leaves, it acts as an `Outflow`.
    """

    value: Any = 0.0


@dataclass(frozen=True)
class Outflow:
    """The condition on a side where the flow leaves: only the flow carries u out.

    Nothing diffuses through the side, so u there is what a sampler of the effluent measures.
    """

    value: ClassVar[float] = 0.0


Condition = Dirichlet | Flux | Transfer | Reservoir | Inflow | Outflow


def is_closed(condition: Condition) -> bool:
    """Whether nothing can pass through a side with this condition."""
    if isinstance(condition, Transfer):
        return is_zero(condition.coefficient)
    return isinstance(condition, Flux) and is_zero(condition.value)


def varies_in_time(datum: Any) -> bool:
    """Whether a datum is a function of (x, t) rather than a number or a function of x."""
    return isinstance(datum, Signal) or _time_argument(datum) is not None


def as_datum(value: Any) -> Any:
    """A `Signal` becomes the datum that has its value everywhere."""
    return Separable([(value, 1.0)]) if isinstance(value, Signal) else value


def one_product(datum: Any) -> tuple[Any, Any] | None:
    """g and f, if the datum is g(t) f(x)."""
    is_one = isinstance(datum, Separable) and len(datum.terms) == 1 and callable(datum.terms[0][0])
    return datum.terms[0] if is_one else None


def warn_if_meant_for_u(name: str, datum: Any) -> None:
    """Warn if a function's second argument, which receives t, is named like the unknown u."""
    argument = _time_argument(datum)
    if argument is not None and _NAMES_OF_U.fullmatch(argument):
        warn(
            f"The second argument of the function given for {name} is called {argument!r}, but it "
            "receives the time t, not the solution. A source that depends on u is written "
            "lambda x, t, u: …. For a term −k c u, use Problem(reaction=k); "
            "for a transfer through a side in proportion to value − u, use Transfer(h, value). "
            "If you mean the time, call the argument t."
        )


def _time_argument(datum: Any) -> str | None:
    """The name of the argument that receives t, if there is one."""
    if is_ufl(datum) or len(positional := positional_parameters(datum)) < 2:
        return None
    second = positional[1]
    is_time = second.default is second.empty or second.name in ("t", "time")
    return second.name if is_time else None


def is_zero(datum: Any) -> bool:
    return datum is None or (isinstance(datum, int | float) and datum == 0)


@dataclass(frozen=True)
class TimeSplit:
    """A datum, split by its dependence on time: Σ steady(x) + Σ g_i(t) f_i(x) + general(x, t)."""

    steady: tuple[Any, ...] = ()
    """Pairs (factor, f), each of which stands for factor · f(x)."""
    products: tuple[tuple[Any, Any], ...] = ()
    general: Any = None

    @classmethod
    def of(cls, name: str, datum: Any) -> "TimeSplit":
        if isinstance(datum := as_datum(datum), Separable):
            return cls(
                tuple((checks.number(name, g), f) for g, f in datum.terms if not callable(g)),
                tuple((g, f) for g, f in datum.terms if callable(g)),
            )
        if varies_in_time(datum):
            return cls(general=datum)
        return cls() if is_zero(datum) else cls(((1.0, datum),))


def checked_in_time(name: str, g: Any) -> Callable[[Array], Array]:
    """Wrap g, a number or a function of one or many times, as a checked function of an array."""

    def evaluate(times: Array) -> Any:
        try:
            return g(times if len(times) > 1 else times[0])
        except (TypeError, ValueError):  # g takes only scalars: it uses `math`, or an `if`.
            return [g(float(t)) for t in times]

    def checked(times: Array) -> Array:
        what, flat = f"g(t) in {name}", times.ravel()
        values = callables.call(what, evaluate, flat.copy()) if callable(g) else g
        return callables.scalars(what, values, flat[:, None]).reshape(times.shape)

    return checked
