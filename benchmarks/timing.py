"""Timing whole commands, and printing two results side by side."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

HERE = Path(__file__).parent
COMMAND = (sys.executable, "-m", "fracdiff_homog")
TWO_RANKS = (shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun", "-n", 2)


@dataclass(frozen=True)
class Measurement:
    wall: float
    gigabytes: float
    """The peak of the largest process."""
    said: Any


def measure(*command: object, repeats: int = 1) -> Measurement:
    """The run with the median time."""
    runs = []
    for _ in range(repeats):
        start = time.perf_counter()
        job = subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE, text=True)
        output = job.stdout.read()
        _, status, usage = os.wait4(job.pid, 0)
        if status:
            sys.exit(f"{command} failed.")
        said = json.loads(output[min(i for i in map(output.find, "[{") if i >= 0) :])
        runs.append(Measurement(time.perf_counter() - start, usage.ru_maxrss * 1024e-9, said))
    return sorted(runs, key=lambda run: run.wall)[repeats // 2]


def command(*arguments: object, repeats: int = 1, release: Path = HERE.parent) -> Measurement:
    program = ("env", "PYTHONSAFEPATH=1", f"PYTHONPATH={release}", *COMMAND)
    with tempfile.TemporaryDirectory() as folder:
        return measure(*program, *arguments, "-o", folder, "--overwrite", "--json", repeats=repeats)


def compare(label: str, theirs: float, own: float, unit: str = "s", note: str = "") -> None:
    print(
        f"  {label:<44}{theirs:9.2f} {unit:<3}{own:8.2f} {unit:<3}{theirs / own:7.2f}×  {note}",
        flush=True,
    )
