import os

# The tests run side by side, so one thread each. This must precede the import of NumPy.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import functools
import gc
import importlib.metadata
import json
import signal
from dataclasses import dataclass

from mpi4py import MPI  # noqa: F401 - it has to load before DOLFINx

import pytest
from hypothesis import HealthCheck, settings

from fracdiff_homog.cli.app import app

from support import ROOT

# A job in the background of a shell inherits a Ctrl-C that is ignored.
signal.signal(signal.SIGINT, signal.default_int_handler)

# For each form that is compiled, setuptools lists the entry points of all packages six times.
importlib.metadata.entry_points = functools.cache(importlib.metadata.entry_points)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_pycollect_makeitem(collector, name, obj):
    """A marker with `but=[ids]` leaves out those cases of a parametrized test."""
    items = yield
    for mark in getattr(obj, "pytestmark", ()) if name.startswith("test_") else ():
        for case in mark.kwargs.get("but", ()):
            found = [item for item in items if item.name == f"{name}[{case}]"]
            if not found:
                pytest.fail(f"{collector.nodeid}::{name} has no case {case!r}.", pytrace=False)
            found[0].own_markers = [each for each in found[0].own_markers if each is not mark]
    return items


def pytest_collection_finish():
    gc.freeze()  # Or each full collection of garbage walks through thousands of tests.


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    lines = (ROOT / "tests/stacks.txt").read_text("utf-8").splitlines()
    listed = tuple(f"tests/{line}" for line in lines if line and not line.startswith("#"))
    for line in listed:
        if not (ROOT / line.split("::")[0]).exists():
            raise pytest.UsageError(f"{line} has moved. Correct tests/stacks.txt.")
    for item in items:
        if item.get_closest_marker("exhaustive"):
            item.add_marker(pytest.mark.slow)
        if item.nodeid.startswith(listed):
            item.add_marker(pytest.mark.stack)


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=pytest.fail)

    def refuses(self, *words, status=2):
        """One message, which has all these words."""
        assert self.status == status, self.err
        assert self.err.count("Error:") == 1 and "Traceback" not in self.err, self.err
        assert all(word in self.err for word in words), self.err


@pytest.fixture
def cli(capfd):
    """The command line, in this process."""

    def invoke(*arguments):
        capfd.readouterr()
        with pytest.raises(SystemExit) as stop:
            app([str(argument) for argument in arguments], prog_name="fracdiff-homog")
        return Outcome(stop.value.code, *capfd.readouterr())

    return invoke
