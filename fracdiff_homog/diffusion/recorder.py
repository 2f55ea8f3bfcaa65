"""From solutions at the nodes of a time grid to the fields at the save times."""

import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem

from ..fields.xdmf import SeriesWriter
from ..fractional.grid import interpolation
from ..plumbing.parallel import together
from ..plumbing.types import Array
from .model import Model

Watch = Callable[[float, fem.Function], object]


class Recorder:
    """Each node adds its share to the save times on either side of it. Collective."""

    def __init__(self, model: Model, nodes: Array, times: Array, watch: Watch | None) -> None:
        self._model, self._nodes, self._watch = model, nodes, watch
        self.times, self.values = times, np.zeros((len(times), model.layers * model.space.local))
        self._after, self._theta = interpolation(nodes, times)
        self.needed = np.zeros(len(nodes), dtype=bool)
        """The nodes whose solution is wanted."""
        self.needed[self._after] = self.needed[self._after[self._theta < 1] - 1] = True
        self._writer: SeriesWriter | None = None
        if watch is not None:
            self.needed[1:] = True
            self._function = fem.Function(model.space.V, name="u")
            self._private = model.space.comm.Dup()

    def begun(self, node: int) -> int:
        """How many save times have a share from the nodes up to this one."""
        return int(np.searchsorted(self._after, node + 1, side="right"))

    def stream_to(self, path: Path, listed: Array | None, node: int, info: dict[str, Any]) -> None:
        """Write each save time as it is reached; those up to `node` are known already."""
        model = self._model
        self._listed = np.isin(self.times, self.times if listed is None else listed)
        self._writer = SeriesWriter(
            path,
            model.space,
            self.times[self._listed],
            itertools.compress(self.values[: self.begun(node - 1)], self._listed),
            open_cells=model.open_cells,
            weights=model.weights.reshape(model.layers, model.space.owned),
            about={"info": info},
        )

    def record(self, node: int, unknowns: Array) -> None:
        if not self.needed[node]:
            return
        t = float(self._nodes[node])
        u = self._model.expand(unknowns, t)
        first, middle, last = map(self.begun, (node - 2, node - 1, node))
        for k in range(first, middle):
            self.values[k] += self._theta[k] * u
            if self._writer is not None and self._listed[k]:
                self._writer.append(self.values[k])
        for k in range(middle, last):
            self.values[k] += (1 - self._theta[k]) * u
        if self._watch is not None and node > 0:
            self._function.x.array[:] = u[: self._model.space.local]
            with together(self._private, patience=2.0):
                self._watch(t, self._function)

    def close(self) -> None:
        if self._watch is not None:
            self._private.Free()
