"""One volume, written in every format that we read. Axis i of a volume runs along x(i+1)."""

import bz2
import gzip
import warnings
import zlib
from pathlib import Path

import h5py
import mrcfile
import numpy as np
import PIL.Image
import pyvista
import scipy.io
import tifffile
from numpy.testing import assert_allclose

import fracdiff_homog as fh
from fracdiff_homog.readers import scans

PHASES = {0: 1.0, 200: 10.0}
# No symmetry, so any flip or swap of axes shows.
VOLUME = (np.random.default_rng(0).random((5, 6, 7)) < 0.5).astype(np.uint8) * 200
PLANE = VOLUME[:, :, 0]
SIDES = (0.5, 1.0, 2.0)


def read(source, crop=None, **options):
    volume = scans.open_volume(source, **options)
    return volume.read(scans.box_of(crop, volume.shape))


def sides_of(source, **options):
    return np.array(scans.open_volume(source, **options).voxel_sides().lengths)


def labels_of(path, phases=PHASES, shape=VOLUME.shape, **options):
    """By way of the medium, with cubic voxels."""
    medium = fh.Medium.from_image(path, phases, **options)
    centres = (np.indices(shape).reshape(len(shape), -1) + 0.5) / shape[0]
    assert_allclose(medium.period.size, np.divide(shape, shape[0]))
    return (medium.kappa(centres).reshape(shape) == 10) * 200


def write(name, *parts):
    Path(name).write_bytes(b"".join(p.encode() if isinstance(p, str) else p for p in parts))


def flat(volume, dtype="u1"):
    return volume.astype(dtype).tobytes(order="F")


def words(values):
    return " ".join(map(str, values))


def metaimage(name, volume, data, *lines, kind="MET_UCHAR", file="LOCAL"):
    head = ["ObjectType = Image", f"NDims = {volume.ndim}", f"DimSize = {words(volume.shape)}"]
    head += [f"ElementSpacing = {words(SIDES[: volume.ndim])}", f"ElementType = {kind}", *lines]
    write(name, "\n".join([*head, f"ElementDataFile = {file}\n"]), data)


def nrrd(name, volume, data, *lines, kind="uint8", encoding="raw"):
    head = ["NRRD0004", "# sizes: 1 1 1", f"type: {kind}", f"dimension: {volume.ndim}"]
    head += [f"sizes: {words(volume.shape)}", f"encoding: {encoding}", "type:=a key: its own"]
    head += lines or [f"spacings: {words(SIDES)}"]
    write(name, "\n".join(head), "\n\n" if data else "\n", data)


def detached_metaimage(name, volume):
    write("values 1.dat", b"12345", flat(volume, ">u2"))
    lines = ["HeaderSize = -1", "ElementByteOrderMSB = True"]
    metaimage(name, volume, "", *lines, kind="MET_USHORT", file="values 1.dat")


def packed_metaimage(name, volume):
    data = zlib.compress(flat(volume, "<f4"))
    lines = ["CompressedData = True", f"CompressedDataSize = {len(data)}"]
    metaimage(name, volume, data, *lines, kind="MET_FLOAT")


def _raw_slices(volume):
    for k, plane in enumerate(np.moveaxis(volume, 2, 0), 1):
        write(f"z{k:02d}.dat", flat(plane))
    return [f"z{k + 1:02d}.dat" for k in range(volume.shape[2])]


def detached_nrrd(name, volume):
    write("values.raw.gz", "a title\n", gzip.compress(b"123" + flat(volume, ">i2")))
    lines = ["space: RAS", "space directions: (0.5,0,0) (0, 1, 0) (0,0,2)", "endian: big"]
    lines += ["line skip: 1", "byteskip: 3", "data file: ./values.raw.gz"]
    nrrd(name, volume, "", *lines, kind="short", encoding="gzip")


def save_mrc(name, volume, dtype="u2", **header):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        packed = "gzip" if name.endswith(".gz") else None
        with mrcfile.new(name, volume.T.astype(dtype), packed, overwrite=True) as file:
            file.set_extended_header(np.zeros(40, "u1"))
            file.voxel_size = SIDES
            for key, value in header.items():
                file.header[key] = value


def save_vtk(name, volume, on_cells=True, spacing=SIDES, **options):
    grid = pyvista.ImageData(dimensions=np.add(volume.shape, on_cells), spacing=spacing)
    (grid.cell_data if on_cells else grid.point_data)["label"] = volume.ravel(order="F")
    grid.save(name, **options)


def save_hdf5(name, volume):
    with h5py.File(name, "w") as file:
        file["scan/labels"], file["voxel_size"] = volume, 1e-6


def save_fiji_hdf5(name, volume):
    with h5py.File(name, "w") as file:
        dataset = file.create_dataset("t0/c0", data=volume.T, chunks=(2, 3, 4), compression="gzip")
        dataset.attrs["element_size_um"] = SIDES[::-1]


def save_nexus(name, volume):
    with h5py.File(name, "w") as file:
        group = file.create_group("entry/data")
        group.attrs.update(NX_class="NXdata", signal="labels", axes=["z", "y", "x"])
        group["labels"] = volume.T
        for letter, count, side in zip("xyz", volume.shape, SIDES):
            group[letter] = side * np.arange(count)


def save_dream3d(name, volume, nx=False):
    with h5py.File(name, "w") as file:
        geometry = file.create_group("DataStructure/Grid" if nx else "DataContainers/Grid")
        geometry["CellData/Phases"] = volume.T[..., None].astype("i4")
        geometry["CellData/EulerAngles"] = np.zeros((*volume.shape[::-1], 3), "f4")
        geometry["CellEnsembleData/CrystalStructures"] = np.zeros((2, 1), "u4")
        for key, value in (("DIMENSIONS", volume.shape), ("SPACING", np.float32(SIDES))):
            if nx:
                geometry.attrs[f"_{key}"] = value
            else:
                geometry[f"_SIMPL_GEOMETRY/{key}"] = value


def save_mat_73(name, volume):
    with h5py.File(name, "w", userblock_size=512) as file:
        for key, values, kind in [
            ("im", volume.T.astype(float), "double"),
            ("size", [[1e-6]], "double"),
            ("notes", np.full((9, 2), 65, "u2"), "char"),
            ("#refs#/a", np.zeros((3, 3)), "double"),
        ]:
            file.create_dataset(key, data=values).attrs["MATLAB_class"] = np.bytes_(kind)
    with Path(name).open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_pages(name, volume, compressions=(None,)):
    Path(name).unlink(missing_ok=True)
    options = {"metadata": None} if len(compressions) > 1 else {}
    for k, page in enumerate(volume.T):
        packing = compressions[k % len(compressions)]
        tifffile.imwrite(name, page, append=True, compression=packing, **options)


def save_with_pillow(name, volume, mode, **options):
    first, *rest = (PIL.Image.fromarray(page).convert(mode) for page in volume.T)
    first.save(name, save_all=True, append_images=rest, **options)


def save_imagej(name, volume, **options):
    metadata = {"axes": "ZYX", "spacing": 2.0, "unit": "um"}
    tifffile.imwrite(name, volume.T, imagej=True, resolution=(2, 1), metadata=metadata, **options)


def save_ome(name, volume):
    metadata = {"axes": "ZYX", "PhysicalSizeX": 500, "PhysicalSizeXUnit": "nm"}
    metadata |= {"PhysicalSizeY": 1, "PhysicalSizeZ": 0.002, "PhysicalSizeZUnit": "mm"}
    tifffile.imwrite(name, volume.T, ome=True, metadata=metadata)


def save_slices(name, volume, suffix="png"):
    Path(name).mkdir(exist_ok=True)
    for k, page in enumerate(volume.T, 8):  # So that 10 sorts before 8 as text.
        PIL.Image.fromarray(page).save(f"{name}/scan2_{k}.{suffix}")


def _in_text(volume):
    return "".join(f"{words(row)}\n" for row in volume.T.reshape(-1, volume.shape[0]))


# Those that state the voxel's sides.
WITH_SIDES = {
    "imagej.tif": save_imagej,
    "one header.tif": lambda name, v: save_imagej(name, v, truncate=True, byteorder=">"),
    "a.ome.tif": save_ome,
    "plain.mha": lambda name, v: metaimage(name, v, flat(v)),
    "packed.mha": packed_metaimage,
    "text.mha": lambda name, v: metaimage(name, v, _in_text(v), "BinaryData = False"),
    "detached.mhd": detached_metaimage,
    "list.mhd": lambda name, v: metaimage(name, v, "\n".join(_raw_slices(v)), file="LIST 2D"),
    "numbered.mhd": lambda name, v: metaimage(
        name, v, "", file=f"z%02d.dat 1 {len(_raw_slices(v))} 1"
    ),
    "plain.nrrd": lambda name, v: nrrd(name, v, flat(v)),
    "gzip.nrrd": lambda name, v: nrrd(name, v, gzip.compress(flat(v)), encoding="gz"),
    "bzip2.nrrd": lambda name, v: nrrd(name, v, bz2.compress(flat(v)), encoding="bzip2"),
    "text.nrrd": lambda name, v: nrrd(name, v, _in_text(v), encoding="ASCII"),
    "detached.nhdr": detached_nrrd,
    "list.nhdr": lambda name, v: nrrd(
        name, v, "", f"spacings: {words(SIDES)}", "data file: LIST", *_raw_slices(v)
    ),
    "numbered.nhdr": lambda name, v: nrrd(
        name, v, "", f"spacings: {words(SIDES)}", f"data file: z%02d.dat 1 {len(_raw_slices(v))} 1"
    ),
    "a.mrc": save_mrc,
    "big-endian.rec": lambda name, v: save_mrc(name, v, ">f4"),
    "a.mrc.gz": save_mrc,
    **dict.fromkeys(["a.map", "a.map.gz", "a.ccp4", "a.mrcs", "a.st", "a.ali"], save_mrc),
    "a.nxs": save_nexus,
    "fiji.hdf5": save_fiji_hdf5,
    "six.dream3d": save_dream3d,
    "nx.dream3d": lambda name, v: save_dream3d(name, v, nx=True),
    "cells.vti": save_vtk,
    "points.vti": lambda name, v: save_vtk(name, v, on_cells=False),
    "text.vti": lambda name, v: save_vtk(name, v, binary=False),
    "legacy.vtk": save_vtk,
    "text.vtk": lambda name, v: save_vtk(name, v.astype("i4"), on_cells=False, binary=False),
}
WITHOUT_SIDES = {
    "plain.tif": lambda name, v: tifffile.imwrite(name, v.T),
    "lzw.TIFF": lambda name, v: tifffile.imwrite(name, v.T, compression="lzw"),
    "deflate16.tif": lambda name, v: tifffile.imwrite(name, v.T.astype(">u2"), compression="zlib"),
    "float.tif": lambda name, v: tifffile.imwrite(name, v.T.astype("f4"), bigtiff=True),
    "tiles.tif": lambda name, v: tifffile.imwrite(name, v.T, tile=(2, 16, 16), volumetric=True),
    "unnamed axes.tif": lambda name, v: tifffile.imwrite(name, v.T, imagej=True),
    "pages.tif": save_pages,
    "mixed pages.tif": lambda name, v: save_pages(name, v, (None, "zlib")),
    "rgb.tif": lambda name, v: save_with_pillow(name, v, "RGB"),
    "palette.tif": lambda name, v: save_with_pillow(name, v, "P", compression="packbits"),
    "png slices": save_slices,
    "bmp slices": lambda name, v: save_slices(name, v, "bmp"),
    "tif slices": lambda name, v: save_slices(name, v, "tif"),
    "a.raw": lambda name, v: write(name, flat(v)),
    "a.bin": lambda name, v: write(name, flat(v)),
    "a.raw.gz": lambda name, v: write(name, gzip.compress(flat(v))),
    "a.bin.gz": lambda name, v: write(name, gzip.compress(flat(v))),
    "array.npy": np.save,
    "fortran.npy": lambda name, v: np.save(name, np.asfortranarray(v, dtype=np.int64)),
    "plain.npz": lambda name, v: np.savez(name, im=v, voxel=1e-6, origin=[0, 0, 0]),
    "packed.npz": lambda name, v: np.savez_compressed(name, np.asfortranarray(v)),
    "five.mat": lambda name, v: scipy.io.savemat(name, {"h": 1e-6, "im": v, "note": "a rock"}),
    "packed.mat": lambda name, v: scipy.io.savemat(name, {"im": 1.0 * v}, do_compression=True),
    "seven three.mat": save_mat_73,
    "scan.h5": save_hdf5,
    "scan.hdf": save_hdf5,
}
WRITERS = WITH_SIDES | WITHOUT_SIDES


def written(name, volume=VOLUME):
    """Write it, and return the options that reading it takes."""
    WRITERS[name](name, volume)
    is_raw = name.startswith(("a.raw", "a.bin"))
    return {"raw": f"{'x'.join(map(str, volume.shape))}:uint8"} if is_raw else {}
