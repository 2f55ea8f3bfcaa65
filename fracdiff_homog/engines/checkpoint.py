"""Checkpoints of stepped runs: when to write them, what they hold, and whose they are."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

from mpi4py import MPI

import numpy as np

from ..exceptions import InputError, Interrupted
from ..fields import hdf5
from ..plumbing import checks
from ..plumbing.parallel import Comm, on_root
from ..plumbing.types import PathLike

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
