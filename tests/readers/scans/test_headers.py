"""The formats whose headers we parse ourselves: raw, MetaImage and NRRD."""

import gzip
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import fracdiff_homog as fh

from scan_files import (
    PLANE,
    SIDES,
    VOLUME,
    WRITERS,
    flat,
    metaimage,
    nrrd,
    read,
    sides_of,
    words,
    write,
    written,
)

TURNED = VOLUME.transpose(1, 2, 0)[:, ::-1]  # Its axes run along y, against z, and along x.


@pytest.mark.parametrize(
    ("raw", "kind", "header"),
    [
        ("5x6x7", "u1", 0),
        ("5 × 6 × 7 : UInt16", "<u2", 0),
        ("5x6x7:int16be:12", ">i2", 12),
        ("5x6x7:float32le", "<f4", 0),
    ],
)
def test_raw_types_and_headers(raw, kind, header):
    write("a.raw", bytes(header), flat(VOLUME, kind))
    assert_array_equal(read("a.raw", raw=raw), VOLUME)


def test_raw_values_that_begin_like_gzip_are_values():
    write("a.raw", b"\x1f\x8b\x08\0")
    assert read("a.raw", raw="2x2").tolist() == [[31, 8], [139, 0]]


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize(
    ("size", "raw", "fits"),
    [
        (2 * 20 * 30 * 40, "20x30x40:uint8", "20x30x40:uint16"),
        (20 * 30 * 37, "20x30x40:uint8", "20x30x37:uint8"),
        (20 * 30 * 40 + 128, "20x30x40:uint8", "20x30x40:uint8:128"),
        (2 * 31**3, None, "31x31x31:uint16"),
        (50 * 50 * 41, None, "50x50x41:uint8"),
        (11 * 13 * 17, None, "11x13x17:uint8"),
    ],
)
def test_a_raw_size_that_does_not_fit_gets_those_that_would(size, raw, fits, pack, cli):
    write("rock_11_13_17.raw", pack(bytes(size)))
    options = ["--raw", raw, "--crop", ":2,:2,:2"] if raw else []
    cli("cell", "rock_11_13_17.raw", "--phase=0=1", *options).refuses(fits)


def test_raw_goes_with_raw_files_alone(cli):
    np.save("a.npy", VOLUME)
    cli("cell", "a.npy", "--raw", "5x6x7").refuses("Remove raw")
    write("a.raw", flat(VOLUME))
    cli("cell", "a.raw", "--raw", "5x6x7:unit8").refuses("Did you mean 'uint8'")
    cli("cell", "a.raw", "--raw", "5x0x7").refuses("500x500x400:uint8")


def test_the_rows_of_a_metaimage_matrix_are_its_axes():
    metaimage("a.mha", TURNED, flat(TURNED), "TransformMatrix = 0 1 0 0 0 -1 1 0 0")
    assert_array_equal(read("a.mha", ":,:,1:3"), VOLUME[:, :, 1:3])
    assert_allclose(sides_of("a.mha"), [2, 0.5, 1])


@pytest.mark.parametrize("matrix", ["1 0 0 1", "1 0 0 0 1 0 0 0 1", "0 0 0 0"])
def test_a_metaimage_slice_may_have_the_spare_numbers_of_a_volume(matrix):
    head = f"NDims = 2\nDimSize = 5 6 1\nElementSpacing = 1 2 3\nTransformMatrix = {matrix}\n"
    write("a.mha", head, "ElementType = MET_UCHAR\nElementDataFile = LOCAL\n", flat(PLANE))
    assert_array_equal(read("a.mha"), PLANE)
    assert_allclose(sides_of("a.mha"), [1, 2])


def test_a_metaimage_of_one_time_is_a_volume():
    head = f"NDims = 4\nDimSize = 5 6 7 1\nOrientation = {words(np.eye(4).ravel())}\n"
    head += "ElementSpacing = 1 2 3 9\nElementType = MET_UCHAR\nElementDataFile = LOCAL\n"
    write("a.mha", head, flat(VOLUME))
    assert_array_equal(read("a.mha"), VOLUME)
    assert_allclose(sides_of("a.mha"), [1, 2, 3])


def test_element_direction_goes_before_the_matrix_of_a_metaimage():
    lines = ["TransformMatrix = 1 0 0 0 1 0 0 0 1", "ElementDirection = 0 1 0 0 0 -1 1 0 0"]
    metaimage("a.mha", TURNED, flat(TURNED), "FileFormatVersion = 1", *lines)
    assert_array_equal(read("a.mha"), VOLUME)


@pytest.mark.parametrize(
    ("named", "stored", "line", "header"),
    [
        ("a.raw.gz", "a.raw.gz", "CompressedData = False", b""),
        ("a.raw.gz", "a.raw.gz", "CompressedData = True", b""),
        ("a.raw.gz", "a.raw.gz", "HeaderSize = 3", b"abc"),
        ("a.raw.gz", "a.raw.gz", "HeaderSize = -1", b"abc"),
        ("a.raw", "a.raw.gz", "", b""),
        ("a.raw", "a.raw.Z", "", b""),
    ],
)
def test_a_metaimage_header_may_name_a_gzipped_file(named, stored, line, header):
    write(stored, gzip.compress(header + flat(VOLUME)))
    metaimage("a.mhd", VOLUME, "", line, file=named)
    assert_array_equal(read("a.mhd"), VOLUME)


def test_nrrd_values_may_be_the_last_bytes_of_a_gzipped_file():
    nrrd("a.nrrd", VOLUME, gzip.compress(b"abc" + flat(VOLUME)), "byte skip: -1", encoding="gz")
    assert_array_equal(read("a.nrrd"), VOLUME)


@pytest.mark.parametrize(
    ("numbers", "present", "taken"),
    [
        ("", range(9), range(1, 8)),
        ("0", range(9), range(7)),
        ("1 7", range(9), range(1, 8)),
        ("0 14", range(15), range(0, 14, 2)),
        ("0 12", range(13), range(7)),
        ("0 12", range(0, 13, 2), range(0, 13, 2)),
        ("0 30 3", range(31), range(0, 21, 3)),
    ],
)
def test_a_metaimage_pattern_takes_the_files_that_itk_takes(numbers, present, taken):
    for k in present:
        write(f"s{k}.raw", bytes([k] * 30))
    metaimage("a.mhd", VOLUME, "", file=f"s%d.raw {numbers}")
    assert read("a.mhd")[0, 0].tolist() == list(taken)


def test_what_follows_the_list_of_a_metaimage_is_ignored():
    written("list.mhd")
    write("list.mhd", Path("list.mhd").read_text(), "\nComment = the end\n")
    assert_array_equal(read("list.mhd"), VOLUME)


def test_a_metaimage_may_be_padded_but_not_with_values():
    metaimage("a.mha", VOLUME, flat(VOLUME) + bytes(12))
    with pytest.warns(fh.FracdiffWarning, match="12 bytes more"):
        assert_array_equal(read("a.mha"), VOLUME)
    for spare in (bytes(30), b"\1" * 12):  # One more slice; values.
        metaimage("a.mha", VOLUME, flat(VOLUME) + spare)
        with pytest.raises(fh.InputError, match="describes 210"):
            read("a.mha")


def test_nrrd_directions_give_axes_and_sides():
    lines = ["space directions: (0,2,0) (0,0,-0.003) (1,0,0)", 'space units: "um" "um" "mm"']
    nrrd("a.nrrd", TURNED, flat(TURNED), *lines)
    assert_array_equal(read("a.nrrd"), VOLUME)
    assert_allclose(sides_of("a.nrrd"), [0.001, 0.002, 0.003])


def test_nrrd_sides_from_the_ends_of_its_axes():
    lines = ["axis mins: 0 0 1", "axis maxs: 5 10 22", "centers: cell node cell"]
    nrrd("a.nrrd", VOLUME, flat(VOLUME), *lines)
    assert_allclose(sides_of("a.nrrd"), [1, 2, 3])


def test_channels_are_no_axis_in_space():
    first, last = np.stack([VOLUME + 1, VOLUME]), np.stack([VOLUME + 1, VOLUME], -1)
    metaimage("a.mha", VOLUME, flat(first), "ElementNumberOfChannels = 2")
    nrrd("first.nrrd", first, flat(first), "space directions: none (1,0,0) (0,1,0) (0,0,1)")
    nrrd("last.nrrd", last, flat(last), "kinds: space space space list")
    for name in ("a.mha", "first.nrrd", "last.nrrd"):
        with pytest.raises(fh.InputError, match="2 channels"):
            read(name)
        assert_array_equal(read(name, "1:,2:,3:", field="2"), VOLUME[1:, 2:, 3:])


def test_a_header_that_describes_fewer_bytes_than_there_are_is_refused():
    metaimage("a.mha", VOLUME, flat(VOLUME, "u2"))
    nrrd("a.nrrd", VOLUME, gzip.compress(flat(VOLUME, "u2")), encoding="gzip")
    for name in ("a.mha", "a.nrrd"):
        with pytest.raises(fh.InputError, match=r"420 bytes.*describes 210"):
            read(name)


def test_values_that_look_like_line_ends_are_values():
    values = np.array([[10, 13], [13, 10], [10, 10]], "u1")
    metaimage("a.mha", values, flat(values))
    nrrd("a.nrrd", values, flat(values) + b"\n", "content: lines")
    for name in ("a.mha", "a.nrrd"):
        assert_array_equal(read(name), values)


def test_a_data_file_is_found_beside_its_header_or_named():
    metaimage("a.mhd", VOLUME, "", file="D:\\scans\\a.raw")
    with pytest.raises(fh.InputError, match=r"no file a\.raw"):
        read("a.mhd")
    write("a.raw", flat(VOLUME))
    assert_array_equal(read("a.mhd"), VOLUME)


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        *((name, "utf-8-sig") for name in ("detached.mhd", "list.nhdr", "text.mha", "text.nrrd")),
        ("text.vti", "utf-8-sig"),
        ("text.vtk", "ascii"),
    ],
)
def test_a_header_as_windows_saves_it(name, encoding):
    written(name)
    write(name, Path(name).read_text().replace("\n", "\r\n").encode(encoding))
    assert_array_equal(read(name), VOLUME)
    assert_allclose(sides_of(name), SIDES)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_a_header_may_name_a_file_with_accents(encoding):
    write("grès 5µm.raw", flat(VOLUME))
    metaimage("a.mhd", VOLUME, "", file="grès 5µm.raw")
    write("a.mhd", Path("a.mhd").read_text("utf-8").encode(encoding))
    assert_array_equal(read("a.mhd"), VOLUME)


def result_or_our_error(name, **options):
    """A slip in our parsers would come out as a damaged file, with Python's error for its cause."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", fh.FracdiffWarning)
            assert read(name, **options).size > 0
            assert (sides_of(name, **options) > 0).all()
    except fh.InputError as error:
        slips = (LookupError, TypeError, AttributeError, ArithmeticError, StopIteration)
        assert not isinstance(error.__cause__, slips), repr(error.__cause__)


ODD = ["", "0", "-1", "1", "2", "4", "1e99", "nan", "9" * 30, "0,5", "none", "(0,0,0)", "()", "%s",
       "%d", "LIST", "LOCAL", "\n", ":", "=", "True", "\0", "é", "..", "gz",
       "MET_DOUBLE"]  # fmt: skip


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", [n for n in WRITERS if re.search(r"\.(mh.|nrrd|nhdr)|text.vt", n)])
@settings(max_examples=40)
@given(st.lists(st.tuples(st.integers(0, 119), st.sampled_from(ODD)), min_size=1, max_size=3))
def test_any_header_gives_a_result_or_our_error(name, edits):
    if not Path(f"{name}.clean").exists():
        written(name)
        Path(name).rename(f"{name}.clean")
    parts = re.split(rb'([\s"]+)', Path(f"{name}.clean").read_bytes())
    for place, word in edits:
        parts[place % len(parts)] = word.encode()
    write(name, *parts)
    result_or_our_error(name)


@pytest.mark.long
@given(
    st.text("0157x:,- uint8be", max_size=14)
    | st.sampled_from(["5x6x7", "210", "35x6", "1x1:int8"]),
    st.none() | st.text("0125:,- .", max_size=12),
)
def test_any_raw_and_crop_give_a_result_or_our_error(raw, crop):
    write("a.raw", flat(VOLUME))
    try:
        assert set(np.unique(read("a.raw", crop, raw=raw))) <= {0, 200}
    except fh.InputError as error:
        assert error.__cause__ is None
