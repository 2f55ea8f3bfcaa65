"""HDF5 files that any number of ranks can write, and any other number read back.

All datasets are laid out when the file is made. After that only raw data are written, in place,
so a kill cannot corrupt the file and a full disk shows at the start. Rank 0 writes, one rank's
piece at a time: no parallel HDF5 is needed, and no rank ever holds a whole field.
"""

import json
import math
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..exceptions import InputError
from ..meshes import reference
from ..meshes.distribute import space_from_blocks
from ..meshes.space import Space
from ..plumbing import atomic
from ..plumbing.parallel import Comm, chunks, on_root, share, together
from ..plumbing.textfiles import existing
from ..plumbing.types import Array

FORMAT = 1
DEFAULTS = 2
"""Which defaults a run has. One that records none has those of release 1.2 and before."""
Layout = dict[str, tuple[tuple[int, ...], type]]
"""The shape and type of each dataset."""

# How many rows of a dataset are read at a time.
_BLOCK = 1 << 20
# An MPI message carries at most this many numbers. Its count must fit in 32 bits, and rank 0
# needs the memory to receive it.
_MESSAGE = 1 << 24


class DataFile:
    """An HDF5 file being written. It has a temporary name until `publish`. Collective.

    `kind` says what it holds, and `about` is stored with it as JSON.
    """

    def __init__(
        self, comm: Comm, path: Path, kind: str, layout: Layout, about: Mapping[str, Any]
    ) -> None:
        self.comm, self.path, self.layout = comm, path, layout
        self._current = atomic.partial(path)
        self._offsets: dict[str, int] = on_root(comm, lambda: self._create(kind, about))

    def _create(self, kind: str, about: Mapping[str, Any]) -> dict[str, int]:
        """Create the file with all its datasets allocated, and return their offsets in bytes."""
        import h5py

        # The extra bytes, here and below, leave room for HDF5's metadata.
        sizes = [
            math.prod(shape) * np.dtype(t).itemsize + 1024 for shape, t in self.layout.values()
        ]
        with atomic.writing(self.path):
            self.path.parent.mkdir(parents=True, exist_ok=True)
            try:  # HDF5 cannot recover from a full disk, so first check that there is room.
                atomic.reserve(self._current, sum(sizes) + 65_536)
            finally:
                self._current.unlink(missing_ok=True)
            with h5py.File(self._current, "w", locking=False) as file:
                file.attrs.update(format=FORMAT, kind=kind, about=json.dumps(about))
                offsets = {}
                for name, (shape, dtype) in self.layout.items():
                    early = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
                    early.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
                    dataset = file.create_dataset(name, shape, dtype, dcpl=early, fill_time="never")
                    offsets[name] = dataset.id.get_offset() or 0
            atomic.reserve(self._current, self._current.stat().st_size)
        return offsets

    def write(self, name: str, piece: Array, row: int = 0, start: int = 0) -> None:
        """Write the ranks' pieces in rank order, from entry `start` of a dataset's `row`."""
        shape, dtype = self.layout[name]
        piece = np.ascontiguousarray(piece, dtype).reshape(-1)
        sizes = self.comm.gather(piece.size)
        if self.comm.rank > 0:
            for part in chunks(piece.size, _MESSAGE):
                self.comm.Send(piece[part], 0)
        pieces = self._received(piece, sizes or [])
        with together(self.comm), atomic.writing(self.path):
            try:
                if self.comm.rank == 0:
                    with self._current.open("r+b") as file:
                        before = row * math.prod(shape[1:]) + start
                        file.seek(self._offsets[name] + before * piece.itemsize)
                        for received in pieces:
                            file.write(received.data)
            finally:  # Even after an error, receive the rest, or the senders would hang.
                for _ in pieces:
                    pass

    def _received(self, own: Array, sizes: list[int]) -> Iterator[Array]:
        """On rank 0, its own piece and then those of the others, as they arrive."""
        if sizes:
            yield own
        for rank, size in enumerate(sizes[1:], 1):
            for part in chunks(size, _MESSAGE):
                self.comm.Recv(piece := np.empty(part.stop - part.start, own.dtype), rank)
                yield piece

    def write_shared(self, name: str, array: Array) -> None:
        """Write an array that every rank holds."""
        self.write(name, array if self.comm.rank == 0 else np.empty(0))

    def publish(self, durable: bool = False) -> None:
        """Give the file its final name. With `durable`, first flush it to the disk."""

        def rename() -> None:
            with atomic.writing(self.path):
                if durable:
                    with self._current.open("r+b") as file:
                        os.fsync(file.fileno())
                self._current.replace(self.path)

        on_root(self.comm, rename)
        self._current = self.path


@contextmanager
def opened(path: Path, kind: str) -> Iterator[tuple[Any, dict[str, Any]]]:
    """Open a file of this `kind` and of a known format. Yields it and its `about`."""
    import h5py

    try:
        file = h5py.File(existing(path), "r", locking=False)
    except OSError as error:
        raise InputError(f"Cannot read {path}: it is truncated, or not a saved {kind}.") from error
    with file:
        if file.attrs.get("kind") != kind:
            raise InputError(f"{path} is not a {kind} saved by fracdiff-homog.")
        require_format(file.attrs["format"], path)
        yield file, json.loads(file.attrs["about"])


def require_format(version: object, path: Path) -> None:
    if version != FORMAT:
        raise InputError(
            f"{path} has the format {version}, and this release reads format {FORMAT}. "
            "Upgrade fracdiff-homog."
        )


def mesh_layout(space: Space) -> Layout:
    """The datasets that `write_mesh` fills."""
    if space.degree > 2:
        raise InputError(f"Files hold elements of degree 1 or 2, not {space.degree}.")
    cells = space.cell_total
    return {
        "points": ((space.size, 3), np.float64),
        "cells": ((cells, space.dofmap.shape[1]), np.int64),
        "cell_ids": ((cells,), np.int64),
    }


def mesh_about(space: Space) -> dict[str, Any]:
    """What `read_mesh` needs to know besides the datasets."""
    return {"element": space.geometry.kind, "degree": space.degree, "dim": space.dim}


def write_mesh(file: DataFile, space: Space) -> None:
    order = reference.vtk_order(space.geometry.kind, space.degree)
    file.write("points", np.pad(space.points[: space.owned], ((0, 0), (0, 3 - space.dim))))
    file.write("cells", space.global_numbers()[space.dofmap[:, order]])
    file.write("cell_ids", space.cell_ids)


def read_mesh(file: Any, about: Mapping[str, Any], comm: Comm) -> Space:
    """The space that `write_mesh` stored. Its `cell_ids` are the cells' rows in the file."""
    kind, degree = about["element"], about["degree"]
    cells = file["cells"][share(len(file["cells"]), comm)]
    points = file["points"][share(len(file["points"]), comm), : about["dim"]]
    cells = cells[:, np.argsort(reference.vtk_order(kind, degree))]
    ranks = np.full(len(cells), comm.rank)
    return space_from_blocks(comm, reference.lagrange(kind, degree), cells, points, ranks, degree)


def rows_of_cells(file: Any, space: Space) -> Array:
    """The row of each cell of `space` in a file of the same mesh, from any number of ranks."""
    return np.argsort(file["cell_ids"][()])[space.cell_ids]


def rows_of_nodes(file: Any, space: Space, cell_rows: Array) -> Array:
    """The row of each node of `space` in a file, given the rows of its cells. Collective."""
    nodes = space.dofmap[:, reference.vtk_order(space.geometry.kind, space.degree)]
    return space.labelled(nodes, pick(file["cells"], cell_rows))


def pick(dataset: Any, rows: Array, *leading: int) -> Array:
    """dataset[*leading, rows], read a block at a time."""
    shape = dataset.shape[len(leading) :]
    result = np.empty((len(rows), *shape[1:]), dataset.dtype)
    for block in chunks(shape[0], _BLOCK):
        if (wanted := (rows >= block.start) & (rows < block.stop)).any():
            result[wanted] = dataset[(*leading, block)][rows[wanted] - block.start]
    return result
