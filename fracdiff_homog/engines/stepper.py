"""The linear stepper: the L1 scheme on given steps, with one linear solve for each."""

from contextlib import nullcontext

import numpy as np

from ..discrete.mass_balance import MassBalance
from ..discrete.system import DiscreteSystem
from ..fractional import TimeGrid, l1
from ..fractional.history import History
from ..fractional.stepping import Stepper
from ..plumbing import progress
from ..plumbing.parallel import Comm, total
from ..plumbing.types import Array
from .checkpoint import Checkpoint, Checkpointer
from .methods import Method
from .recorder import Recorder
from .stencil import TimeStencil


def step_through(
    system: DiscreteSystem,
    times: TimeGrid,
    method: Method,
    recorder: Recorder,
    checkpoint: Checkpoint | None,
) -> dict[str, Array]:
    """Give the fields to the recorder, and return the curves of the mass balance. Collective."""
    alpha, nodes = system.equation.alpha, times.nodes(system.equation.alpha)
    balance, stencil = MassBalance(system), TimeStencil.of(nodes, recorder.times)
    log = BalanceLog(balance, stencil, system.decay, system.space.comm)
    stepper = Stepper(
        system.algebraic,
        nodes,
        method.history(alpha, nodes, system.pencil.local_size, system.decay),
    )
    checkpointer, done = None, 0
    if checkpoint is not None and system.pencil.size:
        checkpointer = Checkpointer(checkpoint, system, method, stepper, recorder, log)
        if done := checkpointer.restore():
            recorder.info["resumed_at_step"] = done
    recorder.start(done)
    if recorder.initial_unknowns is not None:
        log.record(0, recorder.initial_unknowns)
    with checkpointer.clock.catching_signals() if checkpointer else nullcontext():
        for node in range(done + 1, len(nodes)):
            unknowns = stepper.advance()
            log.record(node, unknowns)
            recorder.record(node, unknowns)
            progress.advance(node, len(nodes) - 1)
            if checkpointer is not None:
                checkpointer.after_step()
    amounts = log.amounts(alpha, method.history(alpha, nodes, balance.size, system.decay))
    return balance.curves(*stencil.combined(amounts))


class BalanceLog:
    """The few numbers that the mass balance needs from each step. Collective."""

    def __init__(
        self, balance: MassBalance, stencil: TimeStencil, decay: float, comm: Comm
    ) -> None:
        self._balance, self._nodes, self._decay, self._comm = balance, stencil.nodes, decay, comm
        self._wanted = np.isin(np.arange(len(self._nodes)), stencil.which) | bool(decay)
        self._entries = np.zeros((len(self._nodes), 2, balance.size))
        """This rank's part of `rows` u, and of the drive that varies."""

    def record(self, node: int, unknowns: Array) -> None:
        if self._balance.varies:
            self._entries[node] = self._balance.varying(float(self._nodes[node]), unknowns)
        if self._wanted[node]:
            self._entries[node, 0] += self._balance.rows @ unknowns

    def state(self, steps: int) -> Array:
        return total(self._comm, self._entries[: steps + 1])

    def restore(self, steps: int, state: Array | None) -> None:
        """Without a `state`, what rests on those steps is unknown, and comes out as NaN."""
        if state is None:
            self._entries[: steps + 1] = [[np.nan], [np.nan if self._balance.varies else 0.0]]
        elif self._comm.rank == 0:
            self._entries[: steps + 1] = state

    def amounts(self, alpha: float, history: History) -> Array:
        """At all nodes. `history` is a new one of the steps' own kind, so that the fractional
        integral inverts their derivative exactly.
        """
        balance, (held, drive) = self._balance, total(self._comm, self._entries).swapaxes(0, 1)
        drive = drive[1:] + balance.drive
        for each in balance.inputs:
            drive += np.outer(each.signal(self._nodes[1:]), each.drive)
        integral = np.zeros_like(held)
        if drive.any():
            steps = l1.Steps(alpha, self._nodes, self._decay)
            for n, sigma in enumerate(steps.shifts):
                added = sigma * (drive[n] - history.memory())
                history.push(steps.increment(n, added, 0 * added))
                integral[n + 1] = steps.survival[n] * integral[n] + added
        return balance.of_steps(balance.start - held + integral, self._nodes)
