"""A κ that is a function of the voxel's value, or the value itself."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fracdiff_homog as fh

GREY = np.random.default_rng(0).integers(1, 256, 12).astype("u1")


def test_layers_of_a_formula_have_its_two_means(cli):
    np.save("grey.npy", np.tile(GREY[:, None], 5))
    phase = "1:={kappa='1e-9 * g * g / 255', capacity='g / 255'}"
    found = cli("cell", "grey.npy", "--phase", phase, "--phase", "0=0", "--json").json
    kappa = 1e-9 * GREY.astype(float) ** 2 / 255
    assert_allclose(np.diag(found["estimate"]), [1 / np.mean(1 / kappa), kappa.mean()], rtol=1e-7)
    assert found["capacity"] == pytest.approx(GREY.mean() / 255)


def test_a_lognormal_array_of_kappa_and_its_inverse_obey_kellers_theorem():
    kappa = np.kron(np.exp(np.random.default_rng(1).normal(0, 0.5, (6, 6))), np.ones((4, 4)))
    own, dual = (
        fh.homogenize(fh.Medium.from_image(k, "kappa", sides="mirror")) for k in (kappa, 1 / kappa)
    )
    assert own.lower[0, 0] * dual.lower[1, 1] < 1 < own.upper[0, 0] * dual.upper[1, 1] < 1.02


@pytest.mark.parametrize(
    ("phases", "words"),
    [
        ({"0:": lambda g: g - 100}, "kappa of phase 0:"),
        ({"0:": {"kappa": 1, "capacity": lambda g: g - 100}}, "capacity of phase 0:"),
        ({"100:": lambda g: g}, "No phase is given"),
        ("kapa", "kappa"),
    ],
)
def test_values_that_give_no_medium_are_refused(phases, words):
    with pytest.raises(fh.InputError, match=words):
        fh.Medium.from_image(np.tile(GREY[:, None], 5), phases)
