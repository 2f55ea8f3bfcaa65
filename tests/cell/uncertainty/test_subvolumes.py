"""The scatter between samples, against that of many seeded random fields."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import fracdiff_homog as fh


def sample(seed, side, **options):
    noise = gaussian_filter(np.random.default_rng(seed).normal(size=(side, side)), 2, mode="wrap")
    return fh.Medium.from_image(noise > 0.12, {0: 1.0, 1: 0.0}, sides="mirror", **options)


@pytest.mark.slow
def test_the_predicted_scatter_is_within_half_again_of_the_true_one():
    options = {"directions": 1, "permeability": True}
    cells = [
        fh.homogenize(sample(k, 96), estimate=False, scheme="fv", **options) for k in range(40)
    ]
    values = np.array([[c.tensor[0, 0], c.permeability.on_voxels[0, 0], c.porosity] for c in cells])
    found = [fh.subvolumes(sample(seed, 96), **options) for seed in range(5)]
    rows = [[f["scatter"][0], f["permeability_scatter"][0], f["porosity_scatter"]] for f in found]
    ratios = np.median(rows, axis=0) / (values.std(axis=0, ddof=1) / values.mean(axis=0))
    assert (np.abs(np.log(ratios)) < np.log(1.5)).all()


def test_a_forecast_carries_two_deviations_of_the_scatter():
    medium = sample(0, 32, along=1, subvolumes=True)
    film = fh.Problem(
        domain=fh.Box([1.0]), medium=medium, alpha=1.0, boundary={"x1_min": fh.Dirichlet(1.0)}
    )
    with pytest.warns(fh.FracdiffWarning, match="scatter between samples"):
        u = fh.solve(film, fh.TimeGrid(1e-3, save=[1e-3]), estimate=True)
    found = fh.subvolumes(medium)
    # So early, the mass goes as √(κ* ⟨c⟩).
    shares = 1 - np.exp([-found["scatter"][0], -found["porosity_scatter"]])
    assert u.error.parts["sample"][0] / u.mass[0] == pytest.approx(shares.sum(), rel=0.02)
