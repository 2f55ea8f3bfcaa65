"""Each fault ends all ranks with one message. A hang shows as a time-out."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from support import COMMAND, environment, launch, write_case

SCRIPT = """
from mpi4py import MPI
import numpy as np
import fracdiff_homog as fh

def faulty(*arguments):
    if MPI.COMM_WORLD.rank == 1 and armed:
        {fault}
    return 1.0

armed, where = False, "{where}"
problem = fh.Problem(
    domain=fh.Box([1, 1]), eps=1, alpha=0.5,
    medium=fh.Medium.from_function(faulty if where == "kappa" else 1.0),
    source=(lambda x, t: faulty() if t > 0.5 else 0.0) if where == "source" else 1.0,
)
armed = True
if where == "script":
    faulty()
def watch(t, u):
    faulty()
    u.function_space.mesh.comm.barrier()
fh.solve_fine(problem, fh.TimeGrid(1.0, 10), 8, watch=watch if where == "watch" else None)
"""
RAISES = "raise ZeroDivisionError(chr(98) + 'oom')"


def fails_once(done, message, status=None):
    assert done.returncode != 0 if status is None else done.returncode == status, done.stderr
    assert done.stderr.count(message) == 1, done.stderr


@pytest.mark.long
@pytest.mark.parametrize(
    ("where", "fault", "message"),
    [
        ("kappa", RAISES, "kappa raised ZeroDivisionError: boom"),
        pytest.param(
            "source", RAISES, "source raised ZeroDivisionError: boom", marks=pytest.mark.long
        ),
        pytest.param("source", "return np.nan", "source is not finite", marks=pytest.mark.long),
        pytest.param("watch", RAISES, "ZeroDivisionError: boom", marks=pytest.mark.long),
        pytest.param("script", RAISES, "ZeroDivisionError: boom", marks=pytest.mark.long),
    ],
)
def test_a_fault_on_one_rank_of_a_script(where, fault, message):
    Path("script.py").write_text(SCRIPT.format(where=where, fault=fault))
    fails_once(launch(2, [sys.executable, "script.py"], timeout=60, check=False), message)


@pytest.mark.long
@pytest.mark.parametrize(
    ("settings", "variables", "message", "status"),
    [
        (["petsc_options={pc_type='none',ksp_max_it=1}"], {}, "did not converge", 1),
        (["source=sqrt(1.7-x1-t)"], {}, "source is not finite", 2),
        (["source=1e308", "time.end=1e9"], {}, "NaN or infinity", 1),
        (["alpha=2"], {}, "alpha must lie", 2),
        (
            [],
            {"CC": "no-such-cc", "XDG_CACHE_HOME": "cold"},
            "C compiler 'no-such-cc' is missing",
            1,
        ),
    ],
)
def test_a_fault_in_a_command(settings, variables, message, status):
    command = [*COMMAND, "run", write_case(), *(f"--set={setting}" for setting in settings)]
    done = launch(2, command, timeout=60, check=False, **variables)
    fails_once(done, message, status)
    assert "Traceback" not in done.stderr


@pytest.mark.long
def test_a_cold_cache_works_under_mpirun_even_after_a_kill_during_compilation():
    cache = {"XDG_CACHE_HOME": str(Path("cache").absolute())}
    command = [*COMMAND, "cell", write_case()]
    with subprocess.Popen(command, env=environment(**cache), start_new_session=True) as job:
        while job.poll() is None and not list(Path("cache").rglob("*.c")):
            time.sleep(0.002)
        os.killpg(job.pid, signal.SIGKILL)
    assert not list(Path("cache").rglob("*.cached"))
    assert "Effective tensor" in launch(2, command, timeout=90, **cache).stdout


@pytest.mark.long
def test_the_mpirun_of_another_mpi_is_explained():
    from mpi4py import MPI

    ours_is_open_mpi = MPI.get_vendor()[0] == "Open MPI"
    size, rank = (
        ("PMI_SIZE", "PMI_RANK")
        if ours_is_open_mpi
        else ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK")
    )
    # Open MPI's mpirun also sets PMIX_RANK, on which MPICH aborts if it gets to initialise.
    pmix = {} if ours_is_open_mpi else {"PMIX_RANK": "0", "PMIX_NAMESPACE": "job"}
    copies = [
        launch(1, [*COMMAND, "run", write_case()], check=False, **{size: "2", rank: k}, **pmix)
        for k in "01"
    ]
    fails_once(copies[0], "2 separate copies", 2)
    assert copies[1].returncode == 2 and not copies[1].stderr
    assert not Path("case-results").exists()
