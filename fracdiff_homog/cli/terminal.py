"""What the user sees of a command: progress, warnings, tables, and one message for an error."""

import os
import signal
import sys
import traceback
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from types import TracebackType
from typing import Any, Self

from ..exceptions import FracdiffError, FracdiffWarning, Interrupted
from ..plumbing import launch, progress
from . import termination


class Terminal:
    """The context in which a command runs. It turns an exception into a message and a status.

    Only rank 0 prints, unless another rank fails alone. `solves` says that the command needs
    DOLFINx, and `resumes` that it has the option --resume.
    """

    def __init__(self, json: bool, solves: bool = True, resumes: bool = False) -> None:
        self.json, self._solves, self._resumes = json, solves, resumes
        self._prints = launch.launched()[0] == 0
        self._is_parallel = False
        self._cleanup, self._signals = ExitStack(), ExitStack()
        self._warned: set[str] = set()

    def __enter__(self) -> Self:
        if self._prints:  # Print ? for what the terminal cannot encode.
            sys.stdout.reconfigure(errors="replace")  # type: ignore[union-attr]
        try:
            if self._solves:
                # FFCx imports Numba if it can, which is slow. It needs it only for custom kernels,
                # and we have none.
                with _hidden("numba"):
                    launch.start()
                from ..plumbing.parallel import WORLD

                self._prints, self._is_parallel = WORLD.rank == 0, WORLD.size > 1
        except FracdiffError as error:
            self.__exit__(type(error), error, None)
        self._cleanup.enter_context(warnings.catch_warnings())
        warnings.simplefilter("always", FracdiffWarning)
        warnings.showwarning = self._show_warning
        if self.json:
            # Keep standard output for the JSON alone: PETSc's monitors would write there too.
            usual = os.dup(1)
            os.dup2(2, 1)
            self._cleanup.callback(_restore_output, usual)
        if self._prints and self._solves and sys.stderr.isatty():
            self._cleanup.enter_context(progress.bar())
        try:
            self._signals.enter_context(termination.unwinding())
        except Interrupted as stop:
            self.__exit__(type(stop), stop, None)
        return self

    def _show_warning(self, message: Warning | str, *_: Any, **__: Any) -> None:
        if self._prints and str(message) not in self._warned:
            self._warned.add(str(message))
            print(f"Warning: {message}", file=sys.stderr)

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        try:
            self._signals.close()
        except Interrupted as stop:
            error = stop
        self._cleanup.close()
        if error is None or isinstance(error, BrokenPipeError):  # Typer ends that one quietly.
            return
        status = getattr(error, "exit_status", 1)
        if isinstance(error, FracdiffError):
            message = f"Error: {error}"
        elif isinstance(error, KeyboardInterrupt):
            message = str(error) or "Interrupted."
            if self._resumes:
                message += " Continue with --resume."
            status = getattr(error, "exit_status", 128 + signal.SIGINT)
        elif isinstance(error, MemoryError):
            message = "Error: Out of memory. Use fewer cells or save times, or more machines."
        else:
            message = (
                "".join(traceback.format_exception(error)) + "This is a fault in fracdiff-homog."
            )

        def report() -> None:
            print(message, file=sys.__stderr__, flush=True)

        if self._is_parallel:
            from ..plumbing.parallel import fail

            fail(report, status)
        elif self._prints:
            report()
        raise SystemExit(status)

    def say(self, text: str) -> None:
        """End the progress bar and print text."""
        self._cleanup.close()
        if self._prints:
            print(text)

    def show(self, tables: Iterable[Any]) -> None:
        for table in tables:
            self.say(table.text())


@contextmanager
def _hidden(module: str) -> Iterator[None]:
    """Make importing a module fail within this block, unless it is loaded already."""
    modules: dict[str, Any] = sys.modules
    modules.setdefault(module, None)
    try:
        yield
    finally:
        if modules[module] is None:
            del modules[module]


def _restore_output(usual: int) -> None:
    sys.stdout.flush()
    os.dup2(usual, 1)
    os.close(usual)
