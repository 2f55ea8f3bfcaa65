"""What release 1.2 stored still opens and resumes. samples/README.md describes the cases."""

import json
import shutil
from pathlib import Path

import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fracdiff_homog as fh

from support import COMMAND, ROOT, launch

SAMPLES = ROOT / "tests/samples/release-1.2"
# The slab's mass, from finite volumes and extrapolated L1 steps, to about 5e-5.
FILLING = [0.565311, 0.897755, 0.978576]
# The step at which each nonlinear run was stopped, and its accuracy.
NONLINEAR = {"nonlinear": (80, 1e-3), "nonlinear-chosen-mesh": (65, 3e-3)}

# The scan's run is coarse, to be small, and says so.
pytestmark = pytest.mark.filterwarnings("ignore::fracdiff_homog.FracdiffWarning")


def summary_in(folder):
    return json.loads((Path(folder) / "summary.json").read_text("utf-8"))


@pytest.mark.parametrize("name", [*NONLINEAR, "scan"])
def test_a_finished_run_opens_whole(name):
    run, summary = fh.load(SAMPLES / name / "finished"), summary_in(SAMPLES / name / "finished")
    assert run.summary == summary
    for key, curve in summary["homogenized"]["curves"].items():
        assert_array_equal(run.homogenized.curves[key], curve, err_msg=key)
    assert_allclose(run.homogenized.l2, summary["homogenized"]["l2"], rtol=1e-10)
    assert_allclose(run.homogenized.error.mass, summary["homogenized"]["error"]["mass"])
    assert "fraction" in str(run)


def assert_has_filled(name, folder):
    found, (step, accuracy) = summary_in(folder)["homogenized"], NONLINEAR[name]
    assert found["resumed_at_step"] == step
    assert_allclose(found["mass"], FILLING, rtol=accuracy)
    assert_allclose(found["curves"]["out_x1_min"], [-mass for mass in found["mass"]], rtol=1e-7)


@pytest.mark.parametrize("name", NONLINEAR)
def test_a_stopped_nonlinear_run_resumes_to_the_right_mass(name):
    shutil.copytree(SAMPLES / name / "stopped", "out")
    fh.run_case("out/case.toml", "out", resume=True)
    assert_has_filled(name, "out")


@pytest.mark.long
def test_a_stopped_nonlinear_run_resumes_on_two_ranks():
    shutil.copytree(SAMPLES / "nonlinear/stopped", "out")
    launch(2, [*COMMAND, "run", "out/case.toml", "-o", "out", "--resume"])
    assert_has_filled("nonlinear", "out")


def test_a_stopped_run_of_a_scan_keeps_its_sides_and_its_model():
    shutil.copytree(SAMPLES / "scan", ".", dirs_exist_ok=True)
    found, expected = (
        fh.run_case("case.toml", "stopped", resume=True).summary,
        summary_in("finished"),
    )
    assert found["homogenized"]["resumed_at_step"] == 20
    assert (found["cell"]["sides"], found["homogenized"]["model"]) == ("periodic", "classical")
    assert_allclose(found["homogenized"]["mass"], expected["homogenized"]["mass"], rtol=1e-7)
