import numpy as np

import fracdiff_homog as fh
from fracdiff_homog.output.describe import cell_tables, run_tables

# Finite volumes give the harmonic mean 1.6 on this checkerboard, and Q1 the plain mean 2.5.
BOARD = fh.Medium.from_image(np.eye(2, dtype=int), {0: 1, 1: 4})


def test_an_image_leads_with_its_estimate_and_shows_both_tortuosities():
    first, second, *_ = cell_tables(fh.homogenize(BOARD).as_dict())
    assert first.rows[0][1] in ("2.0 ± 0.45", "2.1 ± 0.45")
    rows = {row[0]: row[1] for row in second.rows}
    assert rows["tortuosity (finite volumes)"] == "1.5625"
    assert rows["tortuosity (finite elements)"] == "1"


def test_finite_volumes_alone_say_that_they_are_a_bound():
    first = cell_tables(fh.homogenize(BOARD, scheme="fv").as_dict())[0]
    assert first.rows[0][1] == "1.6" and "lower bound" in first.note


def test_a_run_shows_the_mass_with_its_error_and_the_parts():
    error = {"mass": [0.0021, None], "parts": {"mesh": [0.002, None], "cell": [1e-4, None]}}
    part = {"steps": None, "nodes": 9, "method": "krylov", "error": error}
    part |= {"l2": [12.34567] * 2, "h1_semi": [0.0] * 2, "mass": [0.7654321] * 2}
    (table,) = run_tables({"times": [1, 2], "fine": part}, 6)
    assert table.columns == ["t", "L² norm", "H¹ seminorm", "mass", "±", "mesh", "cell"]
    assert table.rows[0] == ["1", "12.35", "0", "0.765", "0.0021", "0.0020", "0.00010"]
    assert table.rows[1] == ["2", "12.346", "0", "0.76543", "–", "–", "–"]
