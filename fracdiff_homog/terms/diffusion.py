"""The two terms that every equation has:  ∂^α (c u, v) + (κ ∇u, ∇v)."""

from dataclasses import dataclass
from typing import Any

import ufl

from ..discrete.assembly import Assembly
from ..discrete.coefficients import Coefficients
from ..discrete.equation import SELF_ADJOINT, Term, TermScales, Trait
from ..problem.domains import Domain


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

    name = "the storage"

    def assemble(self, assembly: Assembly) -> None:
        assembly.mass_forms.append(storage_form)


@dataclass(frozen=True)
class Diffusion(MediumTerm):
    """−div(κ ∇u)."""

    name = "the diffusion"

    def assemble(self, assembly: Assembly) -> None:
        assembly.stiffness_forms.append(diffusion_form)
