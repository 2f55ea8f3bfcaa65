"""Just-in-time compilation of UFL and Numba code, with a cache that processes can share."""

import os
import shutil
import sysconfig
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import ffcx.naming
from dolfinx import fem
from filelock import FileLock

from ..exceptions import SolverError
from .parallel import Comm
from .types import Array

# Far longer than any compilation takes. Past it, the error names the lock, and nothing hangs.
_LOCK_SECONDS = 1800

_loaded: dict[str, Any] = {}
"""The compiled kernels that this process has loaded, by FFCx signature. They hold no mesh."""


def form(integral: Any, comm: Comm) -> fem.Form:
    return _compile(comm, lambda: fem.form(integral))


def expression(value: Any, points: Array, comm: Comm) -> fem.Expression:
    return _compile(comm, lambda: fem.Expression(value, points, comm))


def integrate(compiled: fem.Form, comm: Comm) -> float:
    return float(comm.allreduce(fem.assemble_scalar(compiled), MPI.SUM))


def compiled[**P, T](function: Callable[P, T]) -> Callable[P, T]:
    """Compile a function with Numba, when it is first called with each set of argument types.

    The ranks compile one at a time, because Numba's cache is not safe with several writers. The
    compiled function releases the interpreter's lock, so that threads can share its work.
    """
    import numba

    folder, usual = _cache_folder(), numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder / "numba")
    try:
        options = {"cache": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}
        dispatcher = numba.njit(nogil=True, **options)(function)
    finally:
        numba.config.CACHE_DIR = usual
    compile_unlocked = dispatcher.compile

    def compile_locked(types: tuple[Any, ...]) -> Any:
        with FileLock(folder / f"{function.__name__}.lock", _LOCK_SECONDS):
            return compile_unlocked(types)

    dispatcher.compile = compile_locked  # Numba calls this whenever it meets new types.
    return dispatcher


def _compile(comm: Comm, build: Callable[[], Any]) -> Any:
    try:
        with _reusing_loaded_kernels(comm):
            return build()
    except Exception as error:  # DOLFINx raises on all ranks, but not always the same type.
        compiler = (os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc").split()[0]
        headers = Path(sysconfig.get_path("include"), "Python.h")
        if shutil.which(compiler) is None:
            cause = f"the C compiler {compiler!r} is missing. Install it (apt install gcc)"
        elif not headers.exists():
            cause = f"{headers} is missing. Install Python's headers (apt install python3-dev)"
        else:
            cause = f"{str(error).strip()[:300]}. Check the form and the C compiler {compiler!r}"
        raise SolverError(f"Cannot compile a form: {cause}, or name another in CC.") from error


@contextmanager
def _reusing_loaded_kernels(comm: Comm) -> Iterator[None]:
    """Make DOLFINx read its disk cache only for kernels that this process has not yet loaded.

    DOLFINx has no hook for this. Its own way to bind a compiled form to a new mesh differs between
    versions and does not cover expressions. So we wrap its compiler for the duration of one call.
    """
    compiler = dolfinx.jit.ffcx_jit

    def load(mesh_comm: Comm, source: Any, **options: Any) -> Any:
        key = ffcx.naming.compute_signature([source], repr(options))
        # Compiling is collective, so if one rank lacks the kernel, all have to take part.
        if not comm.allreduce(key in _loaded, MPI.LAND):
            folder = _cache_folder() / key  # One for each kernel, so that none waits for another.
            options["jit_options"] = {"cache_dir": folder}
            with _locked(folder) if comm.rank == 0 else nullcontext():
                _loaded[key] = compiler(mesh_comm, source, **options)
        return _loaded[key]

    dolfinx.jit.ffcx_jit = load
    try:
        yield
    finally:
        dolfinx.jit.ffcx_jit = compiler


@cache
def _cache_folder() -> Path:
    """A folder of our own inside DOLFINx's cache, or a temporary one if that is read-only."""
    folder = Path(dolfinx.jit.get_options()["cache_dir"], "fracdiff-homog")
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return folder if os.access(folder, os.W_OK) else Path(tempfile.mkdtemp(prefix="fracdiff-"))


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Lock a kernel's folder, and remove what a killed compilation left there.

    FFCx takes a C file without its `.c.cached` marker to mean that another process is compiling it,
    and waits. A lock ends with its process, so once we hold the lock every such file is stale.
    """
    with FileLock(folder / "lock", _LOCK_SECONDS):
        for source in folder.glob("*.c"):
            if not source.with_suffix(".c.cached").exists():
                source.unlink()
        yield
