"""Results at a prompt and in a notebook."""

import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

import fracdiff_homog as fh
from fracdiff_homog.fields import display
from fracdiff_homog.fields.curves import Curves

from support import launch


def rows(result):
    page = ElementTree.fromstring(f"<body>{result._repr_html_()}</body>")
    return [[cell.text for cell in row] for row in page.iter("tr")]


@pytest.mark.parametrize(
    "value, error, text",
    [
        (1.23456789e-12, 3.21e-15, "1.2346e-12 ± 3.2e-15"),
        (-1e-9, 0.01, "0 ± 0.01"),
        (2 / 3, np.nan, "0.666667"),
        (np.nan, 1.0, "–"),
    ],
)
def test_a_number_stops_where_its_error_does(value, error, text):
    assert display.number(value, error) == text


def test_a_laminate_shows_its_two_means():
    cell = fh.homogenize(fh.Medium.laminate([1, 3], dim=2), cells=4)
    assert rows(cell)[1][1].split()[0] == "1.5" and rows(cell)[2][2].split()[0] == "2"
    assert "axes 1.5" in repr(cell)


def test_a_solution_shows_a_few_rows_and_keeps_names_as_text():
    closed = fh.Problem(
        domain=fh.Box([2.0]), medium=1.0, alpha=0.5, initial=3.0, boundary={"rest": fh.Flux(0.0)}
    )
    u = fh.solve(closed, fh.TimeGrid(50, save=np.arange(1.0, 51)))
    u.curves = Curves({**u.curves, "<b>&": u.times})
    header, *body = rows(u)
    assert header[:2] == ["t", "mass"] and header[-1] == "<b>&"
    assert len(body) == 12 and body[0][:2] == ["1", "6"] and body[-1][:2] == ["50", "6"]
    assert repr(u).endswith("at 50 times, from 1 to 50; last mass 6>")


def test_curves_that_depend_on_the_mesh_are_not_shown():
    assert rows(Curves({"mass": [1], "out_a": [2]}, unbounded=["a"])) == [["mass"], ["1"]]


ALONE = """
from mpi4py import MPI
import fracdiff_homog as fh

medium, box, times = fh.Medium.laminate([1, 3], dim=1), fh.Box([1.0]), fh.TimeGrid(0.1)
cell = fh.homogenize(medium, cells=8)
problem = fh.Problem(domain=box, medium=medium, eps=1 / 8, alpha=0.8, initial=1.0)
u0 = fh.solve_homogenized(problem, cell, times, cells=16, estimate=True)
u, u1 = fh.solve_fine(problem, times, cells=64), fh.first_order(u0, cell)
graded = fh.homogenize(fh.Graded(lambda x, y: 1 + x[0] + (y[0] < 0.5), dim=1), 8, domain=box)
results = [cell, graded, fh.cell_memory(medium, cell), u0, u0.curves, u0.error, u, u1]
results += [u1.on(u), fh.errors(u, u1), fh.flux_errors(u, u1), fh.run_case("case.toml")]
if MPI.COMM_WORLD.rank == 0:
    print(sum(bool(repr(r) and str(r)) and "<table>" in r._repr_html_() for r in results))
assert MPI.COMM_WORLD.allreduce(1) == 2
"""


@pytest.mark.long
def test_one_rank_may_show_any_result_alone():
    case = "alpha = 1\ninitial = 1\n[medium]\nkappa = 1\ndim = 1\n[time]\nsave = [0.1, 0.2]\n"
    Path("case.toml").write_text(case + "[domain]\nsize = [1]\n")
    assert launch(2, [sys.executable, "-c", ALONE], timeout=120).stdout.split() == ["12"]
