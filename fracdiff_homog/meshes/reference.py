"""Reference elements, and how VTK, XDMF and meshio name them and order their nodes."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import basix
import numpy as np

from ..plumbing.types import Array

BOX_KINDS = {1: "interval", 2: "quadrilateral", 3: "hexahedron"}


@dataclass(frozen=True)
class Names:
    meshio: str
    xdmf: str
    vtk: int


NAMES = {
    ("interval", 1): Names("line", "Polyline", 3),
    ("interval", 2): Names("line3", "Edge_3", 21),
    ("triangle", 1): Names("triangle", "Triangle", 5),
    ("triangle", 2): Names("triangle6", "Triangle_6", 22),
    ("quadrilateral", 1): Names("quad", "Quadrilateral", 9),
    ("quadrilateral", 2): Names("quad9", "Quadrilateral_9", 28),
    ("tetrahedron", 1): Names("tetra", "Tetrahedron", 10),
    ("tetrahedron", 2): Names("tetra10", "Tetrahedron_10", 24),
    ("hexahedron", 1): Names("hexahedron", "Hexahedron", 12),
    ("hexahedron", 2): Names("hexahedron27", "Hexahedron_27", 29),
}

# VTK's nodes in order, a digit for each coordinate, in halves of the reference cell's side.
_VTK_NODES = {
    "interval": "0 2 1",
    "triangle": "00 20 02 10 11 01",
    "quadrilateral": "00 20 22 02 10 21 12 01 11",
    "tetrahedron": "000 200 020 002 100 110 010 001 101 011",
    "hexahedron": "000 200 220 020 002 202 222 022 100 210 120 010 102 212 122 012 "
    "001 201 221 021 011 211 101 121 110 112 111",
}


def in_halves(nodes: str) -> Array:
    return np.array([[int(digit) / 2 for digit in node] for node in nodes.split()])


@cache
def lagrange(kind: str, degree: int) -> Any:
    return basix.create_element(
        basix.ElementFamily.P, basix.CellType[kind], degree, basix.LagrangeVariant.equispaced
    )


def vtk_order(kind: str, degree: int) -> Array:
    """The index array that takes a cell's nodes from Basix's order to VTK's."""
    points = lagrange(kind, degree).points
    nodes = in_halves(_VTK_NODES[kind])[: len(points)]
    return np.abs(nodes[:, None] - points).sum(axis=2).argmin(axis=1)


def vertices(kind: str) -> Array:
    return basix.geometry(basix.CellType[kind])


def facet_vertices(kind: str) -> Array:
    """A row of vertex numbers for each facet."""
    return np.array(basix.topology(basix.CellType[kind])[-2])


def is_simplex(kind: str) -> bool:
    return kind in ("triangle", "tetrahedron")


def gauss(kind: str, degree: int) -> tuple[Array, Array]:
    """The quadrature rule that UFL's `quadrature_degree` stands for."""
    return basix.make_quadrature(basix.CellType[kind], degree)


def basis(element: Any, points: Array) -> Array:
    """φ_j at each point, shape (points, j). Exact at the nodes, so that they keep their places."""
    values = element.tabulate(0, np.ascontiguousarray(points))[0, :, :, 0]
    nearest = np.rint(values)
    return np.where(np.abs(values - nearest) < 1e-14, nearest, values)


def basis_gradients(element: Any, points: Array) -> Array:
    """∂φ_j/∂X_k at each point, shape (points, j, k)."""
    return element.tabulate(1, np.ascontiguousarray(points))[1:, :, :, 0].transpose(1, 2, 0)


# The UFL elements are cached, because making one takes longer than making a small mesh.


@cache
def ufl_lagrange(kind: str, degree: int, shape: tuple[int, ...] | None = None) -> Any:
    import basix.ufl

    return basix.ufl.element("Lagrange", kind, degree, shape=shape)


@cache
def ufl_discontinuous(kind: str, degree: int) -> Any:
    """With the basis functions of `ufl_lagrange`, in the same order."""
    import basix.ufl

    return basix.ufl.element("Lagrange", kind, degree, discontinuous=True)


@cache
def ufl_cellwise_constant(kind: str, shape: tuple[int, ...]) -> Any:
    """One value on each cell."""
    import basix.ufl

    return basix.ufl.element("DG", kind, 0, shape=shape or None)


@cache
def ufl_at_gauss_points(kind: str, degree: int, shape: tuple[int, ...]) -> Any:
    import basix.ufl

    return basix.ufl.quadrature_element(kind, value_shape=shape, degree=degree)
