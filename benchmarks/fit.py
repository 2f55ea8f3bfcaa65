"""What a fit costs beside a run, and how often its 95% intervals hold the truth.

    python benchmarks/fit.py [cost] [coverage] [--curves 200]

Run nothing else during `cost`. docs/fitting.md has the figures.
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import numpy as np
from pymittagleffler import mittag_leffler
from run import HERE, command, compare

CASE = HERE.parent / "fracdiff_homog/examples/fit.toml"
KAPPA, RADIUS, NOISE, ORDER = 5e-12, 1e-3, 0.8, 0.75


def released(hours: np.ndarray, order: float = ORDER) -> np.ndarray:
    """The bead of the example, in percent, by its series. κ t^α at 72 h is the same for any α."""
    roots = np.pi * np.arange(1, 301)
    tau = KAPPA * (72 * 3600) ** ORDER / RADIUS**2 * (hours / 72) ** order
    decays = mittag_leffler(-np.outer(tau, roots**2), order, 1.0).real
    return 100 * (1 - decays @ (6 / roots**2))


def write_data(path: Path, hours: np.ndarray, values: np.ndarray) -> None:
    table = np.column_stack([hours, values])
    np.savetxt(path, table, delimiter=",", header="time (h),released (%)", comments="")


def cost(_: argparse.Namespace) -> None:
    """Whole commands without figures, on the example of `init`: two parameters, in 1-D."""
    bare = (CASE, "--set=output.figures=false")
    film = "--set=boundary.x1_max.transfer=1e-6"  # Then each κ needs a basis of its own.
    for label, case in (("fit against run", bare), ("the same behind a film", (*bare, film))):
        command("fit", *case)  # Warms the cache of compiled forms.
        fit = command("fit", *case, repeats=5)
        found = [f"--set=parameters.{k}={p['value']}" for k, p in fit.said["parameters"].items()]
        run = command("run", *case, *found, repeats=5)
        note = f"{fit.said['solves']} solves, {fit.said['bases']} bases"
        compare(label, fit.wall, run.wall, note=note)

    walls = []
    with tempfile.TemporaryDirectory() as folder:
        for rows in (10_000, 100):
            hours, path = np.linspace(0, 72, rows + 1)[1:], Path(folder, "data.csv")
            noise = np.random.default_rng(0).normal(0, NOISE, rows)
            write_data(path, hours, released(hours) + noise)
            walls.append(command("fit", *bare, f"--set=fit.data={path}", repeats=5).wall)
    compare("10,000 rows against 100", *walls)


def coverage(options: argparse.Namespace) -> None:
    """Whole fits of seeded noisy curves of 15 points, from the example's poor start."""
    import fracdiff_homog as fh

    warnings.simplefilter("ignore", fh.FracdiffWarning)
    hours, end = np.geomspace(0.25, 72, 15), np.array([720.0])
    for order in (ORDER, 1.0):
        truth = {"order": order, "D": KAPPA * (72 * 3600) ** (ORDER - order)}
        curve, counts = released(hours, order), np.zeros(4)
        for seed in range(options.curves):
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder, "data.csv")
                write_data(path, hours, curve + np.random.default_rng(seed).normal(0, NOISE, 15))
                fit = fh.fit(CASE, settings={"fit.data": str(path)})
            band = fit.sets[0].forecasts[0]
            ranges = [
                *(fit.parameters[k].interval for k in truth),
                (band.lower[-1], band.upper[-1]),
            ]
            truths = [*truth.values(), released(end, order)[0]]
            held = [low <= value <= high for value, (low, high) in zip(truths, ranges)]
            counts += [*held, fit.verdict.p_value < 0.05]
        alpha, kappa, forecast, supported = counts / options.curves
        print(
            f"  α = {order}: held α in {alpha:.1%}, κ in {kappa:.1%}, the release at 30 days in "
            f"{forecast:.1%}; α < 1 supported in {supported:.1%}",
            flush=True,
        )


def main() -> None:
    benchmarks = {each.__name__: each for each in (cost, coverage)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(benchmarks)}")
    parser.add_argument("--curves", type=int, default=200)
    options = parser.parse_args()
    if unknown := set(options.names) - set(benchmarks):
        parser.error(f"there is no benchmark {unknown.pop()}")
    for name in options.names or benchmarks:
        print(f"{name}: {benchmarks[name].__doc__}", flush=True)
        benchmarks[name](options)


if __name__ == "__main__":
    main()
