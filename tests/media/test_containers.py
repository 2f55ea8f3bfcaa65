"""HDF5, DREAM.3D, MATLAB, MRC and VTK."""

import json
import struct
from pathlib import Path

import h5py
import numpy as np
import pytest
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


def test_hdf5_with_its_values_in_a_raw_file():
    write("a.raw", VOLUME.tobytes())
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("a", VOLUME.shape, "u1", external="a.raw")
    assert_array_equal(read("a.h5"), VOLUME)
    write("a.raw", VOLUME.tobytes()[:-1])
    with pytest.raises(fh.InputError, match=r"a\.raw.*truncated"):
        read("a.h5")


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


def test_a_vti_file_whose_values_do_not_suit_its_extent():
    text = Path(vti(VOLUME)).read_text()
    write("a.vti", text.replace('WholeExtent="3 8', 'WholeExtent="3 9'))
    refused("a.vti", "only a part")
    write("a.vti", text.replace("200 ", "200 200 ", 1))
    refused("a.vti", "211 values")


def test_a_flat_vtk_image_has_two_axes():
    for name in (vti(np.zeros((5, 0, 6))), legacy(np.zeros((5, 0, 6), int))):
        values = words(PLANE.ravel("F"))
        text = Path(name).read_text().replace('"ascii">', f'"ascii">{values}')
        write(
            name,
            text.replace("CELL_DATA 0", "CELL_DATA 30").replace("default\n", f"default\n{values}"),
        )
        assert_array_equal(read(name, "1:,:4", field="phase"), PLANE[1:, :4])
