"""The curves of a solution: quantities that an experiment measures, against time."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any, Self

import numpy as np

from ..plumbing.parallel import warn
from ..plumbing.types import Array
from . import display


class Kind(Enum):
    """What a curve measures."""

    MASS = auto()
    FRACTION = auto()
    """The change in mass so far, as a fraction of its change at the steady state."""
    LOSS = auto()
    """An amount that has left the body, through a side or otherwise."""
    GAIN = auto()
    """An amount that a source has added."""
    RATE = auto()
    """The time derivative of the loss through a side."""
    SIDE_VALUE = auto()
    """u in the reservoir at a side."""
    TAKEN = auto()
    """The amount that samples and flushing have taken from that reservoir."""
    PROBE = auto()
    """u at a point, or its mean over a region."""


_PREFIXES = {
    Kind.LOSS: "out",
    Kind.RATE: "rate",
    Kind.SIDE_VALUE: "reservoir",
    Kind.TAKEN: "sampled",
}
_WHOLE_BODY = {
    "mass": Kind.MASS,
    "fraction": Kind.FRACTION,
    "reacted": Kind.LOSS,
    "decayed": Kind.LOSS,
    "produced": Kind.GAIN,
}


@dataclass(frozen=True)
class Output:
    """Describes one curve: its name, what it measures, and the side that it belongs to, if any."""

    name: str
    kind: Kind
    side: str | None = None
    prescribed: bool = field(default=False, compare=False)
    """Whether it follows from the user's data alone, as the amount through a `Flux` side does."""

    @classmethod
    def of_side(cls, kind: Kind, side: str) -> Self:
        return cls(f"{_PREFIXES[kind]}_{side}", kind, side)

    @classmethod
    def named(cls, name: str) -> Self:
        """The curve that a name stands for. Stored results and summaries hold only the names."""
        for kind, prefix in _PREFIXES.items():
            if name.startswith(f"{prefix}_"):
                return cls.of_side(kind, name.removeprefix(f"{prefix}_"))
        return cls(name, _WHOLE_BODY.get(name, Kind.PROBE))


MASS = Output("mass", Kind.MASS)
DECAYED = Output("decayed", Kind.LOSS)
"""Releases before it let a probe or a parameter have this name, so without decay they still may."""


def flows_through(sides: Sequence[str]) -> set[str]:
    """The names of the `out_` and `rate_` curves of these sides."""
    return {Output.of_side(kind, side).name for side in sides for kind in (Kind.LOSS, Kind.RATE)}


class Curves(Mapping[str, Array]):
    """A mapping from each curve's name to its values at the solution's times.

    `unbounded` lists Dirichlet sides that meet with different values. The flux between them is
    infinite, so their amounts and rates grow without limit as the mesh is refined. Reading one of
    those curves gives a warning; reading it from `unchecked` does not.
    """

    def __init__(self, values: Mapping[str, Any], unbounded: Sequence[str] = ()) -> None:
        self.unchecked = {name: np.asarray(curve, dtype=float) for name, curve in values.items()}
        self.unbounded = tuple(unbounded)

    @property
    def meaningless(self) -> set[str]:
        """The names of the curves that do not converge as the mesh is refined."""
        return flows_through(self.unbounded)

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
        """The curves as lists, for JSON."""
        if self.unbounded:
            self._warn()
        return {name: curve.tolist() for name, curve in self.unchecked.items()}

    def with_leading(self, first: Mapping[str, Array]) -> Self:
        """These curves with those of `first` in front, replacing any of the same name."""
        return type(self)({**first, **self.unchecked, **first}, self.unbounded)

    def select(self, which: Sequence[int] | Array) -> Self:
        """The curves at the times with these indices."""
        return type(self)({k: v[list(which)] for k, v in self.unchecked.items()}, self.unbounded)

    def __repr__(self) -> str:
        return f"<Curves: {', '.join(self)}>"

    def _repr_html_(self) -> str:
        return display.series("Curves, with a row for each time", self.meaningful.items())
