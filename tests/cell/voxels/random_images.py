"""Seeded images of many kinds. As a script, it prints what the matrix-free solver finds."""

import json

from mpi4py import MPI

import numpy as np
from scipy.ndimage import gaussian_filter

import fracdiff_homog as fh
from fracdiff_homog.cell.voxels import assembled, multigrid

POINTS = np.random.default_rng(0).random((3, 7))


def blobs(seed, shape, shares, width=1.0):
    field = gaussian_filter(np.random.default_rng(seed).random(shape), width, mode="wrap")
    return np.searchsorted(np.quantile(field, shares), field)


def media():
    shape, full = (15, 12, 17), [[3, 1, 0.5], [1, 2, 0], [0.5, 0, 1]]
    for sides in ("periodic", "mirror"):
        cases = {
            "pores": (blobs(1, shape, [0.6]), {0: 0, 1: 1e-12}),
            "noise": (blobs(2, shape, [0.62], 0), {0: 0, 1: 1}),
            "quick islands": (blobs(3, shape, [0.85]), {0: 1, 1: 1e8}),
            "slow islands": (blobs(4, shape, [0.2, 0.5]), {0: 0, 1: 1e-8, 2: 1}),
            "many phases": (
                blobs(5, shape, np.arange(1, 300) / 300),
                {k: 1.03**k for k in range(300)},
            ),
            "two planes": (blobs(6, (20, 24, 2), [0.3]), {0: 0, 1: 1}),
            "2-D": (blobs(7, (50, 41), [0.3, 0.6], 2), {0: 0, 1: 1, 2: 40}),
        }
        for name, (image, phases) in cases.items():
            yield f"{name}, {sides}", fh.Medium.from_image(image, phases, sides=sides)
    wide = {0: 0} | {k: 3.0**k for k in range(1, 13)}
    noise = blobs(9, (8, 7, 7), np.r_[3:15] / 15, 0)
    yield "long voxels", fh.Medium.from_image(noise, wide, spacing=[1, 2.5, 2.5])
    yield (
        "matrices",
        fh.Medium.from_image(blobs(8, shape, [0.5]), {0: 1, 1: full}, spacing=[1, 2, 1.5]),
    )


def results(**options):
    found = {}
    for name, medium in media():
        cell = fh.homogenize(medium, estimate=False, **options)
        bounds = [bound for bound in (cell.lower, cell.upper) if bound is not None]
        chi = cell.evaluate(POINTS[: medium.dim])
        found[name] = {"bounds": np.ravel(bounds).tolist(), "chi": chi.tolist(), "c": cell.capacity}
    return found


if __name__ == "__main__":
    assembled.DIRECT_LIMIT.update({2: 0, 3: 0})
    multigrid.COARSEST = 60
    found = results()
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))
