"""What an experiment measures, against time."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np

from ..plumbing.parallel import warn
from ..plumbing.types import Array
from . import display


class Curves(Mapping[str, Array]):
    """Arrays by name, with an entry for each of a solution's times.

    The sides listed as `unbounded` meet with different values. Their amounts grow without limit
    as the mesh is refined, so whoever reads one is warned.
    """

    def __init__(self, values: Mapping[str, Any], unbounded: Sequence[str] = ()) -> None:
        self.unchecked = {name: np.asarray(curve, dtype=float) for name, curve in values.items()}
        self.unbounded = tuple(unbounded)

    @property
    def meaningless(self) -> set[str]:
        return {f"{kind}_{side}" for side in self.unbounded for kind in ("out", "rate")}

    @property
    def meaningful(self) -> dict[str, Array]:
        return {name: v for name, v in self.unchecked.items() if name not in self.meaningless}

    def __getitem__(self, name: str) -> Array:
        if name in self.meaningless:
            self._warn()
        return self.unchecked[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.unchecked)

    def __len__(self) -> int:
        return len(self.unchecked)

    def __contains__(self, name: object) -> bool:
        return name in self.unchecked

    def _warn(self) -> None:
        warn(
            f"The sides {', '.join(self.unbounded)} meet with different values, so an infinite "
            "flux passes between them, and their out_… and rate_… depend on the mesh. Their sum, "
            "the mass and u are right. To measure them, close a strip between, or use a transfer."
        )

    def as_dict(self) -> dict[str, list[float]]:
        if self.unbounded:
            self._warn()
        return {name: curve.tolist() for name, curve in self.unchecked.items()}

    def after(self, first: Mapping[str, Array]) -> Self:
        """With these curves in front."""
        return type(self)({**first, **self.unchecked, **first}, self.unbounded)

    def select(self, which: Sequence[int] | Array) -> Self:
        return type(self)({k: v[list(which)] for k, v in self.unchecked.items()}, self.unbounded)

    def __repr__(self) -> str:
        return f"<Curves: {', '.join(self)}>"

    def _repr_html_(self) -> str:
        return display.series("Curves, with a row for each time", self.meaningful.items())
