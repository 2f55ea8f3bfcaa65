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

from ..exceptions import FracdiffError, FracdiffWarning
from ..plumbing import launch, progress


class Terminal:
    """A context in which a command runs. Only rank 0 speaks, unless another fails alone."""

    def __init__(self, json: bool, solves: bool = True, resumes: bool = False) -> None:
        self.json, self._solves, self._resumes = json, solves, resumes
        self._speaks, self._in_job = launch.launched()[0] == 0, False
        self._work, self._warned = ExitStack(), set[str]()

    def __enter__(self) -> Self:
        try:
            if self._solves:
                # FFCx would load Numba, for kernels written by hand, which no command has.
                with _hidden("numba"):
                    launch.start()
                from ..plumbing.parallel import WORLD

                self._speaks, self._in_job = WORLD.rank == 0, WORLD.size > 1
        except FracdiffError as error:
            self.__exit__(type(error), error, None)
        self._work.enter_context(warnings.catch_warnings())
        warnings.simplefilter("always", FracdiffWarning)
        warnings.showwarning = self._show_warning
        if self.json:  # PETSc's monitors and the like write to standard output.
            usual = os.dup(1)
            os.dup2(2, 1)
            self._work.callback(_restore_output, usual)
        if self._speaks and self._solves and sys.stderr.isatty():
            self._show_progress()
        return self

    def _show_warning(self, message: Warning | str, *_: Any, **__: Any) -> None:
        if self._speaks and str(message) not in self._warned:
            self._warned.add(str(message))
            print(f"Warning: {message}", file=sys.stderr)

    def _show_progress(self) -> None:
        from rich import progress as bars
        from rich.console import Console

        bar = bars.Progress(
            bars.TextColumn("{task.description}", markup=False),
            bars.BarColumn(),
            bars.TaskProgressColumn(),
            bars.TimeElapsedColumn(),
            console=Console(stderr=True),
            transient=True,
            refresh_per_second=4,
        )
        tasks = {"": self._work.enter_context(bar).add_task("starting", total=None)}

        def update(label: str, done: int, total: int | None) -> None:
            if label not in tasks:
                bar.remove_task(tasks.popitem()[1])
                tasks[label] = bar.add_task(label, total=None)
            bar.update(tasks[label], completed=done, total=total)

        self._work.enter_context(progress.listening(update))

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        self._work.close()
        if error is None:
            return
        status = getattr(error, "exit_status", 1)
        if isinstance(error, FracdiffError):
            message = f"Error: {error}"
        elif isinstance(error, KeyboardInterrupt):
            message = (str(error) or "Interrupted.") + " Continue with --resume." * self._resumes
            status = getattr(error, "exit_status", 128 + signal.SIGINT)
        elif isinstance(error, MemoryError):
            message = "Error: Out of memory. Use fewer cells or save times, or more machines."
        else:
            message = (
                "".join(traceback.format_exception(error)) + "This is a fault in fracdiff-homog."
            )

        def report() -> None:
            print(message, file=sys.__stderr__, flush=True)

        if self._in_job:
            from ..plumbing.parallel import fail

            fail(report, status)
        elif self._speaks:
            report()
        raise SystemExit(status)

    def say(self, text: str) -> None:
        self._work.close()
        if self._speaks:
            print(
                text.encode(sys.stdout.encoding or "utf-8", "replace").decode(
                    sys.stdout.encoding or "utf-8"
                )
            )

    def show(self, tables: Iterable[Any]) -> None:
        for table in tables:
            self.say(table.text())


@contextmanager
def _hidden(module: str) -> Iterator[None]:
    """Let a module seem not to be installed, unless it is loaded already."""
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
