"""What release 1.1 stored still opens and resumes. samples/README.md describes the cases."""

import json
import shutil
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import erfcx

import fracdiff_homog as fh

from support import COMMAND, ROOT, launch

SAMPLES = ROOT / "tests/samples/release-1.1"

# The samples are coarse, to be small, and their runs say so.
pytestmark = pytest.mark.filterwarnings("ignore::fracdiff_homog.FracdiffWarning")


@dataclass(frozen=True)
class Sample:
    name: str
    stopped_at_step: int
    initial_mass: float
    reservoir: float
    probe: tuple[float, ...]

    @property
    def finished(self):
        return SAMPLES / self.name / "finished"

    @property
    def stopped(self):
        return SAMPLES / self.name / "stopped"


# In both, the loaded layer is 0.75 thick and has a mean capacity of 1.5.
GIVEN_CELLS = Sample("given-cells", 20, 0.75 * 1.5 * 0.5, reservoir=1.5, probe=(0.25, 0.25))
CHOSEN_MESH = Sample("chosen-mesh", 4, 0.75 * 1.5, reservoir=3.0, probe=(0.25,))
each_run = pytest.mark.parametrize("sample", [GIVEN_CELLS, CHOSEN_MESH], ids=lambda s: s.name)


def summary_in(folder):
    return json.loads((Path(folder) / "summary.json").read_text("utf-8"))


def stored_field(folder):
    """The points and u at each time, read without the package."""
    with h5py.File(folder / "homogenized.h5") as file:
        fields = [file[f"u/{k}"][()].ravel() for k in range(len(file["times"]))]
        return file["points"][()], np.array(fields)


def assert_ends_as_the_finished_sample(sample, folder):
    run, expected = fh.load(folder), summary_in(sample.finished)["homogenized"]
    result = run.summary["homogenized"]
    assert result["resumed_at_step"] == sample.stopped_at_step
    assert result["nodes"] == expected["nodes"]
    for name, curve in expected["curves"].items():
        assert_allclose(result["curves"][name], curve, rtol=1e-7, atol=1e-10, err_msg=name)
    points, fields = stored_field(sample.finished)
    values = run.homogenized.evaluate(points[:, : len(sample.probe)].T, run.homogenized.times)
    assert_allclose(values, fields, atol=1e-7)
    in_reservoir = sample.reservoir * run.homogenized.curves["reservoir_x1_max"]
    assert_allclose(run.homogenized.mass + in_reservoir, sample.initial_mass, rtol=1e-9)


@each_run
def test_a_finished_run_opens_whole(sample):
    run, summary = fh.load(sample.finished), summary_in(sample.finished)
    solution, stored = run.homogenized, summary["homogenized"]
    assert run.summary == summary
    assert isinstance(solution.problem.medium, fh.Layers)
    assert_array_equal(solution.times, summary["times"])
    for name in ("l2", "h1_semi", "mass"):
        assert_allclose(getattr(solution, name), stored[name], rtol=1e-10, err_msg=name)
    for name, curve in stored["curves"].items():
        assert_array_equal(solution.curves[name], curve, err_msg=name)
    assert_allclose(solution.error.mass, stored["error"]["mass"])
    assert_array_equal(solution.error.periods, stored["error"]["periods"])
    for name, part in stored["error"]["parts"].items():
        assert_array_equal(solution.error.parts[name], part, err_msg=name)
    for name, error in stored["error"]["curves"].items():
        assert_array_equal(solution.error.curves[name], error, err_msg=name)
    assert "reservoir_x1_max" in str(run) and "with memory" in str(run)


@each_run
def test_the_fields_of_a_finished_run_hold_the_mass_of_the_stores_too(sample):
    solution = fh.Solution.read_xdmf(sample.finished / "homogenized.xdmf")
    on_side = solution.evaluate([1.0, *sample.probe[1:]], solution.times).ravel()
    assert_allclose(solution.mass + sample.reservoir * on_side, sample.initial_mass, rtol=1e-9)
    at_probe = summary_in(sample.finished)["homogenized"]["curves"]["inside"]
    assert_allclose(solution.evaluate(sample.probe, solution.times).ravel(), at_probe, rtol=1e-9)


@each_run
def test_resuming_a_finished_run_changes_no_file(sample, cli):
    shutil.copytree(sample.finished, "out")
    result = cli("run", "out/case.toml", "-o", "out", "--resume", "--json")
    assert result.json == summary_in(sample.finished)
    for path in sample.finished.iterdir():
        assert Path("out", path.name).read_bytes() == path.read_bytes()


@each_run
def test_a_stopped_run_shows_the_times_that_it_reached(sample):
    stopped = fh.Solution.read_xdmf(sample.stopped / "homogenized.xdmf")
    finished = summary_in(sample.finished)
    assert_array_equal(stopped.times, finished["times"][:-1])
    assert_allclose(stopped.mass, finished["homogenized"]["mass"][:-1], rtol=1e-10)


@each_run
def test_a_stopped_run_resumes_to_the_finished_one(sample):
    shutil.copytree(sample.stopped, "out")
    fh.run_case("out/case.toml", "out", resume=True)
    assert_ends_as_the_finished_sample(sample, "out")


@pytest.mark.long
@each_run
def test_a_stopped_run_resumes_on_two_ranks(sample):
    shutil.copytree(sample.stopped, "out")
    launch(2, [*COMMAND, "run", "out/case.toml", "-o", "out", "--resume"])
    assert_ends_as_the_finished_sample(sample, "out")


@pytest.mark.long
def test_a_stopped_run_of_an_image_keeps_the_tensor_that_it_began_with():
    shutil.copytree(SAMPLES / "image/stopped", "out")
    shutil.copy(SAMPLES / "image/case.toml", ".")
    shutil.copy(SAMPLES / "image/board.npy", ".")
    found = fh.run_case("case.toml", "out", resume=True).summary
    expected = summary_in(SAMPLES / "image/finished")
    assert found["homogenized"]["resumed_at_step"] > 0
    assert_allclose(found["kappa_eff"], expected["kappa_eff"], atol=1e-12)
    assert_allclose(found["homogenized"]["mass"], expected["homogenized"]["mass"], rtol=1e-7)


def released_from_film(kappa, times):
    """The share that has left a unit film at α = ½, where E_α(−x) = erfcx(x)."""
    squares = (np.arange(1, 20_000, 2) * np.pi) ** 2
    return 1 - erfcx(kappa * np.outer(np.sqrt(times), squares)) @ (8 / squares)


def test_a_fit_opens_whole():
    summary = fh.load(SAMPLES / "fit/results").summary
    assert summary == summary_in(SAMPLES / "fit/results")
    for name, true in {"order": 0.5, "D": 0.05}.items():
        lower, upper = summary["parameters"][name]["interval"]
        assert lower < true < upper


def test_a_fitted_case_runs_without_its_data():
    run = fh.run_case(SAMPLES / "fit/results/fitted.toml")
    exact = released_from_film(0.05, run.homogenized.times)
    # The data were rounded to three decimals.
    assert_allclose(run.homogenized.curves["fraction"], exact, atol=5e-4)


def test_the_stored_case_of_a_fit_gives_the_same_fit_in_its_own_folder():
    shutil.copytree(SAMPLES / "fit", "moved")
    settings = {"fit.data": "../release.csv"}
    fit = fh.fit("moved/results/case.toml", "moved/results", settings=settings, overwrite=True)
    for name, stored in summary_in(SAMPLES / "fit/results")["parameters"].items():
        assert fit.values[name] == pytest.approx(stored["value"], abs=stored["stderr"] / 10)
