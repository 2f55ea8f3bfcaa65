"""What holds for every format."""

import gzip
import re
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import PIL.Image
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

import fracdiff_homog as fh
from fracdiff_homog.plumbing import limits
from fracdiff_homog.readers import scans

from scan_files import (
    PHASES,
    SIDES,
    VOLUME,
    WITH_SIDES,
    WRITERS,
    flat,
    read,
    save_slices,
    sides_of,
    write,
    written,
)
from support import ROOT

pytestmark = pytest.mark.filterwarnings("error::fracdiff_homog.FracdiffWarning")


def tensor(source, **options):
    return fh.homogenize(fh.Medium.from_image(source, PHASES, **options), scheme="q1").tensor


def files_of(name, options):
    return scans.files_of(Path(name), None, options.get("raw"), None)


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_labels_sides_and_crops(name, monkeypatch):
    options = written(name)
    assert_array_equal(read(name, **options), VOLUME, strict=True)
    sides = sides_of(name, **options)
    assert_allclose(sides / sides[1], SIDES if name in WITH_SIDES else 1, rtol=1e-9)
    assert_array_equal(read(name, "1:4,2:,3:6", **options), VOLUME[1:4, 2:, 3:6])
    assert_array_equal(read(name, ":,:,6:", **options), VOLUME[:, :, 6:])
    assert_array_equal(read(name, "4:,:1,:", **options), VOLUME[4:, :1])

    monkeypatch.setattr(limits, "IMAGE_VOXELS", 100)
    monkeypatch.setattr(scans.volume, "_gathered", pytest.fail)
    with pytest.raises(fh.InputError, match="past the limit of 100 voxels"):  # Before reading.
        read(name, **options)


def test_the_sides_in_a_file_reach_the_tensor():
    written("imagej.tif")
    assert_allclose(tensor("imagej.tif"), tensor(VOLUME, spacing=SIDES), rtol=1e-9)


@pytest.mark.parametrize("name", WRITERS)
def test_a_truncated_file_is_refused_wherever_it_ends(name):
    options = written(name, np.tile(VOLUME, (4, 4, 1)))
    file = files_of(name, options)[-1]
    content = file.read_bytes()
    if file.suffix == ".png":  # Its checksums and its end mark hold no pixels.
        content = content[:-20]
    for share in (0, 0.1, 0.3, 0.5, 0.7, 0.9):
        file.write_bytes(content[: int(share * len(content))])
        with pytest.raises(fh.InputError, match="truncated"):
            read(name, **options)


def test_a_small_packed_file_that_claims_a_huge_image_is_refused():
    packed = gzip.compress(bytes(1000))
    write("a.raw.gz", packed)
    write(
        "a.nrrd",
        "NRRD0004\ntype: uint8\ndimension: 3\nsizes: 9000 9000 9000\nencoding: gz\n\n",
        packed,
    )
    head = "NDims = 3\nDimSize = 9000 9000 9000\nElementType = MET_UCHAR\nCompressedData = True\n"
    write("a.mha", head, "ElementDataFile = LOCAL\n", packed)
    with zipfile.ZipFile("a.npz", "w") as archive, archive.open("a.npy", "w") as file:
        header = {"descr": "|u1", "fortran_order": False, "shape": (9000,) * 3}
        np.lib.format.write_array_header_1_0(file, header)
    head = "# vtk DataFile Version 3.0\na\nASCII\nDATASET STRUCTURED_POINTS\n"
    write("a.vtk", head, "DIMENSIONS 9000 9000 9000\n")
    for name in ("a.raw.gz", "a.nrrd", "a.mha", "a.npz", "a.vtk"):
        with pytest.raises(fh.InputError, match=r"9000 × 9000 × 9000.*limit"):
            read(name, raw="9000x9000x9000" if "raw" in name else None)


@pytest.mark.long
@pytest.mark.parametrize(
    "name",
    ["plain.tif", "one header.tif", "png slices", "a.raw", "a.raw.gz", "packed.mha", "gzip.nrrd",
     "a.mrc", "fortran.npy", "packed.npz", "seven three.mat", "six.dream3d"],
)  # fmt: skip
def test_a_crop_is_read_without_holding_the_rest(name):
    volume = np.tile(VOLUME, (40, 40, 20))
    options = written(name, volume)
    read(name, "0:2,0:2,0:2", **options)  # Imports may grow Python's own tables by megabytes.
    tracemalloc.start()
    labels = read(name, "7:27,9:29,100:120", **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_array_equal(labels, volume[7:27, 9:29, 100:120])
    assert peak < volume.size / 2


def test_a_crop_may_be_taken_from_a_file_past_the_limit():
    with Path("a.raw").open("wb") as file:  # A sparse file, which takes no room.
        file.truncate(2000**3)
        file.seek(1500 + 2000 * 1600 + 2000**2 * 1700)
        file.write(b"\7")
    labels = read("a.raw", "1500:1502,1599:1601,1700:1701", raw="2000x2000x2000")
    assert labels.tolist() == [[[0], [7]], [[0], [0]]]
    with pytest.raises(fh.InputError, match=r"limit.*crop"):
        read("a.raw", raw="2000x2000x2000")


@pytest.mark.parametrize(
    ("last", "kind"),
    [
        (255, "u1"),
        (-1, "i1"),
        (300, "u2"),
        (-300, "i2"),
        (2**40, "i8"),
        (0.5, "f8"),
        (np.inf, "f8"),
    ],
)
def test_labels_get_the_smallest_type_that_holds_them(last, kind, monkeypatch):
    monkeypatch.setattr(scans.scan, "SLAB_VOXELS", 50)
    values = VOLUME / 2
    values[-1, -1, -1] = last
    np.save("a.npy", values)
    assert_array_equal(read("a.npy"), values.astype(kind), strict=True)


@pytest.mark.parametrize(
    "crop", ["1:4, 2:, :3", [(1, 4), (2, 6), (0, 3)], np.s_[1:4, 2:, :3], ["1:4", [2, None], ":3"]]
)
def test_a_crop_goes_along_x1_x2_x3_whatever_the_storage(crop):
    assert_array_equal(read(VOLUME.transpose(2, 0, 1), crop, axes="zxy"), VOLUME[1:4, 2:, :3])


@pytest.mark.parametrize(
    ("crop", "words"),
    [
        ("0:5,0:6", ["3 axes", "0:5,0:6,0:7"]),
        ("0:5,0:6,0:7:2", ["START:STOP"]),
        ("0:5,0:6,0.5:7", ["whole voxels"]),
        ("0:5,0:7,0:6", ["0:7 along x2", "5 × 6 × 7"]),
        ("3:3,:,:", ["empty"]),
        ("-2:,:,:", ["count from 0"]),
    ],
)
def test_a_bad_crop_is_named(crop, words, cli):
    np.save("a.npy", VOLUME)
    cli("cell", "a.npy", "--phase=0:=1", f"--crop={crop}").refuses(*words)


def test_cell_takes_raw_and_crop(cli):
    layers = np.zeros((4, 6, 9), np.uint8)
    layers[:, :, 2:] = 1
    write("core.vol", flat(layers))
    options = ["--raw", "4x6x9:uint8", "--crop", ":,1:4,0:4", "--phase=0=1", "--phase=1=10"]
    result = cli("cell", "core.vol", *options, "--json").json
    assert_allclose(result["kappa_eff"], np.diag([5.5, 5.5, 20 / 11]), atol=1e-12)
    assert "4 × 3 × 4 voxels" in result["medium"] and "0:4,1:4,0:4" in result["medium"]


CASE = """alpha = 0.5
initial = 1
[medium]
image = "{}"
crop = [[0, 4], [0, 4], [0, 7]]
phases = {{ 0 = 1, 200 = 10 }}
[homogenized]
cells = 2
[time]
end = 1
[output]
estimate = false
figures = false
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "image"), [("png slices", "png slices/*.png"), ("detached.mhd", "detached.mhd")]
)
def test_a_resumed_case_notices_a_change_in_any_file_of_its_image(name, image, cli):
    written(name)
    write("case.toml", CASE.format(image))
    assert (
        cli("run", "case.toml", "--json").json == cli("run", "case.toml", "--json", "--resume").json
    )
    changed = VOLUME.copy()
    changed[0, 0, 3] ^= 200
    written(name, changed)
    cli("run", "case.toml", "--resume").refuses("different case", "image")


def test_cell_takes_a_folder_or_a_pattern(cli):
    save_slices("my [best] scan", VOLUME)
    for source in ("my [best] scan/", "my [best] scan/scan2_*.png"):
        result = cli("cell", source, "--phase=0=1", "--phase=200=10", "--json").json
        assert_allclose(result["upper"], tensor(VOLUME), rtol=1e-7)


def test_a_file_of_an_unknown_kind_is_told_the_kinds(cli):
    write("scan.xyz123", "anything")
    cli("cell", "scan.xyz123").refuses(".tif", ".nrrd", ".msh", "--raw")
    with pytest.raises(fh.InputError, match=r"\.tif.*\.dream3d.*folder"):
        read("scan.xyz123")


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.nii.gz", b"", ["NIfTI", "3D Slicer", ".nrrd"]),
        ("a.DCM", b"", ["DICOM", "3D Slicer"]),
        ("IM0001", bytes(128) + b"DICM", ["DICOM"]),
        ("a.tif", bytes(344) + b"n+1\0", ["NIfTI"]),
        ("a.am", b"", ["Amira", "Fiji"]),
        ("a.txm", b"", ["Xradia", "TIFF"]),
    ],
)
def test_a_format_that_we_lack_is_named_with_a_way_to_convert_it(name, content, words, cli):
    write(name, content)
    cli("cell", name, "--phase=0=1").refuses(*words)


def test_a_folder_of_dicom_slices_is_named(cli):
    Path("series").mkdir()
    for k in range(3):
        write(f"series/IM{k}", bytes(128), "DICM")
    cli("cell", "series", "--phase=0=1").refuses("DICOM", "3D Slicer")


@pytest.mark.parametrize("name", ["a.map", "a.rec", "a.nii"])
def test_raw_overrides_a_suffix_that_bare_values_may_have(name):
    write(name, flat(VOLUME))
    assert_array_equal(read(name, raw="5x6x7"), VOLUME)


def test_a_sound_file_that_we_cannot_read_is_not_called_truncated():
    PIL.Image.fromarray(VOLUME[0]).save("jpeg.png", "JPEG")
    PIL.Image.fromarray(VOLUME[0]).save("png.tif", "PNG")
    PIL.Image.fromarray(VOLUME[0]).convert("CMYK").save("cmyk.tif")
    tifffile.imwrite("jbig.tif", VOLUME[0])
    with tifffile.TiffFile("jbig.tif", mode="r+") as file:
        file.pages[0].tags["Compression"].overwrite(9)
    write("old.hdf", b"\x0e\x03\x13\x01" + bytes(100))
    write("octave.mat", "# Created by Octave 9.2.0\n# name: a\n# type: scalar\n1\n" * 9)
    write("lfs.h5", "version https://git-lfs.example/spec/v1\n")
    causes = {
        "jpeg.png": "JPEG",
        "png.tif": "PNG",
        "cmyk.tif": "colours",
        "jbig.tif": "compression",
    }
    for name, cause in (causes | {"old.hdf": "HDF4", "octave.mat": "-v7", "lfs.h5": "LFS"}).items():
        with pytest.raises(fh.InputError, match=cause) as error:
            read(name)
        assert "truncated" not in str(error.value)


def test_the_docs_list_exactly_the_formats_that_are_read_here():
    page = (ROOT / "docs" / "scans.md").read_text("utf-8")
    table = page.partition("## Formats")[2].partition("\n## ")[0]
    first_cells = " ".join(re.findall(r"^\|([^|]*)", table, re.M))
    listed = set(re.findall(r"`(\.[\w.]+)`", first_cells))
    names = [name.lower().replace(" slices", "").replace("png", ".png") for name in WRITERS]
    names = [name.replace("bmp", ".bmp") for name in names]
    assert listed == set(scans.KINDS) == {k for k in listed if any(n.endswith(k) for n in names)}
