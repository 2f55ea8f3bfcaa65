import json
import os
import shutil
import sys
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fracdiff_homog as fh
from fracdiff_homog.output.tables import show_error, show_within

from support import CASE, ROOT, distance, launch, read_with_vtk, write_case


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.long
def test_a_run_leaves_the_results_of_the_contract(cli):
    assert cli("run", write_case(), "-o", "out", "--set", "output.figures=true").status == 0
    summary = json.loads(Path("out/summary.json").read_text())
    assert summary["format"] == 1 and summary["times"] == [0.1, 0.5, 1.0]
    assert set(summary["errors"]) == {"homogenized", "first_order", "modified", "flux"}
    assert {"cell", "homogenized", "fine"} <= set(summary["seconds"])
    for name in ("fine", "homogenized", "first_order", "modified", "flux"):
        assert list(read_with_vtk(f"out/{name}.xdmf")) == summary["times"]
    page = Page("out/report.html")
    assert len(page.links) == 3 and all(link.startswith("data:image/png") for link in page.links)
    mass, error = summary["fine"]["mass"][-1], summary["fine"]["error"]["mass"][-1]
    assert show_within(mass, error) in page.text and show_error(error) in page.text
    assert "2 + sin(2*pi*y1)" in page.text
    assert fh.run_case("out/case.toml").summary["errors"] == summary["errors"]


@pytest.mark.long
def test_load_gives_the_run_back_ready_for_more_work():
    run, back = fh.run_case(write_case(), "out"), fh.load("out")
    assert back.summary == run.summary
    for name in ("fine", "homogenized", "first_order", "modified"):
        assert distance(getattr(run, name), getattr(back, name)) < 1e-13
    again = fh.errors(back.fine, fh.first_order(back.homogenized, back.cell))
    assert_allclose(again.h1_semi, run.summary["errors"]["first_order"]["h1_semi"], rtol=1e-10)


def test_a_saved_cell_solution_is_used_again_for_its_own_medium_only(cli):
    tensor = cli("cell", write_case(), "-o", "cell", "--set", "medium.cells=24", "--json").json[
        "kappa_eff"
    ]
    reuse = ("run", "case.toml", "--set", "medium.solution=cell/cell.h5", "--json")
    assert cli(*reuse).json["kappa_eff"] == tensor
    cli(*reuse, "--set", "medium.kappa=2", "--overwrite").refuses("another medium")


@pytest.mark.long
def test_the_theorems_norms_come_with_a_run_without_more_saved_fields():
    run = fh.run_case(write_case(CASE + "[theorem]\np = 1.5\n"), "out")
    dense = fh.run_case(write_case(), settings={"time.save": "all"})
    modified = fh.first_order(dense.homogenized, dense.cell, theta=0.1)
    expected = fh.space_time_errors(dense.fine, modified, start=0.1, p=1.5)
    assert run.summary["theorem"]["modified"] == pytest.approx(expected.as_dict(), rel=1e-7)
    assert list(read_with_vtk("out/fine.xdmf")) == [0.1, 0.5, 1.0]


@pytest.mark.long
def test_without_a_fine_mesh_u1_is_written_on_a_window_whose_size_ignores_eps():
    sizes = []
    for n in (8, 1024):
        run = fh.run_case(write_case(), str(n), settings={"fine": None, "medium.eps": 1 / n})
        sizes.append(read_with_vtk(f"{n}/first_order.xdmf")[1.0].n_points)
        assert_allclose(np.ptp(run.summary["window"], axis=0), 8 / n)
    assert sizes[0] == sizes[1] and "errors" not in run.summary


@pytest.mark.long
def test_results_are_replaced_only_when_asked_and_only_ours(cli):
    run = ("run", write_case(), "-o", ".")
    assert cli(*run).status == 0
    Path("notes.txt").write_text("mine")
    before = contents(".")
    cli(*run).refuses("--overwrite")
    cli(*run, "--overwrite", "--set", "alpha=7").refuses("alpha")
    cli(*run, "--resume", "--set", "alpha=0.7").refuses("different case", "alpha was 0.6")
    assert cli(*run, "--resume").status == 0
    assert contents(".") == before
    assert cli(*run, "--overwrite", "--set", "fine=").status == 0
    assert not Path("fine.xdmf").exists()
    assert Path("notes.txt").read_text() == "mine" and Path("case.toml").read_text() == CASE


def test_an_input_in_the_way_of_the_results_is_protected(cli):
    import h5py

    with h5py.File("cell.h5", "w") as file:
        file["labels"] = np.eye(2)
    cli("cell", "cell.h5", "--phase", "0:1=1", "-o", ".", "--overwrite").refuses(
        "replace your input"
    )


def test_a_folder_that_cannot_be_written_is_named(cli):
    cli("run", write_case(), "-o", "case.toml/out").refuses("Cannot write", "case.toml/out")
    if os.geteuid() != 0:
        Path("locked").mkdir(mode=0o555)
        cli("run", "case.toml", "-o", "locked").refuses("Cannot write", "Permission denied")


@pytest.mark.long
def test_a_full_disk_gets_one_message_and_the_run_resumes(cli):
    fh.run_case(write_case())  # Compile first: the limit on file sizes would hit the compiler.
    script = (
        "import resource; from mpi4py import MPI; import dolfinx.fem.petsc;"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (300_000,) * 2);"
        "from fracdiff_homog.cli import main; main()"
    )
    run = ("run", "case.toml", "-o", "out", "--set", "fine.cells=64")
    done = launch(1, [sys.executable, "-c", script, *run], check=False)
    assert (
        done.returncode == 1
        and done.stderr.count("Error: There is no space to write out/fine.h5") == 1
    )
    assert "Traceback" not in done.stderr and len(read_with_vtk("out/homogenized.xdmf")) == 3
    assert cli(*run, "--resume").status == 0 and fh.load("out").fine is not None


@pytest.mark.long
def test_a_figure_that_fails_costs_no_result(monkeypatch, cli):
    monkeypatch.setattr("fracdiff_homog.fields.pictures.panels", lambda *_: 1 / 0)
    result = cli("run", write_case(), "-o", "out", "--set", "output.figures=true")
    assert result.status == 0 and "could not be drawn" in result.err
    assert fh.load("out").summary["warnings"]


def test_names_stay_text_in_the_report(cli):
    name = "<script>alert(1)<b>{{7*7}}&$x_$.npy"
    np.save(name, np.eye(3))
    assert cli("cell", name, "--phase", "0=1", "--phase", "1=2", "-o", "out").status == 0
    page = Page("out/report.html")
    assert name in page.text and not page.tags & {"script", "b"} and page.links


@pytest.mark.parametrize(
    "sample", sorted((ROOT / "tests/samples").glob("format-*")), ids=lambda p: p.name
)
class TestStoredFormats:
    """Files that a release wrote. See samples/README.md for the closed forms."""

    EXACT = np.array([0.25, 0.5, 1.0])

    def test_results_load(self, sample):
        run = fh.load(sample / "finished")
        assert_allclose(run.cell.tensor, [[1.5]])
        assert_allclose(run.cell.evaluate([0.5]), [[0.125]])
        for solution in (run.fine, run.homogenized, run.first_order, run.modified):
            assert_allclose(solution.l2, self.EXACT)
        assert_allclose(run.summary["fine"]["mass"], self.EXACT)
        assert_allclose(
            fh.CellSolution.load(sample / "voxel-cell.h5").evaluate([0.5, 0.5]).ravel(),
            [0.125, 0],
            atol=1e-14,
        )

    def test_a_checkpoint_resumes(self, sample):
        shutil.copytree(sample / "stopped", "out")
        run = fh.run_case("out/case.toml", "out", resume=True)
        assert run.summary["homogenized"]["resumed_at_step"] == 20
        assert_allclose(run.homogenized.l2, self.EXACT)

    def test_a_later_format_is_refused(self, sample):
        shutil.copytree(sample / "finished", "out")
        Path("out/summary.json").write_text('{"format": 999}')
        with pytest.raises(fh.InputError, match="Upgrade"):
            fh.load("out")
