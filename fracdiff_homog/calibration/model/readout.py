"""Where a fit wants u: at its probes, and at the position of each row of its data."""

import copy
from typing import Self

import numpy as np

from ...discrete.probes import Probes
from ...engines.transfer_function import UniformStore
from ...plumbing.types import Array
from ...problem import Problem


class Readout:
    store: UniformStore | None = None
    """One that the curves are to have, though the problem lacks it."""

    def __init__(self, problem: Problem, probes: Probes, positions: Array | None) -> None:
        self._names = probes.names
        places, self._place_of_row = distinct_places(positions, problem)
        self.points = np.r_[probes.points, places]

    def with_store(self, store: UniformStore | None) -> Self:
        if store == self.store:
            return self
        other = copy.copy(self)
        other.store = store
        return other

    def curves(self, u: Array) -> dict[str, Array]:
        """From u with a row for each time, and a column for each of the `points`."""
        curves = dict(zip(self._names, u.T))
        if len(self._place_of_row):
            curves["u"] = u[np.arange(len(u)), len(self._names) + self._place_of_row]
        return curves


def distinct_places(positions: Array | None, problem: Problem) -> tuple[Array, Array]:
    """The different positions, and which of them each one is."""
    if positions is None:
        return np.empty((0, problem.domain.dim)), np.empty(0, dtype=int)
    places, which = np.unique(
        np.reshape(positions, (len(positions), -1)), axis=0, return_inverse=True
    )
    corners = {"lowest position": places.min(axis=0), "highest position": places.max(axis=0)}
    low, high = Probes.of(
        {name: corner.tolist() for name, corner in corners.items()}, problem.domain
    ).points
    return np.clip(places, low, high), which.ravel()
