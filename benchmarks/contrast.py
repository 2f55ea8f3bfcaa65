"""The error of each model against the contrast, by fine solves: the plot of docs/validation.md.

python benchmarks/contrast.py
"""

import warnings

import numpy as np
from matplotlib.figure import Figure
from models import TIMES, draining
from run import RESULTS

import fracdiff_homog as fh

KAPPAS, PERIODS, CELLS = 10.0 ** np.arange(-7, 4), 16, 16


def errors(kappa: float) -> dict[str, float]:
    """The largest over the times, relative to the fine mass."""
    problem = draining(medium := fh.Medium.square(kappa, 1), 1 / PERIODS)
    fine, cell = fh.solve_fine(problem, TIMES, PERIODS * CELLS), fh.homogenize(medium, CELLS)
    classical = fh.solve_homogenized(problem, cell, TIMES, estimate=True)
    memory = fh.solve_homogenized(problem, cell, TIMES, model="memory")
    assert classical.error is not None
    found = {
        "classical": np.abs(classical.mass - fine.mass),
        "memory": np.abs(memory.mass - fine.mass),
        "the classical run's own estimate": classical.error.parts["model"],
    }
    return {name: float((error / fine.mass).max()) for name, error in found.items()}


def main() -> None:
    warnings.simplefilter("ignore", fh.FracdiffWarning)
    kappas = KAPPAS[KAPPAS != 1]  # A uniform medium has no error to draw.
    rows = [errors(kappa) for kappa in kappas]
    for kappa, row in zip(kappas, rows):
        print(
            f"κ = {kappa:<7g}", *(f"{name}: {error:.2%}" for name, error in row.items()), sep="  "
        )
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    for name, style in zip(rows[0], ("o-", "s-", "k:")):
        axes.loglog(kappas, [row[name] for row in rows], style, label=name)
    axes.set(xlabel="κ of the inclusions, in a matrix of 1", ylabel="relative error of the mass")
    axes.legend(frameon=False)
    RESULTS.mkdir(parents=True, exist_ok=True)
    figure.savefig(RESULTS / "contrast.png", dpi=100)


if __name__ == "__main__":
    main()
