"""Whether a velocity conserves mass: div q = 0 in the body, and q·n = 0 on its walls.

On a mesh neither holds from element to element, but only on the whole. So both are tested
against a few broad hat functions, and compared with the flow that passes through the body.
"""

from collections.abc import Sequence

import numpy as np
import scipy
import ufl

from ..discrete.assembly import Assembly
from ..discrete.matrices import vector
from ..discrete.sides import Side
from ..discrete.velocity import ComputedVelocity, Velocity
from ..exceptions import InputError
from ..meshes.coordinates import CARTESIAN, CYLINDRICAL
from ..meshes.facets import FacetRule, nodes_on
from ..meshes.quadrature import Quadrature, radial_weight
from ..meshes.space import Space
from ..plumbing import jit
from ..plumbing.parallel import largest, total, warn
from ..plumbing.types import Array

# Shares of the flow that may appear or vanish: with a warning, and at all. u changes by as much.
_WORTH_A_WARNING, _REFUSED = 0.005, 0.05
# How many hat functions lie along each axis.
_HATS = 6
# Test functions rise from 0 on the open sides over this share of the greatest distance from those.
_RAMP = 0.1
# A mesh that reaches this share of the body's size beyond a wall does not end at that wall.
_BEYOND = 0.02


def require_continuity(
    assembly: Assembly, velocity: Velocity, q: Array, walls: Sequence[Side]
) -> None:
    """`q` is the velocity on the cells. Collective."""
    space, medium = assembly.space, assembly.coefficients
    if not (throughput := _throughput(space, medium.coordinates, q)):
        return
    divergence, leaks, nodes = np.zeros(space.owned), {}, space.points[: space.owned]
    is_plain = velocity.is_uniform and medium.coordinates == CARTESIAN  # It has no divergence.
    for side, facets in assembly.facets.items():
        if is_plain and side not in walls:
            continue
        rule = FacetRule.on(space, facets.whole, medium.coordinates)
        outward = velocity.outward(rule, space.comm)
        leaving = space.summed(rule.basis @ (rule.ds * outward))[: space.owned]
        divergence += leaving
        if side in walls:
            leaks[side] = _broad_size(space, leaving, nodes) / throughput
    if not is_plain:
        divergence -= arriving(assembly, q)
        made = _broad_size(space, divergence, nodes) / throughput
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


def require_weak_continuity(
    assembly: Assembly, velocity: ComputedVelocity, q: Array, walls: Sequence[Side]
) -> None:
    """A computed flux is judged by the test functions of its own mesh, since with any others even
    an exact Galerkin solution shows sources. They vanish on the open sides. Collective.
    """
    space, own, coordinates = assembly.space, velocity.space, assembly.coefficients.coordinates
    if not (throughput := _throughput(space, coordinates, q)):
        return
    on_walls, on_openings = np.zeros((2, *space.geometry.facet_keys().shape), dtype=bool)
    for side, facets in assembly.facets.items():
        (on_walls if side in walls else on_openings)[facets.whole] = True
    nodes = own.points[: own.owned]
    weights = space.evaluate(_ramp(space, on_openings)[:, None], nodes)[0][:, 0]
    losses = velocity.losses * weights * (own.comm.size / space.comm.size)
    # Its own nodes do not show what crosses a wall that runs through its mesh.
    rule = FacetRule.on(space, on_walls, coordinates)
    beyond = rule.points + _BEYOND * np.ptp(space.bounds, axis=0).min() * rule.normals
    outward = velocity.outward(rule, space.comm)
    leaks = rule.ds * outward * own.evaluate(np.empty((own.local, 0)), beyond)[1]
    made = _broad_size(space, np.r_[losses, leaks], np.r_[nodes, rule.points]) / throughput
    _judge(
        made,
        f"The velocity does not conserve mass: {made:.1%} of the flow appears or vanishes inside "
        "the body, or crosses a side whose condition lets none pass. Give such a side an inflow, "
        f"an outflow or a value. {_advice(coordinates)}",
        space,
    )


def _ramp(space: Space, facets: Array) -> Array:
    """On the nodes, a function that rises from 0 on these facets to 1."""
    on_facets = np.concatenate(space.comm.allgather(space.points[nodes_on(space, facets)]))
    if not len(on_facets):
        return np.ones(space.local)
    distances = scipy.spatial.KDTree(on_facets).query(space.points)[0]
    return np.minimum(distances / (_RAMP * largest(space.comm, distances) or 1.0), 1)


def arriving(assembly: Assembly, q: Array) -> Array:
    """(q, ∇v) on the owned nodes. Collective."""
    space, quadrature = assembly.space, Quadrature(assembly.space)
    inside = ufl.dot(quadrature.as_ufl(q), ufl.grad(ufl.TestFunction(space.V)))
    return vector(
        space, jit.form(assembly.coefficients.weight * inside * quadrature.dx, space.comm)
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


def _broad_size(space: Space, load: Array, points: Array) -> float:
    """Σ |load · ψ(points)| over hat functions ψ that sum to 1."""
    low, high = space.bounds
    places = (points - low) / (high - low) * (_HATS - 1)
    hats = [np.maximum(1 - np.abs(x[:, None] - np.arange(_HATS)), 0.0) for x in places.T]
    axes = "ijk"[: space.dim]
    sums = np.einsum(f"n,{','.join(f'n{axis}' for axis in axes)}->{axes}", load, *hats)
    return float(np.abs(total(space.comm, sums)).sum())
