"""The initial boundary value problem."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any

from .. import callables, checks
from ..exceptions import InputError
from ..media import Medium
from .data import Dirichlet, Flux, Parts, varies_in_time, warn_if_meant_for_u
from .domains import as_domain

REST = "rest"
"""The name of all the boundary that no other entry covers."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Problem:
    """c(x/ε) ∂^α u = div(κ(x/ε) ∇u) + f in D, with u(0) = a and ∂^α the Caputo derivative.

    Functions take points as DOLFINx does, in shape (3, n). `dataclasses.replace` makes variants.
    """

    domain: Any
    """D: a `Box`, a `MeshDomain`, the path of a mesh file, or a dolfinx mesh."""
    medium: Medium
    alpha: float
    """The order, in (0, 1]."""
    eps: float | None = None
    """The period's length along x1. The homogenized problem alone can do without."""
    initial: Any = 0.0
    """a: a number or a function of x. It may be rough: it is projected, not interpolated."""
    source: Any = 0.0
    """f: a number, a function of x or of (x, t), or `Separable`."""
    boundary: Mapping[Any, Dirichlet | Flux] = field(default_factory=dict)
    """Conditions by side: a name, a tag, a function of x that is true on the side, or "rest" for
    all that is not named. Where nothing is said, u = 0."""

    def __post_init__(self) -> None:
        checks.kind("medium", self.medium, Medium, "Medium.from_function, from_image or the like")
        checks.kind("boundary", self.boundary, Mapping, "a dictionary of sides and conditions")
        self.__dict__.update(
            domain=as_domain(self.domain),
            alpha=checks.order(self.alpha),
            eps=None if self.eps is None else checks.positive("eps", self.eps),
            boundary=MappingProxyType(
                {s if callable(s) else str(s): c for s, c in self.boundary.items()}
            ),
        )
        if self.domain.dim != self.medium.dim:
            raise InputError(
                f"The domain is {self.domain.dim}-D but the medium is {self.medium.dim}-D. "
                "Give them the same dimension."
            )
        warn_if_meant_for_u("initial", self.initial)
        warn_if_meant_for_u("source", self.source)
        if varies_in_time(self.initial):
            raise InputError("initial must be a number or a function of x alone, not of t.")
        self._check_data()
        self._check_boundary()

    def _check_data(self) -> None:
        """Try the data at a few points, so that most slips show before any long work."""
        probes, source = self.domain._probes(), Parts.of("source", self.source)
        callables.sample("initial", self.initial, probes)
        for _, f in source.steady + source.terms:
            callables.sample("source", f, probes)

    def _check_boundary(self) -> None:
        known = [*self.domain.side_names, REST]
        for side, condition in self.boundary.items():
            if not callable(side) and side not in known:
                raise InputError(
                    f"The domain has no boundary named {checks.brief(side)}. It has "
                    f"{', '.join(known)}.{checks.suggestion(side, known)}"
                )
            if not isinstance(condition, Dirichlet | Flux):
                raise InputError(
                    f"The condition on {side_name(side)} must be Dirichlet(value) or Flux(value), "
                    f"not {checks.brief(condition)}."
                )
            warn_if_meant_for_u(f"the condition on {side_name(side)}", condition.value)
            if not callable(condition.value):
                checks.number(f"The value on {side_name(side)}", condition.value)

    @property
    def period(self) -> float:
        """ε, for the steps that cannot do without it."""
        if self.eps is None:
            raise InputError("eps is missing. Give the length of the medium's period along x1.")
        return self.eps

    def time_dependence(self) -> tuple[int, str | None]:
        """The number of loads g_i(t) F_i, and in words any datum that is not of that form."""
        loads, obstacles = {"the source": self.source}, []
        for side, condition in self.boundary.items():
            if isinstance(condition, Flux):
                loads[f"the flux on {side_name(side)}"] = condition.value
            elif varies_in_time(condition.value):
                obstacles.append(f"the value on {side_name(side)} varies in time")
        parts = {name: Parts.of(name, datum) for name, datum in loads.items()}
        obstacles += [f"{name} does not separate" for name, p in parts.items() if p.general]
        return sum(len(p.terms) for p in parts.values()), next(iter(obstacles), None)


def side_name(side: Any) -> str:
    return (
        f"the side marked by {getattr(side, '__name__', 'a function')}" if callable(side) else side
    )
