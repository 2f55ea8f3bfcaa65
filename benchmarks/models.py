"""What the model with memory saves, and what the `model` part of the error bar costs.

    python benchmarks/models.py [--image SCAN.tif]

Except for the whole run, times are CPU seconds in one warm process.
"""

import argparse
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import scipy
import tifffile
from timing import command, compare

import fracdiff_homog as fh

SLOW = fh.Medium.square(inclusion=1e-5, matrix=1)
TIMES = fh.TimeGrid(100, save=[0.01, 0.1, 1, 10, 100])
CASE = """
alpha = 0.8
initial = 1
medium = { shape = "square", phases = { inclusion = 1e-5, matrix = 1 }, eps = "1/16" }
time = { end = 100, save = [0.01, 0.1, 1, 10, 100] }
homogenized.model = "classical"
output.figures = false
"""


def timed(work: Callable[[], fh.Solution], repeats: int = 1) -> tuple[float, fh.Solution]:
    seconds = []
    for _ in range(repeats):
        start = time.process_time()
        solution = work()
        seconds.append(time.process_time() - start)
    return float(np.median(seconds)), solution


def draining(medium: fh.Medium, eps: float) -> fh.Problem:
    box = fh.Box([1.0] * medium.dim)
    return fh.Problem(domain=box, medium=medium, eps=eps, alpha=0.8, initial=1.0)


def memory() -> None:
    """Both have 16 elements to a period; the fine mesh is the least that resolves it."""
    problem = draining(SLOW, 1 / 64)
    fh.solve_fine(draining(SLOW, 1 / 4), TIMES, 64)  # Compiles the forms.
    slow, fine = timed(partial(fh.solve_fine, problem, TIMES, 64 * 16))
    for label, cells in (("the same cell mesh", 16), ("the default cell", None)):

        def solve(cells: int | None = cells) -> fh.Solution:
            cell = fh.homogenize(SLOW, cells)
            return fh.solve_homogenized(problem, cell, TIMES, model="memory")

        quick, u0 = timed(solve, repeats=3)
        note = f"the mass differs by {np.abs(u0.mass / fine.mass - 1).max():.2%}"
        compare(f"fine against memory, {label}", slow, quick, note=note)


def model_part(label: str, medium: Callable[[], fh.Medium], repeats: int) -> None:
    """The cell, u0 and its error bar, with no files. Each run has a medium of its own."""

    def solve() -> fh.Solution:
        return fh.solve(draining(medium(), 1 / 16), TIMES, model="classical", estimate=True)

    with_it = timed(solve, repeats)[0]
    with mock.patch("fracdiff_homog.solving.assessment.model_error", return_value=None):
        without = timed(solve, repeats)[0]
    compare(f"with `model` and without, {label}", with_it, without)


def whole_run() -> None:
    """The slow squares from a case file, with fields but no figures, by the summary's own clock."""
    with tempfile.TemporaryDirectory() as folder:
        (case := Path(folder, "slow.toml")).write_text(CASE, encoding="utf-8")
        seconds = command("run", case, repeats=3).said["seconds"]
    without = seconds["total"] - seconds["model_error"]
    compare("with `model` and without, their whole run", seconds["total"], without)


def pores(size: int) -> fh.Medium:
    noise = np.random.default_rng(0).normal(size=(size,) * 3)
    smooth = scipy.ndimage.gaussian_filter(noise, 2.5, mode="wrap")
    return fh.Medium.from_image(smooth < np.quantile(smooth, 0.4), {0: 0, 1: 1.0})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--image", type=Path, help="label 0 is pore; its first 128³ are mirrored")
    image = parser.parse_args().image
    warnings.simplefilter("ignore", fh.FracdiffWarning)
    memory()
    model_part("slow squares", partial(fh.Medium.square, 1e-5, 1), 3)
    whole_run()
    smooth = partial(fh.Medium.from_function, lambda y: 2 + np.prod(np.sin(2 * np.pi * y[:2]), 0))
    model_part("a smooth cell", smooth, 3)
    fh.solve(draining(pores(24), 1 / 16), fh.TimeGrid(1), estimate=True)  # Compiles the forms.
    model_part("slow spheres", partial(fh.Medium.sphere, 1e-3, 1), 1)
    model_part("128³ pores", partial(pores, 128), 1)
    if image is not None:
        crop = tifffile.imread(image)[:128, :128, :128] == 0
        scan = partial(fh.Medium.from_image, crop, {0: 0, 1: 1.0}, sides="mirror")
        model_part("128³ of the scan", scan, 1)


if __name__ == "__main__":
    main()
