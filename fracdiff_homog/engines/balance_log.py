"""What the linear stepper keeps of each step for the mass balance."""

import numpy as np

from ..discrete.mass_balance import MassBalance
from ..fractional.history import History
from ..plumbing.parallel import Comm, total
from ..plumbing.types import Array
from .stencil import TimeStencil


class BalanceLog:
    """The few numbers that the mass balance needs from each step. Collective."""

    def __init__(self, balance: MassBalance, stencil: TimeStencil, comm: Comm) -> None:
        self._balance, self._nodes, self._comm = balance, stencil.nodes, comm
        self._wanted = balance.needs(stencil.which, len(self._nodes))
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

    def amounts(self, history: History) -> Array:
        """At all nodes. `history` is a new one of the steps' own kind, so that the fractional
        integral inverts their derivative exactly.
        """
        balance, (held, drive) = self._balance, total(self._comm, self._entries).swapaxes(0, 1)
        drive = drive[1:] + balance.drive
        for each in balance.inputs:
            drive += np.outer(each.signal(self._nodes[1:]), each.drive)
        return balance.of_steps(balance.start - held + history.integrate(drive), self._nodes)
