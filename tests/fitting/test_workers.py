"""The processes that fit groups: where they may start, how many, and that they end."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
from fitting.films import ONLY_D, TIMES, released

from support import COMMAND, write_case

pytestmark = [pytest.mark.long]

UNLIMITED = {key: value for key, value in os.environ.items() if key != "OMP_NUM_THREADS"}
MPIRUN = Path(sys.executable).with_name("mpirun")
SCRIPT = """
import os, sys, time, joblib, psutil, threadpoolctl
import fracdiff_homog as fh
from fracdiff_homog.plumbing import limits

def film(D):
    threads = max(pool["num_threads"] for pool in threadpoolctl.threadpool_info())
    open(f"{os.getpid()}.{threads}.seen", "w").close()
    {act}
    return fh.Problem(domain=fh.Box([1.0]), medium=D, alpha=1, initial=1)

def fit(_=None):
    limits._allowed_cores = lambda: 2
    data = dict.fromkeys("ab", fh.Measurement({times}, {values}))
    return [each["D"] for each in fh.fit(film, data=data, vary={"D": (0.1, 9)}).values.values()]

def workers():
    return [p for p in psutil.Process().children() if "LokyProcess" in str(p.cmdline())]
"""


def start(last_lines, act="pass"):
    text = SCRIPT.replace("{act}", act).replace("{times}", str(TIMES.tolist()))
    Path("script.py").write_text(text.replace("{values}", str(released(1).tolist())) + last_lines)
    return started([sys.executable, "script.py"])


def started(command):
    variables = UNLIMITED | {"OMP_NUM_THREADS": "2"}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, env=variables, start_new_session=True, **pipes)


def wait_until(holds):
    for _ in range(1200):
        if holds():
            return
        time.sleep(0.1)
    pytest.fail("It never happened.")


def write_groups(count):
    rows = (f"{t},{y},{k}\n" for k in range(count) for t, y in zip(TIMES, released(1)))
    Path("data.csv").write_text("t,y,batch\n" + "".join(rows))
    return write_case(ONLY_D + "group = 3\n[output]\nfigures = false")


@pytest.mark.stack
def test_groups_are_fitted_under_mpirun_on_one_rank():
    mpirun = MPIRUN if MPIRUN.exists() else "mpirun"
    command = [mpirun, "-n", "1", *COMMAND, "fit", write_groups(3)]
    done = subprocess.run(
        command, env=UNLIMITED, timeout=120, capture_output=True, encoding="utf-8"
    )
    assert done.returncode == 0 and "3 of 3 groups fitted" in done.stdout


@pytest.mark.stack
def test_each_worker_takes_one_thread_and_none_is_left():
    process = start("print(*fit(), len(workers()))")
    assert [*map(float, process.communicate(timeout=120)[0].split())] == pytest.approx(
        [1, 1, 0], 1e-3
    )
    seen = [path.name.split(".") for path in Path().glob("*.seen")]
    assert seen and all(int(pid) != process.pid and threads == "1" for pid, threads, _ in seen)


@pytest.mark.parametrize("backend", ["loky", "multiprocessing", "threading"])
def test_groups_are_fitted_inside_a_users_joblib_loop(backend):
    loop = f"joblib.Parallel(2, backend='{backend}')(joblib.delayed(fit)(k) for k in range(2))"
    out, err = start(f"print(*sum({loop}, []))").communicate(timeout=180)
    assert [*map(float, out.split())] == pytest.approx([1] * 4, rel=1e-3), err


def test_a_worker_that_dies_is_one_error_and_takes_the_others_with_it():
    lines = "try: fit()\nexcept fh.SolverError as error: print(len(workers()), error)"
    out, _ = start(lines, act="os._exit(9)").communicate(timeout=120)
    assert out.startswith("0 A worker process died")


def test_a_function_that_cannot_be_sent_is_fitted_in_the_process_itself():
    lines = "import threading\nlock = threading.Lock()\nprint(*fit(), len(workers()))"
    out, err = start(lines, act="lock.locked()").communicate(timeout=120)
    assert [*map(float, out.split())] == pytest.approx([1, 1, 0], rel=1e-3), err
    assert "Traceback" not in err


def test_the_workers_of_a_script_that_is_killed_end_too():
    process = start("fit()", act="time.sleep(600)")
    wait_until(lambda: len([*Path().glob("*.seen")]) == 2)
    process.terminate()
    process.communicate(timeout=60)  # The workers hold its pipes for as long as they live.
    assert process.returncode == -signal.SIGTERM


@pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="One core starts no workers.")
@pytest.mark.parametrize(
    ("number", "send"), [(signal.SIGTERM, os.kill), (signal.SIGINT, os.killpg)]
)
def test_a_signal_ends_the_command_with_its_status_and_its_workers(number, send):
    process = started([*COMMAND, "fit", write_groups(2000)])

    def busy():
        children = psutil.Process(process.pid).children()
        return sum(any("petsc" in m.path for m in child.memory_maps()) for child in children) == 2

    wait_until(busy)
    send(process.pid, number)
    _, err = process.communicate(timeout=60)
    assert process.returncode == 128 + number and len(err.splitlines()) == 1, err
