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
from ..constraints import periodic as constraints


class Strip:
    """For ε = 1, from `low` to `high` along the axis, with about `cells` elements to a sample.

    They shrink toward the `fronts`, which are rows (position, size). Collective.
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
        none, nodes = np.empty((0, 2)), []
        for k, (length, width) in enumerate(zip(lengths, widths)):
            low, high = ends if k == axis else (0.0, length)
            own = fronts if k == axis and fronts is not None else none
            nodes.append(
                Axis.graded(low, high, width, medium.planes(k, 1.0, low, high), own, 0.2).nodes(1)
            )
        self.space = space = grid_space(nodes, degree, comm)
        self.coefficients = oscillating(space, medium, 1.0)
        self.M, self.K = map(
            Product, matrices(space, self.coefficients, [storage_form], [diffusion_form])
        )
        # Along the axis nothing is an image of anything.
        lengths[axis] = 1e3 * (1 + np.abs(ends).max())
        self._pairs = constraints.periodic_pairs(space, lengths)
        self._periodic = constraints.Prolongation(space, self._pairs, np.zeros(space.local, bool))
        is_open = self.coefficients.open_cells
        is_open = np.ones(space.cell_count, dtype=bool) if is_open is None else is_open
        self._solid = ~self._with_images(space.marked(space.dofmap[is_open]))
        sides = facets.box_sides(space)
        self.walls = [sides[f"x{axis + 1}_{end}"] & is_open[:, None] for end in ("min", "max")]
        """The open facets of its two ends."""

    def _with_images(self, mask: Array) -> Array:
        return self._periodic.expand(self._periodic.restrict(mask[: self.space.owned])) > 0

    def nodes_on(self, end: int) -> Array:
        return self._with_images(facets.nodes_on(self.space, self.walls[end]))

    def evenly(self, end: int) -> Array:
        """The load of a unit amount that enters evenly by the open part of an end."""
        rule = facets.FacetRule.on(self.space, self.walls[end])
        area = float(total(self.space.comm, rule.ds.sum()))
        return self.space.summed(rule.basis @ rule.ds)[: self.space.owned] / (area or 1.0)

    def add_transfer(self, end: int, conductance: float) -> None:
        """To K, lumped at the nodes."""
        diagonal = self.K.matrix.createVecLeft()
        diagonal.array[:] = conductance * self.evenly(end)
        self.K.matrix.setDiagonal(diagonal, addv=True)

    def constrained(self, zero: Array) -> constraints.Prolongation:
        """The periodic functions that are 0 at these nodes."""
        return constraints.Prolongation(self.space, self._pairs, zero | self._solid)
