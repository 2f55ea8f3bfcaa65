"""HDF5, DREAM.3D, MATLAB, MRC and VTK."""

import json
import struct
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import pyvista
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

import fracdiff_homog as fh

from scan_files import PLANE, VOLUME, flat, read, save_dream3d, save_mrc, sides_of, words, write

pytestmark = pytest.mark.filterwarnings("error::fracdiff_homog.FracdiffWarning")


def refused(source, cause, **options):
    """As a sound file."""
    with pytest.raises(fh.InputError, match=cause) as error:
        read(source, **options)
    assert "truncated" not in str(error.value)


@pytest.mark.parametrize(
    ("attribute", "value", "stored"),
    [
        ("permute_order", "zyx", VOLUME.T),
        ("permute_order", np.bytes_("ZYX"), VOLUME.T[..., None]),
        ("permute_order", "xyz", VOLUME),
        ("axes", "z:x:y", VOLUME.transpose(2, 0, 1)),
        ("axes", "theta:y:x", VOLUME),
        ("DIMENSION_LABELS", ["z", "y", "x"], VOLUME.T),
        (
            "axistags",
            json.dumps({"axes": [{"key": k} for k in "tzyxc"]}),
            VOLUME.T[None, ..., None],
        ),
    ],
)
def test_hdf5_that_states_its_axes(attribute, value, stored):
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("cell/ms", data=stored).attrs[attribute] = value
    assert_array_equal(read("a.h5"), VOLUME)


def test_hdf5_whose_axes_have_scales():
    with h5py.File("a.h5", "w") as file:
        dataset = file.create_dataset("labels", data=VOLUME.T)
        for axis, letter, count in zip(dataset.dims, "zyx", dataset.shape):
            file.create_dataset(letter, data=np.arange(count)).make_scale()
            axis.attach_scale(file[letter])
    assert_array_equal(read("a.h5"), VOLUME)


def nxdata(file, values, fields=(), **attributes):
    group = file.create_group("entry/data")
    group.attrs.update(NX_class="NXdata", **attributes)
    group.update({"labels": values, **dict(fields)})
    return group


@pytest.mark.parametrize(
    ("attributes", "stored"),
    [
        ({"axes": ["z", "y", "x"]}, VOLUME.T),
        ({"axes": np.array([b"z", b"x", b"y"])}, VOLUME.transpose(2, 0, 1)),
        ({"axes": "z:y:x"}, VOLUME.T),
        ({"axes": "[Z, Y, X]"}, VOLUME.T),
        ({"axes": [".", "sample_y", "sample_x"]}, VOLUME.T),
        ({"axes": ["z", ".", "."]}, VOLUME.T),
        ({"axes": ["time", "z", "y", "x"]}, VOLUME.T[None]),
        ({"axes": ["x", "y", "z"], "x_indices": 2, "y_indices": 1, "z_indices": 0}, VOLUME.T),
        ({"x_indices": [1], "y_indices": [0], "z_indices": [2]}, VOLUME.transpose(1, 0, 2)),
        ({"axes": ["energy", "angle", "."]}, VOLUME),
    ],
)
def test_nexus_names_the_axes_on_the_group(attributes, stored):
    with h5py.File("a.h5", "w") as file:
        nxdata(file, stored, signal="labels", **attributes)
    assert_array_equal(read("a.h5"), VOLUME)


@pytest.mark.parametrize("order", ["xyz", "zyx"])
def test_nexus_numbers_the_axes_on_their_fields(order):
    with h5py.File("a.h5", "w") as file:
        group = nxdata(file, VOLUME.T, zip("xyz", map(np.arange, VOLUME.shape)))
        for number, letter in enumerate(order, 1):
            group[letter].attrs["axis"] = number
    assert_array_equal(read("a.h5"), VOLUME)


@pytest.mark.parametrize("on_the_group", [True, False])
def test_nexus_positions_give_the_sides_and_the_sense(on_the_group):
    positions = {"x": 500 * np.arange(5), "y": -np.arange(7), "z": 0.002 * np.arange(7)}
    with h5py.File("a.h5", "w") as file:
        group = nxdata(file, VOLUME[:, ::-1].T, positions)
        (group if on_the_group else group["labels"]).attrs["axes"] = "z:y:x"
        for letter, unit in zip("xyz", ["nm", "um", "mm"]):
            group[letter].attrs["units"] = unit
    assert_array_equal(read("a.h5"), VOLUME)
    assert_allclose(sides_of("a.h5"), [500, 1000, 2000])
    with h5py.File("a.h5", "a") as file:
        file["entry/data/x"][1] = 200
    with pytest.warns(fh.FracdiffWarning, match="along x.*not evenly spaced"):
        sides_of("a.h5")


def test_nexus_positions_that_are_not_lengths_give_no_sides():
    with h5py.File("a.h5", "w") as file:
        fields = {"energy": 9 * np.arange(5), "y": np.arange(6), "x": np.arange(7)}
        group = nxdata(file, VOLUME, fields, axes=list(fields))
        for name, unit in zip(fields, ["eV", "um", "pixel"]):
            group[name].attrs["units"] = unit
    assert_array_equal(read("a.h5"), VOLUME)
    assert_allclose(sides_of("a.h5"), 1)
    with h5py.File("a.h5", "a") as file:
        file["entry/data"].attrs["axes"] = [".", "y", "x"]
    with pytest.warns(fh.FracdiffWarning, match="cannot be compared"):
        assert_allclose(sides_of("a.h5"), 1)


@pytest.mark.parametrize("link", ["hard", "soft", "external"])
def test_a_nexus_signal_may_be_a_link(link):
    with h5py.File("b.h5", "w") as file:
        file["values"] = VOLUME.T
    with h5py.File("a.h5", "w") as file:
        signal = h5py.ExternalLink("b.h5", "values")
        if link != "external":
            dataset = file.create_dataset("detector/values", data=VOLUME.T)
            signal = dataset if link == "hard" else h5py.SoftLink(dataset.name)
        nxdata(file, signal, {"labels_errors": 0 * VOLUME.T}, signal="labels", axes="z:y:x")
    assert_array_equal(read("a.h5"), VOLUME)
    if link == "external":
        Path("b.h5").unlink()
        refused("a.h5", "b.h5, which is missing")


def test_nexus_may_name_its_default_image():
    with h5py.File("a.h5", "w") as file:
        nxdata(file, VOLUME.T, {"grey": VOLUME.T + 1}, signal="labels", axes="z:y:x")
    refused("a.h5", "several images")
    with h5py.File("a.h5", "a") as file:
        file.attrs["default"], file["entry"].attrs["default"] = "entry", "data"
    with pytest.warns(fh.FracdiffWarning, match="its default, entry/data/labels"):
        assert_array_equal(read("a.h5"), VOLUME)
    assert_array_equal(read("a.h5", field="entry/data/grey"), VOLUME + 1)


def test_hdf5_axes_that_are_channels_or_make_no_sense():
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("a", data=VOLUME).attrs["axes"] = "cyx"
        file.create_dataset("b", data=VOLUME).attrs["permute_order"] = "021"
    refused("a.h5", "5 channels", field="a")
    refused("a.h5", "permute_order = '021'", field="b")
    assert_array_equal(read("a.h5", field="b", axes="xyz"), VOLUME)


def test_a_virtual_dataset_is_read_whole_or_refused():
    def build(parts):
        layout = h5py.VirtualLayout(VOLUME.shape, "u1")
        for k in parts:
            layout[k] = h5py.VirtualSource(f"part{k}.h5", "a", VOLUME.shape[1:])
            with h5py.File(f"scan/part{k}.h5", "w") as file:
                file["a"] = VOLUME[k]
        with h5py.File("scan/a.h5", "w") as file:
            file.create_virtual_dataset("a", layout)

    Path("scan").mkdir()
    build(range(4))
    refused("scan/a.h5", "only 168 of its 210")
    build(range(5))
    assert_array_equal(read("scan/a.h5"), VOLUME)
    h5py.File("scan/part3.h5", "w").close()
    refused("scan/a.h5", "a in scan/part3.h5")
    Path("scan/part3.h5").unlink()
    refused("scan/a.h5", "part3.h5, which is missing")


def test_hdf5_with_its_values_in_a_raw_file_is_told_to_give_that():
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("a", VOLUME.shape, "u1", external="a.raw")
    refused("a.h5", "raw file.*`raw`")


def test_hdf5_packed_by_a_plug_in_that_we_lack():
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("a", (4, 4), "u1", compression=300, allow_unknown_filter=True)
    refused("a.h5", "plug-in 300.*h5repack")


def test_dream3d_offers_the_arrays_of_its_voxels():
    save_dream3d("a.dream3d", VOLUME[:, :, :1])
    with h5py.File("a.dream3d", "a") as file:
        file["DataContainers/Grid/CellData/FeatureIds"] = PLANE.T[None, ..., None] + 1
    refused("a.dream3d", "images: FeatureIds, Phases. ")
    for field in ("Phases", "/DataContainers/Grid/CellData/Phases"):
        assert_array_equal(read("a.dream3d", field=field), PLANE)
    assert_allclose(sides_of("a.dream3d", field="Phases"), [0.5, 1])


def test_matlab_variables():
    scipy.io.savemat("a.mat", {"grey": VOLUME + 1, "pores": VOLUME > 0})
    refused("a.mat", "grey, pores")
    assert_array_equal(read("a.mat", field="pores"), VOLUME > 0)
    scipy.io.savemat("a.mat", {"scan": {"im": VOLUME}, "h": 1.0})
    refused("a.mat", "the struct scan")


def matlab_string():
    """A variable as MATLAB stores "text", a table or a date: of class 17, and without a shape."""

    def element(kind, body):
        return struct.pack("<II", kind, len(body)) + body + bytes(-len(body) % 8)

    def flags(kind):
        return element(6, struct.pack("<II", kind, 0))

    handle = flags(13) + element(5, struct.pack("<ii", 6, 1)) + element(1, b"")
    handle += element(6, struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1))
    names = b"".join(element(1, name) for name in (b"sample", b"MCOS", b"string"))
    return element(14, flags(17) + names + element(14, handle))


@pytest.mark.parametrize("compressed", [False, True])
def test_a_mat_file_may_hold_objects_beside_the_image(compressed):
    volume = np.random.default_rng(0).integers(256, size=(20, 30, 40))
    scipy.io.savemat("a.mat", {"scan": volume}, do_compression=compressed)
    content, string = Path("a.mat").read_bytes(), matlab_string()
    if compressed:
        packed = zlib.compress(string)
        string = struct.pack("<II", 15, len(packed)) + packed
    write("a.mat", content[:128], string, string, content[128:], string)
    assert_array_equal(read("a.mat"), volume)
    write("a.mat", content[:128], string)
    refused("a.mat", "an object")


def test_pickles_in_an_archive_are_never_loaded():
    np.savez("a.npz", np.array([[{}, 1], [2, 3]], dtype=object))
    refused("a.npz", "pickled")


def test_mrc_whose_columns_do_not_run_along_x():
    lengths = tuple(np.multiply(VOLUME.shape, [1, 2, 3]))
    header = {"mapc": 2, "mapr": 3, "maps": 1, "mx": 5, "my": 6, "mz": 7, "cella": lengths}
    save_mrc("a.mrc", VOLUME.transpose(1, 2, 0), **header)
    assert_array_equal(read("a.mrc"), VOLUME)
    assert_allclose(sides_of("a.mrc"), [1, 2, 3])


@pytest.mark.parametrize(
    ("header", "imod_flags", "label"),
    [
        ({}, None, -56),
        ({"nversion": 0, "dmin": 0, "dmax": 0, "map": b""}, None, 200),
        ({"dmin": 0, "dmax": 200}, None, 200),
        ({}, 0, 200),
        ({"nversion": 0}, 1, -56),
    ],
)
def test_mrc_bytes_are_signed_or_not_as_the_header_shows(header, imod_flags, label):
    save_mrc("a.mrc", VOLUME, "i1", **header)
    if imod_flags is not None:
        with Path("a.mrc").open("r+b") as file:
            file.seek(152)
            file.write(struct.pack("<4si", b"IMOD", imod_flags))
    assert_array_equal(read("a.mrc"), np.where(VOLUME, label, 0))


def test_mrc_files_that_are_no_image():
    save_mrc("a.mrc", VOLUME, "c8")
    refused("a.mrc", "complex")
    save_mrc("a.mrc", VOLUME, cellb=(90, 90, 120))
    refused("a.mrc", "right angles")


def legacy(volume, *lines, binary=False):
    head = f"# vtk DataFile Version 3.0\nSPACING in the title\n{'BINARY' if binary else 'ASCII'}\n"
    head += f"DATASET STRUCTURED_POINTS\nDIMENSIONS {words(np.add(volume.shape, 1))}\n"
    head += "".join(f"{line}\n" for line in lines) + f"ORIGIN 0 0 0\nCELL_DATA {volume.size}\n"
    parts = []
    for name, values in (("grain", volume + 1), ("phase", volume)):
        parts += [f"SCALARS {name} int 1\nLOOKUP_TABLE default\n"]
        parts += [flat(values, ">i4") if binary else words(values.ravel("F")), "\n"]
    write("a.vtk", head, *parts)
    return "a.vtk"


def vti(volume, *attributes):
    extent = words(end for count in volume.shape for end in (3, 3 + count))
    write(
        "a.vti",
        f'<VTKFile type="ImageData" version="0.1"><ImageData WholeExtent="{extent}" ',
        f'{" ".join(attributes)}><Piece Extent="{extent}"><CellData>',
        f'<DataArray type="Int32" Name="phase" format="ascii">{words(volume.ravel("F"))}',
        "</DataArray></CellData></Piece></ImageData></VTKFile>",
    )
    return "a.vti"


@pytest.mark.parametrize("binary", [False, True])
def test_every_array_of_a_legacy_vtk_file_is_offered(binary):
    legacy(VOLUME, binary=binary)
    refused("a.vtk", "grain, phase")
    assert_array_equal(read("a.vtk", field="phase"), VOLUME)


@pytest.mark.parametrize("binary", [False, True])
def test_field_data_may_come_before_the_geometry_of_a_legacy_vtk_file(binary):
    grid = pyvista.ImageData(dimensions=np.add(VOLUME.shape, 1), spacing=(1, 2, 3))
    grid.cell_data["phase"] = VOLUME.ravel("F")
    grid.field_data.update({"history": np.linspace(0, 1, 1000), "spacing": np.ones(3)})
    grid.save("a.vtk", binary=binary)
    assert_array_equal(read("a.vtk"), VOLUME)
    assert_allclose(sides_of("a.vtk"), [1, 2, 3])


@pytest.mark.parametrize(
    "geometry",
    [
        "origin 0 0 0\n\nspacing 1 2 3\ndimensions 6 7 8",
        "DIMENSIONS 6 7 8 ASPECT_RATIO 1 2 3 ORIGIN 0 0 0",
        "DIMENSIONS\n6\n7\n8\nSPACING\n1 2 3",
        "EXTENT 1 6 0 6 -2 5\nSPACING 1 2 3",
    ],
)
def test_the_geometry_of_a_legacy_vtk_file_is_words_and_not_lines(geometry):
    text = Path(legacy(VOLUME)).read_text()
    write("a.vtk", text.replace("DIMENSIONS 6 7 8\nORIGIN 0 0 0", geometry))
    assert_array_equal(read("a.vtk", field="phase"), VOLUME)
    assert_allclose(sides_of("a.vtk", field="phase"), [1, 2, 3])


def test_appended_vti_values_need_no_closing_tag():
    head = Path(vti(VOLUME)).read_text().partition('type="Int32"')[0]
    head = head.replace('version="0.1"', 'version="0.1" byte_order="LittleEndian"')
    head += 'type="UInt8" Name="phase" format="appended" offset="0"/></CellData></Piece>'
    head += '</ImageData><AppendedData encoding="raw">_'
    write("a.vti", head, struct.pack("<I", VOLUME.size), flat(VOLUME))
    assert_array_equal(read("a.vti"), VOLUME)
    write("a.vti", Path("a.vti").read_bytes()[:-1])
    for crop in (None, ":,:,:1"):
        with pytest.raises(fh.InputError, match="truncated"):
            read("a.vti", crop)


def test_vtk_axes_follow_the_direction_matrix():
    stored = VOLUME.transpose(1, 2, 0)[:, ::-1]  # i runs along y, j against z, and k along x.
    matrix = "0 0 1 1 0 0 0 -1 0"
    for name in (
        vti(stored, f'Direction="{matrix}"', 'Spacing="2 3 1"'),
        legacy(stored, "SPACING 2 3 1", f"DIRECTION {matrix}"),
    ):
        assert_array_equal(read(name, "1:3,:,:2", field="phase"), VOLUME[1:3, :, :2])
        assert_allclose(sides_of(name, field="phase"), [1, 2, 3])
        assert_array_equal(read(name, field="phase", axes="xyz"), stored)
    assert_array_equal(read(vti(VOLUME, 'Spacing="1 -1 1"')), VOLUME[:, ::-1])


def test_a_grid_at_an_angle_is_pointed_out_and_a_sheared_one_refused():
    with pytest.warns(fh.FracdiffWarning, match="at an angle"):
        assert_array_equal(read(vti(VOLUME, 'Direction="0.6 -0.8 0 0.8 0.6 0 0 0 1"')), VOLUME)
    refused(vti(VOLUME, 'Direction="1 0.6 0 0 0.8 0 0 0 1"'), "right angles")


def test_a_vtk_spacing_with_decimal_commas_is_refused():
    refused(vti(VOLUME, 'Spacing="1 1 1,5"'), "points for decimals")
    refused(legacy(VOLUME, "SPACING 1 1 1,5"), "points for decimals")


def test_a_vti_file_that_is_one_piece_of_its_image_is_refused():
    text = Path(vti(VOLUME)).read_text()
    write("a.vti", text.replace('WholeExtent="3 8', 'WholeExtent="3 9'))
    refused("a.vti", "only a part")


def test_a_flat_vtk_image_has_two_axes():
    for name in (vti(np.zeros((5, 0, 6))), legacy(np.zeros((5, 0, 6), int))):
        values = words(PLANE.ravel("F"))
        text = Path(name).read_text().replace('"ascii">', f'"ascii">{values}')
        write(
            name,
            text.replace("CELL_DATA 0", "CELL_DATA 30").replace("default\n", f"default\n{values}"),
        )
        assert_array_equal(read(name, "1:,:4", field="phase"), PLANE[1:, :4])
