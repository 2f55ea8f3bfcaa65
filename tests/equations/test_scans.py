"""Forecasts from an image: which κ* they take, and bodies with fewer axes than the scan."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fracdiff_homog as fh

from support import write_case

ROCK = (np.random.default_rng(3).random((6, 7, 8)) < 0.6).astype("u1")
PHASES, THICKNESS, TIMES = {0: 1e-11, 1: 1e-10}, 1e-3, [200.0, 2000.0]
CASE = """\
alpha = 1
initial = 1
[medium]
image = "rock.npy"
phases = { 0 = 1e-11, 1 = 1e-10 }
voxel_size = 1e-6
along = 3
[domain]
size = [1e-3]
[time]
save = [200, 2000]
[homogenized]
accuracy = 1e-5
[output]
figures = false
"""


def released(kappa):
    """From a film through both faces, by its Fourier series."""
    odd = np.pi * np.arange(1, 2000, 2)
    return 1 - np.exp(-np.outer(TIMES, kappa * (odd / THICKNESS) ** 2)) @ (8 / odd**2)


@pytest.fixture(scope="module")
def cell():
    return fh.homogenize(fh.Medium.from_image(ROCK, PHASES))


def film(medium, size=(THICKNESS,), **more):
    body = fh.Box(list(size))
    return fh.Problem(domain=body, medium=medium, eps=medium.eps, alpha=1, initial=1.0, **more)


@pytest.mark.long
@pytest.mark.parametrize(
    "tensor, field",
    [(None, "estimate"), ("estimate", "estimate"), ("fv", "lower"), ("q1", "upper")],
)
def test_a_film_through_the_pages_takes_that_entry_of_the_chosen_tensor(cli, cell, tensor, field):
    assert cell.upper[2, 2] > 1.05 * cell.lower[2, 2]
    np.save("rock.npy", ROCK)
    chosen = [f"--set=medium.tensor={tensor}"] if tensor else []
    summary = cli("run", write_case(CASE), "--json", *chosen).json
    kappa, found = getattr(cell, field)[2, 2], summary["homogenized"]
    assert summary["kappa_eff"][0][0] == pytest.approx(kappa, rel=1e-6)
    assert found["tensor"] == (tensor or "estimate")
    assert_allclose(found["curves"]["fraction"], released(kappa), rtol=1e-4)
    for bound in (cell.lower, cell.upper):  # Whichever it takes, the error bar reaches both.
        off = np.abs(released(bound[2, 2]) - found["curves"]["fraction"])
        assert (off < 1.2 * np.array(found["error"]["curves"]["fraction"])).all()


def test_a_sheet_runs_along_the_stated_axes(cell):
    medium = fh.Medium.from_image(ROCK, PHASES, voxel_size=1e-6, along=[3, 2])
    closed = dict.fromkeys(["x1_min", "x1_max"], fh.Flux(0))
    problem = film(medium, (2e-3, THICKNESS), boundary=closed)
    solution = fh.solve_homogenized(problem, fh.homogenize(medium), fh.TimeGrid(2000, save=TIMES))
    assert_allclose(solution.curves["fraction"], released(cell.estimate[1, 1]), rtol=2e-3)


def test_a_film_with_no_stated_axis_is_warned_of():
    with pytest.warns(fh.FracdiffWarning, match=r"Give along = \[1\]"):
        film(fh.Medium.from_image(ROCK, PHASES, voxel_size=1e-6))


def test_a_film_has_no_fine_solve_in_a_scan():
    problem = film(fh.Medium.from_image(ROCK, PHASES, voxel_size=1e-6, along=1))
    with pytest.raises(fh.InputError, match="1-D body has no fine solve"):
        fh.solve_fine(problem, fh.TimeGrid(2000, save=TIMES), cells=100)


@pytest.mark.long
def test_beside_a_fine_solve_the_tensor_is_that_of_the_elements(cli):
    np.save("rock.npy", ROCK[:, :6, 0])
    case = CASE.replace("along = 3\n", "").replace("[1e-3]", "[12e-6, 12e-6]")
    case = case.replace("[200, 2000]", "[0.1]").replace("accuracy = 1e-5", "[fine]\ncells = 12")
    summary = cli("run", write_case(case), "--json").json
    upper = fh.homogenize(fh.Medium.from_image(ROCK[:, :6, 0], PHASES)).upper
    assert summary["homogenized"]["tensor"] == "q1"
    assert_allclose(summary["kappa_eff"], upper, atol=1e-16)


@pytest.mark.long
def test_the_figures_of_a_film_in_a_scan_are_drawn(cli):
    np.save("rock.npy", ROCK)
    done = cli("run", write_case(CASE), "-o", "out", "--set=output.figures=true")
    assert done.status == 0 and "could not" not in done.err
    names = {path.stem for path in Path("out/figures").iterdir()}
    assert names == {"curves", "solution", "medium", "medium_3d"}


@pytest.mark.parametrize(
    "setting, words",
    [
        ("medium.eps=1e-4", "voxel_size makes the period 8e-06"),
        ("medium.along=4", "along"),
        ("medium.along=[1, 1]", "an axis twice"),
        ("medium.tensor=mean", "estimate"),
        ("medium.spacing=[1, 1, 2]", "two shapes"),
    ],
)
def test_keys_that_contradict_the_scan_are_refused(cli, setting, words):
    np.save("rock.npy", ROCK)
    case = write_case(CASE.replace("1e-6", "[1e-6, 1e-6, 1e-6]"))
    cli("run", case, "--set", setting).refuses(words)
