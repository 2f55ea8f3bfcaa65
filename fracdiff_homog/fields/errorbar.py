"""How far a computed mass may be from the exact one."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from .._types import Array


@dataclass(frozen=True, eq=False, repr=False)
class ErrorBar:
    """The estimated absolute error of a solution's mass at each of its times."""

    parts: Mapping[str, Array]
    """The share of each cause, by name."""
    curves: Mapping[str, Array] = field(default_factory=dict)
    """The whole error of each of the other curves."""

    @property
    def mass(self) -> Array:
        """The sum of the parts."""
        return np.sum(list(self.parts.values()), axis=0)

    def as_dict(self) -> dict[str, Any]:
        parts = {name: np.asarray(part).tolist() for name, part in self.parts.items()}
        curves = {name: np.asarray(error).tolist() for name, error in self.curves.items()}
        return {"mass": self.mass.tolist(), "parts": parts} | ({"curves": curves} if curves else {})

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Self:
        """The inverse of `as_dict`."""
        tables = (stored["parts"], stored.get("curves", {}))
        return cls(*({k: np.array(v, dtype=float) for k, v in table.items()} for table in tables))

    def select(self, which: list[int]) -> Self:
        """The same at the times with these indices."""
        tables = (self.parts, self.curves)
        return type(self)(*({k: np.asarray(v)[which] for k, v in t.items()} for t in tables))

    def __repr__(self) -> str:
        shares = ", ".join(f"{name} {np.max(part):.1e}" for name, part in self.parts.items())
        return f"<ErrorBar: the mass is off by up to {np.max(self.mass):.1e} ({shares})>"
