"""A model with its initial data and its loads."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .._types import Array
from ..fractional.system import Signal, System
from ..parallel import total
from ..problem.data import Parts
from .boundary import Load
from .model import Model
from .reservoirs import vast_reservoir


@dataclass(frozen=True)
class Supply:
    """A load on all owned nodes: `steady` + Σ g_i(t) F_i + `general`(t)."""

    side: str | None
    """The side by which it enters; None for a source."""
    steady: Array
    terms: tuple[tuple[Signal, Array], ...]
    general: Callable[[float], Array] | None

    @classmethod
    def of(cls, load: Load, size: int) -> "Supply":
        parts = Parts.of(load.name, load.datum)
        steady = [factor * load.assemble(load.name, f) for factor, f in parts.steady]

        @lru_cache(maxsize=1)  # The step asks for it, and then the ledger.
        def general(t: float) -> Array:
            return load.assemble(load.name, load.datum, t)

        return cls(
            load.side,
            sum(steady, np.zeros(size)),
            tuple((g, load.assemble(load.name, f)) for g, f in parts.terms),
            None if parts.general is None else general,
        )


class Equation:
    """`initial` is the vector (c a, v). Collective."""

    def __init__(
        self, model: Model, alpha: float, initial: Array, supplies: Sequence[Supply]
    ) -> None:
        self.model, self.supplies = model, supplies
        restrict, fixed = model.unknowns.restrict, model.boundary.fixed
        self.on_unknowns = restrict(initial) + model.in_baths(lambda r: r.volume * r.value)
        self.on_fixed = initial[model.fixed]
        """The initial amounts."""
        start = self.on_unknowns
        steady = restrict(sum((supply.steady for supply in supplies), np.zeros(len(initial))))
        if fixed.values is not None and not fixed.varies:
            held, pull = model.coupling(model.held(0.0))
            start, steady = start - held, steady - pull
        general = [supply.general for supply in supplies if supply.general is not None]
        self.system = System(
            model.pencil,
            alpha,
            start,
            steady,
            tuple((g, restrict(load)) for supply in supplies for g, load in supply.terms),
            (lambda t: restrict(np.sum([load(t) for load in general], axis=0)))
            if general
            else None,
            (lambda t: model.coupling(model.held(t))) if fixed.varies else None,
            float(total(model.space.comm, initial.sum())),
            vast_reservoir(model),
        )
