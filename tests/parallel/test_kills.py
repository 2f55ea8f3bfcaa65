import random
import signal
import subprocess
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

import fracdiff_homog as fh

from support import (
    CASE,
    COMMAND,
    distance,
    environment,
    launch,
    on_ranks,
    read_with_vtk,
    write_case,
)

CHECKPOINT = Path("out/checkpoints/fine.h5")
RUN = [*COMMAND, "run", "case.toml", "-o", "out", "--resume"]


def stepped_case(method, seconds):
    text = CASE.replace("steps = 20", f'steps = 1200\nmethod = "{method}"')
    text = text.replace("[0.1, 0.5, 1.0]", "[0.002, 0.01, 0.02, 0.05, 0.1, 0.5, 1.0]")
    text = text.replace("[homogenized]\ncells = 4\n", "")
    return write_case(f'source = "sin(9*x1*t)"\n{text}checkpoint_seconds = {seconds}\n')


def stamp(path):
    with suppress(FileNotFoundError):
        return path.stat().st_mtime_ns


def interrupt(ranks, number, path, delay=0.0):
    """Start the run, and send a signal some time after it has renewed a file."""
    before = stamp(path)
    with subprocess.Popen(
        on_ranks(ranks, RUN), env=environment(), stderr=subprocess.PIPE, encoding="utf-8"
    ) as job:
        while stamp(path) == before:
            assert job.poll() is None, job.stderr.read()
            time.sleep(0.001)
        family = [psutil.Process(job.pid), *psutil.Process(job.pid).children(recursive=True)]
        time.sleep(delay)
        for process in family:
            with suppress(psutil.NoSuchProcess):
                if number == signal.SIGKILL or "python" in process.name():
                    process.send_signal(number)
        return job.communicate(timeout=60)[1]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["full", "compressed"])
def test_twenty_kills_change_nothing(method):
    unbroken, chance = fh.run_case(stepped_case(method, 0.004)).fine, random.Random(0)
    for kill in range(20):
        interrupt(
            2 if kill < 6 or kill == 12 else 1, signal.SIGKILL, CHECKPOINT, chance.uniform(0, 0.02)
        )
        for t, grid in (
            read_with_vtk("out/fine.xdmf").items() if Path("out/fine.xdmf").exists() else ()
        ):
            assert grid["u"] == pytest.approx(
                unbroken.evaluate(grid.points.T, t or None), abs=1e-11
            )
    launch(1, RUN)
    resumed = fh.load("out")
    assert resumed.summary["fine"]["resumed_at_step"] >= 20
    assert distance(unbroken, resumed.fine) < 1e-10 and not CHECKPOINT.exists()


@pytest.mark.long
def test_sigterm_on_two_ranks_leaves_a_checkpoint_for_one():
    unbroken = fh.run_case(stepped_case("compressed", 300)).fine
    said = interrupt(2, signal.SIGTERM, Path("out/fine.xdmf"))
    assert said.count("Stopped by SIGTERM") == 1 and CHECKPOINT.exists()
    launch(1, RUN)
    assert distance(unbroken, fh.load("out").fine) < 1e-10
