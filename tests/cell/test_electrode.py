"""The electrode tortuosity of straight pores, whose potential is a parabola."""

import numpy as np
import pytest

import fracdiff_homog as fh

PHASES = {0: 2e-10, 85: 0, 170: 0}


def electrode(depth):
    """A pore of 6 × 6 voxels, from the lower face across x1."""
    image = np.full((96, 10, 10), 85)
    image[:depth, 2:8, 2:8] = 0
    return image


def tortuosities(image, **options):
    medium = fh.Medium.from_image(image, PHASES, voxel_size=4e-7)
    return fh.homogenize(medium, active=85, scheme="fv", **options).electrode_tortuosity


def test_a_straight_pore_has_one_and_none_leads_in_from_the_sides():
    assert tortuosities(electrode(96)) == pytest.approx([1, np.inf, np.inf], rel=0.01)


@pytest.mark.parametrize("end", [85, 170])
def test_a_dead_end_counts_and_a_sealed_pore_only_by_its_volume(end):
    image = electrode(72)
    image[72], image[90, 4:6, 4:6] = end, 0
    at_end = 36 / (36 + 24 * 72) * (end == 85)  # The share of the current that enters there.
    resistance = 0.75 * (1 + at_end + at_end**2) / 3
    exact = 3 * resistance * (0.75 + 4 / (36 * 96))
    assert tortuosities(image, directions=1)[0] == pytest.approx(exact, rel=5e-3)


@pytest.mark.parametrize(("active", "words"), [(86, "none of the phases"), (0, "must not conduct")])
def test_a_wrong_active_phase_is_refused(active, words):
    with pytest.raises(fh.InputError, match=words):
        fh.homogenize(fh.Medium.from_image(electrode(96), PHASES), active=active)


def test_the_uncertainty_reaches_the_series_of_a_wide_slit():
    """With the half-width a and k = (n + ½) π/L, τ_e = 6a/L⁴ Σ coth(ka)/k³."""
    k = (np.arange(1000) + 0.5) * np.pi / 6
    exact = 6 * 4 / 6**4 * np.sum(1 / np.tanh(4 * k) / k**3)
    slit = np.tile([85] + [0] * 8 + [85], (6, 1))
    cell = fh.homogenize(fh.Medium.from_image(slit, PHASES), active=85, directions=1)
    tau, error = cell.electrode_tortuosity[0], cell.electrode_tortuosity_uncertainty[0]
    assert error / 2 < abs(tau - exact) < error
