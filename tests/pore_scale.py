"""Flow and transport in the pores of a periodic 2-D image, by SciPy alone.

It shares no code with the package: a penalty replaces the pressure, and a column is
resolved period by period in the Laplace domain.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve
from scipy.special import comb


def _shift(shape, axis):
    """(S u)[i] = u[i + 1] along an axis, periodically."""
    index = np.arange(np.prod(shape)).reshape(shape)
    return sp.csr_array((np.ones(index.size), (index.ravel(), np.roll(index, -1, axis).ravel())))


def stokes(pores):
    """The velocities on the lower faces for a unit force along the first axis, in voxels.

    They make ½|∇w|² − w₁ least, with a stiff penalty on the divergence.
    """
    one, laplacians, divergences, faces = sp.eye_array(pores.size), [], [], []
    for i in range(2):
        touched = pores.astype(int) + np.roll(pores, 1, i)
        faces.append(np.flatnonzero(touched == 2))
        ring = sum(2 * one - _shift(pores.shape, j) - _shift(pores.shape, j).T for j in range(2))
        buried = sum(np.roll(touched == 0, step, 1 - i) * 1.0 for step in (-1, 1))
        laplacians.append((ring + sp.diags_array(buried.ravel())).tocsr()[faces[i]][:, faces[i]])
        divergences.append((_shift(pores.shape, i) - one).tocsc()[:, faces[i]])
    divergence = sp.hstack(divergences)
    force = np.r_[np.ones(len(faces[0])), np.zeros(len(faces[1]))]
    found = spsolve((sp.block_diag(laplacians) + 1e9 * divergence.T @ divergence).tocsc(), force)
    w = np.zeros((2, pores.size))
    w[0, faces[0]], w[1, faces[1]] = np.split(found, [len(faces[0])])
    return w.reshape(2, *pores.shape)


def breakthrough(pores, periods, flux, alpha, times):
    """The outflow's concentration after a step at the inlet, for κ = 1 and a period of length 1."""
    n, w = len(pores), stokes(pores)
    w = np.tile(w * flux / w[0].mean(), (1, periods, 1))
    pores = np.tile(pores, (periods, 1))
    index, matrix = np.arange(pores.size).reshape(pores.shape), 0
    for axis in range(2):
        joined = pores & np.roll(pores, 1, axis)
        joined[0] &= axis == 1
        a, b, q = np.roll(index, 1, axis)[joined], index[joined], w[axis][joined] * n / 2
        entries = np.r_[n**2 + q, q - n**2, -q - n**2, n**2 - q]
        matrix += sp.csr_array((entries, (np.r_[a, a, b, b], np.r_[a, b, a, b])), (index.size,) * 2)
    inflow, outflow = np.zeros((2, *pores.shape))
    inflow[0] = outflow[-1] = w[0, 0] * n
    matrix = (matrix + sp.diags_array(outflow.ravel()))[pores.ravel()][:, pores.ravel()]

    def transform(s):
        u = spsolve((matrix + s**alpha * sp.eye_array(pores.sum())).tocsc(), inflow[pores] / s)
        return outflow[pores] @ u / outflow.sum()

    def inverse(t):
        """Abate and Whitt's Euler summation."""
        k = np.arange(24)
        terms = (-1.0) ** k * [transform((6 + np.pi * 1j * each) / t).real for each in k]
        sums = np.exp(6) / t * (np.cumsum(terms) - terms[0] / 2)
        return comb(8, np.arange(9)) / 2**8 @ sums[-9:]

    return np.array([inverse(t) for t in times])
