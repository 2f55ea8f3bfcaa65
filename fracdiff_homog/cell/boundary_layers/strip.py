"""A strip of the medium across one axis: one period wide, and periodic along the other axes."""

from collections.abc import Sequence

import numpy as np

from ...discrete.coefficients import oscillating
from ...discrete.matrices import matrices
from ...media import Medium
from ...meshes import facets
from ...meshes.distribute import grid_space
from ...meshes.grading import Axis
from ...plumbing.linear import Product
from ...plumbing.parallel import Comm, total
from ...plumbing.types import Array
from ...terms.diffusion import diffusion_form, storage_form
from ..constraints.periodic import Prolongation, periodic_pairs

# Away from a front, the size of the elements grows by this share of the distance.
_GROWTH = 0.2


class Strip:
    """The mesh and the matrices M and K of a strip between two `ends`, for ε = 1. Collective.

    There are about `cells` elements along each side of a sample. They shrink toward the `fronts`,
    each of which is a row (position, size of the elements there).
    """

    def __init__(
        self,
        medium: Medium,
        cells: Sequence[int],
        degree: int,
        axis: int,
        ends: tuple[float, float],
        comm: Comm,
        fronts: Array | None = None,
    ) -> None:
        lengths = medium.period.lengths(1.0)
        widths = medium.period.scale(1.0) * np.divide(medium.period.size, cells)
        nodes = []
        for k, (length, width) in enumerate(zip(lengths, widths)):
            low, high = ends if k == axis else (0.0, length)
            own_fronts = fronts if k == axis and fronts is not None else np.empty((0, 2))
            interfaces = medium.planes(k, 1.0, low, high)
            nodes.append(Axis.graded(low, high, width, interfaces, own_fronts, _GROWTH).nodes(1))
        self.space = space = grid_space(nodes, degree, comm)
        self.coefficients = oscillating(space, medium, 1.0)
        self.M, self.K = map(
            Product, matrices(space, self.coefficients, [storage_form], [diffusion_form])
        )
        # The strip is not periodic along its axis. A period far longer than it pairs no nodes.
        lengths[axis] = 1e3 * (1 + np.abs(ends).max())
        self._pairs = periodic_pairs(space, lengths)
        self._periodic = Prolongation(space, self._pairs, np.zeros(space.local, bool))
        is_open = self.coefficients.open_cells
        is_open = np.ones(space.cell_count, dtype=bool) if is_open is None else is_open
        self._solid = ~self._with_images(space.marked(space.dofmap[is_open]))
        sides = facets.box_sides(space)
        names = (f"x{axis + 1}_min", f"x{axis + 1}_max")
        self._end_facets = [sides[name] & is_open[:, None] for name in names]

    def _with_images(self, mask: Array) -> Array:
        """A mask of nodes, extended to their periodic images."""
        return self._periodic.expand(self._periodic.restrict(mask[: self.space.owned])) > 0

    def nodes_on(self, end: int) -> Array:
        """The mask of the nodes on the open part of the lower (0) or upper (1) end."""
        return self._with_images(facets.nodes_on(self.space, self._end_facets[end]))

    def uniform_load(self, end: int) -> Array:
        """The load of a unit amount that enters evenly by the open part of an end."""
        rule = facets.FacetRule.on(self.space, self._end_facets[end])
        area = float(total(self.space.comm, rule.ds.sum()))
        return self.space.summed(rule.basis @ rule.ds)[: self.space.owned] / (area or 1.0)

    def add_transfer(self, end: int, conductance: float) -> None:
        """Add to K a Robin term at one end, lumped at the nodes, with this total conductance."""
        diagonal = self.K.matrix.createVecLeft()
        diagonal.array[:] = conductance * self.uniform_load(end)
        self.K.matrix.setDiagonal(diagonal, addv=True)

    def constrained(self, zero: Array) -> Prolongation:
        """The periodic functions that are 0 at these nodes and in the solid."""
        return Prolongation(self.space, self._pairs, zero | self._solid)
