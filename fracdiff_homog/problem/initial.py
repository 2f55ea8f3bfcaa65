"""An initial value that differs from zone to zone, or that a partition coefficient divides."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..plumbing import callables
from ..plumbing.types import Array
from .restart import Restart
from .zones import Body


@dataclass(frozen=True)
class ByZone:
    """A function of x that is datum/divisor in each zone of a body."""

    data: tuple[Any, ...]
    divisors: tuple[float, ...]
    body: Body = field(compare=False)

    def __call__(self, x: Array) -> Array:
        points = x[: self.body.domain.dim].T
        zones, values = self.body.zone_at(points), np.zeros(len(points))
        for k in np.unique(zones):
            datum = callables.sample_integrand("initial", self.data[k], points[zones == k])
            values[zones == k] = datum / self.divisors[k]
        return values

    @property
    def is_local(self) -> bool:
        return self.body.is_distributed or any(getattr(f, "is_local", False) for f in self.data)

    @property
    def landmarks(self) -> Callable[[Array], Array] | None:
        """Those of its formulas and the middle of each zone; None if any datum is no formula."""
        finders: list[Any] = [getattr(f, "landmarks", None) for f in self.data if callable(f)]
        centres = np.array([zone.bounds.mean(axis=0) for zone in self.body.zones])
        middles = np.pad(centres, ((0, 0), (0, 4 - centres.shape[1])))

        def find(box: Array) -> Array:
            return np.concatenate([middles.clip(*box), *(each(box) for each in finders)])

        return find if all(finders) else None


def as_one_datum(initial: Any, body: Body, divisors: Array) -> Any:
    """A number or a function of x. A zone that a mapping leaves out starts empty."""
    if isinstance(initial, Restart):
        return replace(initial, field=as_one_datum(initial.field, body, divisors))
    data = [initial] * len(body.zones)
    if isinstance(initial, Mapping):
        data = [initial.get(zone.name, 0.0) for zone in body.zones]
    elif (divisors == 1).all():
        return initial
    if not any(map(callable, data)) and not np.ptp(values := np.divide(data, divisors)):
        return float(values[0])
    return ByZone(tuple(data), tuple(divisors.tolist()), body)
