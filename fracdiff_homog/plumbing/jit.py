"""Compilation of UFL and of NumPy loops, with a cache that survives being killed or damaged."""

import fcntl
import hashlib
import os
import shutil
import sysconfig
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import ffcx.naming
from dolfinx import fem

from ..exceptions import SolverError
from .parallel import Comm
from .types import Array

_loaded: dict[str, Any] = {}
"""The kernels in this process, by signature. They refer to no mesh."""


def form(integral: Any, comm: Comm) -> fem.Form:
    return _compile(comm, lambda options: fem.form(integral, jit_options=options))


def expression(value: Any, points: Array, comm: Comm) -> fem.Expression:
    return _compile(comm, lambda options: fem.Expression(value, points, comm, jit_options=options))


def integrate(compiled: fem.Form, comm: Comm) -> float:
    return float(comm.allreduce(fem.assemble_scalar(compiled), MPI.SUM))


def compiled[**P, T](function: Callable[P, T]) -> Callable[P, T]:
    """Numba's version of a function, for each set of argument types when it is first called so.

    Ranks take turns at that, since Numba's cache is not safe from several writers.
    """
    import numba

    folder, usual = _cache_folder(), numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder / "numba")
    try:
        options = {"cache": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}
        dispatcher = numba.njit(**options)(function)
    finally:
        numba.config.CACHE_DIR = usual
    seen = set()

    def call(*arguments: P.args, **none: P.kwargs) -> T:
        if (types := tuple(map(numba.typeof, arguments))) not in seen:
            stored = Path(dispatcher.stats.cache_path)
            with _exclusive(folder, True), _verified(stored, function.__name__):
                dispatcher.compile(types)
            seen.add(types)
        return dispatcher(*arguments)

    return call


@contextmanager
def _verified(folder: Path, name: str) -> Iterator[None]:
    """Delete a function's damaged files from Numba's cache, and afterwards store their checksums.

    Numba compiles again what is missing, but trusts what is there. Catching its errors would not
    do: damaged machine code loads without one, and then crashes or gives wrong numbers.
    """
    pattern = f"*.{name}-*.nb[ic]"
    for file in folder.glob(pattern):
        if not _matches_checksum(file):
            file.unlink(missing_ok=True)
    yield
    for file in folder.glob(pattern):
        if not _matches_checksum(file):
            with suppress(OSError):  # On a full disk, the next run just compiles again.
                _checksum_path(file).write_bytes(_checksum(file))


def _matches_checksum(file: Path) -> bool:
    try:
        return _checksum_path(file).read_bytes() == _checksum(file)
    except OSError:
        return False


def _checksum(file: Path) -> bytes:
    return hashlib.sha256(file.read_bytes()).hexdigest().encode()


def _checksum_path(file: Path) -> Path:
    return file.with_name(f"{file.name}.sha256")


def _compile(comm: Comm, build: Callable[[dict[str, Any]], Any]) -> Any:
    folder = _cache_folder()
    try:
        with _remembering(folder, comm):
            return build({"cache_dir": folder})
    except Exception as error:  # DOLFINx raises on all ranks, with a type that varies.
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
def _remembering(folder: Path, comm: Comm) -> Iterator[None]:
    """Let DOLFINx go to the cache on disk only for kernels that this process has not loaded.

    It has no hook for that, and its way to bind a compiled form to a mesh differs between versions
    and leaves out expressions. So its compiler is wrapped, for the time of one call.
    """
    compiler = dolfinx.jit.ffcx_jit

    def load(mesh_comm: Comm, source: Any, **options: Any) -> Any:
        key = ffcx.naming.compute_signature([source], repr(options))
        # Ranks may have worked apart before, and compiling is collective.
        if not comm.allreduce(key in _loaded, MPI.LAND):
            with _exclusive(folder, comm.rank == 0):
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
def _exclusive(folder: Path, compiles: bool) -> Iterator[None]:
    """Lock the cache, and clear it of compilations that were killed.

    FFCx takes a C file without its `.c.cached` marker for another process at work, and waits for
    it in vain. A lock dies with its process, so under the lock every such file is stale.
    """
    if not compiles:
        yield
        return
    with (folder / "lock").open("a") as lock:
        with suppress(OSError):  # Some cluster file systems have no locks; then leave all as is.
            fcntl.flock(lock, fcntl.LOCK_EX)
            names = set(os.listdir(folder))  # noqa: PTH208 - Paths for them all take ten times longer
            for name in names:
                if name.endswith(".c") and f"{name}.cached" not in names:
                    (folder / name).unlink()
        yield
