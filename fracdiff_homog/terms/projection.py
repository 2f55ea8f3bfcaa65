"""A computed flux, made conservative for the elements of the solve.

A Darcy flux −K ∇p has no divergence only in the weak sense, against its own pressure's elements.
With any others, u = 1 would not stay 1. So it gives way to q − |q| ∇φ, where for all v

    (q − |q| ∇φ, ∇v) = ⟨g + |g| φ/ℓ, v⟩    on the sides that are open.

The factor |q| leaves still water still. g is the flow through those sides by the flux's own weak
form, which knows it an order better than q·n does. The length ℓ is long, so that φ changes g only
evenly, by as much as makes it sum to 0.
"""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem

from ..discrete.assembly import Assembly
from ..discrete.matrices import with_additions
from ..discrete.sides import Side
from ..discrete.velocity import ComputedVelocity
from ..meshes.facets import FacetRule
from ..meshes.quadrature import Quadrature
from ..plumbing import compat, jit
from ..plumbing.linear import solver_for
from ..plumbing.parallel import largest
from ..plumbing.types import Array
from .continuity import arriving

# ℓ as a multiple of the body's length.
_LONG = 1e4
# The weight of a term (φ, v), which fixes φ in a closed body and where nothing flows.
_ANCHOR = 1e-10
# The share of the imbalance that an iterative solver may leave.
_RTOL = 1e-8


def projected(
    assembly: Assembly, velocity: ComputedVelocity, q: Array, walls: Sequence[Side]
) -> tuple[Array, dict[str, Array]]:
    """q at the Gauss points, and what adds to q·n on each open side. Collective."""
    space, medium, quadrature = assembly.space, assembly.coefficients, Quadrature(assembly.space)
    length, speed = np.ptp(space.bounds, axis=0).max(), np.linalg.norm(q, axis=2)
    if not (fastest := largest(space.comm, speed)):
        return q, {}
    surplus, openings, added = arriving(assembly, q), [], {}
    for side, facets in assembly.facets.items():
        if side not in walls:
            rule = FacetRule.on(space, facets.conducting, medium.coordinates)
            outward = velocity.outward(rule, space.comm)
            added[side.key] = velocity.shortfall(rule, outward)
            outward += added[side.key]
            surplus -= space.summed(rule.basis @ (rule.ds * outward))[: space.owned]
            openings.append((side, rule, np.abs(outward) / (_LONG * length)))

    span = np.eye(space.dim) if medium.span is None else medium.span[..., None, :, :]
    mobility = speed[..., None, None] * span
    anchor = fem.Constant(space.mesh, _ANCHOR * fastest / length**2)
    u, v = ufl.TrialFunction(space.V), ufl.TestFunction(space.V)
    form = ufl.dot(quadrature.as_ufl(mobility) * ufl.grad(u), ufl.grad(v)) + anchor * u * v
    matrix = compat.assemble_matrix(jit.form(medium.weight * form * quadrature.dx, space.comm))
    on_sides = [((r.basis * (r.ds * h)).tocsr() @ r.basis.T).tocsr() for _, r, h in openings]
    with_additions(matrix, space, on_sides)
    stretched = assembly.resolution.stretched
    solver = solver_for(matrix, space.dim, "the flow's balance", None, _RTOL, stretched, brief=True)
    phi = space.with_ghosts(solver.solve(surplus))
    solver.destroy()
    matrix.destroy()
    slopes = space.gradients_at(quadrature.places)(phi, slice(space.cell_count))
    for side, rule, h in openings:
        added[side.key] += h * (rule.basis.T @ phi)
    return q - (mobility @ slopes[..., None])[..., 0], added
