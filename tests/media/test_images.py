from pathlib import Path

import h5py
import numpy as np
import PIL.Image
import pytest
import pyvista
import tifffile
from numpy.testing import assert_allclose

import fracdiff_homog as fh

PHASES = {0: 1.0, 200: 10.0}
# No symmetry, so any flip or swap of axes shows.
VOLUME = (np.random.default_rng(0).random((5, 6, 7)) < 0.5).astype(np.uint8) * 200
PLANE = VOLUME[:, :, 0]


def labels_of(path, phases=PHASES, shape=VOLUME.shape, **options):
    medium = fh.Medium.from_image(path, phases, **options)
    centres = (np.indices(shape).reshape(len(shape), -1) + 0.5) / shape[0]
    assert_allclose(medium.period.size, np.divide(shape, shape[0]))
    return (medium.kappa(centres).reshape(shape) == 10) * 200


def save_vtk(name, volume, on_cells=True, spacing=(1, 1, 1)):
    grid = pyvista.ImageData(dimensions=np.add(volume.shape, on_cells), spacing=spacing)
    (grid.cell_data if on_cells else grid.point_data)["label"] = volume.ravel(order="F")
    grid.save(name)


def save_hdf5(name, volume):
    with h5py.File(name, "w") as file:
        file["scan/labels"], file["voxel_size"] = volume, 1e-6


def save_pages(name, volume):
    for page in volume.T:
        tifffile.imwrite(name, page, append=True)


def save_with_pillow(name, volume, mode, **options):
    first, *rest = (PIL.Image.fromarray(page).convert(mode) for page in volume.T)
    first.save(name, save_all=True, append_images=rest, **options)


WRITERS = {
    "plain.tif": lambda name, v: tifffile.imwrite(name, v.T),
    "lzw.TIFF": lambda name, v: tifffile.imwrite(name, v.T, compression="lzw"),
    "deflate16.tif": lambda name, v: tifffile.imwrite(name, v.T.astype(">u2"), compression="zlib"),
    "float.tif": lambda name, v: tifffile.imwrite(name, v.T.astype("f4")),
    "imagej.tif": lambda name, v: tifffile.imwrite(name, v.T, imagej=True),
    "pages.tif": save_pages,
    "rgb.tif": lambda name, v: save_with_pillow(name, v, "RGB"),
    "palette.tif": lambda name, v: save_with_pillow(name, v, "P", compression="packbits"),
    "array.npy": np.save,
    "fortran.npy": lambda name, v: np.save(name, np.asfortranarray(v, dtype=np.int64)),
    "scan.h5": save_hdf5,
    "cells.vti": save_vtk,
    "points.vti": lambda name, v: save_vtk(name, v, on_cells=False),
    "legacy.vtk": save_vtk,
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_voxels(name):
    WRITERS[name](name, VOLUME)
    assert (labels_of(name) == VOLUME).all()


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


@pytest.mark.parametrize("name", WRITERS)
def test_a_truncated_file_is_refused_wherever_it_ends(name):
    WRITERS[name](name, np.tile(VOLUME, (4, 4, 1)))
    content = Path(name).read_bytes()
    for share in (0, 0.1, 0.3, 0.5, 0.7):
        Path(name).write_bytes(content[: int(share * len(content))])
        with pytest.raises(fh.InputError, match="truncated"):
            fh.Medium.from_image(name, PHASES)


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


def test_the_shape_of_a_voxel_is_read_from_imagej_and_vtk():
    metadata = {"axes": "ZYX", "spacing": 3.0, "unit": "um"}
    tifffile.imwrite("a.tif", VOLUME.T, imagej=True, resolution=(1, 0.5), metadata=metadata)
    save_vtk("a.vti", VOLUME, spacing=(1, 2, 3))
    for name in ("a.tif", "a.vti"):
        assert_allclose(fh.Medium.from_image(name, PHASES).period.size, [1, 12 / 5, 21 / 5])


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
