"""What a fit costs beside a run, and how often its 95% intervals hold the truth.

    python benchmarks/fit.py [NAME ...] [--curves 400] [--effluent CSV] [--library CSV]

Run nothing else meanwhile, but for `verdicts` and `coverage`. The manual has the figures.
"""

import argparse
import itertools
import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from plain_library import transform
from pymittagleffler import mittag_leffler
from scipy.special import ive
from timing import HERE, command, compare, measure

CASE = HERE.parent / "fracdiff_homog/examples/fit.toml"
KAPPA, RADIUS, NOISE, ORDER = 5e-12, 1e-3, 0.8, 0.75

# A pulse of 3.102 pore volumes through a column with a store, from a poor start.
COLUMN = """
alpha = 1
parameters = { D = 0.3, b = 0.4, w = 10 }
domain.size = [1]
boundary = { x1_min = { inflow = "t < 3.102" }, x1_max = { outflow = true } }
time.save = { to = 8, count = 81 }
output.probes = { outlet = [1] }

[medium]
kappa = "D"
velocity = [1]
capacity = "b"
stores = [{ capacity = "1 - b", rate = "w / (1 - b)" }]

[fit]
data = "effluent.csv"
curve = "outlet"
vary = { D = [1e-3, 10], b = [0.1, 0.99], w = [0.01, 100] }
"""

# A film that dries. The data are made with its parameters, and the fit starts far from them.
DRYING = """
alpha = "order"
initial = 1
parameters = { order = 1, D = 1e-12, beta = 1.5 }
medium.kappa = "D * exp(beta*u)"
domain.size = [1e-4]
boundary = { x1_min = { value = 0 }, x1_max = { flux = 0 } }
time.save = { from = 120, to = 7200, count = 60 }
fit = { data = "drying.csv", vary = { order = [0.3, 1], D = [1e-14, 1e-10], beta = [-3, 5] } }
"""

# Release from unit spheres.
LIBRARY = """
alpha = "order"
initial = 1
parameters = { order = 1, D = 1e-3 }
medium.kappa = "D"
domain = { coordinates = "spherical", size = [1] }
output.figures = false

[fit]
data = "library.csv"
group = 1
time = 3
value = 4
vary = { order = [0.05, 1], D = [1e-8, 100] }
"""

# A step through a column, fitted with α and no store.
PLAIN_COLUMN = """
alpha = "order"
parameters = { order = 1, D = 0.1, c = 1 }
medium = { kappa = "D", velocity = [1], capacity = "c" }
domain.size = [1]
boundary = { x1_min = { inflow = 1 }, x1_max = { outflow = true } }
output.probes = { outlet = [1] }

[fit]
data = "library.csv"
group = 1
time = 2
value = 3
curve = "outlet"
vary = { order = [0.5, 1], D = [3e-3, 1], c = [0.3, 3] }
"""

TRUTHS = {
    "α = 0.75": {"alpha": 0.75},
    "α = 0.9": {"alpha": 0.9},
    "a spread of 0.3": {"spread": 0.3},
    "a spread of 0.5": {"spread": 0.5},
    "a burst of 8%": {"burst": 0.08},
    "a store": {"store": 0.3},
}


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


def column(options: argparse.Namespace) -> None:
    """Whole commands: the fit of a breakthrough curve with a store, against one run of it."""
    if options.effluent is None:
        print("  Skipped: name a CSV file of pore volumes and C/C0 with --effluent.")
        return
    with tempfile.TemporaryDirectory() as folder:
        shutil.copy(options.effluent, Path(folder, "effluent.csv"))
        (case := Path(folder, "column.toml")).write_text(COLUMN, "utf-8")
        fit = command("fit", case, repeats=3)
        best = [f"--set=parameters.{k}={p['value']}" for k, p in fit.said["parameters"].items()]
        run = command("run", case, *best, repeats=5)
    compare("fit against run", fit.wall, run.wall, note=f"{fit.said['solves']} solves")


def drying(options: argparse.Namespace) -> None:
    """Whole commands: the fit of α, D and β in κ = D exp(βu), against one run of it."""
    with tempfile.TemporaryDirectory() as folder:
        (case := Path(folder, "drying.toml")).write_text(DRYING, "utf-8")
        run = command("run", case, repeats=5)
        exact = run.said["homogenized"]["curves"]["fraction"]
        noisy = np.random.default_rng(0).normal(exact, 0.003)
        np.savetxt(Path(folder, "drying.csv"), np.c_[run.said["times"], noisy], delimiter=",")
        start = [f"--set=parameters.{each}" for each in ("order=0.8", "D=5e-12", "beta=0")]
        fit = command("fit", case, *start, repeats=3)
        if options.release is not None:
            theirs = command("fit", case, *start, release=options.release)
            compare("that release's fit against ours", theirs.wall, fit.wall)
    found = ", ".join(
        "{} from {:.4g} to {:.4g}".format(k, *p["interval"])
        for k, p in fit.said["parameters"].items()
    )
    compare("fit against run", fit.wall, run.wall, note=f"{fit.said['solves']} solves; {found}")


def library(options: argparse.Namespace) -> None:
    """Whole commands: a fit for each curve, with intervals, against loops for the optima alone."""
    if options.library is None:
        print("  Skipped: name a CSV file of release curves with --library.")
        return
    with tempfile.TemporaryDirectory() as folder:
        shutil.copy(options.library, Path(folder, "library.csv"))
        (case := Path(folder, "library.toml")).write_text(LIBRARY, "utf-8")
        with_rivals, own = command("fit", case), command("fit", case, "--set=fit.rivals=false")
        if options.release is not None:
            theirs = command("fit", case, release=options.release)
            compare("with rivals, against that release", with_rivals.wall, theirs.wall)
            compare("without them", own.wall, theirs.wall)
    count = sum(bool(fit["verdict"]["supported"]) for fit in with_rivals.said["groups"].values())
    compare(
        "with rivals against without", with_rivals.wall, own.wall, note=f"{count} support α < 1"
    )
    for form in ("series", "transform"):
        loop = measure(sys.executable, HERE / "plain_library.py", options.library, 1, 3, 4, form)
        excess = max(own.said["groups"][k]["squares"] / s - 1 for k, s in loop.said.items())
        note = f"our squares exceed its by at most {excess:.0e}"
        compare(f"ours against a loop over the {form}", own.wall, loop.wall, note=note)


def verdicts(options: argparse.Namespace) -> None:
    """How many seeded noisy curves support α < 1, for each truth. They come from closed forms."""
    import fracdiff_homog as fh

    rng = np.random.default_rng(0)
    for points, first, last in ((15, 1e-3, 0.3), (30, 1e-5, 1.0)):
        print(f"  {points} points over {np.log10(last / first):.2g} decades", flush=True)
        for kind in TRUTHS:
            supported = 0
            for dim, coordinates in enumerate(("cartesian", "cylindrical", "spherical"), 1):
                count = len(range(dim - 1, options.verdicts, 3))
                times = np.geomspace(first, last, points) * (3 / dim) ** 1.7
                times = times ** (1 / TRUTHS[kind].get("alpha", 1))
                curve = release(times, dim, **TRUTHS[kind])
                case = LIBRARY.replace("spherical", coordinates).replace(
                    "3\nvalue = 4", "2\nvalue = 3"
                )
                case += "[boundary]\nx1_min = { flux = 0 }\n"
                found = fits_of(fh, case, times, rng.normal(curve, 0.008, (count, points)))
                supported += sum(bool(fit["verdict"]["supported"]) for fit in found)
            print(f"    {kind}: {supported} of {options.verdicts}", flush=True)

    times = np.linspace(0.3, 4, 30)
    curves = rng.normal(breakthrough(times), 0.008, (options.verdicts, len(times)))
    supported = sum(
        bool(fit["verdict"]["supported"]) for fit in fits_of(fh, PLAIN_COLUMN, times, curves)
    )
    print(f"  a column with a store: {supported} of {options.verdicts}")


def fits_of(fh: Any, case: str, times: np.ndarray, curves: np.ndarray) -> list[dict]:
    with tempfile.TemporaryDirectory() as folder:
        rows = [(k, t, value) for k, curve in enumerate(curves) for t, value in zip(times, curve)]
        np.savetxt(Path(folder, "library.csv"), rows, ["%d", "%.9g", "%.9g"], ",")
        (path := Path(folder, "library.toml")).write_text(case, "utf-8")
        return list(fh.fit(path).groups.values())


def inverse(transform: Any, times: np.ndarray, points: int = 24) -> np.ndarray:
    """From s F(s), on Talbot's contour."""
    theta = (np.arange(points) + 0.5) * np.pi / points
    turn = 0.6407 * theta
    s = 2 * points * (0.5017 * theta / np.tan(turn) - 0.6122 + 0.2645j * theta)
    slope = 0.5017 * (1 / np.tan(turn) - turn / np.sin(turn) ** 2) + 0.2645j
    return (transform(s / times[:, None]) @ (2 * np.exp(s) * slope / s)).imag


def release(
    times: np.ndarray,
    dim: int,
    alpha: float = 1,
    spread: float = 0,
    burst: float = 0,
    store: float = 0,
) -> np.ndarray:
    """From a unit slab, cylinder or sphere. A store has that share, and lags by the middle time."""
    scores, weights = np.polynomial.hermite_e.hermegauss(31 if spread else 1)
    rate = 1 / np.sqrt(times[len(times) // 2] * times[-1])

    def share(s: np.ndarray) -> np.ndarray:
        keeping_up = 1 - store * s / (s + rate)
        q = np.sqrt(s**alpha * keeping_up)[..., None] * np.exp(spread * scores)
        one = dim * ive(dim / 2, q) / (q * ive(dim / 2 - 1, q))
        return keeping_up * (one @ weights) / weights.sum()

    return burst + (1 - burst) * inverse(share, times)


def breakthrough(times: np.ndarray, kappa: float = 0.03) -> np.ndarray:
    """Of a step through a unit column, of whose capacity 0.3 is a store with the rate 1.5."""

    def outlet(s: np.ndarray) -> np.ndarray:
        root = np.sqrt(1 + 4 * kappa * s * (0.7 + 0.3 * 1.5 / (s + 1.5)))
        back = (1 - root) ** 2 * np.exp(-root / kappa)
        return 4 * root * np.exp((1 - root) / (2 * kappa)) / ((1 + root) ** 2 - back)

    return inverse(outlet, times)


def coverage(options: argparse.Namespace) -> None:
    """The statistics of seeded noisy curves of the example's bead, with its closed form."""
    for (points, rho), order in itertools.product([(15, 0), (60, 0.8), (15, 0.8)], (ORDER, 1.0)):
        rows = np.arange(points)
        mixing = np.linalg.cholesky(rho ** np.abs(rows[:, None] - rows))
        noises = np.random.default_rng(0).normal(0, NOISE, (options.curves, points)) @ mixing.T
        found = np.mean([trial(order, noise) for noise in noises], axis=0)
        print(
            f"  α = {order}, {points} points, ρ = {rho}: held α in {found[0]:.1%}, κ in "
            f"{found[1]:.1%}, the release at 30 days in {found[2]:.1%}; α = 1 rejected in "
            f"{found[3]:.1%}; widened in {found[4]:.0%}, on average {found[5]:.2f} times",
            flush=True,
        )


def trial(order: float, noise: np.ndarray) -> list[float]:
    from fracdiff_homog import fitting

    def bead(times: np.ndarray, values: fitting.Values) -> np.ndarray:
        return 100 * transform(times, values["order"], values["D"] / RADIUS**2)

    times, late = 3600 * np.geomspace(0.25, 72, len(noise)), np.array([30 * 86400.0])
    truth = {"order": order, "D": KAPPA * (72 * 3600) ** (ORDER - order)}
    data, bounds = fitting.Measurement(times, bead(times, truth) + noise), [(0.2, 1), (1e-16, 1e-8)]
    squares = fitting.SumOfSquares(
        [fitting.Variable.within(name, ends, truth[name]) for name, ends in zip(truth, bounds)],
        lambda values: bead(times, values),
        data.values,
        data.sigma,
        sequencings=fitting.sequencings([data], times == 0),
    )
    free, at_one = fitting.estimate(squares, squares.start), squares.holding({"order": 1.0})
    fickian = fitting.estimate(at_one, at_one.point({"D": KAPPA * (72 * 3600) ** (ORDER - 1)}))
    (band,) = fitting.band(free, lambda v: fitting.Prediction(bead(times, v), [bead(late, v)]))
    ranges = [*(each.interval for each in free.parameters.values()), band[1:, 0]]
    truths, widening = [*truth.values(), bead(late, truth)[0]], max(free.widenings)
    held = [low <= value <= high for value, (low, high) in zip(truths, ranges)]
    return [*held, fitting.verdict(free, fickian).p_value < 0.05, widening > 1.01, widening]


def main() -> None:
    benchmarks = {
        each.__name__: each for each in (cost, column, drying, library, verdicts, coverage)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(benchmarks)}")
    parser.add_argument("--curves", type=int, default=400)
    parser.add_argument("--verdicts", type=int, default=100, help="curves of each kind")
    parser.add_argument("--effluent", type=Path, help="a breakthrough curve, for `column`")
    parser.add_argument("--library", type=Path, help="a table of release curves, for `library`")
    parser.add_argument(
        "--release", type=Path, help="a checkout of another release, for `drying` and `library`"
    )
    options = parser.parse_args()
    if unknown := set(options.names) - set(benchmarks):
        parser.error(f"there is no benchmark {unknown.pop()}")
    for name in options.names or benchmarks:
        print(f"{name}: {benchmarks[name].__doc__}", flush=True)
        benchmarks[name](options)


if __name__ == "__main__":
    main()
