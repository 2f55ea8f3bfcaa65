"""From solutions at the nodes of a time grid to the fields at the save times."""

from typing import Any

import numpy as np

from ..discrete.system import DiscreteSystem
from ..fractional.grid import TimeGrid, interpolation
from ..plumbing.types import Array
from .observers import Followers


class Recorder:
    """Each node of the time grid adds its share to the save times on either side of it. Collective.

    `info` is what the solution will say of itself; an engine adds to it.
    """

    def __init__(
        self, system: DiscreteSystem, times: TimeGrid, info: dict[str, Any], followers: Followers
    ) -> None:
        self._system, self.info, self._followers = system, info, followers
        alpha, space = system.equation.alpha, system.space
        self._nodes, self.times = times.nodes(alpha), times.save_times(alpha)
        self.values = np.zeros((len(self.times), system.layers * space.local))
        self._after, self._theta = interpolation(self._nodes, self.times)
        self.needed = np.zeros(len(self._nodes), dtype=bool)
        """The nodes whose solution is wanted."""
        self.needed[self._after] = self.needed[self._after[self._theta < 1] - 1] = True
        self.needed[1:] |= followers.is_watching
        self.initial_unknowns: Array | None = None
        """u(0), if that is wanted."""

    def begun(self, node: int) -> int:
        """How many save times have a share from the nodes up to this one."""
        return int(np.searchsorted(self._after, node + 1, side="right"))

    def start(self, steps_done: int = 0) -> None:
        """Open the file, with the save times that a checkpoint has restored; or record u(0)."""
        complete = self.values[: self.begun(steps_done - 1) if steps_done else 0]
        self._followers.start([*self._system.owned(complete)])
        if not steps_done and self.needed[0]:
            self.initial_unknowns = self._system.algebraic.start()
            self.record(0, self.initial_unknowns)

    def record(self, node: int, unknowns: Array, fixed: Array | None = None) -> None:
        """The `fixed` values are by default g at that time."""
        if not self.needed[node]:
            return
        t = float(self._nodes[node])
        u = self._system.expand(unknowns, self._system.fixed_values(t) if fixed is None else fixed)
        first, middle, last = map(self.begun, (node - 2, node - 1, node))
        for k in range(first, middle):
            self.values[k] += self._theta[k] * u
            self._followers.saved(self._system.owned(self.values[k]))
        for k in range(middle, last):
            self.values[k] += (1 - self._theta[k]) * u
        if node > 0:
            self._followers.stepped(t, u)
