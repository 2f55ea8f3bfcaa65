from pathlib import Path

import h5py
import numpy as np
import PIL.Image
import pytest
from numpy.testing import assert_allclose

import fracdiff_homog as fh

from scan_files import PHASES, PLANE, VOLUME, WRITERS, labels_of


@pytest.mark.parametrize("name", ["plain.tif", "array.npy", "scan.h5", "cells.vti"])
def test_a_laminate_that_is_no_cube_has_its_tensor_in_every_format(name, cli):
    laminate = np.zeros((5, 6, 7), np.uint8)
    laminate[:, :2] = 200
    WRITERS[name](name, laminate)
    result = cli("cell", name, "--phase", "0=1", "--phase", "100:255=10", "--json").json
    for key in ("kappa_eff", "lower", "upper"):
        assert_allclose(result[key], np.diag([4, 1 / 0.7, 4]), rtol=1e-12)
    assert result["volume_fractions"] == pytest.approx({"0": 2 / 3, "100:255": 1 / 3})
    assert ("x1 = columns" if name.endswith("tif") else "x1 = axis 0") in result["medium"]


@pytest.mark.parametrize(
    "kind",
    ["L.png", "RGB.png", "RGBA.png", "LA.png", "P.png", "I;16.png", "L.bmp", "RGB.bmp", "P.bmp"],
)
def test_a_grey_picture_is_the_same_in_every_mode(kind):
    mode, picture = kind.split(".")[0], PIL.Image.fromarray(PLANE.T)
    (picture.convert("RGB").quantize(2) if mode == "P" else picture.convert(mode)).save(kind)
    assert (labels_of(kind, shape=PLANE.shape) == PLANE).all()


@pytest.mark.parametrize("white", [1, 255])
@pytest.mark.parametrize("name", ["bits.png", "bits.bmp", "bits.tif"])
def test_white_in_a_one_bit_picture_is_1_or_255(name, white):
    PIL.Image.fromarray(PLANE.T > 0).save(name)
    assert (labels_of(name, {0: 1, white: 10}, PLANE.shape) == PLANE).all()


def test_a_palette_of_colours_gives_its_indices():
    picture = PIL.Image.fromarray(PLANE.T // 200)
    picture.putpalette([255, 0, 0, 0, 0, 255])
    picture.save("colours.png")
    assert (labels_of("colours.png", {0: 1, 1: 10}, PLANE.shape) == PLANE).all()


def test_axes_override_the_reading():
    np.save("stack.npy", VOLUME.transpose(2, 0, 1))
    assert (labels_of("stack.npy", axes="zxy") == VOLUME).all()


def test_a_label_without_a_phase_gets_a_list_of_labels_and_shares(cli):
    np.save("a.npy", [[0, 0], [85, 170]])
    cli("cell", "a.npy", "--phase", "0=1").refuses("85, 170", "0 (50%)", "85 (25%)")
    cli("cell", "a.npy").refuses("0 (50%)", "170 (25%)")


@pytest.mark.parametrize(
    ("phases", "words"),
    [
        (["0:100=1", "100:255=0"], ["overlap", "0:100", "100:255"]),
        (["0=1", "0=2"], ["overlap"]),
        (["255:0=1"], ["backwards"]),
        (["pore=1"], ["'pore' is no label"]),
        (["0:=-1"], ["negative"]),
        (["0:=0,5"], ["decimal comma"]),
        (["0:=[[1,2],[3,4]]"], ["not symmetric"]),
        (["0"], ["LABEL=KAPPA"]),
    ],
)
def test_bad_phases_are_named(phases, words, cli):
    np.save("a.npy", PLANE)
    cli("cell", "a.npy", *(f"--phase={phase}" for phase in phases)).refuses(*words)


def test_a_true_colour_picture_is_refused(cli):
    PIL.Image.fromarray(np.dstack([PLANE, PLANE, 0 * PLANE])).save("photo.png")
    cli("cell", "photo.png", "--phase", "0:255=1").refuses("true colour")


def test_pickles_are_never_loaded(cli):
    np.save("objects.npy", np.array([[{}, 1]], dtype=object))
    cli("cell", "objects.npy", "--phase", "0=1").refuses("pickled")


def test_a_huge_image_is_refused_from_its_header(cli):
    with Path("huge.npy").open("wb") as file:
        header = {"descr": "|u1", "fortran_order": False, "shape": (9000,) * 3}
        np.lib.format.write_array_header_1_0(file, header)
    with h5py.File("huge.h5", "w") as file:
        file.create_dataset("labels", (9000,) * 3, "u1", chunks=(64,) * 3)
    for name in ("huge.npy", "huge.h5"):
        cli("cell", name, "--phase", "0=1").refuses("9000 × 9000 × 9000", "limit", "GB")


def test_one_of_several_arrays_must_be_named():
    with h5py.File("two.h5", "w") as file:
        file["grey"], file["labels"] = VOLUME + 1, VOLUME
    with pytest.raises(fh.InputError, match="grey, labels"):
        fh.Medium.from_image("two.h5", PHASES)
    assert (labels_of("two.h5", field="labels") == VOLUME).all()
