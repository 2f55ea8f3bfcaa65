"""The numbers that a porous-electrode model needs, for channels whose κ* is a plain mean."""

import numpy as np
import pytest

import fracdiff_homog as fh

# Channels along x1: a quarter of open pore, and a quarter of a binder that is 40% pore.
CHANNELS = np.broadcast_to(np.array([0, 1, 2, 2], "u1")[None, :, None], (4, 4, 3))
CASE = """\
[medium]
image = "channels.npy"
phases = { 0 = 2e-10, 1 = { kappa = 5e-11, capacity = 0.4 }, 2 = 0 }
voxel_size = 1e-6
"""


def test_the_macmullin_number_and_the_bruggeman_exponent_of_a_binary_image():
    cell = fh.homogenize(fh.Medium.from_image(CHANNELS, {0: 3.0, "1:": 0})).as_dict()
    assert cell["macmullin"][0] == pytest.approx(4) and cell["bruggeman"][0] == pytest.approx(1)
    assert cell["fluid_porosity"] == cell["porosity"] == 0.25


def test_a_binder_counts_towards_the_porosity_by_its_capacity(cli, tmp_path):
    np.save("channels.npy", CHANNELS)
    (tmp_path / "case.toml").write_text(CASE)
    cell, porosity, macmullin = cli("cell", "case.toml", "--json").json, 0.35, 1 / (0.25 + 0.0625)
    assert cell["fluid_porosity"] == pytest.approx(porosity)
    assert cell["macmullin"] == [pytest.approx(macmullin), None, pytest.approx(macmullin)]
    assert cell["fluid_tortuosity"][0] == pytest.approx(porosity * macmullin)
    assert porosity ** cell["bruggeman"][0] == pytest.approx(1 / macmullin)
    assert cell["interfaces"] == pytest.approx(dict.fromkeys(["0|1", "0|2", "1|2"], 1 / 4e-6))
    called_porosity = [
        line for line in cli("cell", "case.toml").out.split("\n") if "porosity" in line
    ]
    assert called_porosity and all("0.35000" in line for line in called_porosity)


def test_a_phase_that_sorbs_has_no_porosity():
    phases = {0: 1.0, 1: {"kappa": 0.1, "capacity": 30}, 2: 0}
    cell = fh.homogenize(fh.Medium.from_image(CHANNELS, phases)).as_dict()
    assert not {"fluid_porosity", "bruggeman", "macmullin"} & set(cell)
