"""Round cores, subvolumes, grey scans and the local flux."""

import json
import re
import sys

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose

import fracdiff_homog as fh

from support import launch, read_with_vtk

X, Y, Z = np.indices((20, 20, 8))
AIR = np.hypot(X - 9.5, Y - 9.5) > 9.6
CORE = np.where(AIR, 9, (X + Y) % 4 == 0).astype("u1")  # Straight pores along x3.


def test_the_air_round_a_core_counts_in_neither_porosity_nor_area(cli):
    np.save("core.npy", CORE)
    command = ("cell", "core.npy", "--phase", "1=2", "--phase", "0=0", "--sides", "mirror")
    found, porosity = cli(*command, "--outside", 9, "--json").json, (CORE == 1).sum() / (~AIR).sum()
    assert_allclose([found["porosity"], found["estimate"][2][2]], [porosity, 2 * porosity])
    assert found["tortuosity"] == [None, None, 1] and sum(
        found["volume_fractions"].values()
    ) == pytest.approx(1)
    cli(*command, "--outside", 9, "--direction", 1).refuses("no one cross-section along x1")
    cli(*command, "--outside", 7, "--phase", "9=0").refuses("No voxel")
    with pytest.raises(fh.InputError, match="Crop a box inside"):
        medium = fh.Medium.from_image(CORE, {"0:255": 1}, outside=9)
        fh.Problem(domain=fh.Box([1, 1, 1]), medium=medium, alpha=1)


def test_the_scatter_of_blocks_is_that_of_their_closed_forms(cli):
    # Along its layers, a block's κ* is the mean of their κ.
    layers = np.random.default_rng(0).integers(2, size=48)
    np.save("layers.npy", np.tile(layers, (48, 1)))
    options = ("--phase", "0=1", "--phase", "1=3", "--direction", 1, "--subvolumes")
    found = cli("cell", "layers.npy", *options, "--json").json["subvolumes"]
    for cuts, size in zip((2, 3, 4), found["sizes"]):
        means = np.tile((1 + 2 * layers).reshape(cuts, -1).mean(axis=1), cuts)
        assert (size["shape"], size["count"]) == ([48 // cuts] * 2, cuts**2)
        assert_allclose([size["mean"][0], size["scatter"][0]], [means.mean(), means.std(ddof=1)])
    assert "Another sample" in cli("cell", "layers.npy", *options, "-o", "out").out


@pytest.mark.parametrize("dtype", ["u2", "f4"])
def test_a_grey_scan_gets_a_histogram_and_a_threshold_that_works(cli, dtype):
    rng = np.random.default_rng(1)
    pores = rng.random((12, 12, 12)) < 0.4
    np.save(
        "grey.npy", (np.where(pores, 9000, 30000) + rng.normal(0, 1500, pores.shape)).astype(dtype)
    )
    outcome = cli("cell", "grey.npy")
    outcome.refuses("grey levels", "█", f"{pores.mean():.1%} dark")
    phases = re.findall(r"--phase\s+(\S+=\d)", outcome.err)
    found = cli("cell", "grey.npy", *(f"--phase={phase}" for phase in phases), "--json").json
    assert found["porosity"] == pytest.approx(pores.mean())


@pytest.mark.parametrize("scheme", ["fv", "q1"])
def test_the_local_flux_is_largest_in_the_bottleneck_and_has_the_mean_of_kappa(cli, scheme):
    channel = np.ones((12, 9), dtype="u1")
    channel[5:7] = np.arange(9) == 4
    np.save("a.npy", channel)
    options = ("--phase", "0=0", "--phase", "1=1e-9", "--sides", "mirror", "--scheme", scheme)
    found = cli("cell", "a.npy", *options, "-o", "out", "--json").json
    tensor = found["lower" if scheme == "fv" else "upper"]
    (grid,) = read_with_vtk("out/flux.xdmf").values()
    along = grid["flux_1"][:, 0]
    assert_allclose([along.mean(), along.max()], [tensor[0][0], 9 * tensor[0][0]], rtol=1e-6)
    assert_allclose(grid.cell_centers().points[along.argmax(), 1], 4.5 / 12)


def test_the_local_flux_across_a_meshed_laminate_is_uniform():
    medium = fh.Medium.laminate([1, 3])
    fh.homogenize(medium, 4).write_flux("flux.xdmf", medium)
    (grid,) = read_with_vtk("flux.xdmf").values()
    assert_allclose(grid["flux_1"], np.tile([1.5, 0, 0], (grid.n_cells, 1)), atol=1e-12)


SLAB_BY_SLAB = """
import json, sys
import fracdiff_homog as fh
from fracdiff_homog.media import from_image

from_image.HELD_WHOLE = 200_000
medium = fh.Medium.from_image("a.tif", {0: 0, 1: 1}, outside=9, crop=":,:,2:", sides="mirror")
cell = fh.homogenize(medium, scheme="fv", fluxes=True)
cell.write_flux("flux.xdmf", medium)
if cell.corrector_field.comm.rank == 1:
    print(json.dumps([cell.tensor[2, 2], cell.porosity, "index" in vars(medium.layout)]))
"""


@pytest.mark.long
def test_on_two_ranks_neither_reads_the_whole_of_a_large_image():
    core = np.tile(CORE, (1, 1, 66))
    tifffile.imwrite("a.tif", core.T)
    *found, whole = json.loads(launch(2, [sys.executable, "-c", SLAB_BY_SLAB]).stdout)
    assert not whole
    assert_allclose(found, (CORE == 1).sum() / (~AIR).sum(), rtol=1e-9)
