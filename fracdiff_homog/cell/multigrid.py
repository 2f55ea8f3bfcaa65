"""A preconditioner for large voxel networks: one level of aggregation, then PETSc's GAMG.

GAMG's set-up on the finest level would cost more than the whole solve. The lattice gives that
level's aggregates nearly free, and leaves GAMG a seventh of the unknowns.
"""

from typing import Any

import numpy as np
import scipy.sparse
from petsc4py import PETSc
from scipy.sparse.csgraph import connected_components

from .._types import Array
from ..linear import from_csr
from ..parallel import Comm, chunks

# An edge is strong if it has this share of the mean conductance at the better conducting end.
_STRONG = 0.02
# Piecewise constants overrate the energy of smooth fields twofold, so correct by nearly that.
_OVER_CORRECTION = 1.7

OPTIONS: dict[str, Any] = {
    "ksp_type": "cg",
    "ksp_norm_type": "natural",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
    "mg_coarse_ksp_type": "preonly",
    "mg_coarse_pc_type": "gamg",
    "mg_coarse_pc_gamg_threshold": 0.01,
    "mg_coarse_mg_levels_ksp_type": "richardson",
    "mg_coarse_mg_levels_ksp_max_it": 1,
    "mg_coarse_mg_levels_pc_type": "sor",
}


def aggregates(rows: scipy.sparse.csr_array, blocks: Array, comm: Comm) -> Array:
    """Number the sets of this rank's unknowns that strong edges join within a block."""
    count = rows.shape[0]
    first = comm.exscan(count) or 0
    bar = _STRONG * rows.diagonal(first) / np.diff(rows.indptr) if count else np.empty(0)
    links = [np.empty((2, 0), dtype=np.int32)]
    for batch in chunks(count, 1 << 16):
        edges = rows[batch].tocoo()
        i, j, weight = edges.row + batch.start, edges.col - first, -edges.data
        near = (j > i) & (j < count)
        i, j, weight = i[near], j[near], weight[near]
        strong = (blocks[i] == blocks[j]) & (weight > np.maximum(bar[i], bar[j]))
        links.append(np.array([i[strong], j[strong]], dtype=np.int32))
    i, j = np.concatenate(links, axis=1)
    graph = scipy.sparse.coo_array((np.ones(len(i)), (i, j)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def preconditioner(matrix: PETSc.Mat, aggregate: Array, comm: Comm) -> PETSc.PC:
    counts = comm.allgather(int(aggregate.max(initial=-1)) + 1)
    entries = (np.ones(len(aggregate)), aggregate + sum(counts[: comm.rank]), np.arange(len(aggregate) + 1))
    rows = scipy.sparse.csr_array(entries, shape=(len(aggregate), sum(counts)))
    prolongation = from_csr(comm, rows, counts[comm.rank])
    product = matrix.PtAP(prolongation)
    coarse = product.copy()
    product.destroy()  # It holds the work space of the product.
    coarse.scale(1 / _OVER_CORRECTION)
    coarse.setOption(PETSc.Mat.Option.SPD, True)

    pc = PETSc.PC().create(comm)
    pc.setType("mg")
    pc.setMGLevels(2)
    pc.setMGInterpolation(1, prolongation)
    pc.getMGCoarseSolve().setOperators(coarse)
    return pc
