import os
import signal
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import fracdiff_homog as fh

from support import distance, plain

PROBLEM = plain(
    2,
    alpha=0.4,
    initial=1.0,
    source=lambda x, t: np.sin(5 * x[0] * t),
    boundary={"x1_min": fh.Dirichlet(lambda x, t: t * x[1])},
)
TIMES = fh.TimeGrid(1.0, 50, [0, 0.05, 0.3, 1.0], grading=2)


def stop_at(step, number=signal.SIGTERM):
    return lambda t, u: os.kill(os.getpid(), number) if t == TIMES.nodes(0.4)[step] else None


def solve(problem=PROBLEM, times=TIMES, **options):
    options = {"method": "full", "checkpoint": fh.Checkpoint("state.h5")} | options
    return fh.solve_fine(problem, times, 6, degree=2, **options)


@pytest.mark.long
@pytest.mark.parametrize("method", ["full", "compressed"])
def test_a_run_stopped_again_and_again_ends_like_an_unbroken_one(method):
    # Step 11 is just before the save time 0.05; 16 and 32 end a block of the compressed history.
    for step, number in zip((1, 11, 16, 27, 32), (signal.SIGTERM, signal.SIGINT) * 3):
        with pytest.raises(KeyboardInterrupt, match=f"after step {step} of 50"):
            solve(method=method, watch=stop_at(step, number), xdmf="u.xdmf")
    assert fh.Solution.read_xdmf("u.xdmf").times.tolist() == [0, 0.05, 0.3]
    resumed, unbroken = solve(method=method, xdmf="u.xdmf"), solve(method=method, checkpoint=None)
    assert resumed.info["resumed_at_step"] == 32
    for result in (resumed, fh.Solution.read_xdmf("u.xdmf"), solve(method=method)):
        assert distance(unbroken, result) < 1e-10


@pytest.mark.long
@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"problem": replace(PROBLEM, alpha=0.41)}, "alpha"),
        ({"problem": replace(PROBLEM, initial=1.0001)}, "initial"),
        ({"problem": replace(PROBLEM, source=0)}, "source"),
        ({"problem": replace(PROBLEM, medium=fh.Medium.from_function(1.01))}, "kappa"),
        ({"times": TIMES.with_save([1.0])}, "save times"),
        ({"method": "compressed"}, "method"),
    ],
)
def test_a_checkpoint_of_another_problem_is_refused_and_kept(change, words):
    with pytest.raises(KeyboardInterrupt):
        solve(watch=stop_at(3))
    before = Path("state.h5").read_bytes()
    with pytest.raises(fh.InputError, match=f"different problem.*{words}"):
        solve(**change)
    assert Path("state.h5").read_bytes() == before


def test_a_damaged_checkpoint_is_named():
    Path("state.h5").write_bytes(b"\x89HDF")
    with pytest.raises(fh.InputError, match="truncated"):
        solve()
