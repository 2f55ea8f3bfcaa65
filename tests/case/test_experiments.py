"""Laboratory set-ups in case files, and their curves in the results."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fracdiff_homog as fh

import experiments
from closed_forms import inverse
from support import write_case

CAPSULE = """\
alpha = 0.8
initial = "x < R"

[parameters]
R = 5e-6

[[medium.layers]]
thickness = "R"
kappa = 3e-19
capacity = 2

[[medium.layers]]
thickness = 1e-6
image = "shell.npy"
phases = { 0 = 2e-18, 1 = 6e-18 }

[domain]
coordinates = "spherical"

[time]
save = { from = 1e7, to = 1e10, count = 4, spacing = "log" }

[output]
probes = { "=centre $<b>" = [0] }
"""


@pytest.fixture
def capsule():
    np.save("shell.npy", np.array([0, 1]))
    return write_case(CAPSULE)


def test_the_curves_are_in_the_summary_the_csv_file_the_report_and_a_loaded_run(cli, capsule):
    assert "out_x1_max" in cli("run", capsule, "-o", "out").out
    summary = json.loads(Path("out/summary.json").read_text())
    assert_allclose(summary["times"], [1e7, 1e8, 1e9, 1e10])
    exact = inverse(
        lambda z: experiments.core_in_shell(z, 5e-6, 6e-6, (3e-19, 2), (3e-18, 1)),
        0.8,
        summary["times"],
    )
    curves = summary["homogenized"]["curves"]
    assert_allclose(curves["out_x1_max"], exact, rtol=1e-3)
    assert_allclose(summary["cells"]["layer 2"]["kappa_eff"], [[3e-18]])
    header, *rows = csv.reader(Path("out/curves.csv").read_text().splitlines())
    assert header == ["t", "mass", "fraction", "out_x1_max", "rate_x1_max", "'=centre $<b>"]
    assert np.array(rows, dtype=float).T.tolist() == [summary["times"], *curves.values()]
    report = Path("out/report.html").read_text()
    assert "<b>" not in report and report.index("The curves against") < report.index(
        "<figcaption>The medium"
    )
    assert fh.load("out").homogenized.curves.as_dict() == curves and summary["warnings"] == []


@pytest.mark.long
def test_the_diffusion_cell_of_init_passes_what_the_closed_form_says(cli):
    def receiver(z):
        q = np.sqrt(z / 3e-12)
        own, other = 12e-12 * q / np.tanh(q * 2e-4), 12e-12 * q / np.sinh(q * 2e-4)
        return 0.01 * z * other / ((0.01 * z + own) * (0.05 * z + own) - other**2)

    cli("init", "--example", "diffusion_cell")
    summary = cli("run", "case.toml", "--json", "--set", "output.figures=false").json
    found = summary["homogenized"]["curves"]["reservoir_x1_max"]
    assert_allclose(found[1:], inverse(receiver, 0.9, summary["times"][1:]), rtol=1e-3)


@pytest.mark.long
def test_the_tablet_of_init_is_the_product_of_a_cylinder_and_a_slab(cli):
    cli("init", "--example", "tablet")
    run = fh.run_case("case.toml", settings={"alpha": 1, "time.save.to": 2e3})
    left = [
        1
        - inverse(
            lambda z, d=d, r=r: experiments.released(d, z, 2e-9, r, 2e-5), 1, run.summary["times"]
        )
        for d, r in ((2, 4e-3), (1, 1.5e-3))
    ]
    assert_allclose(run.homogenized.curves["fraction"], 1 - left[0] * left[1], rtol=1e-3)


@pytest.mark.long
def test_a_kappa_in_x_needs_no_cell_and_no_eps():
    case = """alpha = 1
        reaction = "0*x"
        medium = { kappa = "1 + x1", capacity = "2" }
        domain = { size = [1] }
        boundary = { x1_min = { value = 1 } }
        time = { end = 100 }
        fine = {}
        homogenized = {}"""
    summary = fh.run_case(write_case(case), "out").summary
    assert "cell" not in summary and summary["errors"]["homogenized"]["rel_l2"][0] < 1e-4
    assert_allclose(summary["fine"]["curves"]["rate_x1_max"], 1 / np.log(2), rtol=1e-4)
    assert "fine_rate_x1_max" in Path("out/curves.csv").read_text()


@pytest.mark.parametrize(
    "setting, words",
    [
        ("boundary.x1_max={ transfer = 1, reservoir = 1 }", ["not supported together"]),
        ("boundary.x1_max={ transfer = 1, flux = 1 }", ["exactly one of"]),
        ("boundary.x1_max={ reservoir = 0 }", ["volume", "positive"]),
        ("boundary.x1_min={ value = 0 }", ["axis"]),
        ("domain.coordinates=polar", ["coordinates must be one of"]),
        ("domain.size=[1, 1]", ["size is [R]"]),
        ("medium.kappa=1", ["has layers", "kappa"]),
        ("medium.layers.1.kappa=-1", ["negative"]),
        ("medium.layers.1.kapa=1", ["[medium.layers.1]", "Did you mean 'kappa'"]),
        ("medium.layers.1.partition=2", ["partition goes with diffusivity"]),
        ("output.probes={ far = [1] }", ["far", "outside the domain"]),
        ("output.probes={ mass = [0] }", ["cannot be called"]),
        ("time.save.from=0", ["logarithmic range cannot start at 0"]),
        ("fine={}", ["no fine solve in spherical"]),
        ("velocity=1", ["velocity = [2e-5] in [medium]"]),
    ],
)
def test_a_slip_gets_one_message(cli, capsule, setting, words):
    cli("run", capsule, "--set", setting).refuses(*words)


def test_commands_for_one_periodic_medium_refuse_layers(cli, capsule):
    cli("cell", capsule).refuses("one periodic medium")
    cli("study", capsule, "--eps", "1e-7").refuses("one periodic or graded medium")
