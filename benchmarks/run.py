"""Speed and memory, as ratios beside a baseline measured in the same run.

    python benchmarks/run.py [NAME ...] [--release CHECKOUT] [--image SCAN.tif] [--taufactor PYTHON]

Run nothing else meanwhile. docs/performance.md says what each benchmark measures.
"""

import argparse
import compileall
import statistics
import sys
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
from scans import voxels
from timing import COMMAND, HERE, TWO_RANKS, Measurement, command, compare, measure

CASE = HERE.parent / "demos/paper.toml"
FINE_ALONE = (
    "--set=homogenized=",
    *(f"--set=output.{part}=false" for part in ("fields", "figures", "estimate")),
)
RESULTS = Path("results/benchmarks")

FILM = """
alpha = 0.8
signals.rh = { data = "log.csv" }
medium.kappa = 1e-11
domain.size = [1e-3]
boundary = { x1_min = { value = "rh" }, rest = { flux = 0 } }
time.save = { to = "30 * 86400", count = 1000 }
"""

PLUME = """
alpha = 0.8
initial = "exp(-((x - 0.2)^2 + (y - 0.5)^2) / 0.005)"
medium = { kappa = 1e-5, velocity = [1, 0], dispersivity = [0.01, 0.002] }
boundary = { x1_min = { inflow = 0 }, x1_max = { outflow = true }, rest = { flux = 0 } }
time.save = [0.1, 0.2, 0.3]
fine.cells = 256
output = { fields = false, figures = false, estimate = false }
"""

SWELLING = """
alpha = 0.7
initial = "sin(pi*x1) * sin(pi*x2)"
medium = { kappa = "(1 + 0.5*sin(2*pi*y1)*sin(2*pi*y2)) * exp(2*u)", eps = 0.125 }
time.end = 0.1
fine.cells = 128
output = { fields = false, figures = false, estimate = false }
"""


@cache
def baseline(cells: int = 512, steps: int = 100) -> Measurement:
    command = (sys.executable, HERE / "plain_dolfinx.py", "--cells", cells, "--steps", steps)
    return measure(*command, repeats=3 if steps == 100 else 1)


@cache
def ours(*options: object, launcher: tuple[object, ...] = (), repeats: int = 1) -> Measurement:
    return measure(*launcher, sys.executable, HERE / "solve.py", *options, repeats=repeats)


def fine(_: argparse.Namespace) -> None:
    """The paper's fine problem on 512²: the baseline against `auto`."""
    for steps in (100, 1000):
        base, own = baseline(512, steps), ours("--steps", steps, repeats=3)
        note = f"‖u(T)‖ differs by {abs(own.said['l2_at_T'] / base.said['l2_at_T'] - 1):.0e}"
        compare(f"{steps} steps, solve", base.said["seconds"], own.said["seconds"], note=note)
        whole = command("run", CASE, *FINE_ALONE, f"--set=time.steps={steps}", repeats=3)
        compare(f"{steps} steps, whole command", base.wall, whole.wall)
        compare(f"{steps} steps, memory", base.gigabytes, whole.gigabytes, "GB")
    stepped = ours("--method", "full")
    compare(
        "100 steps, solve with `full`", baseline(512, 100).said["seconds"], stepped.said["seconds"]
    )


def demo(options: argparse.Namespace) -> None:
    """The baseline, or an earlier release, against all of demos/paper.toml."""
    if options.release is None:
        other, own = baseline(512, 100).wall, command("run", CASE, repeats=3).wall
    else:
        with tempfile.TemporaryDirectory() as folder:
            run = (*COMMAND, "run", CASE, "-o", folder, "--overwrite", "--json")
            other, own = in_turns(options.release, run, rounds=7)
    compare("whole command", other, own, note=f"{own / other:.2f} of its time")


def in_turns(release: Path, arguments: tuple[object, ...], rounds: int) -> list[float]:
    """The median times of an earlier release and of us, after a round that fills the caches."""
    environments = [("PYTHONSAFEPATH=1", f"PYTHONPATH={path}") for path in (release, HERE.parent)]
    seconds = [
        [measure("env", *each, *arguments).wall for each in environments] for _ in range(1 + rounds)
    ]
    return [*map(statistics.median, zip(*seconds[1:]))]


def large(_: argparse.Namespace) -> None:
    """The fine problem alone: 1624² against 512², which has a tenth of the nodes."""
    usual = command("run", CASE, *FINE_ALONE, repeats=3)
    tenfold = command("run", CASE, *FINE_ALONE, "--set=fine.cells=1624")
    compare("whole command", tenfold.wall, usual.wall)
    compare("solve", tenfold.said["seconds"]["fine"], usual.said["seconds"]["fine"])
    compare("memory", tenfold.gigabytes, usual.gigabytes, "GB")


def history(_: argparse.Namespace) -> None:
    """128² with a source that does not separate: the baseline, with none, against `compressed`."""
    from matplotlib.figure import Figure

    def own(steps: int, method: str, *source: str) -> Measurement:
        return ours("--cells", 128, "--steps", steps, "--method", method, *source)

    few, many = (own(steps, "compressed", "--source") for steps in (1000, 10_000))
    compare("10,000 steps", baseline(128, 10_000).said["seconds"], many.said["seconds"])
    compare("ours, 10,000 against 1,000 steps", many.said["seconds"], few.said["seconds"])
    compare("ours, the same in memory", many.gigabytes, few.gigabytes, "GB")

    steps, figure = (100, 1000, 10_000), Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    for label, runs in {
        "baseline": [baseline(128, n) for n in steps],
        "compressed, with a general source": [own(n, "compressed", "--source") for n in steps],
        "krylov": [own(n, "krylov") for n in steps],
    }.items():
        axes.loglog(steps, [run.said["seconds"] for run in runs], "o-", label=label)
    axes.set(xlabel="time steps", ylabel="seconds", title="The fine problem on 128²")
    axes.legend(frameon=False)
    RESULTS.mkdir(parents=True, exist_ok=True)
    figure.savefig(RESULTS / "cost.png", dpi=110)


def accuracy(options: argparse.Namespace) -> None:
    """The solves against their error bar; and default solves, by an earlier release and by us."""
    basic = HERE.parent / "fracdiff_homog/examples/basic.toml"
    chosen = ("--set=homogenized={}", "--set=fine={}")
    for label, *case in (("the paper's demo", CASE), ("`init`", basic), ("chosen", basic, *chosen)):
        seconds = command("run", *case, "--set=output.figures=false", repeats=3).said["seconds"]
        solves = seconds["homogenized"] + seconds["fine"]
        compare(f"{label}, solves against error bar", solves, seconds["error_bar"])
    if options.release is None:
        print("  Skipped: name a checkout of an earlier release with --release.")
        return
    script = (sys.executable, HERE / "defaults.py")
    earlier, own = measure("env", f"PYTHONPATH={options.release}", *script), measure(*script)
    for label, seconds in own.said.items():
        compare(f"default solve, {label}", 1e3 * earlier.said[label], 1e3 * seconds, "ms")


def release(options: argparse.Namespace) -> None:
    """Whole commands, by an earlier release and by us. They take turns, and the median counts."""
    if options.release is None:
        print("  Skipped: name a checkout of an earlier release with --release.")
        return
    examples = Path(options.release, "fracdiff_homog/examples")  # Ours may have newer keys.
    solve = (sys.executable, HERE / "solve.py")
    with tempfile.TemporaryDirectory() as folder:
        cli, out = COMMAND, ("-o", folder, "--overwrite", "--json")
        commands = {
            "the paper's demo": (*cli, "run", CASE, *out),
            "its fine problem alone": (*cli, "run", CASE, *FINE_ALONE, *out),
            "1,000 compressed steps": (*solve, "--cells=128", "--steps=1000", "--source"),
            "the fine problem on 48³": (*solve, "--dim=3", "--cells=48"),
            "porous.toml": (*cli, "run", examples / "porous.toml", *out),
            "fit.toml": (*cli, "fit", examples / "fit.toml", *out),
        }
        if options.image is not None:
            phases = ("--phase=0=1", "--phase=1:=0", "--sides=mirror", "--crop=0:128,0:128,0:128")
            commands["κ* of 128³ voxels"] = (*cli, "cell", options.image, *phases, "--json")
        for label, arguments in commands.items():
            compare(label, *in_turns(options.release, arguments, rounds=3))


def signals(_: argparse.Namespace) -> None:
    """Whole commands with 1,000 save times: a side that follows a table, and a constant one."""
    with tempfile.TemporaryDirectory() as folder:
        case, seconds = Path(folder, "film.toml"), {}
        case.write_text(FILM, "utf-8")
        constant = command(
            "run", case, "--set=boundary.x1_min.value=0.5", "--set=signals=", repeats=3
        )
        for rows in (10_000, 100_000):
            t = np.linspace(0, 30 * 86400, rows)
            noise = np.random.default_rng(0).normal(0, 0.01, rows)
            log = np.c_[t, 0.5 + 0.2 * np.sin(2 * np.pi * t / 86400) + noise]
            np.savetxt(Path(folder, "log.csv"), log, "%.8g", ",", header="t,rh", comments="")
            seconds[rows] = command("run", case, repeats=3).wall
    compare("10,000 rows, against a constant", seconds[10_000], constant.wall)
    compare("100,000 rows, against 10,000", seconds[100_000], seconds[10_000])


def plume(_: argparse.Namespace) -> None:
    """A plume on 256², as whole commands: 1,000 L1 steps with one factorisation, against ours."""
    with tempfile.TemporaryDirectory() as folder:
        (case := Path(folder, "plume.toml")).write_text(PLUME, "utf-8")
        own = command("run", case, repeats=5)
    base = measure(sys.executable, HERE / "plain_plume.py", repeats=3)
    note = f"‖u(T)‖ differs by {abs(own.said['fine']['l2'][-1] / base.said['l2_at_T'] - 1):.0e}"
    compare("whole command", base.wall, own.wall, note=note)
    compare("memory", base.gigabytes, own.gigabytes, "GB")


def newton(_: argparse.Namespace) -> None:
    """A nonlinear medium on 128², as whole commands: 400 L1 steps by plain Newton, against ours."""
    few, base = (measure(sys.executable, HERE / "plain_newton.py", n) for n in (200, 400))
    # The two project the initial value differently, so each has a limit of its own.
    base_error = (few.said["mass"] - base.said["mass"]) / (2**1.3 - 1)
    with tempfile.TemporaryDirectory() as folder:
        (case := Path(folder, "swelling.toml")).write_text(SWELLING, "utf-8")
        tight = command("run", case, "--set=time.accuracy=1e-6")
        own = command("run", case, repeats=5)
        with_bar = command("run", case, "--set=output.estimate=true", repeats=3)
    error = own.said["fine"]["mass"][-1] - tight.said["fine"]["mass"][-1]
    note = f"the steps leave {abs(base_error):.1e} and {abs(error):.1e} in the mass"
    compare("whole command", base.wall, own.wall, note=note)
    compare("the same with our error bar", base.wall, with_bar.wall)
    steps = f"{tight.said['fine']['steps']} against {own.said['fine']['steps']} steps"
    compare(f"our memory, {steps}", tight.gigabytes, own.gigabytes, "GB")


def period(_: argparse.Namespace) -> None:
    """A whole homogenized run, with its cell, fields and figures: ε = 1/1024 against 1/8."""
    coarse = ("--set=fine=", "--set=homogenized={}")
    small, large = (
        command("run", CASE, *coarse, f"--set=medium.eps=1/{n}", repeats=3) for n in (1024, 8)
    )
    compare("time", small.wall, large.wall)
    compare("memory", small.gigabytes, large.gigabytes, "GB")


def cube(_: argparse.Namespace) -> None:
    """The fine problem on 96³: one rank against two."""
    ours("--dim", 3, "--cells", 64)  # Compiles the forms.
    one, two = (
        ours("--dim", 3, "--cells", 96, launcher=launcher, repeats=3)
        for launcher in ((), TWO_RANKS)
    )
    compare("solve", one.said["seconds"], two.said["seconds"])
    compare("memory of all ranks", one.said["bytes"] / 1e9, two.said["bytes"] / 1e9, "GB")


def paper(_: argparse.Namespace) -> None:
    """Five runs of the baseline against all nine tables, with their figures."""
    compare("whole command", 5 * baseline(512, 100).wall, command("paper").wall)


def main() -> None:
    benchmarks = {
        each.__name__: each
        for each in (
            fine,
            demo,
            large,
            history,
            accuracy,
            release,
            signals,
            plume,
            newton,
            period,
            cube,
            paper,
            voxels,
        )
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(benchmarks)}")
    parser.add_argument("--release", type=Path, help="a checkout of an earlier release")
    parser.add_argument("--image", type=Path)
    parser.add_argument("--taufactor", metavar="PYTHON", help="a Python that imports taufactor")
    options = parser.parse_args()
    if unknown := set(options.names) - set(benchmarks):
        parser.error(f"there is no benchmark {unknown.pop()}")

    # Warm the caches: of bytecode, which an installed package has, and of compiled forms.
    for source in filter(None, (HERE.parent, options.release)):
        compileall.compile_dir(source / "fracdiff_homog", quiet=1)
    baseline(16, 2)
    command("run", CASE, "--set=fine.cells=64", "--set=homogenized={}")
    command("paper", "--quick", "--table=5")
    for name in options.names or benchmarks:
        print(f"{name}: {benchmarks[name].__doc__}", flush=True)
        benchmarks[name](options)


if __name__ == "__main__":
    main()
