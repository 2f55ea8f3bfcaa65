"""Media with κ = 0 through which a flow passes, so that only its dispersion mixes them.

Elsewhere κ = 0 means a solid, which holds nothing. Here it is the limit κ → 0, in which still water
keeps what it has. A trace of κ stands for that limit, and gives the fronts a depth.
"""

from dataclasses import replace

import numpy as np

from ..discrete.velocity import Velocity
from ..media import Bulk, conductivity
from ..meshes.data import midpoints
from ..plumbing.parallel import WORLD, anywhere, largest, together
from ..plumbing.types import Array
from ..problem import Box, Problem
from ..problem.domains import extent_of
from ..problem.zones import Zone
from ..terms.advection import STILL

# The trace, as a share of the greatest dispersion. Its root is the share of the body that it
# reaches while the dispersion crosses all of it.
_TRACE = 1e-12
# By dimension, at how many points along each axis of a box κ and the flow are looked at.
_POINTS = {1: 1024, 2: 64, 3: 16}


def bulk_media(problem: Problem, velocity: Velocity | None) -> dict[str, Bulk]:
    """Those of the zones without a microstructure, by name. Collective.

    If the flow passes anywhere that has κ = 0 and an a_L, no such place is a solid.
    """
    media = {z.name: z.medium for z in problem.body.zones if isinstance(z.medium, Bulk)}
    lengths = {name: problem.dispersivity_in(name)[0] for name in media}
    zones = [zone for zone in problem.body.zones if lengths.get(zone.name)]
    if velocity is None or not zones:
        return media
    comm, without_kappa, speeds = problem.domain.mesher.comm(WORLD), [], []
    for zone in zones:
        points = _points(problem, zone)
        with together(comm):
            kappa = media[zone.name].sample_unchecked(points)[0]
        without_kappa.append(conductivity.magnitude(kappa) == 0)
        speeds.append(np.linalg.norm(velocity.at(points, comm), axis=1))
    fastest = largest(comm, speed := np.concatenate(speeds))
    if anywhere(comm, (speed[np.concatenate(without_kappa)] > STILL * fastest).any()):
        trace = _TRACE * fastest * max(lengths.values())
        media |= {z.name: _with_trace(media[z.name], trace, problem.domain.dim) for z in zones}
    return media


def _points(problem: Problem, zone: Zone) -> Array:
    if isinstance(problem.domain, Box):
        low, high = zone.bounds
        return low + midpoints(high - low, [_POINTS[len(low)]] * len(low))
    return extent_of(problem.domain, zone.bounds, zone.name).cells.centres


def _with_trace(bulk: Bulk, trace: float, dim: int) -> Bulk:
    if not callable(bulk.kappa):
        return bulk if np.any(bulk.kappa) else replace(bulk, kappa=trace)

    def kappa(x: Array) -> Array:
        own = conductivity.shaped("kappa", bulk.kappa(x), x.shape[1], dim)
        own = conductivity.as_matrices(own, dim).transpose(1, 2, 0)
        return np.where(own.any(axis=(0, 1)), own, trace * np.eye(dim)[..., None])

    return replace(bulk, kappa=kappa)
