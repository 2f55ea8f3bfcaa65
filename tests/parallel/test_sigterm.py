"""SIGTERM ends a command with the status 143 and one message, wherever it finds it."""

import signal
import sys
from pathlib import Path

from mpi4py import MPI

import pytest

import fracdiff_homog as fh
from fracdiff_homog.engines.checkpoint import CheckpointClock

from support import CASE, launch, write_case

# Runs the command, and signals itself when a function of a given name first returns.
SCRIPT = """
import os, signal, sys
from fracdiff_homog.cli import main

place, rank = sys.argv.pop(1), sys.argv.pop(1)

def watch(frame, event, _):
    if event == "return" and frame.f_code.co_name == place:
        sys.setprofile(None)
        try:
            os.kill(os.getpid(), signal.SIGTERM)
        except KeyboardInterrupt:
            raise RuntimeError("as a library may do") if place == "panels" else sys.exception()

if rank in ("all", os.environ.get("PMI_RANK"), os.environ.get("OMPI_COMM_WORLD_RANK")):
    sys.setprofile(watch)
main()
"""
long = pytest.mark.long


@pytest.mark.long
@pytest.mark.parametrize(
    "place, ranks, signalled",
    [
        ("require_real_doubles", 1, "all"),
        pytest.param("require_real_doubles", 2, "all", marks=long),
        pytest.param("homogenize", 2, "1", marks=long),
        pytest.param("panels", 1, "all", marks=long),
    ],
)
def test_sigterm_gives_the_documented_status(place, ranks, signalled):
    case = write_case(CASE.replace("figures = false", ""))
    command = [sys.executable, "-c", SCRIPT, place, signalled, "run", case, "-o", "out"]
    done = launch(ranks, command, check=False)
    assert done.returncode == 143, done.stderr
    assert done.stderr.count("Stopped by SIGTERM") == 1 and "Traceback" not in done.stderr
    assert ranks > 1 or not Path("out/.fracdiff-homog.lock").exists()


def test_a_signal_after_the_last_step_is_not_lost():
    clock = CheckpointClock(fh.Checkpoint("state.h5"), MPI.COMM_SELF)
    with pytest.raises(KeyboardInterrupt), clock.catching_signals():
        signal.raise_signal(signal.SIGINT)
