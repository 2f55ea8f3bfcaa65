"""A model with its initial data and its loads."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from ..fractional.system import LinearSystem, Signal
from ..plumbing.parallel import total
from ..plumbing.types import Array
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
    def of(cls, load: Load, model: Model) -> "Supply":
        def assemble(f: Any, *time: float) -> Array:
            return model.padded(load.assemble(load.name, f, *time))

        parts = Parts.of(load.name, load.datum)
        steady = [factor * assemble(f) for factor, f in parts.steady]

        @lru_cache(maxsize=1)  # The step asks for it, and then the ledger.
        def general(t: float) -> Array:
            return assemble(load.datum, t)

        return cls(
            load.side,
            sum(steady, np.zeros(len(model.weights))),
            tuple((g, assemble(f)) for g, f in parts.terms),
            None if parts.general is None else general,
        )

    def at(self, t: float) -> Array:
        load = self.steady + sum(g(np.array([t]))[0] * part for g, part in self.terms)
        return load if self.general is None else load + self.general(t)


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
        self.initial_mass = float(total(model.space.comm, initial.sum()))
        start = self.on_unknowns
        steady = restrict(sum((supply.steady for supply in supplies), np.zeros(len(initial))))
        if fixed.values is not None and not fixed.varies:
            held, pull = model.coupling(model.held(0.0))
            start, steady = start - held, steady - pull
        general = [supply.general for supply in supplies if supply.general is not None]
        self.system = LinearSystem(
            model.pencil,
            alpha,
            start,
            steady,
            tuple((g, restrict(load)) for supply in supplies for g, load in supply.terms),
            (lambda t: restrict(np.sum([load(t) for load in general], axis=0)))
            if general
            else None,
            (lambda t: model.coupling(model.held(t))) if fixed.varies else None,
            vast_reservoir(model),
        )

    def surroundings(self, t: float, u: Array) -> float:
        """The mean of the values that the open sides draw u toward, for u on the owned nodes."""
        boundary, owned = self.model.boundary, self.model.space.owned
        weights = np.abs(self.model.weights[:owned])
        masks = [boundary.fixed.mask, *(bath.mask for bath in boundary.baths.values())]
        sums = [(weights[mask] @ u[:owned][mask], weights[mask].sum()) for mask in masks]
        for supply in self.supplies:
            if supply.side is not None and supply.side in boundary.films:
                sums.append((supply.at(t).sum(), boundary.films[supply.side].draw.sum()))
        means = [a / b for a, b in total(self.model.space.comm, np.array(sums)) if b]
        return float(np.mean(means)) if means else 0.0
