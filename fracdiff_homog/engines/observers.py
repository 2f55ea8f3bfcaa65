"""What follows a run without changing its result: a watch, a file, and a checkpoint."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
from dolfinx import fem

from ..discrete.system import DiscreteSystem
from ..fields import Solution, at_times
from ..fields.xdmf import SeriesWriter
from ..plumbing import checks
from ..plumbing.parallel import together
from ..plumbing.types import Array, PathLike
from .checkpoint import Checkpoint

Watch = Callable[[float, fem.Function], object]


@dataclass(frozen=True)
class Observers:
    """As the user states them."""

    watch: Watch | None = None
    xdmf: PathLike | None = None
    checkpoint: Checkpoint | None = None
    xdmf_times: Array | None = None
    """The save times that go to `xdmf`, unless all do."""
    wants_lines: bool = False
    """Whether the curves between the save times will be drawn."""

    def __post_init__(self) -> None:
        if self.checkpoint is not None:
            checks.kind("checkpoint", self.checkpoint, Checkpoint, "Checkpoint(path)")

    @property
    def follow(self) -> bool:
        return self.watch is not None or self.xdmf is not None

    def write(self, solution: Solution) -> None:
        """A finished solution, to `xdmf` if there is one."""
        wanted = solution.times if self.xdmf_times is None else self.xdmf_times
        if self.xdmf is not None and len(times := np.intersect1d(solution.times, wanted)):
            at_times(solution, times).write_xdmf(self.xdmf)


class Followers:
    """The user's `watch`, and the file that gets each save time as it is reached. Collective."""

    def __init__(
        self,
        watch: Watch | None,
        V: fem.FunctionSpace,
        open_file: Callable[[Iterable[Array]], SeriesWriter] | None,
        written: Array,
    ) -> None:
        """`open_file` takes the fields that are known already. `written` is a mask of the saves."""
        self._watch, self._open_file, self._written = watch, open_file, written
        self._writer: SeriesWriter | None = None
        self._count, self.is_watching = 0, watch is not None
        if watch is not None:
            self._function = fem.Function(V, name="u")
            self._owned = V.dofmap.index_map.size_local * V.dofmap.index_map_bs
            self._private_comm = V.mesh.comm.Dup()

    @classmethod
    def of(
        cls, system: DiscreteSystem, times: Array, info: dict[str, Any], observers: Observers
    ) -> Self:
        """For fields on all layers of the owned nodes."""
        wanted, path = observers.xdmf_times, observers.xdmf
        written = np.isin(times, times if wanted is None else wanted)

        def open_file(known: Iterable[Array]) -> SeriesWriter:
            assert path is not None
            return SeriesWriter(
                Path(path),
                system.space,
                times[written],
                known,
                open_cells=system.open_cells,
                weights=system.mass_weights,
                partition=system.partition,
                about={"info": info},
                convert=system.with_ghosts,
            )

        return cls(observers.watch, system.space.V, None if path is None else open_file, written)

    def start(self, saved: Sequence[Array]) -> None:
        """With the fields that a checkpoint has restored. Each new pass calls it again."""
        self._count = len(saved)
        if self._open_file is not None:
            self._writer = self._open_file(itertools.compress(saved, self._written))

    def saved(self, u: Array) -> None:
        if self._writer is not None and self._written[self._count]:
            self._writer.append(u)
        self._count += 1

    def stepped(self, t: float, u: Array) -> None:
        if self._watch is not None:
            self._function.x.array[: self._owned] = u[: self._owned]
            self._function.x.scatter_forward()
            # The user's function may communicate, so its failure is told on another communicator.
            with together(self._private_comm, patience=2.0):
                self._watch(t, self._function)

    def close(self) -> None:
        if self._watch is not None:
            self._private_comm.Free()
