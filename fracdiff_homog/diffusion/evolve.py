"""The driver: a system, a time grid and a method in, a solution out."""

from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .. import checks, progress
from .._types import Array, PathLike
from ..fields import Solution
from ..fractional import TimeGrid
from ..fractional.krylov import Reduction
from ..fractional.methods import Method
from ..fractional.stepping import Stepper
from ..fractional.system import System
from .checkpoint import Checkpoint, Keeper
from .model import Model
from .recorder import Recorder, Watch


@dataclass(frozen=True)
class Observers:
    """What follows a run without changing its result."""

    watch: Watch | None = None
    xdmf: PathLike | None = None
    checkpoint: Checkpoint | None = None
    listed: Array | None = None
    """The save times that go to `xdmf`, unless all do."""

    def __post_init__(self) -> None:
        if self.checkpoint is not None:
            checks.kind("checkpoint", self.checkpoint, Checkpoint, "Checkpoint(path)")

    @property
    def follow(self) -> bool:
        return self.watch is not None or self.xdmf is not None


def evolve(
    model: Model,
    system: System,
    times: TimeGrid,
    method: Method,
    observers: Observers,
    reduction: Reduction | None = None,
) -> Solution:
    """The solvers of the pencil are left set up, for the caller to use again or release.

    The Krylov method goes on from the system's `reduction`, if there is one.
    """
    space, nodes = model.space, times.nodes(system.alpha)
    recorder = Recorder(model, nodes, times.save_times(system.alpha), observers.watch)
    info: dict[str, Any] = {"method": method.name, "steps": times.steps, "nodes": space.size}
    info["initial_mass"] = system.initial_mass
    stepper, keeper, done = None, None, 0
    if method.name != "krylov" and model.pencil.size:
        stepper = Stepper(system, nodes, method.history(system.alpha, nodes, len(model.free)))
        if observers.checkpoint is not None:
            keeper = Keeper(observers.checkpoint, model, method, stepper, recorder)
            done = keeper.restore()
    if observers.xdmf is not None:
        recorder.stream_to(Path(observers.xdmf), observers.listed, done or -1, info)
    if not done and recorder.needed[0]:
        recorder.record(0, system.start() if model.pencil.size else system.initial)

    if stepper is not None:
        info |= {"resumed_at_step": done} if done else {}
        with keeper.catching_signals() if keeper else nullcontext():
            for node in range(done + 1, len(nodes)):
                recorder.record(node, stepper.advance())
                progress.advance(node, len(nodes) - 1)
                if keeper is not None:
                    keeper.after_step()
    elif len(wanted := np.flatnonzero(recorder.needed[1:]) + 1):
        y, basis, level = np.empty((len(wanted), 0)), np.empty((0, 0)), 0.0
        if model.pencil.size:  # A mesh can be so coarse that every node is fixed.
            reduction = reduction or Reduction(system, method.tolerance)
            y = reduction.solve(system, nodes, wanted, times.steps is not None)
            basis, level = reduction.space.basis, reduction.level
        info["basis"] = len(basis)
        for node, coefficients in zip(wanted.tolist(), y):
            recorder.record(node, level + coefficients @ basis)

    recorder.close()
    info |= {"solver": model.pencil.description, "factorisations": model.pencil.factorisations}
    return Solution(
        space,
        recorder.times,
        recorder.values,
        open_cells=model.open_cells,
        weights=model.weights,
        info=info,
    )
