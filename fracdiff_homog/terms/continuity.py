"""Whether a velocity conserves mass: div q = 0 in the body, and q·n = 0 on its walls.

A computed flux does neither from element to element, but only on the whole. So both are tested
against a few broad hat functions, and compared with the flow that passes through the body.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl

from ..discrete.assembly import Assembly
from ..discrete.matrices import vector
from ..discrete.sides import Side
from ..discrete.velocity import Velocity
from ..exceptions import InputError
from ..meshes.coordinates import CARTESIAN, CYLINDRICAL
from ..meshes.facets import FacetRule
from ..meshes.quadrature import Quadrature, radial_weight
from ..meshes.space import Space
from ..plumbing import jit
from ..plumbing.parallel import total, warn
from ..plumbing.types import Array

# Shares of the flow that may appear or vanish: with a warning, and at all. u changes by as much.
_WORTH_A_WARNING, _REFUSED = 0.005, 0.05
# How many hat functions lie along each axis.
_HATS = 6


def require_continuity(
    assembly: Assembly, velocity: Velocity, q: Array, flux: Any, walls: Sequence[Side]
) -> None:
    """`q` is the velocity on the cells, and `flux` the same as UFL. Collective."""
    space, medium = assembly.space, assembly.coefficients
    if not (throughput := _throughput(space, medium.coordinates, q)):
        return
    divergence, leaks = np.zeros(space.owned), {}
    is_plain = velocity.is_uniform and medium.coordinates == CARTESIAN  # It has no divergence.
    for side, facets in assembly.facets.items():
        if is_plain and side not in walls:
            continue
        rule = FacetRule.on(space, facets.whole, medium.coordinates)
        outward = np.sum(velocity.at(rule.points, space.comm) * rule.normals, axis=1)
        leaving = space.summed(rule.basis @ (rule.ds * outward))[: space.owned]
        divergence += leaving
        if side in walls:
            leaks[side] = _broad_size(space, leaving) / throughput
    if not is_plain:
        inside = medium.weight * ufl.dot(flux, ufl.grad(ufl.TestFunction(space.V)))
        divergence -= vector(space, jit.form(inside * Quadrature(space).dx, space.comm))
        made = _broad_size(space, divergence) / throughput
        _judge(
            made,
            f"The velocity does not conserve mass: {made:.1%} of the flow appears or vanishes "
            f"inside the body. {_advice(medium.coordinates)}",
            space,
        )
    for side, share in leaks.items():
        _judge(
            share,
            f"The velocity carries {share:.1%} of the flow through {side.words}, whose condition "
            "lets none pass, so mass is not conserved. Give that side an inflow, an outflow or a "
            "value, or let the velocity run along it.",
            space,
        )


def _judge(share: float, message: str, space: Space) -> None:
    if share > _REFUSED:
        raise InputError(message)
    if share > _WORTH_A_WARNING:
        warn(message, space.comm)


def _advice(coordinates: str) -> str:
    if coordinates == CARTESIAN:
        return (
            "Give a Darcy flux with no divergence: it is the same in all the layers that it "
            "crosses, and a well must be a side of the domain."
        )
    law = "1/x1" if coordinates == CYLINDRICAL else "1/x1^2"
    return f"A radial flux falls like {law}, from a well whose radius is the domain's origin."


def _throughput(space: Space, coordinates: str, q: Array) -> float:
    """The mean flow across the planes of the bounding box, summed over the axes."""
    mesh = space.geometry
    volumes = mesh.volumes * radial_weight(coordinates, mesh.centres[:, 0])
    amounts = total(space.comm, volumes @ np.abs(q).mean(axis=1))
    return float(np.sum(amounts / np.ptp(space.bounds, axis=0)))


def _broad_size(space: Space, load: Array) -> float:
    """Σ |load · ψ| over hat functions ψ that sum to 1."""
    low, high = space.bounds
    places = (space.points[: space.owned] - low) / (high - low) * (_HATS - 1)
    hats = [np.maximum(1 - np.abs(x[:, None] - np.arange(_HATS)), 0.0) for x in places.T]
    axes = "ijk"[: space.dim]
    sums = np.einsum(f"n,{','.join(f'n{axis}' for axis in axes)}->{axes}", load, *hats)
    return float(np.abs(total(space.comm, sums)).sum())
