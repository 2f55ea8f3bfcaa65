"""Specific surfaces against those of balls, planes and sheets, and the voxel's size in files."""

import json

from mpi4py import MPI

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter

import fracdiff_homog as fh
from fracdiff_homog.cell.morphology import Morphology

from scan_files import PHASES, VOLUME, WRITERS
from support import COMMAND, launch

SIDES = [(1, 1, 1), (1, 1, 2), (1, 2, 3), (0.25, 1, 1)]


def centres(lengths, sides):
    """The voxels' centres in a box of at least these lengths, with a row for each axis."""
    shape = np.ceil(np.divide(lengths, sides)).astype(int)
    return np.moveaxis((np.moveaxis(np.indices(shape), 0, -1) + 0.5) * sides, -1, 0)


def distance(x, point):
    return np.linalg.norm(np.moveaxis(x, 0, -1) - point, axis=-1)


def measured(labels, voxel, **options):
    """The areas of the phases, and between them, in the whole image."""
    phases = {int(label): 1.0 + label for label in np.unique(labels)}
    medium = fh.Medium.from_image(labels.astype("u1"), phases, voxel_size=voxel, **options)
    found, volume = (
        Morphology.of(medium, medium.layout, MPI.COMM_SELF),
        labels.size * np.prod(voxel),
    )
    return {key: volume * area for key, area in (found.specific_surface | found.interfaces).items()}


@pytest.mark.parametrize("sides", SIDES)
@pytest.mark.parametrize("voxels", [8, 8.5, 12.3, 20])
def test_a_ball_has_its_area(voxels, sides):
    radius, rng = voxels * max(sides), np.random.default_rng(1)
    x = centres([2 * radius + 4 * max(sides)] * 3, sides)
    for shift in (np.zeros(3), np.full(3, 0.5), rng.random(3)):
        ball = distance(x, radius + max(sides) + shift * sides) < radius
        assert measured(ball, sides)["1"] == pytest.approx(4 * np.pi * radius**2, rel=0.02)


@pytest.mark.long
def test_the_area_of_a_ball_converges():
    def error(radius):
        """On average over some centres, since the voxels of any one ball are off by chance."""
        x, shifts = centres([2 * radius + 4] * 3, SIDES[0]), np.random.default_rng(0).random((4, 3))
        areas = [measured(distance(x, radius + 1 + s) < radius, SIDES[0])["1"] for s in shifts]
        return abs(np.mean(areas) / (4 * np.pi * radius**2) - 1)

    assert error(60) < error(15) / 2


@pytest.mark.parametrize("sides", [(1, 1), (1, 3)])
def test_a_disc_has_its_perimeter(sides):
    disc = distance(centres([60, 60], sides), 29.3) < 24
    assert measured(disc, sides)["1"] == pytest.approx(48 * np.pi, rel=0.02)


@pytest.mark.parametrize("sides", SIDES)
@pytest.mark.parametrize(
    "waves", [(1, 0, 0), (1, 1, 0), (1, 1, 1), (2, 1, 0), (3, 1, 2), (0, 1, 7)]
)
def test_tilted_planes_have_their_area(waves, sides):
    """Two planes in each wavelength, so 2 |k| of area per volume."""
    x = centres([72] * 3, sides)
    layers = (np.tensordot(waves, x, 1) / 72 + 0.013) % 1 < 0.5
    exact = 2 * np.linalg.norm(waves) * 72**2
    assert measured(layers, sides)["1"] == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize("sides", SIDES[:3])
@pytest.mark.parametrize("slopes", [(0, 0), (0.05, 0), (0.3, 0.1), (0.5, 0.5), (1, 0.2)])
def test_a_tilted_plane_between_mirrors_ends_at_them(slopes, sides):
    x = centres([48, 48, 96], sides)
    below = x[2] < 48.2 + slopes[0] * (x[0] - 24) + slopes[1] * (x[1] - 24)
    exact = 48**2 * np.linalg.norm([*slopes, 1])
    assert measured(below, sides, sides="mirror")["1"] == pytest.approx(exact, rel=0.02)


def test_both_faces_of_a_thin_sheet_count():
    x = centres([40] * 3, SIDES[0])
    sheet = (x[0] + x[1] + 0.2) % 40 < 2
    assert measured(sheet, SIDES[0])["1"] == pytest.approx(2 * 2**0.5 * 40**2, rel=0.02)


def coated_ball():
    radius = distance(centres([36, 36, 70], SIDES[0]), [17.6, 18.1, 33.3])
    return (radius < 14).astype("u1") + (radius < 9)


def test_each_pair_of_phases_has_its_own_interface():
    outer, inner = 4 * np.pi * 14**2, 4 * np.pi * 9**2
    expected = {"0": outer, "1": outer + inner, "2": inner, "0|1": outer, "1|2": inner}
    assert measured(coated_ball(), SIDES[0]) == pytest.approx(expected, rel=0.02)


@pytest.mark.exhaustive(but=["mirror"])
@pytest.mark.long
@pytest.mark.parametrize("sides", ["periodic", "mirror"])
def test_two_ranks_give_the_same_surfaces_in_metres(sides):
    np.save("ball.npy", coated_ball())
    command = [
        *COMMAND,
        "cell",
        "ball.npy",
        "--phase=0=1",
        "--phase=1=0.1",
        "--phase=2=0",
        "--json",
    ]
    command += ["--voxel-size=4e-7", f"--sides={sides}", "--scheme=fv"]
    one, two = (json.loads(launch(ranks, command).stdout) for ranks in (1, 2))
    assert one["specific_surface"] == two["specific_surface"]
    assert one["interfaces"] == two["interfaces"]
    exact = 4 * np.pi * 9**2 / (36 * 36 * 70) / 4e-7
    assert one["specific_surface"]["2"] == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize(
    "name, unit, first",
    [
        ("imagej.tif", "m", 0.5e-6),
        ("a.ome.tif", "m", 0.5e-6),
        ("fiji.hdf5", "m", 0.5e-6),
        ("a.mrc", "m", 0.5e-10),
        ("plain.mha", "", 0.5),
        ("plain.nrrd", "", 0.5),
        ("cells.vti", "", 0.5),
        ("six.dream3d", "", 0.5),
    ],
)
def test_the_size_of_a_voxel_comes_from_the_file(name, unit, first):
    WRITERS[name](name, VOLUME)
    cell = fh.homogenize(fh.Medium.from_image(name, PHASES)).as_dict()
    assert cell["voxel_unit"] == unit
    assert_allclose(cell["voxel_size"], first * np.array([1, 2, 4]), rtol=1e-6)
    in_voxels = fh.homogenize(fh.Medium.from_image(VOLUME, PHASES, spacing=[1, 2, 4])).as_dict()
    assert in_voxels["voxel_unit"] == "voxel"
    assert first * cell["specific_surface"]["0"] == pytest.approx(
        in_voxels["specific_surface"]["0"]
    )


@pytest.mark.parametrize(
    "size, words",
    [("0,4", "Write 0.4"), ("-1", "positive"), ("1,2", "1 or 3"), ("big", "voxel_size")],
)
def test_a_bad_voxel_size_is_refused(cli, size, words):
    np.save("a.npy", VOLUME)
    cli("cell", "a.npy", "--phase=0=1", "--phase=200=0", f"--voxel-size={size}").refuses(words)


@pytest.mark.parametrize(("sigma", "tolerance"), [(1.5, 0.15), (2.5, 0.03), (4, 0.03)])
def test_smoothed_noise_has_rices_area_within_its_uncertainty(sigma, tolerance):
    noise = gaussian_filter(np.random.default_rng(0).normal(size=(128,) * 3), sigma, mode="wrap")
    medium = fh.Medium.from_image(noise > np.median(noise), {0: 1.0, 1: 1.0})
    found, exact = fh.homogenize(medium, correctors=False), np.sqrt(2) / np.pi / sigma
    error = abs(found.specific_surface["1"] - exact)
    assert error < min(tolerance * exact, 1.5 * found.specific_surface_uncertainty["1"])
