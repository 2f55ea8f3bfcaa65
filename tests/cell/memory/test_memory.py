"""The capacity c*(z) of a cell."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fracdiff_homog as fh
from fracdiff_homog.cell.memory import dual_porosity

from media_cases import dead_ends
from support import mesh_disc

Z = np.geomspace(1e-3, 1e2, 11)


def channel_beside_a_slow_layer(z):
    """Half of the cell is quick. The rest has κ = 0.01 and c = 3, and fills from both faces."""
    q = 0.25 * np.sqrt(3 * z / 0.01)
    return 0.5 + 1.5 * np.tanh(q) / q


PHASES = {0: 1e7, 1: {"kappa": 0.01, "capacity": 3}}
STRIPES = np.tile(np.arange(256) >= 128, (2, 1)).astype(int)


@pytest.mark.long
@pytest.mark.parametrize(
    "medium, cells",
    [
        (fh.Medium.laminate(PHASES), [256, 2]),
        (fh.Medium.from_image(STRIPES, PHASES, spacing=[128, 1]), None),
        (fh.Medium.from_image(STRIPES[:, 64:192], PHASES, spacing=[64, 1], sides="mirror"), None),
        (
            fh.Medium.from_function(
                lambda y: np.where(y[0] < 0.5, 1e7, 0.01), capacity=lambda y: 1 + 2 * (y[0] > 0.5)
            ),
            [256, 2],
        ),
    ],
    ids=["shape", "image", "mirrored image", "formula"],
)
def test_a_slow_layer_has_the_capacity_of_a_slab(medium, cells):
    found = fh.cell_memory(medium, fh.homogenize(medium, cells, estimate=False), eps=1e-6)
    assert_allclose(found.capacity(1e12 * Z), channel_beside_a_slow_layer(Z), rtol=4e-3)
    assert_allclose(found.rates[0], 1e12 * 0.01 / 3 * (2 * np.pi) ** 2, rtol=4e-3)
    assert_allclose(found.sources[0], found.capacities[0] / 3, rtol=4e-3)
    assert len(found.rates) <= 15


@pytest.mark.long
def test_a_slow_disc_from_a_mesh_has_the_first_rate_of_a_cylinder():
    medium = fh.Medium.from_mesh(mesh_disc("disc.msh", h=0.02), {"disc": 1e-6, "matrix": 1})
    found, root = fh.cell_memory(medium, fh.homogenize(medium, estimate=False)), 2.4048255577
    assert_allclose(found.rates[0], 1e-6 * (root / 0.35) ** 2, rtol=4e-3)
    assert_allclose(found.capacities[0], 4 / root**2 * np.pi * 0.35**2, rtol=6e-3)


@pytest.mark.long
def test_a_large_image_is_taken_as_finite_volumes(monkeypatch):
    monkeypatch.setitem(dual_porosity._MESH_NODES, 2, 0)
    medium = fh.Medium.from_image(STRIPES, PHASES, spacing=[128, 1])
    found = fh.cell_memory(medium, fh.homogenize(medium))
    assert_allclose(found.capacity(Z), channel_beside_a_slow_layer(Z), rtol=8e-3)
    middle = found.shapes(np.array([[0.5, 0.75], [0.5, 0.25]]))[:, 0]
    assert_allclose(middle, [4 / np.pi, 0], atol=5e-3)


@pytest.mark.parametrize("across", [2, 10], ids=["on a mesh", "on voxels"])
def test_a_rough_memory_in_3d_has_the_lag_of_a_slab_to_a_tenth(across):
    voxels = np.tile(np.arange(128) >= 64, (across, across, 1)).astype(int)
    medium = fh.Medium.from_image(voxels, PHASES, spacing=[128 / across] * 2 + [1])
    found = dual_porosity.memory_of(medium, fh.homogenize(medium, estimate=False), 0.03, rough=True)
    assert_allclose(2 - found.capacity(Z), 2 - channel_beside_a_slow_layer(Z), rtol=0.1)


def test_the_few_rates_keep_their_tolerance():
    medium, z = dead_ends(), np.geomspace(1e-4, 1e6, 60)
    cell = fh.homogenize(medium)
    exact = fh.cell_memory(medium, cell, tolerance=1e-8).capacity(z)
    for tolerance in (1e-2, 1e-4):
        found = fh.cell_memory(medium, cell, tolerance=tolerance)
        assert_allclose(found.capacity(z), exact, rtol=tolerance)
        assert_allclose(cell.capacity - found.capacity(z), cell.capacity - exact, rtol=tolerance)


@pytest.mark.parametrize(
    "medium",
    [
        fh.Medium.from_function(2.0, capacity=3),
        fh.Medium.from_image(np.array([[0, 1, 0, 2]]), {0: 0, 1: 1, 2: 5}),
    ],
    ids=["uniform", "channels that never touch"],
)
def test_a_medium_with_nothing_slow_has_no_memory(medium):
    found = fh.cell_memory(medium, cell := fh.homogenize(medium))
    assert len(found.rates) == 0 and found.mobile == pytest.approx(cell.capacity)


def test_the_command_reports_and_draws_the_rates(cli, tmp_path):
    np.save("stripes.npy", STRIPES.T)
    arguments = ("cell", "stripes.npy", "--phase", "0=1e7", "--phase", "1=0.01", "--memory")
    rates = cli(*arguments, "--json", "--set", "medium.eps=0.1").json["memory"]["rates"]
    assert rates[0] == pytest.approx(0.01 * (2 * np.pi / 0.1) ** 2, rel=4e-3)
    assert "capacity β" in cli(*arguments, "-o", "out").out
    assert (tmp_path / "out/figures/memory.png").exists()
