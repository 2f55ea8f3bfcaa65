"""The mean of u over a region, as for a bleached spot or a slice:

    ū = ∫ w φ P u dx / ∫ w φ dx,

where w is 1 in the region and 0 elsewhere, φ is the open porosity, and P the partition coefficient.
The integrals are adaptive, so the mesh need not follow the region's edge.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..exceptions import InputError
from ..fields import Solution
from ..meshes.adaptive import Elements
from ..meshes.quadrature import Quadrature, fill
from ..plumbing.parallel import holding_warnings, total, warn
from ..plumbing.types import Array
from .assembly import Assembly
from .loads import VolumeLoad
from .sampling import Sampler


@dataclass(frozen=True)
class RegionMean:
    weights: Array
    """On the owned nodes, such that ū = `weights`·u."""
    initial: float
    """The mean of the initial datum, since its projection rings near a jump."""

    @classmethod
    def of(
        cls, name: str, region: Callable[[Array], Any], initial: Any, assembly: Assembly
    ) -> Self:
        """Collective."""
        what, comm = f"The region of {name}", assembly.space.comm
        quadrature, medium, setup = (
            Quadrature(assembly.space),
            assembly.coefficients,
            assembly.setup,
        )
        sampler = Sampler(Elements.of_cells(quadrature), setup.features, setup.times)
        load = VolumeLoad(quadrature, medium.weight * medium.porosity, sampler)
        with holding_warnings() as doubts:
            weights = load(what, region)
        if not (volume := float(total(comm, weights.sum()))) > 0:
            raise InputError(
                f"{what} holds no part of the body that is open, so u has no mean there. Check its "
                "units, or widen it."
            )
        for message in doubts:
            warn(message, comm)
        if medium.partition is not None:
            partition = Quadrature(assembly.space, centres=True).coefficient()
            fill(partition, slice(assembly.space.cell_count), medium.partition)
            load = VolumeLoad(quadrature, medium.weight * medium.porosity * partition, sampler)
            with holding_warnings():
                weights = load(what, region)
        if not callable(initial):
            return cls(weights / volume, float(initial * total(comm, weights.sum()) / volume))

        with holding_warnings():  # The datum may well be 0 in all of the region.
            amount = float(total(comm, load("initial", _InRegion(initial, region)).sum()))
        return cls(weights / volume, amount / volume)

    def read(self, solution: Solution) -> Array:
        """At each saved time. Collective."""
        space = solution.nodal.space
        means = total(space.comm, solution.nodal.values[:, : space.owned] @ self.weights)
        return np.where(solution.times == 0, self.initial, means)


@dataclass(frozen=True)
class _InRegion:
    """A datum times the weight of a region."""

    datum: Callable[[Array], Any]
    region: Callable[[Array], Any]

    def __call__(self, x: Array) -> Array:
        return np.multiply(self.datum(x), self.region(x), dtype=float)

    @property
    def is_local(self) -> bool:
        return getattr(self.datum, "is_local", False)
