import csv
import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fracdiff_homog as fh
from fracdiff_homog.output.tables import Table, to_csv
from fracdiff_homog.workflow.pipeline import Pipeline

from support import CASE, ROOT, plain, sines, write_case

SHIFTED = ROOT / "demos/shifted_cell.toml"
PERIODS = [word for n in (4, 8, 16, 32) for word in ("--eps", f"1/{n}")]
SMALL = ("--eps", "1/2", "--eps", "1/4", "--cells-per-period", 8)


@pytest.mark.exhaustive
def test_the_cell_of_table_2_has_the_rate_1(cli):
    symmetric = "medium.kappa=10 + 9*sin(2*pi*y1*y2*(1-y1)*(1-y2))"
    summary = cli("study", SHIFTED, *PERIODS, "--set", symmetric, "--json").json
    # With no boundary layer the error is O(ε) in H¹ and O(ε²) in L².
    distances = np.subtract(summary["rates"]["first_order"]["h1_semi"], 1)
    assert distances[0] > distances[1] > distances[2] and abs(distances[2]) < 0.02
    assert summary["rates"]["first_order"]["l2"][-1] == pytest.approx(2, abs=0.1)
    assert not summary["warnings"] and not list(Path().iterdir())


@pytest.mark.slow
def test_a_boundary_layer_brings_the_rate_down(cli):
    summary = cli("study", SHIFTED, *PERIODS, "--json").json
    assert_allclose(summary["rates"]["first_order"]["h1_semi"], [0.88, 0.80, 0.72], atol=0.01)
    assert summary["rates"]["first_order"]["l2"][-1] == pytest.approx(1, abs=0.1)


def test_a_sweep_over_alpha_is_written_as_csv_latex_and_a_figure(cli):
    options = ("--alpha", 0.3, "--alpha", 1, "--set", "output.figures=true", "-o", "out", "--json")
    summary = cli("study", write_case(CASE + "[theorem]\n"), *SMALL, *options).json
    assert [sweep["alpha"] for sweep in summary["by_alpha"]] == [0.3, 1]
    rows = list(csv.DictReader(Path("out/study.csv").read_text().splitlines()))
    errors = [float(row["modified_l2"]) for row in rows]
    assert float(rows[1]["modified_l2_rate"]) == pytest.approx(np.log2(errors[0] / errors[1]))
    assert errors[3] == summary["by_alpha"][1]["runs"][1]["errors"]["modified"]["l2"][-1]
    latex = Path("out/study.tex").read_text(encoding="ascii")
    assert latex.count(r"\begin{tabular}") == 6 and Path("out/figures/convergence.png").exists()


@pytest.mark.long
@pytest.mark.parametrize(("kappa", "cells"), [(None, 2), (1.0, 8)])
def test_a_study_warns_when_it_measures_the_mesh(kappa, cells):
    medium = fh.Medium.from_function(kappa or (lambda y: 2 + np.sin(2 * np.pi * y[0])))
    problem = plain(2, medium=medium, alpha=0.5, initial=sines(2))
    with pytest.warns(fh.FracdiffWarning) as caught:
        fh.convergence_study(problem, fh.TimeGrid(1.0), [1 / 4, 1 / 8], cells_per_period=cells)
    assert any("hides the homogenization error" in str(warning.message) for warning in caught)


@pytest.mark.long
def test_a_curved_cell_is_matched_as_the_fine_mesh_sees_it():
    problem = plain(2, medium=fh.Medium.disc(5, 1, 0.3), alpha=0.5, initial=sines(2))
    summary = fh.convergence_study(problem, fh.TimeGrid(1.0), [1 / 4, 1 / 8])
    assert summary["rates"]["first_order"]["h1_semi"] == pytest.approx([1], abs=0.1)


@pytest.mark.long
@pytest.mark.parametrize(
    ("command", "owner", "method", "stop_after", "left"),
    [
        (("study", "case.toml", *SMALL), Pipeline, "compute", 1, 2),
        (("paper", "--quick", "--table", 3, "--table", 4, "--table", 9), None, "_finish", 2, 1),
    ],
)
def test_a_sweep_resumes_at_the_first_run_not_finished(
    command, owner, method, stop_after, left, cli, monkeypatch
):
    from fracdiff_homog.workflow.paper import _TableRunner

    owner, calls = owner or _TableRunner, []
    usual = getattr(owner, method)

    def counted(*arguments):
        calls.append(1)
        if len(calls) == stop_after + 1:
            raise KeyboardInterrupt
        return usual(*arguments)

    write_case()
    monkeypatch.setattr(owner, method, counted)
    assert cli(*command, "-o", "out").status == 130
    cli(*command, "-o", "out").refuses("--resume")
    assert cli(*command, "-o", "out", "--resume").status == 0
    assert len(calls) == stop_after + 1 + left
    resumed, unbroken = (
        json.loads(Path("out/summary.json").read_text()),
        cli(*command, "--json").json,
    )
    if command[0] == "study":
        assert resumed["rates"] == unbroken["rates"]
    else:
        for ours, theirs in zip(resumed["tables"], unbroken, strict=True):
            assert_allclose(ours["computed"]["h1_semi"], theirs["computed"]["h1_semi"], rtol=1e-7)


def test_text_stays_text_in_csv_and_latex():
    assert to_csv(["=1+1", "a,b"], [[-1.5, "@x"]]) == "'=1+1,\"a,b\"\n-1.5,'@x\n"
    latex = Table(r"\input{x} 5% a_b^c", ["&"], [["$"]]).latex()
    assert r"\textbackslash{}input\{x\} 5\% a\_b\textasciicircum{}c" in latex and r"\& \\" in latex
