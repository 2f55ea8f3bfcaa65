"""UFL elements, each made once: that takes longer than making a small mesh."""

from functools import cache
from typing import Any

import basix.ufl


@cache
def lagrange(kind: str, degree: int, shape: tuple[int, ...] | None = None) -> Any:
    return basix.ufl.element("Lagrange", kind, degree, shape=shape)


@cache
def discontinuous(kind: str, degree: int) -> Any:
    """With the basis functions of `lagrange`, in the same order."""
    return basix.ufl.element("Lagrange", kind, degree, discontinuous=True)


@cache
def constant(kind: str, shape: tuple[int, ...]) -> Any:
    """One value on each cell."""
    return basix.ufl.element("DG", kind, 0, shape=shape or None)


@cache
def at_gauss_points(kind: str, degree: int, shape: tuple[int, ...]) -> Any:
    return basix.ufl.quadrature_element(kind, value_shape=shape, degree=degree)
