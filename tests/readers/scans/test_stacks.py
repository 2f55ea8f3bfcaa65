"""TIFF, pictures, and folders of slices."""

import warnings
from contextlib import nullcontext
from pathlib import Path

import imagecodecs
import numpy as np
import PIL.Image
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

import fracdiff_homog as fh

from scan_files import PHASES, PLANE, VOLUME, flat, nrrd, read, save_slices, sides_of, write

pytestmark = pytest.mark.filterwarnings("error::fracdiff_homog.FracdiffWarning")
STACK = VOLUME.T


def warns(words):
    return pytest.warns(fh.FracdiffWarning, match=words)


def refused(source, words, **options):
    with pytest.raises(fh.InputError, match=words):
        read(source, **options)


def imagej(resolution, values=STACK, **metadata):
    metadata = {"axes": "ZYX"} | metadata
    tifffile.imwrite("a.tif", values, imagej=True, resolution=resolution, metadata=metadata)


def test_imagej_leaves_out_a_depth_of_one():
    imagej((4, 4), unit="um")
    with warns("no depth"):
        assert_allclose(sides_of("a.tif"), [0.25, 0.25, 1])
    fh.Medium.from_image("a.tif", PHASES, spacing=[1, 1, 1])  # That settles it, without a warning.


@pytest.mark.parametrize("dpi", [20, 72, 100, 300, 2400])
@pytest.mark.parametrize("depth", [{}, {"spacing": 1.0}])
def test_dots_per_inch_do_not_make_slices_an_inch_thick(dpi, depth):
    imagej((dpi, dpi), unit="inch", **depth)
    assert np.ptp(sides_of("a.tif")) == 0


def test_a_depth_in_inches_that_was_set_is_used():
    imagej((100, 100), unit="inch", spacing=0.02)
    assert_allclose(sides_of("a.tif"), [0.01, 0.01, 0.02])


@pytest.mark.parametrize(
    ("unit", "dots"),
    [("cm", 28.35), ("cm", 100 / 2.54), ("cm", 1e4), ("mm", 96 / 25.4), ("mm", 200),
     ("micron", 72 / 25400), ("nm", 1 / 50), ("pixel", 100)],
)  # fmt: skip
def test_a_depth_that_was_never_set_is_the_pixels_width(unit, dots):
    imagej((dots, dots), unit=unit)
    with warns("`spacing`"):
        assert np.ptp(sides_of("a.tif")) == 0


def test_a_resolution_for_printing_stays_one_when_it_is_converted():
    sizes = {"PhysicalSizeX": 264.583, "PhysicalSizeY": 264.583, "PhysicalSizeZ": 1}
    tifffile.imwrite("a.tif", STACK, ome=True, metadata={"axes": "ZYX", **sizes})
    with warns("96 dots per inch"):
        assert np.ptp(sides_of("a.tif")) == 0
    nrrd("a.nrrd", VOLUME, flat(VOLUME), "spacings: 0.352778 0.352778 1")
    with warns("72 dots per inch"):
        assert np.ptp(sides_of("a.nrrd")) == 0
    nrrd("a.nrrd", VOLUME, flat(VOLUME), "spacings: 0.35 0.35 1")
    assert_allclose(sides_of("a.nrrd"), [0.35, 0.35, 1])


def test_imagej_may_give_each_axis_its_own_unit():
    imagej((1 / 500, 1000), unit="nm", yunit="mm", zunit="\\u00B5m", spacing=0.25)
    assert_allclose(sides_of("a.tif"), [500, 1000, 250])
    imagej((1, 1), unit="um", zunit="sec", spacing=2)
    with pytest.raises(fh.InputError, match=r"'sec'.*spacing"):
        sides_of("a.tif")
    assert fh.Medium.from_image("a.tif", PHASES, spacing=[1, 1, 1]).dim == 3


def test_rounding_in_a_header_leaves_cubes_cubes():
    imagej(((3333333, 1000000),) * 2, unit="um", spacing=0.3)
    assert np.ptp(sides_of("a.tif")) == 0


def test_pixels_that_are_not_square():
    for name in ("a.png", "a.tif", "a.bmp"):
        PIL.Image.fromarray(PLANE.T).save(name, dpi=(254, 127))
        sides = sides_of(name)
        assert sides[1] / sides[0] == pytest.approx(2)
    tifffile.imwrite("a.tif", STACK, resolution=(2, 1))
    with warns("lacks their length along x3"):
        sides_of("a.tif")


@pytest.mark.parametrize("kind", [{"imagej": True}, {}])
def test_a_half_copied_stack_with_one_header_is_not_its_first_slice(kind):
    tifffile.imwrite(
        "a.tif", np.tile(STACK, (1, 4, 4)), truncate=True, metadata={"axes": "ZYX"}, **kind
    )
    assert read("a.tif").shape == (20, 24, 7)
    write("half.tif", Path("a.tif").read_bytes()[:2000])
    refused("half.tif", "truncated", crop=":,:,:1")


def append(pages, **options):
    for page in pages:
        tifffile.imwrite("a.tif", page, append="force", metadata=None, **options)


@pytest.mark.parametrize("kind", ["imagej", "ome"])
def test_pages_beyond_the_headers_count_continue_its_stack(kind):
    tifffile.imwrite("a.tif", STACK[:2], metadata={"axes": "ZYX"}, **{kind: True})
    append(STACK[2:])
    with warns("5 pages more than its header counts. All are read"):
        assert_array_equal(read("a.tif"), VOLUME)


def test_pages_beyond_the_shape_that_tifffile_noted_are_read():
    tifffile.imwrite("a.tif", STACK[:2])
    append(STACK[2:])
    assert_array_equal(read("a.tif"), VOLUME)


@pytest.mark.parametrize("kind", ["imagej", "ome"])
def test_uncounted_pages_that_are_no_slices_are_left_out_with_a_warning(kind):
    tifffile.imwrite("a.tif", STACK, metadata={"axes": "ZYX"}, **{kind: True})
    append([STACK[0, ::2]], subfiletype=1)
    assert_array_equal(read("a.tif"), VOLUME)  # It is marked as a preview.
    append([STACK[0, ::2]])
    with warns("1 page more.*Only those"):
        assert_array_equal(read("a.tif"), VOLUME)
    tifffile.imwrite("a.tif", STACK[:2], metadata={"axes": "CYX"}, **{kind: True})
    append(STACK[2:])
    with warns("5 pages more.*Only those"):
        assert_array_equal(read("a.tif", field="2"), VOLUME[:, :, 1])


@pytest.mark.parametrize("kind", [{"imagej": True}, {}])
def test_pages_added_to_a_stack_with_one_header_are_refused(kind):
    tifffile.imwrite("a.tif", STACK[:2], truncate=True, metadata={"axes": "ZYX"}, **kind)
    append(STACK[2:])
    refused("a.tif", "pages added")


@pytest.mark.parametrize("compression", [None, "tiff_lzw"])
def test_slices_that_keep_the_header_of_their_stack_are_not_truncated(compression):
    Path("slices").mkdir()
    header = "ImageJ=1.54f\nimages=7\nslices=7\n"
    for k, page in enumerate(STACK):
        picture = PIL.Image.fromarray(page)
        picture.save(f"slices/{k}.tif", description=header, compression=compression)
    with warns("counts 7 pages, and it has 1"):
        assert_array_equal(read("slices"), VOLUME)
    first, *rest = map(PIL.Image.fromarray, STACK[:3])
    options = {"description": header, "compression": compression}
    first.save("a.tif", save_all=True, append_images=rest, **options)
    with warns("counts 7 pages, and it has 3"):
        assert_array_equal(read("a.tif"), VOLUME[:, :, :3])


def test_a_png_needs_its_pixels_and_not_its_end_mark():
    PIL.Image.fromarray(PLANE.T).save("a.png")
    content = Path("a.png").read_bytes()
    write("a.png", content[:-12])
    assert_array_equal(read("a.png"), PLANE)
    write("a.png", content[:-16], bytes(4), content[-12:])
    refused("a.png", "checksum")


@pytest.mark.parametrize("kind", ["ome", "imagej"])
def test_channels_are_not_slices(kind):
    tifffile.imwrite("a.tif", STACK[:2], metadata={"axes": "CYX"}, **{kind: True})
    refused("a.tif", "2 channels")
    assert_array_equal(read("a.tif", field="2"), VOLUME[:, :, 1])
    assert_array_equal(read("a.tif", axes="zyx"), VOLUME[:, :, :2])
    tifffile.imwrite(
        "a.tif", np.stack([STACK + 1, STACK], 1), metadata={"axes": "ZCYX"}, **{kind: True}
    )
    refused("a.tif", "2 channels")
    assert_array_equal(read("a.tif", field="2"), VOLUME)


def test_many_channels_from_imagej_itself_are_not_slices():
    description = "ImageJ=1.54f\nimages=7\nchannels=7\nmode=grayscale\n"
    tifffile.imwrite("a.tif", STACK, description=description, metadata=None)
    refused("a.tif", "7 channels")


def test_a_second_sample_that_is_not_alpha_is_a_channel():
    pixels = np.dstack([PLANE.T + 1, PLANE.T])
    tifffile.imwrite(
        "a.tif", pixels, photometric="minisblack", planarconfig="contig", extrasamples=[0]
    )
    refused("a.tif", "2 channels")
    assert_array_equal(read("a.tif", field="2"), PLANE)


def test_times_are_slices_only_if_nothing_else_is():
    imagej((1, 1), axes="TYX")
    with warns("times"):
        assert_array_equal(read("a.tif"), VOLUME)
    imagej((1, 1), np.stack([STACK, STACK]), axes="TZYX")
    refused("a.tif", "TZ, of 2 × 7")


@pytest.mark.parametrize("slices", [STACK[:4], np.stack([PLANE.T] * 4), STACK[:3]])
def test_a_few_slices_saved_as_colours_are_refused(slices):
    tifffile.imwrite("a.tif", slices, photometric="rgb", planarconfig="separate")
    refused("a.tif", "minisblack")


def test_several_stacks_in_a_file_are_not_joined():
    for ome in (False, True):
        with tifffile.TiffWriter("a.tif", ome=ome) as file:
            file.write(STACK + 1, metadata={"axes": "ZYX", "Name": "grey", "PhysicalSizeX": 1})
            sides = {f"PhysicalSize{axis}": k for k, axis in enumerate("XYZ", 1)}
            file.write(STACK, metadata={"axes": "ZYX", "Name": "labels", **sides})
        refused("a.tif", "grey, labels" if ome else "2 stacks")
    assert_array_equal(read("a.tif", field="labels"), VOLUME)
    assert_allclose(sides_of("a.tif", field="labels"), [1, 2, 3])


def test_an_ome_set_of_files_is_read_whole_or_refused():
    Path("set").mkdir()
    parts = "".join(
        f'<TiffData FirstZ="{k}" IFD="0" PlaneCount="1"><UUID FileName="z{k}.ome.tif">urn:uuid:{k}'
        "</UUID></TiffData>"
        for k in range(7)
    )
    for k, page in enumerate(STACK):
        xml = (
            '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
            f'UUID="urn:uuid:{k}"><Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" '
            'Type="uint8" SizeX="5" SizeY="6" SizeZ="7" SizeC="1" SizeT="1">'
            f'<Channel ID="Channel:0:0" SamplesPerPixel="1"/>{parts}</Pixels></Image></OME>'
        )
        tifffile.imwrite(f"set/z{k}.ome.tif", page, description=xml, metadata=None, ome=False)
    assert_array_equal(read("set/z2.ome.tif"), VOLUME)
    assert_array_equal(read("set"), VOLUME)
    Path("set/z6.ome.tif").unlink()
    refused("set/z2.ome.tif", "lacks page 7 of 7")


def test_white_is_zero_keeps_the_bits_and_says_so():
    tifffile.imwrite("a.tif", PLANE.T > 0, photometric="miniswhite")
    with warns("0 is the white phase"):
        assert_array_equal(read("a.tif"), PLANE > 0)


@pytest.mark.parametrize("metadata", [None, {}])
@pytest.mark.parametrize("first", [True, False])
@pytest.mark.parametrize("marked", [True, False])
def test_a_thumbnail_is_no_slice(marked, first, metadata):
    parts = [(STACK, 0), (STACK[0, ::2, ::2], int(marked))]
    with tifffile.TiffWriter("a.tif") as file:
        for values, kind in parts[::-1] if first else parts:
            file.write(values, subfiletype=kind, metadata=metadata)
    with nullcontext() if marked else warns("3 × 3 pixels.*thumbnail"):
        assert_array_equal(read("a.tif"), VOLUME)


def test_pages_of_unequal_size_are_refused():
    for page in (STACK[0], STACK[1], STACK[2, :-1]):
        tifffile.imwrite("a.tif", page, append=True)
    refused("a.tif", "differ in size")


@pytest.mark.parametrize("samples", ["L", "LA", "RGB", "RGBA"])
def test_sixteen_bits_keep_their_low_byte(samples):
    levels = PLANE.T.astype("u2") + 512
    pixels = np.dstack([0 * levels + 65535 if s == "A" else levels for s in samples]).squeeze()
    write("a.png", imagecodecs.png_encode(np.ascontiguousarray(pixels)))
    assert_array_equal(read("a.png"), levels.T)
    if samples != "LA":
        tifffile.imwrite("a.tif", pixels)
        assert_array_equal(read("a.tif"), levels.T)


def drawn(plane, colour):
    """Shapes with soft edges, on a ground that hides black."""
    inside = plane.T > 0
    alpha = np.where(inside, 255, 0)
    alpha[::2] = np.where(inside, 140, 110)[::2]
    return PIL.Image.fromarray(np.dstack([inside * c for c in colour] + [alpha]).astype("u1"))


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
@pytest.mark.parametrize(("colour", "label"), [([0], 0), ([255] * 3, 255), ([255, 0, 0], 76)])
def test_a_transparent_ground_has_the_label_minus_one(name, colour, label):
    drawn(PLANE, colour).save(name)
    with warns("label -1"):
        assert_array_equal(read(name), np.where(PLANE, label, -1))


def test_a_ground_that_only_a_palette_makes_transparent():
    picture = PIL.Image.fromarray(PLANE.T // 200)
    picture.putpalette([0, 0, 0, 0, 0, 0])
    picture.save("a.png", transparency=0)
    with warns("label -1"):
        assert_array_equal(read("a.png"), np.where(PLANE, 0, -1))


def test_an_empty_or_a_full_slice_is_read_like_its_stack(cli):
    Path("slices").mkdir()
    for k, alpha in enumerate([0, 255]):
        PIL.Image.new("RGBA", (5, 6), (255, 0, 0, alpha)).save(f"slices/{k}.png")
    with warns("transparent"):
        assert read("slices", ":1,:1,:").tolist() == [[[-1, 76]]]
    with warnings.catch_warnings(action="ignore"):
        result = cli("cell", "slices", "--phase", "-1=1", "--phase", "76=10", "--json").json
    assert_allclose(np.diag(result["kappa_eff"]), [5.5, 5.5, 20 / 11])


def test_a_palette_means_the_same_in_every_slice_and_crop():
    Path("slices").mkdir()
    indices = VOLUME // 200
    indices[0, 0, -1] = 2
    for k, page in enumerate(indices.T):
        picture = PIL.Image.fromarray(page)
        picture.putpalette([0, 0, 0, 255, 255, 255, 255, 0, 0])
        picture.save(f"slices/{k}.png")
    assert_array_equal(read("slices", ":,:,:2"), indices[:, :, :2])
    picture.putpalette([0, 0, 255, 255, 255, 255, 255, 0, 0])
    picture.save("slices/6.png")
    refused("slices", "one palette")


def test_a_slice_packed_into_one_bit_keeps_its_white():
    save_slices("slices", VOLUME // 200 * 255)
    PIL.Image.fromarray(STACK[0] > 0).save("slices/scan2_8.png")
    assert_array_equal(read("slices"), VOLUME // 200 * 255)


def test_an_animation_is_not_its_first_frame():
    first, *rest = map(PIL.Image.fromarray, STACK)
    first.save("a.png", save_all=True, append_images=rest)
    refused("a.png", "animation")


def test_what_else_lies_in_a_folder_is_passed_over():
    save_slices("slices", VOLUME)
    for name in ("Thumbs.db", "._scan2_8.png", "scan.log"):
        write(f"slices/{name}", "x")
    assert_array_equal(read("slices"), VOLUME)
    PIL.Image.new("RGB", (3, 3), "red").save("slices/preview.png")
    with warns("preview.png is left out"):
        assert_array_equal(read("slices"), VOLUME)


@pytest.mark.parametrize(
    ("added", "words"),
    [
        ({"scan2_16.png": STACK[0]}, "Slice 15 is missing"),
        ({"scan2_08.png": STACK[0]}, "both slice 8"),
        ({"scan2_9 (copy).png": STACK[0]}, "has the size of the slices"),
        ({"mask1.png": STACK[0], "mask2.png": STACK[0]}, r"mask\*.png, scan\*_\*.png"),
        ({"scan2_15.png": STACK[0, 1:]}, "differ in size"),
        ({"scan2_15.png": STACK[0].astype("u2")}, "uint16 and uint8"),
    ],
)
def test_a_folder_that_is_not_one_whole_series_is_refused(added, words):
    save_slices("slices", VOLUME)
    for name, page in added.items():
        PIL.Image.fromarray(page).save(f"slices/{name}")
    refused("slices", words)


def test_stacks_in_a_folder_are_not_joined():
    refused(".", "no slices")
    for k in (1, 2):
        tifffile.imwrite(f"sample{k}.tif", STACK)
    refused("sample*.tif", "a stack itself")


def test_raw_slices():
    for k in range(7):
        write(f"z{k}.raw", flat(VOLUME[:, :, k]))
    for source in (".", "z*.raw"):
        assert_array_equal(read(source, ":,1:,2:5", raw="5x6x7"), VOLUME[:, 1:, 2:5])
