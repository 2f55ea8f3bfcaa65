"""An image is periodic if its opposite faces match, and is mirrored if they do not."""

import json
import sys

import numpy as np
import pytest
from pytest import approx
from scipy.ndimage import gaussian_filter

import fracdiff_homog as fh
from fracdiff_homog.media.faces import SliceDifferences
from fracdiff_homog.media.phases import Phases

from support import launch

PORES = {1: 1.0, 0: 0.0}


def noise(shape, mode="reflect", seed=3):
    return gaussian_filter(np.random.default_rng(seed).random(shape), 2, mode=mode)


def scan(shape=(40, 40, 40), **how):
    smooth = noise(shape, **how)
    return (smooth < np.quantile(smooth, 0.35)).astype(int)


def sides_of(image):
    return fh.Medium.from_image(image, {int(k): 1.0 + k for k in np.unique(image)}).sides


i, j = np.indices((32, 32))
DISC = ((i - 15.5) ** 2 + (j - 15.5) ** 2 < 100).astype(int)
SQUARE = np.pad(np.ones((16, 16), int), 8)
PERIODIC = {
    "uniform": 0 * i,
    "laminate": i // 16,
    "laminate of rising phases": i // 8,
    "laminate of many phases": i,
    "oblique laminate": (i + j) % 32 // 16,
    "checkerboard": (i // 16 + j // 16) % 2,
    "checkerboard of single voxels": np.eye(2, dtype=int),
    "1-D": np.array([0, 0, 1, 2]),
    "one voxel": np.zeros((1, 1, 1), int),
    "one slice thick": DISC[..., None],
    "periodic noise": scan((24, 24, 24), mode="wrap"),
    "periodic noise in 2-D": scan((64, 64), mode="wrap"),
}
NOT_PERIODIC = {
    "scan": scan((24, 24, 24)),
    "2-D scan": scan((128, 128)),
    "thin scan": scan((64, 64, 2)),
    "quarter of a disc": DISC[16:, 16:],
    "periodic along two axes only": scan((24, 24, 48), mode="wrap")[..., :24],
    "grey levels": np.argsort(np.argsort(noise((24, 24, 24)), None)).reshape(24, 24, 24) // 54,
}


@pytest.mark.parametrize("name", PERIODIC)
def test_a_cell_is_periodic(name):
    assert sides_of(PERIODIC[name]) == "periodic"


@pytest.mark.parametrize("name", NOT_PERIODIC)
def test_a_sample_is_mirrored(name):
    assert sides_of(NOT_PERIODIC[name]) == "mirror"


@pytest.mark.parametrize("cell", [DISC, SQUARE], ids=["disc", "square"])
def test_an_inclusion_is_periodic_wherever_the_faces_cut_it(cell):
    assert {sides_of(np.roll(cell, (k, 3 * k), (0, 1))) for k in range(32)} == {"periodic"}


def test_labels_of_one_kappa_do_not_hide_the_pores():
    speckled = np.where(scan(), 1, np.random.default_rng(0).integers(2, 6, (40, 40, 40)))
    phases = {1: 1.0} | dict.fromkeys(range(2, 6), 0.0)
    assert fh.Medium.from_image(speckled, phases).sides == "mirror"


@pytest.mark.parametrize("slabs", [1, 2, 7])
def test_an_image_read_in_slabs_has_the_same_differences(slabs):
    image = scan((9, 8, 7))
    differences = SliceDifferences(image.shape, Phases.read(PORES, 3))
    for part in np.array_split(np.arange(7), slabs):
        differences.add(image[..., part], part[0])
    for axis, counts in enumerate(differences._counts):
        slices = np.moveaxis(image, axis, 0)
        assert counts.tolist() == [(slices[k] != slices[k - 1]).sum() for k in range(len(slices))]


@pytest.mark.long
def test_a_scan_is_not_taken_for_a_periodic_cell():
    found, right = (
        fh.homogenize(fh.Medium.from_image(scan(), PORES, **how)).estimate
        for how in ({}, {"sides": "mirror"})
    )
    assert np.diag(found) == approx(np.diag(right), rel=1e-3)


def test_a_periodic_cell_stays_periodic():
    cell = fh.homogenize(fh.Medium.from_image((i + j) % 32 // 16, {0: 1.0, 1: 10.0}))
    assert abs(cell.estimate[0, 1]) == approx((5.5 - 20 / 11) / 2, rel=0.1)


def test_the_plain_keys_of_a_scan_are_its_best_values():
    cell = fh.homogenize(fh.Medium.from_image(scan((16, 16, 16)), {1: 1.0, 0: 0.1}))
    keys, middle = cell.as_dict(), (cell.lower + cell.upper) / 2
    assert np.array(keys["kappa_eff"]) == approx(middle)
    assert keys["principal_values"] == approx(sorted(np.diag(middle), reverse=True))
    assert keys["tortuosity"] == approx(np.diag(cell.voigt) / np.diag(middle))
    assert keys["tortuosity_fe"] == approx(np.diag(cell.voigt) / np.diag(cell.upper))
    assert cell.tensor.tolist() == keys["upper"]


def test_the_command_says_which_sides_it_took(cli):
    np.save("quarter.npy", DISC[16:, 16:])
    np.save("whole.npy", DISC)
    phases = "--phase=0=1", "--phase=1=0"
    assert "mirrored sides" in cli("cell", "quarter.npy", *phases).out
    assert "periodic sides" in cli("cell", "whole.npy", *phases).out
    assert "periodic sides" in cli("cell", "quarter.npy", *phases, "--sides=periodic").out
    quarter, whole = (cli("cell", f"{k}.npy", *phases, "--json").json for k in ("quarter", "whole"))
    assert np.diag(quarter["kappa_eff"]) == approx(np.diag(whole["kappa_eff"]), rel=1e-7)
    cli("cell", "whole.npy", *phases, "--sides=mirrored").refuses("auto", "mirror")


@pytest.mark.long
def test_two_ranks_that_leave_an_image_in_its_file_choose_as_one_does():
    np.save("scan.npy", NOT_PERIODIC["periodic along two axes only"])
    np.save("cell.npy", PERIODIC["periodic noise"])
    program = """
import json
from mpi4py import MPI
import fracdiff_homog as fh
from fracdiff_homog.media import from_image
from_image.HELD_WHOLE = 0
sides = [fh.Medium.from_image(name, {0: 0, 1: 1}).sides for name in ("scan.npy", "cell.npy")]
if found := MPI.COMM_WORLD.gather(sides):
    print(json.dumps(found))
"""
    found = json.loads(launch(2, [sys.executable, "-c", program]).stdout)
    assert found == [["mirror", "periodic"]] * 2
