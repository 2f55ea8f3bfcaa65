"""The ledger's amounts and their rates at the save times: from modes, or from steps."""

from dataclasses import dataclass

import numpy as np

from ..fractional import l1
from ..fractional.grid import interpolation
from ..fractional.history import History
from ..fractional.krylov import KrylovBasis
from ..fractional.modal import Modes, exact_response, l1_response
from ..plumbing.parallel import Comm, total
from ..plumbing.types import Array
from .ledger import Ledger

# Exact in time, a rate is a backward difference over this share of t. It is right to about 1e-7.
_BACK = 2e-4
# Within the first steps u is too far from a parabola, and a rate is the slope of its step.
_FIRST_STEPS = 8


@dataclass(frozen=True)
class Stencil:
    """The value and the derivative at each save time, from three of the `nodes`."""

    nodes: Array
    which: Array
    values: Array
    slopes: Array
    """These three have a row for each time."""

    @classmethod
    def exact(cls, times: Array) -> "Stencil":
        nodes, which = np.unique(
            np.outer(np.r_[0, times], 1 - _BACK * np.arange(3)), return_inverse=True
        )
        with np.errstate(divide="ignore"):
            slopes = np.where(times > 0, 1 / (_BACK * times), np.nan)[:, None] * [1.5, -2, 0.5]
        return cls(nodes, which.reshape(-1, 3)[1:], np.outer(times > 0, [1.0, 0, 0]), slopes)

    @classmethod
    def stepped(cls, nodes: Array, times: Array) -> "Stencil":
        after, theta = interpolation(nodes, times)
        which = np.maximum(after[:, None] - np.arange(3), 0)
        values = np.column_stack([theta, 1 - theta, 0 * theta]) * (times > 0)[:, None]
        a, b, c = nodes[which].T
        with np.errstate(divide="ignore", invalid="ignore"):
            last, before = np.outer(1 / (a - b), [1, -1, 0]), np.outer(1 / (b - c), [0, 1, -1])
            bend = (last - before) * ((2 * times - a - b) / (a - c))[:, None]
        slopes = last + np.where(after[:, None] > _FIRST_STEPS, bend, 0.0)
        slopes[which == 0] = 0.0  # Nothing has left yet, whatever the projection of a holds.
        slopes[times == 0] = np.nan
        return cls(nodes, which, values, slopes)

    @property
    def wanted(self) -> Array:
        """The nodes after 0 that it uses."""
        return np.setdiff1d(self.which, [0])

    def combined(self, at_nodes: Array) -> tuple[Array, Array]:
        """The values and the derivatives of some columns. A NaN of weight 0 does no harm."""
        weights = np.array([self.values, self.slopes])[..., None]
        values, slopes = np.where(weights == 0, 0.0, weights * at_nodes[self.which]).sum(axis=2)
        return values, slopes


class ModalAmounts:
    """The amounts from the modes of a Krylov basis, for any α and times. Collective."""

    def __init__(self, ledger: Ledger, reduction: KrylovBasis, comm: Comm) -> None:
        self._ledger, (modes, vectors) = ledger, reduction.modes()
        self._rows = total(comm, ledger.rows @ reduction.space.basis.T) @ vectors
        self._start = ledger.start - reduction.offset * total(comm, ledger.rows.sum(axis=1))
        # A mode of rate 0 that starts from nothing is the fractional integral of its load.
        drives = np.column_stack([0 * ledger.drive, ledger.drive, *(d for _, d in ledger.terms)])
        self.modes = Modes(np.r_[modes.rates, np.zeros(ledger.size)], np.r_[modes.data, drives])

    def respond(self, alpha: float, stencil: Stencil, stepped: bool, speed: float = 1.0) -> Array:
        """The modes at the wanted nodes; with K and the steady load `speed` times as large."""
        signals, data = [g for g, _ in self._ledger.terms], self.modes.data.copy()
        data[:, 1] *= speed
        if stepped:
            response = l1_response(alpha, stencil.nodes, stencil.wanted, signals)
        else:
            response = exact_response(alpha, stencil.nodes[stencil.wanted], signals)
        return response(Modes(speed * self.modes.rates, data))

    def amounts(self, y: Array) -> Array:
        size = self._rows.shape[1]
        return self._start - y[:, :size] @ self._rows.T + y[:, size:]


class SteppedAmounts:
    """What the steps have to note for the amounts: a few numbers each. Collective."""

    def __init__(self, ledger: Ledger, stencil: Stencil, comm: Comm) -> None:
        self._ledger, self._nodes, self._comm = ledger, stencil.nodes, comm
        self._wanted = np.isin(np.arange(len(self._nodes)), stencil.which)
        self._notes = np.zeros((len(self._nodes), 2, ledger.size))
        """This rank's part of `rows` x, and of the drive that varies."""

    def record(self, node: int, unknowns: Array) -> None:
        if self._ledger.varies:
            self._notes[node] = self._ledger.varying(float(self._nodes[node]), unknowns)
        if self._wanted[node]:
            self._notes[node, 0] += self._ledger.rows @ unknowns

    def state(self, steps: int) -> Array:
        return total(self._comm, self._notes[: steps + 1])

    def restore(self, steps: int, state: Array | None) -> None:
        """Without a `state`, as from a checkpoint of release 1.0, what rests on it is unknown."""
        if state is None:
            self._notes[: steps + 1] = [[np.nan], [np.nan if self._ledger.varies else 0.0]]
        elif self._comm.rank == 0:
            self._notes[: steps + 1] = state

    def amounts(self, alpha: float, history: History) -> Array:
        """At all nodes. `history` is a new one of the steps' own kind, which keeps the balance."""
        ledger, (held, drive) = self._ledger, total(self._comm, self._notes).swapaxes(0, 1)
        drive = drive[1:] + ledger.drive
        for signal, booked in ledger.terms:
            drive += np.outer(signal(self._nodes[1:]), booked)
        integral = np.zeros_like(held)
        if drive.any():
            for n, sigma in enumerate(l1.shifts(alpha, self._nodes)):
                history.push(increment := sigma * (drive[n] - history.memory()))
                integral[n + 1] = integral[n] + increment
        return ledger.start - held + integral
