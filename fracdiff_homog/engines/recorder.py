"""From solutions at the nodes of a time grid to the fields at the save times."""

import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem

from ..discrete.system import DiscreteSystem
from ..fields.xdmf import SeriesWriter
from ..fractional.grid import TimeGrid, interpolation
from ..plumbing.parallel import together
from ..plumbing.types import Array, PathLike

Watch = Callable[[float, fem.Function], object]


class Recorder:
    """Each node of the time grid adds its share to the save times on either side of it. Collective.

    `info` is what the solution will say of itself; an engine adds to it.
    """

    def __init__(
        self,
        system: DiscreteSystem,
        times: TimeGrid,
        info: dict[str, Any],
        watch: Watch | None,
        xdmf: PathLike | None,
        xdmf_times: Array | None,
    ) -> None:
        self._system, self.info, self._watch, self._xdmf = system, info, watch, xdmf
        alpha, space = system.equation.alpha, system.space
        self._nodes, self.times = times.nodes(alpha), times.save_times(alpha)
        self.values = np.zeros((len(self.times), system.layers * space.local))
        self._after, self._theta = interpolation(self._nodes, self.times)
        self.needed = np.zeros(len(self._nodes), dtype=bool)
        """The nodes whose solution is wanted."""
        self.needed[self._after] = self.needed[self._after[self._theta < 1] - 1] = True
        self.initial_unknowns: Array | None = None
        """u(0), if that is wanted."""
        self._writer: SeriesWriter | None = None
        self._written = np.isin(self.times, self.times if xdmf_times is None else xdmf_times)
        if watch is not None:
            self.needed[1:] = True
            self._function = fem.Function(space.V, name="u")
            self._private_comm = space.comm.Dup()

    def begun(self, node: int) -> int:
        """How many save times have a share from the nodes up to this one."""
        return int(np.searchsorted(self._after, node + 1, side="right"))

    def start(self, steps_done: int = 0) -> None:
        """Open the file, with the save times that a checkpoint has restored; or record u(0)."""
        system = self._system
        if self._xdmf is not None:
            complete = self.values[: self.begun(steps_done - 1) if steps_done else 0]
            self._writer = SeriesWriter(
                Path(self._xdmf),
                system.space,
                self.times[self._written],
                itertools.compress(complete, self._written),
                open_cells=system.open_cells,
                weights=system.weights.reshape(system.layers, system.space.owned),
                about={"info": self.info},
            )
        if not steps_done and self.needed[0]:
            self.initial_unknowns = system.algebraic.start()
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
            if self._writer is not None and self._written[k]:
                self._writer.append(self.values[k])
        for k in range(middle, last):
            self.values[k] += (1 - self._theta[k]) * u
        if self._watch is not None and node > 0:
            self._function.x.array[:] = u[: self._system.space.local]
            # The user's function may communicate, so its failure is told on another communicator.
            with together(self._private_comm, patience=2.0):
                self._watch(t, self._function)

    def close(self) -> None:
        if self._watch is not None:
            self._private_comm.Free()
