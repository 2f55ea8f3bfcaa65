"""The linear stepper: the L1 scheme on given steps, with one linear solve for each."""

from contextlib import nullcontext

from ..discrete.mass_balance import MassBalance
from ..discrete.system import DiscreteSystem
from ..fractional import TimeGrid
from ..fractional.stepping import Stepper
from ..plumbing import progress
from ..plumbing.types import Array
from .balance_log import BalanceLog
from .checkpoint import Checkpoint
from .methods import Method
from .recorder import Recorder
from .stencil import TimeStencil
from .stepper_checkpoint import Checkpointer


def step_through(
    system: DiscreteSystem,
    times: TimeGrid,
    method: Method,
    recorder: Recorder,
    checkpoint: Checkpoint | None,
) -> dict[str, Array]:
    """Give the fields to the recorder, and return the curves of the mass balance. Collective."""
    nodes = times.nodes(system.equation.alpha)
    balance, stencil = MassBalance(system), TimeStencil.of(nodes, recorder.times)
    log = BalanceLog(balance, stencil, system.space.comm)
    stepper = Stepper(
        system.algebraic,
        nodes,
        method.history(system.kernel, nodes, system.pencil.local_size),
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
    amounts = log.amounts(method.history(system.kernel, nodes, balance.size))
    return balance.curves(*stencil.combined(amounts))
