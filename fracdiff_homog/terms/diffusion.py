"""The two terms that every equation has:  ∂^α (c u, v) + (κ ∇u, ∇v)."""

from dataclasses import dataclass, field, replace
from typing import Any

import ufl

from ..discrete.assembly import Assembly, Phase
from ..discrete.coefficients import Coefficients
from ..discrete.term import SELF_ADJOINT, Term, TermScales, Trait
from ..meshes.quadrature import Quadrature, fill
from ..plumbing.types import Array
from ..problem.domains import Domain
from ..problem.zones import Body


def storage_form(medium: Coefficients, u: Any, v: Any) -> ufl.Form:
    return medium.weight * medium.capacity * u * v * medium.mass_dx


def diffusion_form(medium: Coefficients, u: Any, v: Any) -> ufl.Form:
    return ufl.dot(medium.weight * medium.kappa * ufl.grad(u), ufl.grad(v)) * medium.dx


class MediumTerm(Term):
    """One whose only data are the medium's coefficients, which state their own scales."""

    @property
    def traits(self) -> Trait:
        return SELF_ADJOINT | Trait.SEPARABLE | Trait.HOMOGENIZABLE | Trait.SCALES_WITH_KAPPA

    def scales(self, domain: Domain) -> TermScales:
        return TermScales()


@dataclass(frozen=True)
class Storage(MediumTerm):
    """c ∂^α u, with Caputo's derivative. It gives the mass matrix M."""

    name, phase = "the storage", Phase.STORAGE

    def assemble(self, assembly: Assembly) -> None:
        assembly.mass_forms.append(storage_form)


@dataclass(frozen=True)
class Diffusion(MediumTerm):
    """−div(κ ∇u)."""

    name, phase = "the diffusion", Phase.DIFFUSION

    def assemble(self, assembly: Assembly) -> None:
        assembly.stiffness_forms.append(diffusion_form)


@dataclass(frozen=True)
class SkewDiffusion(MediumTerm):
    """The antisymmetric part of κ*, which a medium that is periodic in time may have.

    It carries a flux along the level lines of u, and so acts only at sides and interfaces.
    """

    tensors: Array = field(compare=False)
    """One for each zone."""
    body: Body = field(compare=False)
    name = "the antisymmetric part of κ*"

    @property
    def traits(self) -> Trait:
        return Trait.LINEAR | Trait.AUTONOMOUS | Trait.SEPARABLE | Trait.HOMOGENIZABLE

    def assemble(self, assembly: Assembly) -> None:
        space = assembly.space
        skew = Quadrature(space, centres=True).coefficient(self.tensors.shape[1:])
        zones = self.body.zone_of_cells(space, assembly.resolution)
        fill(skew, slice(space.cell_count), self.tensors[zones])
        u, v = ufl.TrialFunction(space.V), ufl.TestFunction(space.V)
        form = diffusion_form(replace(assembly.coefficients, kappa=skew), u, v)
        assembly.stiffness_additions.append(form)
