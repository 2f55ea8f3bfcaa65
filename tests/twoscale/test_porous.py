from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fracdiff_homog as fh

from support import orders, plain, sines

TIMES = fh.TimeGrid(0.3)


def grains(sealed):
    image = np.ones((8, 8))
    image[1:7, 1:7] = 0
    image[3:5, 3:5] = sealed
    return image


def ring(y):
    return np.abs(np.abs(y[:2] - 0.5).max(axis=0) - 0.25) > 0.125


image = partial(fh.Medium.from_image, tensor="q1")
MEDIA = {
    "grains": lambda: image(grains(0), {0: 0, 1: {"kappa": 1, "capacity": 2}}),
    "sealed pores": lambda: image(grains(1), {0: 0, 1: 1}),
    "sealed pores in a formula": lambda: fh.Medium.from_function(ring),
    "mirrored": lambda: image(grains(1)[:4, :4], {0: 0, 1: 1}, sides="mirror"),
}
DATA = {
    "release": {"initial": sines(2)},
    "source and flux": {"source": 1.0, "boundary": {"x1_max": fh.Flux(0.3)}},
}


@pytest.mark.exhaustive(
    but=[
        "grains-source and flux",
        "sealed pores-release",
        "sealed pores in a formula-source and flux",
        "mirrored-release",
    ]
)
@pytest.mark.long
@pytest.mark.parametrize("data", DATA)
@pytest.mark.parametrize("name", MEDIA)
def test_the_fine_solution_tends_to_the_homogenized_one(name, data):
    medium, errors = MEDIA[name](), []
    cell = fh.homogenize(medium, 4 if name == "mirrored" else 8)
    for periods in (4, 8, 16):
        problem = plain(2, medium=medium, eps=1 / periods, alpha=0.7, **DATA[data])
        fine, macro = (
            fh.solve_fine(problem, TIMES, 8 * periods),
            fh.solve_homogenized(problem, cell, TIMES),
        )
        errors.append(fh.errors(fine, macro).rel_l2[0])
    assert min(orders(errors)) > 0.85 and errors[-1] < 0.06
    assert fine.mass == pytest.approx(macro.mass, rel=0.01)
    assert fh.errors(fine, fh.first_order(macro, cell)).h1_semi < fh.errors(fine, macro).h1_semi / 2


def test_a_fine_solution_is_not_compared_in_silence_with_the_estimate_of_the_tensor():
    medium = fh.Medium.from_image(grains(0), {0: 0, 1: 1})
    problem = plain(2, medium=medium, eps=1 / 4, alpha=0.7, **DATA["release"])
    macro = fh.solve_homogenized(problem, fh.homogenize(medium), TIMES)
    with pytest.warns(fh.FracdiffWarning, match="tensor='q1'"):
        fh.errors(fh.solve_fine(problem, TIMES, 32), macro)


def test_channels_carry_on_along_themselves_and_feel_no_wall_beside_them():
    medium = fh.Medium.laminate([0, 2, 0], [0.25, 0.5, 0.25])
    problem = plain(2, medium=medium, eps=0.25, alpha=0.5, initial=lambda x: np.sin(np.pi * x[1]))
    macro = fh.solve_homogenized(problem, fh.homogenize(medium, 4), TIMES, [3, 32])
    line = fh.solve_fine(plain(1, 2.0, alpha=0.5, initial=sines(1)), TIMES, 32, degree=2)
    fine = fh.solve_fine(problem, TIMES, [16, 32], degree=2)
    assert_allclose(macro.evaluate([[0, 0.4, 1], [0.5] * 3]), line.evaluate([0.5])[0], rtol=1e-9)
    assert_allclose([macro.mass, fine.mass], [line.mass / 2] * 2, rtol=1e-9)
    assert np.isnan(fine.evaluate([0.01, 0.5])).all()


def test_a_medium_in_which_nothing_percolates_is_explained():
    medium = fh.Medium.disc(1, 0)
    with pytest.raises(fh.InputError, match="percolates"):
        fh.solve_homogenized(plain(2, medium=medium, alpha=0.5), fh.homogenize(medium, 8), TIMES)
