"""The error bar of a solution's mass and curves."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from ..plumbing.types import Array
from . import display


@dataclass(frozen=True, eq=False, repr=False)
class ErrorBar:
    """The estimated absolute errors of a solution. Each array has an entry for each saved time."""

    parts: Mapping[str, Array]
    """The error of the mass from each cause, such as the mesh or the time steps, by name."""
    curves: Mapping[str, Array] = field(default_factory=dict)
    """The total error of each of the other curves, by name."""
    unknown: tuple[str, ...] = ()
    """The causes that could not be estimated, and that the error bar therefore leaves out."""
    periods: Array | None = None
    """How many periods the diffusion front has crossed. Homogenization needs at least a few."""
    by_cause: Mapping[str, Mapping[str, Array]] = field(default_factory=dict)
    """For each cause, its part of the error of each curve. It is not stored, and not public."""

    @property
    def mass(self) -> Array:
        """The total error of the mass: the sum of the `parts`."""
        return np.sum(list(self.parts.values()), axis=0)

    def as_dict(self) -> dict[str, Any]:
        """The error bar as summary.json has it. An unknown part is None."""
        parts = _lists(self.parts) | dict.fromkeys(self.unknown)
        stored = {"mass": self.mass.tolist(), "parts": parts}
        if self.curves:
            stored["curves"] = _lists(self.curves)
        return stored if self.periods is None else stored | {"periods": self.periods.tolist()}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Self:
        """The inverse of `as_dict`."""
        parts, curves = (
            {name: np.array(row, dtype=float) for name, row in table.items() if row is not None}
            for table in (stored["parts"], stored.get("curves", {}))
        )
        periods = np.array(stored["periods"], dtype=float) if "periods" in stored else None
        return cls(parts, curves, tuple(stored["parts"].keys() - parts.keys()), periods)

    def select(self, which: list[int]) -> Self:
        """The error bar at the saved times with these indices."""
        parts, curves = (
            {name: np.asarray(row)[which] for name, row in table.items()}
            for table in (self.parts, self.curves)
        )
        periods = None if self.periods is None else self.periods[which]
        return type(self)(parts, curves, self.unknown, periods)

    def __repr__(self) -> str:
        shares = ", ".join(f"{name} {np.max(part):.1e}" for name, part in self.parts.items())
        shares += "".join(f", {name} unknown" for name in self.unknown)
        return f"<ErrorBar: the mass is off by up to {np.max(self.mass):.1e} ({shares})>"

    def _repr_html_(self) -> str:
        title = "The error of the mass and its parts, with a row for each time"
        title += f". Unknown: {', '.join(self.unknown)}" if self.unknown else ""
        return display.series(title, [("in all", self.mass), *self.parts.items()])


def _lists(table: Mapping[str, Array]) -> dict[str, Any]:
    return {name: np.asarray(row).tolist() for name, row in table.items()}
