"""Transport by a flow with the Darcy flux q, and the dispersion D that comes with it:

    −(u q, ∇v) + (D ∇u, ∇v),    D = a_T |q| I + (a_L − a_T) q qᵀ/|q|.

The first form is div(u q) by parts. It equals q·∇u, since q has no divergence, and conserves mass
exactly even where q has a little. What crosses a side is left to that side's condition.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import ufl

from ..discrete.assembly import Assembly, Phase
from ..discrete.coefficients import kappa_on_cells
from ..discrete.sides import Side
from ..discrete.term import Drift, Term, TermScales, Trait
from ..discrete.velocity import ComputedVelocity, Velocity
from ..exceptions import InputError
from ..meshes.data import CHUNK
from ..meshes.quadrature import Quadrature
from ..plumbing.parallel import WORLD, anywhere, chunks, largest
from ..plumbing.types import Array
from ..problem.domains import Domain
from ..problem.zones import Body
from .continuity import require_continuity, require_weak_continuity
from .projection import projected

# Galerkin's method can oscillate once |q| h/κ exceeds this, with h the distance between nodes.
_CELL_PECLET = 2.0
STILL = 1e-8
"""A speed below this share of the greatest is none, but for rounding."""


@dataclass(frozen=True)
class Advection(Term):
    """It comes before the boundary terms, since its dispersion adds to the κ that they see."""

    velocity: Velocity
    dispersivities: tuple[tuple[float, float], ...]
    """a_L and a_T, for each zone."""
    walls: tuple[Side, ...]
    """The sides whose conditions let no flow through."""
    body: Body = field(compare=False)
    capacity: float = field(compare=False)
    """The least of the zones' typical c."""
    name, phase, amplifies_errors = "the flow", Phase.FLOW, True

    @property
    def traits(self) -> Trait:
        return Trait.LINEAR | Trait.AUTONOMOUS | Trait.SEPARABLE | Trait.HOMOGENIZABLE

    def scales(self, domain: Domain) -> TermScales:
        return self._scales

    @cached_property
    def _scales(self) -> TermScales:
        domain = self.body.domain
        q = self.velocity.at(domain.mesher.sample_points(), domain.mesher.comm(WORLD))
        lengths = np.broadcast_to(np.min(self.dispersivities, axis=0), (len(q), 2))
        drift = Drift(q / self.capacity, _dispersion_along_axes(q, lengths) / self.capacity)
        # Nothing spreads for longer than it takes to be carried through the body.
        crossing_rates = np.abs(drift.speeds) / np.ptp(domain.bounds, axis=0)
        rate = float(crossing_rates.max(initial=0.0))
        return TermScales(data=self.velocity.components, rate=rate, drift=drift)

    def assemble(self, assembly: Assembly) -> None:
        space, medium, quadrature = (
            assembly.space,
            assembly.coefficients,
            Quadrature(assembly.space),
        )
        zones = self.body.zone_of_cells(space, assembly.resolution)
        lengths = np.array(self.dispersivities)[zones]
        q = self._on_cells(quadrature)
        self._require_open_pores(assembly, q)
        if isinstance(self.velocity, ComputedVelocity):
            require_weak_continuity(assembly, self.velocity, q, self.walls)
            q, added = projected(assembly, self.velocity, q, self.walls)
            assembly.coefficients = medium = replace(medium, added_outflow=added)
            assembly.has_corrected_flow = True
        else:
            require_continuity(assembly, self.velocity, q, self.walls)

        u, v = ufl.TrialFunction(space.V), ufl.TestFunction(space.V)
        carried = u * quadrature.as_ufl(q)
        if np.any(self.dispersivities):
            dispersion = _dispersion(q, lengths[:, None])
            if medium.span is not None:  # It does not open a direction that the pores block.
                span = medium.span[..., None, :, :]
                dispersion = span @ dispersion @ span
            carried -= quadrature.as_ufl(dispersion) * ufl.grad(u)
            most = medium.largest_kappa + largest(space.comm, dispersion)
            assembly.coefficients = replace(medium, largest_kappa=most)
        form = -medium.weight * ufl.dot(carried, ufl.grad(v)) * quadrature.dx
        assembly.stiffness_additions.append(form)
        self._note_coarse_cells(assembly, q, lengths)

    def _on_cells(self, quadrature: Quadrature) -> Array:
        """q, of shape (cells, points, dim). A uniform one has a single point in each cell."""
        space = quadrature.space
        places = space.geometry.middle if self.velocity.is_uniform else quadrature.places
        batches = [
            self.velocity.at(space.geometry.map(places, cells), space.comm)
            for cells in chunks(space.cell_count, CHUNK, space.comm)
        ]
        return np.concatenate(batches).reshape(-1, len(places), space.dim)

    def _require_open_pores(self, assembly: Assembly, q: Array) -> None:
        medium, comm = assembly.coefficients, assembly.space.comm
        slight = STILL * largest(comm, q)
        solid = np.zeros(len(q), bool) if medium.open_cells is None else ~medium.open_cells
        if anywhere(comm, (np.abs(q[solid]) > slight).any()):
            raise InputError(
                "A flow through impermeable phases is not supported: the velocity is not 0 where "
                "kappa is. For a porous medium, solve the homogenized problem alone, whose "
                "velocity is the Darcy flux; for a layer, give it a dispersivity or a kappa."
            )
        if medium.span is not None and anywhere(comm, (np.abs(q - q @ medium.span) > slight).any()):
            raise InputError(
                "The velocity points in a direction in which no pore of the medium percolates. "
                "Turn the velocity, or check the medium's axes."
            )

    def _note_coarse_cells(self, assembly: Assembly, q: Array, lengths: Array) -> None:
        space, mean = assembly.space, q.mean(axis=1)
        spacing = np.ptp(space.geometry.points[space.geometry.corners.T], axis=0) / space.degree
        mixing = kappa_on_cells(space, assembly.coefficients) + _dispersion_along_axes(
            mean, lengths
        )
        peclet = np.divide(np.abs(mean) * spacing, mixing, out=0 * mixing, where=mixing > 0)
        if (worst := largest(space.comm, peclet)) > _CELL_PECLET * (1 + 1e-9):
            assembly.resolution_warnings.append(
                f"The mesh may be too coarse for the flow: its cell Péclet number reaches "
                f"{worst:.3g}, and above {_CELL_PECLET:g} a front can ring or lag. Make the "
                f"elements {worst / _CELL_PECLET:.2g} times as short, or raise the dispersivity. "
                "In a box, leave cells out for a mesh that follows the front."
            )


def _dispersion(q: Array, lengths: Array) -> Array:
    """D, for rows of q and of (a_L, a_T)."""
    speed = np.linalg.norm(q, axis=-1)[..., None, None]
    along, across = lengths[..., 0, None, None], lengths[..., 1, None, None]
    outer = q[..., :, None] * q[..., None, :] / np.where(speed > 0, speed, 1.0)
    return across * speed * np.eye(q.shape[-1]) + (along - across) * outer


def _dispersion_along_axes(q: Array, lengths: Array) -> Array:
    """1/(D⁻¹)_ii, which sets the width of a plume on a line along each axis."""
    speed = np.linalg.norm(q, axis=1, keepdims=True)
    share = (q / np.where(speed > 0, speed, 1.0)) ** 2
    along, across = np.maximum(lengths, 1e-200).T[..., None]
    return speed / (share / along + (1 - share) / across)
