"""Named points at which u is followed, and named regions over which it is averaged."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..exceptions import InputError
from ..fields import Solution
from ..fields.curves import DECAYED, Kind, Output
from ..meshes.ufl_functions import UflFunction, is_ufl
from ..plumbing import checks
from ..plumbing.parallel import warn
from ..plumbing.types import Array
from ..problem.domains import Domain, extent_of

Points = Mapping[str, Sequence[float] | float] | None
Means = Mapping[str, Callable[[Array], Any]] | None


@dataclass(frozen=True)
class Probes:
    names: tuple[str, ...]
    points: Array
    means: Mapping[str, Callable[[Array], Any]]
    """For each region, a function of x that is true in it, or else gives a weight."""

    @classmethod
    def of(cls, given: Any, domain: Domain, means: Any = None) -> "Probes":
        given = {} if given is None else given
        checks.kind("probes", given, Mapping, "a dictionary of names and points")
        low, high = domain.bounds
        slack, points = 1e-9 * (high - low), []
        for name, place in given.items():
            if not isinstance(name, str) or not _is_free(name):
                raise InputError(f"A probe cannot be called {checks.brief(name)}. Rename it.")
            point = [checks.number(f"The probe {name}", x) for x in checks.several(place)]
            if len(point) != domain.dim:
                raise InputError(
                    f"The probe {name} has {len(point)} coordinates, and the domain {domain.dim}."
                )
            if np.any((point < low - slack) | (point > high + slack)):
                raise InputError(
                    f"The probe {name} at {checks.point(point)} lies outside the domain, which "
                    f"reaches from {checks.point(low)} to {checks.point(high)}. Check its units."
                )
            points.append(np.clip(point, low, high))
        return cls(
            tuple(given), np.reshape(points, (-1, domain.dim)), _checked(means, given, domain)
        )

    @property
    def outputs(self) -> list[Output]:
        return [Output(name, Kind.PROBE) for name in (*self.names, *self.means)]

    def read(
        self, solution: Solution, initial: Callable[[Array], Array | None]
    ) -> dict[str, Array]:
        """At t = 0 they have the `initial` datum: its projection rings near a jump. Collective."""
        if not self.names:
            return {}
        values = solution.evaluate(self.points.T, solution.times)
        inside = ~np.isnan(values[0])
        if solution.times[0] == 0 and (given := initial(self.points[inside])) is not None:
            values[0, inside] = given
        return dict(zip(self.names, values.T))

    def warn_if_lost(self, solution: Solution) -> None:
        for name in self.names:
            if np.isnan(solution.curves[name]).all():
                warn(
                    f"The probe {name} lies in the solid or off the mesh, so it has no values. "
                    "Move it a little; a mesh cuts a curved surface short."
                )


def _checked(
    means: Any, probes: Mapping[str, Any], domain: Domain
) -> dict[str, Callable[[Array], Any]]:
    means = {} if means is None else means
    checks.kind("means", means, Mapping, "a dictionary of names and functions of x")
    for name, region in means.items():
        if not isinstance(name, str) or not _is_free(name) or name in probes:
            raise InputError(f"A mean cannot be called {checks.brief(name)}. Rename it.")
        if not callable(region):
            raise InputError(
                f"The mean {name} needs a function of x that is true in its region, such as "
                f"lambda x: x[0] < 1e-6, not {checks.brief(region)}."
            )
    return {
        name: UflFunction(f"The region of {name}", f, extent_of(domain)) if is_ufl(f) else f
        for name, f in means.items()
    }


def _is_free(name: str) -> bool:
    curve = Output.named(name)
    return name not in ("", "t", "u") and (
        curve.kind in (Kind.PROBE, Kind.TAKEN) or curve == DECAYED
    )
