"""The driver: an equation, a time grid and a method in, a solution out."""

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..fields import Solution
from ..fields.curves import Curves
from ..fields.stored import Stored
from ..fractional import TimeGrid
from ..fractional.krylov import KrylovBasis
from ..fractional.methods import Method
from ..fractional.stepping import Stepper
from ..meshes.coordinates import CARTESIAN
from ..plumbing import checks, progress
from ..plumbing.parallel import total
from ..plumbing.types import Array, PathLike
from .amounts import ModalAmounts, Stencil, SteppedAmounts
from .checkpoint import Checkpoint, Keeper
from .equation import Equation
from .ledger import Ledger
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
    equation: Equation,
    times: TimeGrid,
    method: Method,
    observers: Observers,
    reduction: KrylovBasis | None = None,
    about: Mapping[str, Any] | None = None,
) -> Solution:
    """The solvers of the pencil are left set up, for the caller to use again or release.

    The Krylov method goes on from the system's `reduction`, if there is one. `about` is added
    to the solution's `info`.
    """
    model, system = equation.model, equation.system
    nodes, saved = times.nodes(system.alpha), times.save_times(system.alpha)
    recorder = Recorder(model, nodes, saved, observers.watch)
    info: dict[str, Any] = {"method": method.name, "steps": times.steps, "nodes": model.space.size}
    info |= {"initial_mass": equation.initial_mass, **(about or {})}
    if model.coordinates != CARTESIAN:
        info["coordinates"] = model.coordinates
    run = _Run(equation, times, recorder, observers, info)
    if method.name == "krylov":
        curves = run.by_modes(reduction or KrylovBasis(system, method.tolerance))
    else:
        curves = run.by_steps(method)
    recorder.close()
    info |= {"solver": model.pencil.description, "factorisations": model.pencil.factorisations}
    values = recorder.values.reshape(len(saved), model.layers, model.space.local)
    weights = model.weights.reshape(model.layers, model.space.owned)
    return Solution(
        model.space,
        recorder.times,
        values[:, 0],
        open_cells=model.open_cells,
        weights=weights[0],
        stored=Stored(values[:, 1:], weights[1:]) if model.layers > 1 else None,
        info=info,
        curves=Curves(curves, model.boundary.unbounded),
    )


class _Run:
    """Each way through time feeds the recorder, and returns the curves of the ledger."""

    def __init__(
        self,
        equation: Equation,
        times: TimeGrid,
        recorder: Recorder,
        observers: Observers,
        info: dict[str, Any],
    ) -> None:
        self._equation, self._model, self._system = equation, equation.model, equation.system
        self._recorder, self._observers, self._info = recorder, observers, info
        self._nodes, self._stepped = times.nodes(self._system.alpha), times.steps is not None
        self._comm = equation.model.space.comm
        self._stencil = (
            Stencil.stepped(self._nodes, recorder.times)
            if self._stepped
            else Stencil.exact(recorder.times)
        )

    def _begin(self, done: int) -> Array | None:
        """Open the file, and record u(0) if that is wanted. Returns its unknowns, if so."""
        if (path := self._observers.xdmf) is not None:
            self._recorder.stream_to(Path(path), self._observers.listed, done or -1, self._info)
        if done or not self._recorder.needed[0]:
            return None
        self._recorder.record(0, start := self._system.start())
        return start

    def by_steps(self, method: Method) -> dict[str, Array]:
        model, system, nodes = self._model, self._system, self._nodes
        ledger = Ledger(self._equation)
        notes = SteppedAmounts(ledger, self._stencil, self._comm)
        stepper = Stepper(system, nodes, method.history(system.alpha, nodes, len(system.initial)))
        keeper, done = None, 0
        if (policy := self._observers.checkpoint) is not None and model.pencil.size:
            keeper = Keeper(policy, model, method, stepper, self._recorder, notes)
            if done := keeper.restore():
                self._info["resumed_at_step"] = done
        if (start := self._begin(done)) is not None:
            notes.record(0, start)
        with keeper.catching_signals() if keeper else nullcontext():
            for node in range(done + 1, len(nodes)):
                unknowns = stepper.advance()
                notes.record(node, unknowns)
                self._recorder.record(node, unknowns)
                progress.advance(node, len(nodes) - 1)
                if keeper is not None:
                    keeper.after_step()
        history = method.history(system.alpha, nodes, ledger.size)
        return ledger.curves(*self._stencil.combined(notes.amounts(system.alpha, history)))

    def by_modes(self, reduction: KrylovBasis) -> dict[str, Array]:
        start, stencil = self._begin(0), self._stencil
        if len(wanted := np.flatnonzero(self._recorder.needed[1:]) + 1):
            y = reduction.solve(self._system, self._nodes, wanted, self._stepped)
            self._info["basis"] = len(reduction.space)
            for node, coefficients in zip(wanted.tolist(), y):
                self._recorder.record(node, reduction.offset + coefficients @ reduction.space.basis)
        ledger = Ledger(self._equation, reduction.solve_steady)
        amounts = np.zeros((len(stencil.nodes), ledger.size))
        if start is not None:
            amounts[0] = ledger.start - total(self._comm, ledger.rows @ start)
        if len(stencil.wanted) and ledger.size:
            modal = ModalAmounts(ledger, reduction, self._comm)
            y = modal.respond(self._system.alpha, stencil, self._stepped)
            amounts[stencil.wanted] = modal.amounts(y)
        return ledger.curves(*stencil.combined(amounts))
