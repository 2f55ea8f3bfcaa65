"""XDMF files for ParaView and VTK. A time series stays readable while it is being written."""

import hashlib
import re
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree as ET

import numpy as np

from ..meshes import reference
from ..meshes.space import Space
from ..plumbing import atomic
from ..plumbing.parallel import on_root
from ..plumbing.types import Array
from . import hdf5

SERIES = "time series"

# Up to this many times, the XML is rewritten after each. Rewriting takes longer as it grows, so
# after that it is done at most once a second.
_ALWAYS_LISTED = 100
# The time at which the XML lists the steady state, since ParaView takes no ∞.
_STEADY = 1e30
# The group of the datasets in which each cell has nodes of its own.
_BROKEN = "broken/"


def data_path(path: Path) -> Path:
    """The HDF5 file beside an XDMF file. Its name is plain ASCII, as XDMF readers require."""
    plain = re.sub(r"[^A-Za-z0-9_.-]", "_", path.stem)
    if plain != path.stem:
        plain += "-" + hashlib.sha256(path.stem.encode(errors="replace")).hexdigest()[:8]
    return path.with_name(plain + ".h5")


def field_names(count: int) -> list[str]:
    """Those of the components of u in a file."""
    return ["u"] if count == 1 else [f"u_{k}" for k in range(count)]


def _item(parent: ET.Element, file: hdf5.DataFile, dataset: str) -> None:
    shape, dtype = file.layout[dataset]
    ET.SubElement(
        parent,
        "DataItem",
        Dimensions=" ".join(map(str, shape)),
        NumberType="Float" if np.dtype(dtype).kind == "f" else "Int",
        Precision=str(np.dtype(dtype).itemsize),
        Format="HDF",
    ).text = f"{file.path.name}:/{dataset}"


def _add_field(grid: ET.Element, file: hdf5.DataFile, name: str, dataset: str, on: str) -> None:
    """Show a dataset as the field `name` of a grid. `on` is "Node" or "Cell"."""
    shape = file.layout[dataset][0]
    kind = "Vector" if len(shape) in (2, 4) else "Scalar"
    _item(ET.SubElement(grid, "Attribute", Name=name, AttributeType=kind, Center=on), file, dataset)


def mesh_grid(file: hdf5.DataFile, space: Space, prefix: str = "") -> ET.Element:
    grid = ET.Element("Grid", Name="mesh", GridType="Uniform")
    cells, nodes = file.layout["cells"][0]
    topology = ET.SubElement(
        grid,
        "Topology",
        TopologyType=reference.NAMES[space.geometry.kind, space.degree].xdmf,
        NumberOfElements=str(cells),
        NodesPerElement=str(nodes),
    )
    _item(topology, file, f"{prefix}cells")
    _item(ET.SubElement(grid, "Geometry", GeometryType="XYZ"), file, f"{prefix}points")
    return grid


def voxel_grid(file: hdf5.DataFile) -> ET.Element:
    """A tensor grid whose node positions are the datasets y1, y2 and y3."""
    grid = ET.Element("Grid", Name="voxels", GridType="Uniform")
    counts = " ".join(str(file.layout[f"y{i}"][0][0]) for i in (3, 2, 1))
    ET.SubElement(grid, "Topology", TopologyType="3DRectMesh", Dimensions=counts)
    geometry = ET.SubElement(grid, "Geometry", GeometryType="VXVYVZ")
    for i in (1, 2, 3):
        _item(geometry, file, f"y{i}")
    return grid


def write_steady(
    path: Path, file: hdf5.DataFile, grid: ET.Element, centres: Mapping[str, str]
) -> None:
    """Write the XML for datasets that lie on a grid, each on "Node" or "Cell". Collective."""
    for name, on in centres.items():
        _add_field(grid, file, name, name, on)
    ET.SubElement(grid, "Time", Value="0")  # `pyvista.read` fails on a file without any time.
    on_root(file.comm, lambda: _write_xml(path, grid))


def _write_xml(path: Path, grid: ET.Element) -> None:
    root = ET.Element("Xdmf", Version="3.0")
    domain = ET.SubElement(root, "Domain")
    ET.SubElement(domain, "Information", Name="fracdiff-homog format", Value=str(hdf5.FORMAT))
    domain.append(grid)
    ET.indent(root)
    atomic.write_text(path, '<?xml version="1.0"?>\n' + ET.tostring(root, "unicode") + "\n")


def _broken_layout(space: Space, times: int) -> hdf5.Layout:
    cells, nodes = space.cell_total, space.dofmap.shape[1]
    return {
        "partition": ((cells,), np.float64),
        f"{_BROKEN}points": ((cells * nodes, 3), np.float64),
        f"{_BROKEN}cells": ((cells, nodes), np.int64),
        **{f"{_BROKEN}u/{k}": ((cells * nodes,), np.float64) for k in range(times)},
    }


def _write_broken_mesh(file: hdf5.DataFile, space: Space) -> None:
    own = space.dofmap
    numbers = (space.comm.exscan(own.size) or 0) + np.arange(own.size).reshape(own.shape)
    file.write(f"{_BROKEN}points", np.pad(space.points[own.ravel()], ((0, 0), (0, 3 - space.dim))))
    file.write(
        f"{_BROKEN}cells", numbers[:, reference.vtk_order(space.geometry.kind, space.degree)]
    )


class SeriesWriter:
    """Writes a field at each of `times`, as the values arrive. Collective.

    The field is `u` on the nodes, or with `flux` a vector on the cells. `saved` has the values that
    are known at the start, and `append` adds the others. The XML lists only the times that are
    complete, and is replaced atomically. With several `names`, each array of values has those
    fields one after the other.

    If `weights` has several rows, those after the first belong to the stores of the model with
    memory. Each array of values then has u followed by the stores, which are saved but not listed
    in the XML.

    With a `partition` for each cell, the XML lists u times that, on cells that share no nodes.
    """

    def __init__(
        self,
        path: Path,
        space: Space,
        times: Sequence[float] | Array,
        saved: Iterable[Array] = (),
        *,
        flux: bool = False,
        names: Sequence[str] = ("u",),
        open_cells: Array | None = None,
        weights: Array | None = None,
        partition: Array | None = None,
        about: Mapping[str, Any] | None = None,
        convert: Callable[[Array], Array] = np.asarray,
    ) -> None:
        """`convert` makes such an array of values from what `saved` and `append` are given."""
        self._convert, self._partition = convert, partition
        self._path, self._space, self._times = path, space, [float(t) for t in times]
        self._names, self._on = (["flux"], "Cell") if flux else (list(names), "Node")
        self._count, self._xml_written_at = 0, 0.0
        stores: list[Array] = []
        layout = hdf5.mesh_layout(space)
        cells = layout["cell_ids"][0]
        shape = (*cells, 3) if flux else (space.size,)
        for name in self._names:
            layout |= {f"{name}/{k}": (shape, np.float64) for k in range(len(times))}
        layout["times"] = ((len(times),), np.float64)
        layout["complete"] = ((1,), np.int64)
        if open_cells is not None:
            layout["open"] = (cells, np.int32)
        if weights is not None:
            weights, *stores = np.atleast_2d(weights)
            layout["weights"] = (shape, np.float64)
        if stores:
            names = ["store_weights", *(f"stores/{k}" for k in range(len(times)))]
            layout |= dict.fromkeys(names, ((len(stores), *shape), np.float64))
        if partition is not None:
            layout |= _broken_layout(space, len(times))
        self._stores = len(stores)
        about = {**hdf5.mesh_about(space), **(about or {})}
        self._file = hdf5.DataFile(space.comm, data_path(path), SERIES, layout, about)
        hdf5.write_mesh(self._file, space)
        if partition is not None:
            _write_broken_mesh(self._file, space)
        self._file.write_shared("times", np.array(times))
        for name, values in (("open", open_cells), ("weights", weights), ("partition", partition)):
            if values is not None:
                self._file.write(name, values)
        for row, values in enumerate(stores):
            self._file.write("store_weights", values, row)
        for values in saved:
            self._write_values(values)
        # Write the XML before replacing the data file. When a run resumes, the new XML also
        # fits the old data, so a kill between the two steps leaves a readable pair.
        self._update_xml()
        self._file.publish()

    def append(self, values: Array) -> None:
        self._write_values(values)
        overdue = self._space.comm.bcast(time.monotonic() - self._xml_written_at > 1)
        if self._count <= _ALWAYS_LISTED or self._count == len(self._times) or overdue:
            self._update_xml()

    def _write_values(self, given: Array) -> None:
        values = self._convert(given)
        for k, name in enumerate(self._names):
            owned = values[k * self._space.local :][: self._space.owned]
            self._file.write(f"{name}/{self._count}", values if self._on == "Cell" else owned)
        if self._partition is not None:
            on_cells = self._partition[:, None] * values[self._space.dofmap]
            self._file.write(f"{_BROKEN}u/{self._count}", on_cells)
        for row in range(self._stores):
            store = values[(row + 1) * self._space.local :][: self._space.owned]
            self._file.write(f"stores/{self._count}", store, row)
        self._count += 1
        self._file.write_shared("complete", np.array([self._count]))

    def _update_xml(self) -> None:
        on_root(self._space.comm, self._list_times)
        self._xml_written_at = time.monotonic()

    def _list_times(self) -> None:
        if not self._count:
            self._path.unlink(missing_ok=True)
            return
        series = ET.Element(
            "Grid", Name=self._names[0], GridType="Collection", CollectionType="Temporal"
        )
        prefix = "" if self._partition is None else _BROKEN
        for k, t in enumerate(self._times[: self._count]):
            grid = mesh_grid(self._file, self._space, prefix)
            ET.SubElement(grid, "Time", Value=repr(min(t, _STEADY)))
            for name in self._names:
                _add_field(grid, self._file, name, f"{prefix}{name}/{k}", self._on)
            if "open" in self._file.layout:
                _add_field(grid, self._file, "open", "open", "Cell")
            series.append(grid)
        _write_xml(self._path, series)
