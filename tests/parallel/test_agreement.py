import json
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fracdiff_homog as fh

from support import COMMAND, distance, launch, mesh_disc, read_with_vtk, write_case


@pytest.mark.long
@pytest.mark.parametrize("counts", [(1, 2), pytest.param((1, 3), marks=pytest.mark.exhaustive)])
def test_one_rank_and_several_agree(counts):
    mesh_disc("disc.msh", h=0.12, radius=0.3, hole=True)
    for ranks in counts:
        launch(ranks, [sys.executable, Path(__file__).with_name("survey.py"), f"{ranks}.json"])
    alone, *others = (json.loads(Path(f"{ranks}.json").read_text()) for ranks in counts)
    for other in others:
        assert other.keys() == alone.keys()
        for name, values in alone.items():
            rtol = 1e-3 if name.startswith("rough") else 1e-9
            assert_allclose(other[name], values, rtol=rtol, atol=1e-13, err_msg=name)


@pytest.mark.long
def test_vtk_reads_every_time_of_a_two_rank_run():
    done = launch(2, [*COMMAND, "run", write_case(), "-o", "out", "--set=output.figures=true"])
    assert done.stdout.count("The results are in") == 1
    alone, loaded = fh.run_case("case.toml"), fh.load("out")
    for name in ("fine", "homogenized", "first_order"):
        grids, solution = read_with_vtk(f"out/{name}.xdmf"), getattr(alone, name)
        assert list(grids) == [0.1, 0.5, 1.0] and distance(solution, getattr(loaded, name)) < 1e-9
        for t, grid in grids.items():
            assert_allclose(grid["u"], solution.evaluate(grid.points.T, t), rtol=1e-9, atol=1e-14)
            assert np.isclose(grid.area, 1)
