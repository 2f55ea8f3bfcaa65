"""What release 1.2 stored still opens and resumes. samples/README.md describes the cases."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fracdiff_homog as fh

import rough_problems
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


@pytest.mark.long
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


def test_the_plain_keys_of_a_stored_scan_keep_their_meaning():
    shutil.copytree(SAMPLES / "scan", ".", dirs_exist_ok=True)
    case = Path("finished/case.toml")
    case.write_text(case.read_text("utf-8").replace("/data/scan", ".."), "utf-8")
    run = fh.load("finished")
    stored = run.summary["cell"]
    assert stored["kappa_eff"] == stored["upper"] == run.cell.tensor.tolist()
    assert stored["tortuosity"] == run.cell.tortuosity_fe.tolist()
    assert run.homogenized.problem.medium.sides == "periodic"


@pytest.mark.parametrize(
    "settings",
    [{}, {"medium.sides": "periodic", "homogenized.model": "classical"}],
    ids=["as it was", "written out"],
)
def test_a_stopped_run_of_a_scan_keeps_its_sides_and_its_model(settings):
    shutil.copytree(SAMPLES / "scan", ".", dirs_exist_ok=True)
    found = fh.run_case("case.toml", "stopped", settings=settings, resume=True).summary
    expected = summary_in("finished")
    assert found["homogenized"]["resumed_at_step"] == 20
    assert (found["cell"]["sides"], found["homogenized"]["model"]) == ("periodic", "classical")
    assert_allclose(found["homogenized"]["mass"], expected["homogenized"]["mass"], rtol=1e-7)


def test_the_same_case_run_afresh_is_mirrored_and_has_memory(cli):
    shutil.copytree(SAMPLES / "scan", ".", dirs_exist_ok=True)
    cli("run", "case.toml", "-o", "stopped", "--resume", "--set=medium.sides=mirror").refuses(
        "sides"
    )
    found = cli("run", "case.toml", "-o", "stopped", "--overwrite", "--json").json
    assert (found["cell"]["sides"], found["homogenized"]["model"]) == ("mirror", "memory")
    assert fh.load("stopped").homogenized.problem.medium.sides == "mirror"


def test_a_checkpoint_in_python_keeps_its_sides_and_its_model_however_often_it_is_resumed():
    shutil.copytree(SAMPLES / "scan", ".", dirs_exist_ok=True)
    medium = fh.Medium.from_image("scan.npy", {0: 1, 1: 1e-5}, along=1)
    film = fh.Problem(domain=fh.Box([1]), medium=medium, eps=0.05, alpha=0.8, initial=1.0)
    times = fh.TimeGrid(1, 40, save=[0.25, 1])
    checkpoint = fh.Checkpoint("stopped/checkpoints/homogenized.h5")
    for step in (20, 40):
        with pytest.warns(fh.FracdiffWarning, match="earlier release"):
            u = fh.solve(film, times, 8, method="compressed", checkpoint=checkpoint)
        assert u.info["resumed_at_step"] == step
        assert_allclose(u.mass, summary_in("finished")["homogenized"]["mass"], rtol=1e-7)


def test_a_stopped_run_with_the_memory_of_a_scan_keeps_its_stores(cli):
    shutil.copytree(SAMPLES / "scan", ".", dirs_exist_ok=True)
    resume = ("-o", "with-memory/stopped", "--resume", "--set=homogenized.model=memory", "--json")
    found = cli("run", "case.toml", *resume).json["homogenized"]
    assert found["resumed_at_step"] == 20
    assert_allclose(found["mass"], summary_in("with-memory/finished")["homogenized"]["mass"], 1e-5)


@pytest.mark.long
@pytest.mark.parametrize("name", rough_problems.PROBLEMS)
def test_a_checkpoint_resumes_though_its_data_are_now_integrated_better(name):
    shutil.copy(SAMPLES / f"rough-data/{name}.h5", "state.h5")
    problem, checkpoint = rough_problems.PROBLEMS[name](), fh.Checkpoint("state.h5")
    with pytest.raises(fh.InputError, match="different problem"):
        rough_problems.solve(replace(problem, initial=1.0), checkpoint=checkpoint)
    resumed = rough_problems.solve(problem, checkpoint=checkpoint)
    assert resumed.info["resumed_at_step"] == 4
    # Its first steps had a flux that was 5% too large.
    assert_allclose(resumed.mass, rough_problems.solve(problem).mass, rtol=0.05)
