"""Checkpoints of stepped runs: when to write them, what they hold, and whose they are."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np

from ..discrete.system import DiscreteSystem
from ..exceptions import InputError, Interrupted
from ..fields import hdf5
from ..fractional.stepping import Stepper
from ..plumbing import checks
from ..plumbing.parallel import Comm, on_root, together, total
from ..plumbing.types import Array, PathLike
from .methods import Method
from .recorder import Recorder

if TYPE_CHECKING:
    from .stepper import BalanceLog

KIND = "checkpoint"
# A run that took longer than this records that it finished, so that a resumed job skips it.
_WORTH_KEEPING_SECONDS = 30.0
# Up to release 1.2, rough data and computed velocities were taken as they are at the Gauss points.
# The fingerprint of such a problem may have moved by this share since.
_CORRECTION = 0.1


@dataclass(frozen=True)
class Checkpoint:
    """Write a stepped run's state to `path` every so many `seconds`, and on SIGTERM or Ctrl-C.

    If the file exists the run continues from it, on any number of ranks; one from another problem
    is refused. The Krylov method takes no steps on the mesh, and writes none.
    """

    path: PathLike
    seconds: float = 300.0
    defaults: int = field(default=hdf5.DEFAULTS, kw_only=True, repr=False)
    """For the package's own use."""

    def __post_init__(self) -> None:
        if self.seconds != np.inf and checks.number("checkpoint seconds", self.seconds) < 0:
            raise InputError(f"checkpoint seconds must not be negative; it is {self.seconds}.")

    def slack(self, has_corrected_data: bool) -> float:
        """By how much its file may differ from the same problem. It is not public."""
        return _CORRECTION if has_corrected_data and self.defaults != hdf5.DEFAULTS else 0.0

    def beside(self, label: object) -> "Checkpoint":
        """One for another solve of the same job. It is not part of the public API."""
        path = Path(self.path)
        return replace(self, path=path.with_stem(f"{path.stem}-{label}"))


class CheckpointClock:
    """Says when a checkpoint is written. Collective."""

    def __init__(self, policy: Checkpoint, comm: Comm) -> None:
        self.path, self._seconds, self._comm = Path(policy.path), policy.seconds, comm
        self._started = self._saved_at = time.monotonic()
        self.exists = on_root(comm, self.path.exists)
        self._signal = 0

    @contextmanager
    def catching_signals(self) -> Iterator[None]:
        """Let SIGTERM and Ctrl-C wait for the end of the step."""

        def note(number: int, _: object) -> None:
            self._signal = number

        in_main = threading.current_thread() is threading.main_thread()
        usual = {s: signal.signal(s, note) for s in (signal.SIGINT, signal.SIGTERM) if in_main}
        try:
            yield
        finally:
            for number, handler in usual.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)
        if self._signal:  # It came after the last step.
            signal.raise_signal(self._signal)

    def tick(self, save: Callable[[], None], is_last: bool, where: str) -> None:
        """After each step: `save` if that is due, and stop if a signal has come."""
        now = time.monotonic()
        due = now - self._saved_at >= self._seconds
        if is_last:
            due = self.exists or now - self._started > min(self._seconds, _WORTH_KEEPING_SECONDS)
        flags = np.array([self._signal, due], dtype=np.int32)
        self._comm.Allreduce(MPI.IN_PLACE, flags, MPI.MAX)
        if flags.any():
            save()
            self.exists, self._saved_at = True, time.monotonic()
        if flags[0]:
            raise Interrupted(
                f"Stopped by {signal.Signals(flags[0]).name} {where}. "
                f"The checkpoint is {self.path}.",
                int(flags[0]),
            )


def different_problem(path: Path, what: str) -> InputError:
    return InputError(
        f"The checkpoint {path} is from a different problem: its {what} differs. Undo the change "
        "to continue, or delete the file to start again."
    )


class Checkpointer:
    """Saves and restores a stepper and the fields recorded so far. Collective."""

    def __init__(
        self,
        policy: Checkpoint,
        system: DiscreteSystem,
        method: Method,
        stepper: Stepper,
        recorder: Recorder,
        log: "BalanceLog",
    ) -> None:
        self.clock, self._path = CheckpointClock(policy, system.space.comm), Path(policy.path)
        self._system, self._stepper, self._recorder = system, stepper, recorder
        self._log, self._free = log, system.unknowns.nodes
        self._comm, self._steps = system.space.comm, len(stepper.nodes) - 1
        self._layout = hdf5.mesh_layout(system.space)
        self._identity = {
            "alpha": stepper.system.alpha,
            "method": method.name,
            "tolerance": method.tolerance,
            "number of steps": self._steps,
            "mesh": [system.space.size, system.pencil.size, system.space.degree],
        }
        if system.decay:
            self._identity["decay"] = system.decay
        self._moments, self._policy = self._take_moments(), policy

    def _take_moments(self) -> dict[str, list[float]]:
        """A fingerprint of the problem that does not depend on the partition: the products of its
        vectors with one irregular function of position.
        """
        algebraic, nodes, x = self._stepper.system, self._stepper.nodes, self._system.positions
        probe = 2 + np.sin(x @ [7.3, 11.9, 17.1][: x.shape[1]]) + np.sin(x.sum(axis=1) * 997.7)

        def moments(*vectors: Array) -> list[float]:
            sums = [[probe @ vector, probe @ np.abs(vector)] for vector in vectors]
            return total(self._comm, np.array(sums)).ravel().tolist()

        times = [float(nodes[n]) for n in np.linspace(1, self._steps, 5).astype(int)]
        lifts = [algebraic.lifting(t)[1] for t in times] if algebraic.lifting else []
        return {
            "time grid": [float(nodes[-1]), float(nodes.sum()), float(np.sqrt(nodes).sum())],
            "list of save times": self._recorder.times.tolist(),
            "capacity or domain": moments(algebraic.pencil.M(probe)),
            "kappa or eps": moments(algebraic.pencil.K(probe)),
            "initial or boundary value": moments(algebraic.initial, *lifts),
            "source or flux": moments(*map(algebraic.load, times)),
        }

    def restore(self) -> int:
        """Continue from the file, if there is one. Returns the number of steps already taken."""
        if not self.clock.exists:
            return 0
        with together(self._comm), hdf5.opened(self._path, KIND) as (_, about):
            self._require_same_problem(about)
        space, steps = self._system.space, about["steps"]
        with hdf5.opened(self._path, KIND) as (file, _):
            rows = hdf5.rows_of_nodes(file, space, hdf5.rows_of_cells(file, space))
            self._log.restore(steps, file["ledger"][()] if "ledger" in file else None)
            layers = self._system.layers

            def vectors(name: str) -> Iterator[Array]:
                for first in range(0, len(file[name]), layers):
                    parts = [hdf5.pick(file[name], rows, first + k) for k in range(layers)]
                    yield np.concatenate(parts)

            for k, values in enumerate(vectors("saved")):
                self._recorder.values[k] = values
            if steps < self._steps:
                state = (self._system.owned(vector)[self._free] for vector in vectors("state"))
                self._stepper.amount = next(state)
                self._stepper.history.restore(steps, state)
        return steps

    def _require_same_problem(self, about: dict[str, Any]) -> None:
        stored = about["identity"]
        changed = [
            key for key in self._identity | stored if stored.get(key) != self._identity.get(key)
        ]
        if "method" in changed:  # The other stepper's file has other moments.
            raise different_problem(self._path, "method")
        # On another number of ranks the cell problem rounds differently. That moves κ* by less than
        # 1e-9, but the rates of the memory's stores, which are eigenvalues, by far more.
        slack = 1e-9 if self._system.layers == 1 else 1e-4
        of_data = max(slack, self._policy.slack(self._system.has_corrected_data))
        for key, ours in self._moments.items():
            theirs, size = about["moments"][key], np.abs(ours).max()
            allowed = size * (slack if key == "time grid" else of_data)
            if len(theirs) != len(ours) or np.abs(np.subtract(theirs, ours)).max() > allowed:
                changed.append(key)
        if changed:
            raise different_problem(self._path, changed[0])

    def after_step(self) -> None:
        steps = self._stepper.history.steps
        where = f"after step {steps} of {self._steps}"
        self.clock.tick(partial(self._save, steps), steps == self._steps, where)

    def _save(self, steps: int) -> None:
        space, stepper, layers = self._system.space, self._stepper, self._system.layers
        state = [stepper.amount, *stepper.history.state()] if steps < self._steps else []
        saved = self._recorder.values[: self._recorder.begun(steps)]
        balance = self._log.state(steps)
        layout = self._layout | {
            "ledger": (balance.shape, np.float64),
            "state": ((len(state) * layers, space.size), np.float64),
            "saved": ((len(saved) * layers, space.size), np.float64),
        }
        about = {"steps": steps, "identity": self._identity, "moments": self._moments}
        about["adaptive"] = self._system.setup.features is not None
        about["image_tensor"] = getattr(self._system.equation, "image_tensor", None)
        about["defaults"] = self._policy.defaults
        file = hdf5.DataFile(self._comm, self._path, KIND, layout, about)
        hdf5.write_mesh(file, space)
        file.write_shared("ledger", balance)

        def write(name: str, number: int, owned: Array) -> None:
            for k, layer in enumerate(owned.reshape(layers, space.owned)):
                file.write(name, layer, number * layers + k)

        on_nodes = np.zeros(layers * space.owned)
        for number, vector in enumerate(state):
            on_nodes[self._free] = vector
            write("state", number, on_nodes)
        for number, values in enumerate(saved):
            write("saved", number, self._system.owned(values))
        file.publish(durable=True)
