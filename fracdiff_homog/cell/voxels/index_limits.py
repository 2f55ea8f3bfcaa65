"""Refuse an image that is too large for indices of 32 bits.

PETSc numbers the rows of a matrix, and each rank's entries, in 32 bits. To save memory, the kernels
number a rank's nodes likewise. Past that, an index would wrap around without an error.
All functions are collective, and raise on all ranks or on none.
"""

import math

from mpi4py import MPI

from ...exceptions import InputError
from ...media.layouts import VoxelLayout
from ...media.slabs import Slabs
from ...plumbing.parallel import Comm

LARGEST_INDEX = 2**31 - 1


def check_image(layout: VoxelLayout, scheme: str, mirror: bool, comm: Comm) -> None:
    """Check a rank's nodes, before anything is solved."""
    slabs = Slabs(tuple(layout.shape[::-1]), comm)
    own_shape = (slabs.planes.stop - slabs.planes.start, *slabs.shape[1:])
    # There is a plane of ghosts on each side, and for Q1 one more of corners on the far mirror.
    padding = 3 if mirror and scheme == "q1" else 2
    nodes = math.prod(int(count) + padding for count in own_shape)
    _check_per_rank(slabs, nodes, "nodes")


def check_matrix(slabs: Slabs, own_entries: int) -> None:
    _check_per_rank(slabs, own_entries, "matrix entries")


def check_rows(all_rows: int) -> None:
    """More ranks do not help here, since the rows are numbered across all of them."""
    if all_rows > LARGEST_INDEX:
        raise InputError(
            f"The image's matrix would have {all_rows:,} rows, and indices of 32 bits allow "
            f"{LARGEST_INDEX:,}. Crop the image, or use fewer cells."
        )


def _check_per_rank(slabs: Slabs, own_count: int, what: str) -> None:
    count = slabs.comm.allreduce(own_count, MPI.MAX)
    if count <= LARGEST_INDEX:
        return
    ranks = math.ceil(slabs.comm.size * count / LARGEST_INDEX)
    if ranks <= slabs.shape[0]:
        cure = f"Run on {ranks} ranks or more (mpirun -n {ranks}), or crop the image."
    else:  # A rank holds whole planes.
        cure = "Crop the image, or use fewer cells."
    raise InputError(
        f"The image would put about {count:,} {what} on one rank, and indices of 32 bits allow "
        f"{LARGEST_INDEX:,}. {cure}"
    )
