"""Named points at which u is followed."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import checks
from .._types import Array
from ..exceptions import InputError
from ..fields import Solution
from ..parallel import warn
from ..problem.domains import Domain

Points = Mapping[str, Sequence[float] | float] | None

_TAKEN = re.compile("t|u|mass|fraction|reacted|produced|(out|rate|reservoir)_.*|")


@dataclass(frozen=True)
class Probes:
    names: tuple[str, ...]
    points: Array

    @classmethod
    def of(cls, given: Any, domain: Domain) -> "Probes":
        given = {} if given is None else given
        checks.kind("probes", given, Mapping, "a dictionary of names and points")
        low, high = domain.bounds
        slack, points = 1e-9 * (high - low), []
        for name, place in given.items():
            if not isinstance(name, str) or _TAKEN.fullmatch(name):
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
        return cls(tuple(given), np.reshape(points, (-1, domain.dim)))

    def read(self, solution: Solution) -> dict[str, Array]:
        """Collective."""
        if not self.names:
            return {}
        return dict(zip(self.names, solution.evaluate(self.points.T, solution.times).T))

    def warn_if_lost(self, solution: Solution) -> None:
        for name in self.names:
            if np.isnan(solution.curves[name]).all():
                warn(f"The probe {name} lies in the solid or off the mesh, so it has no values.")
