"""The benchmark `voxels` of run.py."""

import argparse
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import tifffile
from timing import COMMAND, HERE, TWO_RANKS, Measurement, compare, measure

TAUFACTOR = """
import json, sys, taufactor, tifffile
solver = taufactor.Solver((tifffile.imread(sys.argv[1]) == 0).astype("float32"), device="cpu")
solver.solve(verbose=False)
print(json.dumps({"tau": float(solver.tau[0])}))
"""


def scan(
    image: Path, ranks: int, *options: str, repeats: int = 1, source: Path = HERE.parent
) -> Measurement:
    """With label 0 as pore. The memory is that of the largest rank, times the ranks."""
    cell = ("cell", image, "--phase=0=1", "--phase=1:=0", "--sides=mirror", "--json", *options)
    python = ("env", f"PYTHONPATH={source}", sys.executable, "-P", *COMMAND[1:])
    run = measure(*(TWO_RANKS if ranks == 2 else ()), *python, *cell, repeats=repeats)
    return replace(run, gigabytes=ranks * run.gigabytes)


def voxels(options: argparse.Namespace) -> None:
    """κ* of an image, against TauFactor's one direction and an earlier release; and of the image
    mirrored to twice its sides, against the image."""
    if options.image is None:
        print("  Skipped: name a segmented TIFF stack with --image.")
        return
    scan(options.image, 1, "--crop=0:64,0:64,0:64")  # Compiles the kernels.
    other = Measurement(float("nan"), float("nan"), None)
    if options.taufactor:
        other = measure(options.taufactor, "-c", TAUFACTOR, options.image)
        print(f"  TauFactor: τ = {other.said['tau']:.5f}, {other.gigabytes:.2f} GB")

    def show(label: str, theirs: float, own: float, run: Measurement) -> None:
        taus = (run.said.get(f"tortuosity_{scheme}") for scheme in ("fv", "fe"))
        note = ", ".join(f"τ = {tau[2]:.7f}" for tau in taus if tau)
        compare(label, theirs, own, note=f"{run.gigabytes:.2f} GB in all, {note}")

    one = ("--direction=3", "--scheme=fv")
    usual = scan(options.image, 1, *one, repeats=5)
    show("one direction, fv", other.wall, usual.wall, usual)
    for ranks in (2, 1):
        whole = scan(options.image, ranks)
        show(f"both bounds in all directions, {ranks} rank(s)", other.wall, whole.wall, whole)
    if options.release is not None:
        scan(options.image, 1, "--crop=0:64,0:64,0:64", source=options.release)
        old, old_on_two = (scan(options.image, n, source=options.release) for n in (1, 2))
        bounds = [[np.diag(run.said[key]) for key in ("lower", "upper")] for run in (old, whole)]
        note = f"the bounds differ by {np.abs(np.divide(*bounds) - 1).max():.0e}"
        compare("the same by the release", old.wall, whole.wall, note=note)
        compare("memory, against its two ranks", old_on_two.gigabytes, whole.gigabytes, "GB")
    with tempfile.TemporaryDirectory() as folder:
        image, mirrored = tifffile.imread(options.image), Path(folder, "mirrored.tif")
        tifffile.imwrite(mirrored, np.pad(image, [(0, n) for n in image.shape], "symmetric"))
        large = scan(mirrored, 1, *one)
    show("one direction, mirrored against itself", large.wall, usual.wall, large)
