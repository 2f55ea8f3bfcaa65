"""The permeability, against closed forms, published values and an independent solver."""

import json
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pore_scale
import pytest
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter

import fracdiff_homog as fh
from fracdiff_homog.cell.flow import splitting

from support import launch, read_with_vtk

PORES = {0: 1.0, 1: 0.0}
# Sangani and Acrivos (1982): L²/k. Zick and Homsy (1982): L³/(6πak).
CYLINDERS = {0.1: 24.83, 0.3: 102.90, 0.5: 532.55}
SPHERES = {0.027: 2.008, 0.216: 7.442, 0.45: 28.1}
SQUARE = np.pad(np.ones((16, 16), int), 8)


def permeability(medium, **options):
    return fh.homogenize(medium, permeability=True, correctors=False, **options).permeability


def grains(shape, seed, share=0.3):
    noise = gaussian_filter(np.random.default_rng(seed).random(shape), 2, mode="wrap")
    return (noise < np.quantile(noise, share)).astype(int)


def ball(dim, fraction):
    radius = (fraction / (np.pi if dim == 2 else 4 * np.pi / 3)) ** (1 / dim)
    return np.linalg.norm((np.indices((128,) * dim) + 0.5) / 128 - 0.5, axis=0) < radius, radius


@pytest.mark.parametrize("sides", ["periodic", "mirror"])
def test_a_slit_in_si_units_with_long_voxels_a_sealed_pore_and_a_blocked_direction(sides):
    solid = np.ones((8, 24), int)
    solid[:, 4:16], solid[3:5, 20] = 0, 0
    medium = fh.Medium.from_image(solid, {0: 1e-9, 1: 0}, voxel_size=[3e-6, 1e-6], sides=sides)
    found, exact = permeability(medium), 0.5 * 12e-6**2 / 12
    assert abs(found.estimate[0, 0] - exact) <= found.uncertainty[0, 0] < 1e-3 * exact
    assert_allclose(found.on_voxels, np.diag([exact * (1 + 2 / 12**2), 0]), rtol=1e-6)


def test_a_random_image_has_the_flow_of_an_independent_solver():
    solid = grains((24, 20), 3)
    found = permeability(fh.Medium.from_image(solid, PORES, sides="periodic"), estimate=False)
    assert_allclose(found.on_voxels[0], pore_scale.stokes(solid == 0).mean(axis=(1, 2)), atol=2e-4)


@pytest.mark.parametrize("shape", [(14, 11), (9, 8, 7)])
def test_a_mirrored_sample_has_the_flow_and_the_dispersion_of_its_reflections(shape):
    solid = grains(shape, 1)
    whole = np.pad(solid, [(0, n) for n in shape], mode="symmetric")
    own, tiled = (
        fh.homogenize(fh.Medium.from_image(image, PORES, sides=sides), peclet=pe, estimate=False)
        for image, sides, pe in ((solid, "mirror", 5), (whole, "periodic", 10))
    )
    assert_allclose(own.permeability.on_voxels, tiled.permeability.on_voxels, atol=1e-5)
    assert len(own.dispersion) == len(shape)
    for a, b in zip(own.dispersion, tiled.dispersion):
        assert_allclose(a.tensor, b.tensor, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("fraction", CYLINDERS)
def test_cylinders_as_a_shape_and_as_an_image(fraction):
    exact = 1 / CYLINDERS[fraction]
    found = permeability(fh.Medium.disc(0, 1, fraction), directions=1)
    assert found.estimate[0, 0] == pytest.approx(exact, rel=1e-3)
    image = fh.Medium.from_image(ball(2, fraction)[0], PORES, voxel_size=1 / 128)
    found = permeability(image, directions=1)
    assert found.on_voxels[0, 0] == pytest.approx(exact, rel=0.03)
    assert found.estimate[0, 0] == pytest.approx(exact, rel=0.06)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:The cell is not resolved")
@pytest.mark.parametrize("fraction", SPHERES)
def test_spheres_as_a_shape_and_as_an_image(fraction):
    solid, radius = ball(3, fraction)
    exact = 1 / (6 * np.pi * radius * SPHERES[fraction])
    found = permeability(fh.Medium.sphere(0, 1, fraction), directions=1)
    assert found.estimate[0, 0] == pytest.approx(exact, rel=0.01)
    found = permeability(fh.Medium.from_image(solid, PORES, voxel_size=1 / 128), directions=1)
    assert found.on_voxels[0, 0] == pytest.approx(exact, rel=0.03)
    assert found.estimate[0, 0] == pytest.approx(exact, rel=0.06)


@pytest.mark.parametrize("sides", ["periodic", "mirror"])
def test_a_square_has_one_limit_by_voxels_and_by_elements(sides):
    shape = fh.Medium.square(0, 1, 0.25)
    on_mesh = permeability(replace(shape, period=replace(shape.period, sides=sides)), cells=32)
    on_voxels = permeability(fh.Medium.from_image(SQUARE, PORES, voxel_size=1 / 32, sides=sides))
    gap = np.abs(on_mesh.estimate - on_voxels.estimate)
    assert (gap <= on_mesh.uncertainty + on_voxels.uncertainty + 1e-9).all()
    assert on_mesh.uncertainty[0, 0] < 0.015 * on_mesh.estimate[0, 0]


@pytest.mark.exhaustive
def test_a_few_blocks_tell_what_splitting_the_whole_would(monkeypatch):
    medium = fh.Medium.from_image(grains((300, 300), 0), PORES, sides="mirror")
    whole = permeability(medium, directions=1)
    monkeypatch.setattr(splitting, "_MOST_CELLS", 0)
    found = permeability(medium, directions=1)
    error = abs(found.estimate - whole.estimate)[0, 0]
    assert error < found.uncertainty[0, 0] < (found.on_voxels - found.estimate)[0, 0]


def test_a_phase_that_conducts_less_is_solid_to_the_flow():
    with pytest.warns(fh.FracdiffWarning, match="The fluid is phase 0"):
        found = permeability(fh.Medium.from_image(SQUARE, {0: 1.0, 1: 0.1}), estimate=False)
    assert found.on_voxels[0, 0] == pytest.approx(pore_scale.stokes(SQUARE == 0)[0].mean(), 1e-5)


@pytest.mark.parametrize(
    ("medium", "options", "words"),
    [
        (fh.Medium.from_image(0 * SQUARE, {0: 1.0}), {}, "no solid"),
        (fh.Medium.from_function(lambda y: 1 + y[0]), {}, "pores with walls"),
        (fh.Medium.from_image(1 - SQUARE, PORES), {"peclet": 1}, "Nothing can flow along x1 or x2"),
        (fh.Medium.from_image(SQUARE, PORES), {"peclet": -1}, "Péclet number"),
    ],
)
def test_a_medium_without_a_flow_is_refused(medium, options, words):
    with pytest.raises(fh.InputError, match=words):
        permeability(medium, **options)


def test_the_command_writes_a_velocity_with_unit_flux_and_a_cell_that_loads(cli):
    np.save("square.npy", SQUARE[::4, ::4])
    options = ("--phase=0=1", "--phase=1=0", "--peclet", "1,10", "--direction", 1, "--subvolumes")
    out = cli("cell", "square.npy", *options, "-o", "out").out
    assert all(title in out for title in ("Permeability", "Dispersion", "Their permeability"))
    velocity = read_with_vtk("out/velocity.xdmf")[0.0].cell_data["velocity_1"]
    assert_allclose(velocity.mean(axis=0), [1, 0, 0], atol=1e-6)
    said = json.loads(Path("out/summary.json").read_text("utf-8"))
    loaded = fh.CellSolution.load("out/cell.h5")
    assert loaded.permeability.estimate[0, 0] == said["permeability"]["estimate"][0][0]
    assert loaded.dispersion[1].tensor.tolist() == said["dispersion"][1]["tensor"]


ON_RANKS = """
import json, numpy as np, fracdiff_homog as fh
from dataclasses import replace
from mpi4py import MPI
solid, found = np.load("solid.npy"), []
disc = fh.Medium.disc(0, 1, 0.3)
for sides in ("periodic", "mirror"):
    image = fh.Medium.from_image(solid, {0: 1, 1: 0}, sides=sides)
    shape = replace(disc, period=replace(disc.period, sides=sides))
    for medium, more in ((image, {"active": 1}), (shape, {"cells": 12})):
        cell = fh.homogenize(medium, peclet=5, estimate=False, **more)
        found += np.diag(cell.permeability.estimate).tolist()
        found += [x for each in cell.dispersion for x in np.diag(each.tensor)]
        found += cell.as_dict().get("electrode_tortuosity", [])
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(found))
"""


@pytest.mark.long
def test_the_answers_are_the_same_on_any_number_of_ranks():
    np.save("solid.npy", grains((9, 8, 7), 1))
    one, three = (json.loads(launch(n, [sys.executable, "-c", ON_RANKS]).stdout) for n in (1, 3))
    assert_allclose(three, one, rtol=1e-5)
