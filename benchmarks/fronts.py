"""Nonlinear 1-D problems against a laboratory's own script, and against an earlier release.

    python benchmarks/fronts.py [--release CHECKOUT]

Run nothing else meanwhile.
"""

import argparse
import json
import statistics
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from timing import HERE, command, compare, measure

SHARED = "alpha = 1\noutput.figures = false\n"
# Each has its case, and the script's cells.
PROBLEMS = {
    "film": (
        """
        medium = { kappa = "1e-13 * exp(2*u)", isotherm = "u + 5*u / (1 + 4*u)" }
        domain.size = [2e-5]
        boundary = { x1_min = { value = 1 }, x1_max = { flux = 0 } }
        time.save = [300, 1800, 3600]
        """,
        50,
    ),
    "freundlich": (
        """
        medium = { kappa = 0.01, velocity = [1], isotherm = "u + 2*u^0.6" }
        domain.size = [1]
        boundary = { x1_min = { inflow = "t < 5" }, x1_max = { outflow = true } }
        time.save = [3, 7.5, 10, 20]
        """,
        200,
    ),
    "trap": (
        """
        medium = { kappa = 1, isotherm = "u + 2.2e5*u / (1 + 220*u)" }
        domain.size = [1]
        boundary = { x1_min = { value = 1 }, x1_max = { value = 0 } }
        time.save = [200, 1000]
        """,
        200,
    ),
}


def whole_commands() -> None:
    for name, (text, cells) in PROBLEMS.items():
        script = measure(sys.executable, HERE / "plain_lines.py", name, "--cells", cells, repeats=5)
        with tempfile.TemporaryDirectory() as folder:
            (case := Path(folder, "case.toml")).write_text(SHARED + text, "utf-8")
            own = command("run", case, repeats=5)
        masses = np.array([own.said["homogenized"]["mass"], script.said["mass"]])
        note = f"the masses differ by {np.ptp(masses, axis=0).max() / masses.max():.0e}"
        compare(f"{name}: ours against the script", own.wall, script.wall, note=note)


def warm_film() -> dict[str, float]:
    """The median times of the solve in a process that has done it before."""
    import fracdiff_homog as fh

    film = fh.Problem(
        domain=fh.Box([2e-5]),
        medium=lambda x, u: 1e-13 * np.exp(2 * u),
        isotherm=lambda u: u + 5 * u / (1 + 4 * u),
        alpha=1,
        boundary={"x1_min": fh.Dirichlet(1.0), "x1_max": fh.Flux(0)},
    )

    def seconds(estimate: bool) -> float:
        start = time.perf_counter()
        fh.solve(film, fh.TimeGrid(3600, save=[300, 1800, 3600]), estimate=estimate)
        return time.perf_counter() - start

    seconds(True)
    kinds = {"with no error bar": False, "with its error bar": True}
    return {name: statistics.median(map(seconds, [each] * 5)) for name, each in kinds.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", type=Path, help="a checkout of an earlier release")
    parser.add_argument("--warm", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.warm:
        print(json.dumps(warm_film()))
        return
    whole_commands()
    if options.release is not None:
        theirs, own = (
            measure("env", f"PYTHONPATH={path}", sys.executable, __file__, "--warm").said
            for path in (options.release, HERE.parent)
        )
        for name in own:
            compare(f"film in a warm process, {name}", theirs[name], own[name])


if __name__ == "__main__":
    main()
