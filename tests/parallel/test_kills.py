import random
import signal
from pathlib import Path

import pytest

import fracdiff_homog as fh

from support import (
    CASE,
    COMMAND,
    distance,
    interrupt,
    launch,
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


@pytest.mark.slow
@pytest.mark.exhaustive(but=["compressed-3"])
@pytest.mark.parametrize(("method", "kills"), [("compressed", 3), ("compressed", 20), ("full", 20)])
def test_kills_change_nothing(method, kills):
    unbroken, chance = fh.run_case(stepped_case(method, 0.004)).fine, random.Random(0)
    for kill in range(kills):
        interrupt(
            2 if kill < 0.3 * kills or kill == 12 else 1,
            RUN,
            signal.SIGKILL,
            CHECKPOINT,
            chance.uniform(0, 0.02),
        )
        for t, grid in (
            read_with_vtk("out/fine.xdmf").items() if Path("out/fine.xdmf").exists() else ()
        ):
            assert grid["u"] == pytest.approx(
                unbroken.evaluate(grid.points.T, t or None), abs=1e-11
            )
    launch(1, RUN)
    resumed = fh.load("out")
    assert resumed.summary["fine"]["resumed_at_step"] >= kills
    assert distance(unbroken, resumed.fine) < 1e-10 and not CHECKPOINT.exists()


@pytest.mark.long
def test_sigterm_on_two_ranks_leaves_a_checkpoint_for_one():
    unbroken = fh.run_case(stepped_case("compressed", 300)).fine
    said = interrupt(2, RUN, signal.SIGTERM, Path("out/fine.xdmf"))
    assert said.count("Stopped by SIGTERM") == 1 and CHECKPOINT.exists()
    launch(1, RUN)
    assert distance(unbroken, fh.load("out").fine) < 1e-10


FLOWING = """
alpha = 0.8
decay = 0.3
domain.size = [1, 0.2]
boundary = { x1_min = { inflow = "t < 0.4" }, x1_max = { outflow = true }, rest = { flux = 0 } }
output = { figures = false, checkpoint_seconds = 0.02 }
fine.cells = [40, 2]
time.save = [0.2, 0.6, 1.5]

[medium]
kappa = 0.02
velocity = [1, 0]
stores = [{ capacity = 0.5, rate = 2 }]
"""


@pytest.mark.exhaustive(but=["nonlinear"])
@pytest.mark.long
@pytest.mark.parametrize(
    "text",
    [
        FLOWING.replace("time.save", 'time.steps = 3000\ntime.method = "compressed"\ntime.save'),
        FLOWING + 'isotherm = "u + u/(1 + u)"\n',
    ],
    ids=["linear", "nonlinear"],
)
def test_a_killed_run_with_a_flow_resumes(text):
    unbroken = fh.run_case(write_case(text)).fine
    for ranks in (2, 1):
        interrupt(ranks, RUN, signal.SIGKILL, CHECKPOINT)
    launch(2, RUN)
    resumed = fh.load("out").fine
    assert resumed.info["steps"] == unbroken.info["steps"] and distance(unbroken, resumed) < 1e-6
    assert fh.load("out").summary["fine"]["resumed_at_step"] > 0
    for name in ("mass", "out_x1_max", "decayed"):
        assert resumed.curves[name] == pytest.approx(unbroken.curves[name], rel=1e-6, abs=1e-10)
