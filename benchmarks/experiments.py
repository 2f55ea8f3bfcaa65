"""What samples, spectra and bands cost, and how often their fits' intervals hold the truth.

    python benchmarks/experiments.py [cost] [band] [coverage] [--curves 100]

Run nothing else meanwhile, but for `coverage`.
"""

import argparse
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import expm
from timing import HERE, command, compare

IMPEDANCE = HERE.parent / "fracdiff_homog/examples/impedance.toml"
SLAB = "alpha = 0.8\nmedium.kappa = 1\ndomain.size = [1]\noutput.figures = false\n"


def run(text: str, body: str = SLAB) -> float:
    with tempfile.TemporaryDirectory() as folder:
        (case := Path(folder, "case.toml")).write_text(body + text, "utf-8")
        return command("run", case, repeats=3).wall


def cell(samples: int) -> str:
    times = np.linspace(0, 3, samples + 1)[1:].tolist()
    taken = f", samples = {{ times = {times}, volume = 0.05 }}" if samples else ""
    sides = f"x1_min = {{ value = 1 }}, x1_max = {{ reservoir = 0.5{taken} }}"
    return f"boundary = {{ {sides} }}\ntime.save = {{ to = 3, count = 51 }}"


def cost(_: argparse.Namespace) -> None:
    """Whole commands without figures."""
    none, fifty, many = (run(cell(count)) for count in (0, 50, 500))
    compare("50 samples against none", fifty, none)
    compare("500 samples against 50", many, fifty)

    sides = 'boundary = {{ x1_min = {{ flux = "{}" }}, x1_max = {{ flux = 0 }} }}\n'
    span = "{ from = 1e-3, to = 1e3, count = 100, spacing = 'log' }"
    spectrum = run(sides.format("drive") + f"frequency.hertz = {span}")
    compare(
        "a spectrum against a run in time", spectrum, run(sides.format(1) + f"time.save = {span}")
    )

    bare = IMPEDANCE, "--set=output.figures=false"
    fit, one = command("fit", *bare, repeats=3), command("run", *bare, repeats=3)
    compare("its fit against its run", fit.wall, one.wall, note=f"{fit.said['solves']} solves")


def band(_: argparse.Namespace) -> None:
    """Whole commands without figures: three uncertain parameters of a film."""
    film = 'initial = "C"\ntime.save = { from = 1e-4, to = 3, count = 21, spacing = "log" }\n'
    film += 'boundary.x1_min = { flux = 0 }\nboundary.x1_max = { transfer = "h" }\n'
    sure = "parameters = { D = 1, h = 20, C = 5 }"
    unsure = "parameters = { D = { value = 1, factor = 2 }, h = { value = 20, factor = 1.5 }, "
    unsure += "C = { value = 5, sd = 0.5 } }"
    walls = [run(film + each, SLAB.replace("kappa = 1", 'kappa = "D"')) for each in (unsure, sure)]
    compare("a band against a run", *walls)


def sampled_cell(rng: np.random.Generator) -> tuple[Any, dict[str, float]]:
    """Finite volumes make the data, of a slab between u = 1 and a sampled reservoir."""
    import fracdiff_homog as fh

    truth, times, count = {"D": 0.5, "P": 2.0}, 0.2 * np.arange(1, 16), 200
    held = np.r_[np.ones(count - 1), 0.5] * truth["P"] / count + np.eye(count)[-1]
    links = 2 * np.eye(count) - np.eye(count, k=1) - np.eye(count, k=-1)
    links[-1, -1] = 1
    onward = expm(-0.2 * truth["P"] * truth["D"] * count * links / held[:, None])
    u, values = np.zeros(count), []
    for _ in times:
        u = 1 + onward @ (u - 1)
        values.append(u[-1])
        u[-1] *= 1 - 0.2 / held[-1]

    def problem(D: float, P: float) -> Any:
        bath = fh.Reservoir(1.0, samples=fh.Samples(times, 0.2))
        sides = {"x1_min": fh.Dirichlet(1.0), "x1_max": bath}
        return fh.Problem(domain=fh.Box([1]), medium=fh.Bulk(P * D, P), alpha=1, boundary=sides)

    data = fh.Measurement(times, rng.normal(values, 0.004), "reservoir_x1_max")
    return fh.fit(problem, data=data, vary={"D": (0.01, 10), "P": (0.1, 20)}), truth


def impedance(rng: np.random.Generator) -> tuple[Any, dict[str, float]]:
    """Bisquert and Compte's closed form makes the data."""
    import fracdiff_homog as fh

    truth, hertz = {"order": 0.8, "D": 0.5, "R": 0.2}, np.geomspace(0.01, 100, 25)
    q = np.sqrt((2j * np.pi * hertz) ** truth["order"] / truth["D"])
    z = truth["R"] + 1 / (truth["D"] * q * np.tanh(q))
    noisy = z + np.abs(z) * (rng.normal(0, 0.01, (len(z), 2)) @ [1, 1j])

    def problem(order: float, D: float) -> Any:
        sides = {"x1_min": fh.Flux(fh.DRIVE), "x1_max": fh.Flux(0)}
        return fh.Problem(domain=fh.Box([1]), medium=D, alpha=order, boundary=sides)

    data = fh.Measurement.spectrum(hertz, noisy, "R + face", probes={"face": [0]})
    return fh.fit(
        problem, data=data, vary={"order": (0.3, 1), "D": (0.01, 100), "R": (0, 2)}
    ), truth


def coverage(options: argparse.Namespace) -> None:
    trials: list[Callable[..., Any]] = [sampled_cell, impedance]
    for trial in trials:
        held = []
        for seed in range(options.curves):
            fit, truth = trial(np.random.default_rng(seed))
            ranges = [fit.parameters[name].interval for name in truth]
            held.append([low <= v <= high for v, (low, high) in zip(truth.values(), ranges)])
        shares = ", ".join(f"{k} in {v:.0%}" for k, v in zip(truth, np.mean(held, axis=0)))
        print(f"  {trial.__name__}: the intervals held {shares}", flush=True)


def main() -> None:
    benchmarks = {each.__name__: each for each in (cost, band, coverage)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", choices=benchmarks)
    parser.add_argument("--curves", type=int, default=100, help="for coverage")
    options = parser.parse_args()
    for name in options.names or benchmarks:
        benchmarks[name](options)


if __name__ == "__main__":
    main()
