import sys
from pathlib import Path

import pytest

import fracdiff_homog as fh
from fracdiff_homog.meshes.distribute import box_space
from fracdiff_homog.meshes.lifetime import KEPT
from fracdiff_homog.plumbing.parallel import WORLD

from support import launch


@pytest.mark.long
@pytest.mark.parametrize(
    ("ranks", "count"),
    [
        (1, KEPT + 8),
        pytest.param(2, KEPT + 8, marks=pytest.mark.long),
        pytest.param(2, 1000, marks=pytest.mark.exhaustive),
    ],
)
def test_the_results_of_a_long_sweep_all_stay_usable(ranks, count):
    launch(ranks, [sys.executable, Path(__file__).with_name("sweep.py"), count], timeout=1200)


@pytest.mark.slow
def test_a_thousand_cell_solutions_can_be_kept():
    kept = [fh.homogenize(fh.Medium.laminate([1, k], dim=1), 4) for k in range(2, 1002)]
    harmonic_means = [2 * k / (1 + k) for k in range(2, 1002)]
    assert [cell.tensor[0, 0] for cell in kept] == pytest.approx(harmonic_means)


def test_a_space_outlives_the_communicator_that_it_was_asked_on():
    comm = WORLD.Dup()
    space = box_space([0], [7], (3,), 1, comm)
    comm.Free()
    for cells in range(1, KEPT + 1):
        box_space([0], [1 / 7], (cells,), 1, WORLD)
    assert sorted(space.V.tabulate_dof_coordinates()[:, 0]) == pytest.approx([0, 7 / 3, 14 / 3, 7])
