"""A cell solution serves only for the medium that was homogenized."""

import numpy as np
import pytest

import fracdiff_homog as fh

IMAGE = np.array([[0, 1], [1, 1]])


@pytest.mark.parametrize(
    "make",
    [
        lambda kappa: fh.Medium.square(kappa, 1),
        lambda kappa: fh.Medium.from_image(IMAGE, {0: kappa, 1: 1}),
        fh.Medium.from_function,
    ],
    ids=["shape", "image", "constant"],
)
def test_the_homogenized_medium_is_accepted_without_being_sampled_again(make, monkeypatch):
    medium = make(10.0)
    field = fh.homogenize(medium, 4, estimate=False).corrector_field
    monkeypatch.setattr(medium.layout, "sample", lambda y: pytest.fail("It was sampled again."))
    field.require_medium(medium)
    field.require_medium(make(10.0))
    with pytest.raises(fh.InputError, match="another medium"):
        field.require_medium(make(11.0))


def test_a_function_that_has_changed_since_it_was_homogenized_is_refused():
    parameters = {"mean": 2.0}
    medium = fh.Medium.from_function(lambda y: parameters["mean"] + np.cos(2 * np.pi * y[0]))
    field = fh.homogenize(medium, 4, estimate=False).corrector_field
    field.require_medium(medium)
    parameters["mean"] = 3.0
    with pytest.raises(fh.InputError, match="another medium"):
        field.require_medium(medium)
