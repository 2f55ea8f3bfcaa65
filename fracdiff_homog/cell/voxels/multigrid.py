"""Aggregation multigrid for large voxel networks, on PETSc's PCMG.

A general algebraic multigrid spends more on its set-up than on the solve. Here the lattice does
most of that work: an aggregate is what strong edges join within a block of 2 × 2 × 2 nodes, so it
never straddles a wall or a jump in κ. Two steps of flexible CG on each coarse level (Notay's
K-cycle) make up for the piecewise constant interpolation.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from petsc4py import PETSc

from ...plumbing.graphs import components
from ...plumbing.linear import default_options, from_csr, is_direct
from ...plumbing.parallel import Comm, chunks
from ...plumbing.types import Array
from ..contrast import PIVOTS

# An edge is strong if it has this share of the mean conductance at its better conducting end.
STRONG = 0.05
# Piecewise constants overrate the energy of a smooth field up to twofold, so each coarse matrix is
# divided by this.
OVER_CORRECTION = 1.5
# Coarsening ends at this many unknowns, or when a level would keep this share of them.
COARSEST, _STALLED = 10_000, 0.8


@dataclass(frozen=True)
class MultigridHierarchy:
    prolongations: list[PETSc.Mat]
    matrices: list[PETSc.Mat]
    """The matrix of each level, the finest first."""

    @classmethod
    def of(
        cls, matrix: PETSc.Mat, rows: "scipy.sparse.csr_array", positions: Array
    ) -> "MultigridHierarchy":
        """`rows` are this rank's rows of `matrix`, and `positions` their nodes' lattice indices."""
        comm, prolongations, matrices = matrix.comm.tompi4py(), [], [matrix]
        while matrix.size[0] > COARSEST:
            positions = positions // 2
            aggregate = _aggregates(rows, positions, matrix.getOwnershipRange()[0])
            prolongation = _prolongation(aggregate, comm)
            if prolongation.size[1] > _STALLED * matrix.size[0]:
                break
            product = matrix.PtAP(prolongation)
            starts, columns, values = product.getValuesCSR()
            rows = scipy.sparse.csr_array(
                (values / OVER_CORRECTION, columns, starts), (len(starts) - 1, product.size[1])
            )
            product.destroy()  # It holds the work space of the product.
            matrix = from_csr(comm, rows, rows.shape[0])
            matrix.setOption(PETSc.Mat.Option.SPD, True)
            members = np.empty(rows.shape[0], dtype=int)
            members[aggregate] = np.arange(len(aggregate))
            positions = positions[:, members]
            prolongations.append(prolongation)
            matrices.append(matrix)
        return cls(prolongations, matrices)

    def options(self, dim: int) -> dict[str, Any]:
        """Each level is a PCMG of two levels, whose coarse solver is the next."""
        options: dict[str, Any] = {"ksp_type": "fcg", "ksp_fcg_mmax": 1, "ksp_norm_type": "natural"}
        last = len(self.prolongations)
        for level in range(last):
            own: dict[str, Any] = {
                "pc_mg_distinct_smoothup": True,
                "mg_levels_pc_sor_local_forward": True,
                "mg_levels_up_pc_sor_local_backward": True,
            }
            for side in ("mg_levels_", "mg_levels_up_"):
                own |= {
                    f"{side}ksp_type": "richardson",
                    f"{side}pc_type": "sor",
                    f"{side}ksp_max_it": 1,
                }
            if level > 0:
                # Two steps pay only if this level has under a third of the finer one's unknowns.
                size, finer_size = self.matrices[level].size[0], self.matrices[level - 1].size[0]
                steps = 2 if 3 * size < finer_size else 1
                own |= {"ksp_type": "fcg", "ksp_max_it": steps, "ksp_norm_type": "none"}
            options |= {"mg_coarse_" * level + key: value for key, value in own.items()}
        coarsest = default_options(self.matrices[-1], dim, None) | PIVOTS
        if last and not is_direct(self.matrices[-1].size[0], dim, None):
            coarsest["ksp_type"] = "preonly"
        return options | {"mg_coarse_" * last + key: value for key, value in coarsest.items()}

    def build(self, pc: PETSc.PC) -> None:
        for prolongation, coarse in zip(self.prolongations, self.matrices[1:]):
            pc.setType("mg")
            pc.setMGLevels(2)
            pc.setMGInterpolation(1, prolongation)
            pc.getMGCoarseSolve().setOperators(coarse)
            pc = pc.getMGCoarseSolve().getPC()

    def destroy(self) -> None:
        for matrix in self.prolongations + self.matrices:
            matrix.destroy()


def _aggregates(rows: "scipy.sparse.csr_array", blocks: Array, first: int) -> Array:
    """The aggregate of each of this rank's unknowns: those that strong edges join within a block.

    A node that is left alone joins its most strongly coupled neighbour, so that coarsening does not
    stall. It stays alone if all its strong edges lead to another rank.
    """
    count = rows.shape[0]
    if not count:
        return np.empty(0, dtype=int)
    block = np.ravel_multi_index(tuple(blocks), tuple(blocks.max(axis=1).astype(int) + 1))
    threshold = STRONG * rows.diagonal(first) / np.diff(rows.indptr)
    links = []
    for batch in chunks(count, 1 << 16):
        edges = rows[batch].tocoo()
        i, j, weight = edges.row + batch.start, edges.col - first, -edges.data
        near = (j > i) & (j < count)
        i, j, weight = i[near], j[near], weight[near]
        strong = (block[i] == block[j]) & (weight > np.maximum(threshold[i], threshold[j]))
        links.append(np.array([i[strong], j[strong]], dtype=np.int32))
    aggregate = components(count, *np.concatenate(links, axis=1))
    alone = np.flatnonzero(np.bincount(aggregate)[aggregate] == 1)
    if not len(alone):
        return aggregate
    strongest = np.ravel((-rows[alone]).max(axis=1).toarray())
    ties = rows[alone][:, first : first + count].tocoo()
    order = np.lexsort((ties.data, ties.row))
    best = order[np.unique(ties.row[order], return_index=True)[1]]
    best = best[-ties.data[best] > STRONG * np.maximum(strongest[ties.row[best]], 0)]
    pairs = aggregate[alone[ties.row[best]]], aggregate[ties.col[best]]
    return components(aggregate.max() + 1, *pairs)[aggregate]


def _prolongation(aggregate: Array, comm: Comm) -> PETSc.Mat:
    counts, size = comm.allgather(int(aggregate.max(initial=-1)) + 1), len(aggregate)
    entries = (np.ones(size), aggregate + sum(counts[: comm.rank]), np.arange(size + 1))
    return from_csr(comm, scipy.sparse.csr_array(entries, (size, sum(counts))), counts[comm.rank])
