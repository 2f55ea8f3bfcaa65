"""A first-order reaction:  (k c u, v)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..discrete.assembly import Assembly
from ..discrete.sampling import Sampler
from ..discrete.term import SELF_ADJOINT, Term, TermScales, Trait
from ..fields.curves import Kind, Output
from ..meshes.quadrature import Quadrature, fill
from ..plumbing import callables
from ..plumbing.parallel import anywhere
from ..problem.domains import Domain


@dataclass(frozen=True)
class Reaction(Term):
    """It takes the share k of all that is held, in the stores too, per unit of t^α."""

    rate: Any
    """k ≥ 0: a number or a function of x."""
    name = "the reaction"

    @property
    def traits(self) -> Trait:
        return SELF_ADJOINT | Trait.SEPARABLE | Trait.HOMOGENIZABLE

    def scales(self, domain: Domain) -> TermScales:
        rates = callables.sample("reaction", self.rate, domain.mesher.sample_points())
        return TermScales(data=[self.rate], rate=float(rates.max(initial=0.0)))

    def assemble(self, assembly: Assembly) -> None:
        medium, quadrature, stores = (
            assembly.coefficients,
            Quadrature(assembly.space),
            assembly.stores,
        )
        if (k := self._as_ufl(quadrature, assembly.sampler)) is None:
            return

        def form(u: Any, v: Any) -> ufl.Form:
            return k * medium.weight * medium.capacity * u * v * quadrature.dx

        on_stores = None
        if stores is not None:
            on_stores = stores.capacities * np.maximum(stores.at_nodes("reaction", self.rate), 0.0)
        assembly.add_sink(self.name, Output("reacted", Kind.LOSS), form, on_stores)

    def _as_ufl(self, quadrature: Quadrature, sampler: Sampler) -> Any:
        """k as a coefficient; None if it is 0 everywhere."""
        space = quadrature.space
        if not callable(self.rate):
            return fem.Constant(space.mesh, float(self.rate)) if self.rate else None
        k = quadrature.coefficient()
        fill(k, slice(space.cell_count), sampler.of_coefficient("reaction", self.rate).ravel())
        return k if anywhere(space.comm, k.x.array.any()) else None
