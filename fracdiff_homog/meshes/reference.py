"""Reference elements: their bases, their UFL elements, and their names and node orders in files."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import basix
import numpy as np

from ..plumbing.types import Array

BOX_KINDS = {1: "interval", 2: "quadrilateral", 3: "hexahedron"}
FACET_KINDS = {2: "interval", 3: "triangle", 4: "quadrilateral"}
"""By the number of a facet's vertices."""


@dataclass(frozen=True)
class Names:
    """What each file format calls an element."""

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

# The reference coordinates of VTK's nodes, in VTK's order. Each digit is twice a coordinate, so
# "10" is the point (0.5, 0).
_VTK_NODES = {
    "interval": "0 2 1",
    "triangle": "00 20 02 10 11 01",
    "quadrilateral": "00 20 22 02 10 21 12 01 11",
    "tetrahedron": "000 200 020 002 100 110 010 001 101 011",
    "hexahedron": "000 200 220 020 002 202 222 022 100 210 120 010 102 212 122 012 "
    "001 201 221 021 011 211 101 121 110 112 111",
}


def in_halves(nodes: str) -> Array:
    """Points from text such as "10 02", in which each digit is twice a coordinate."""
    return np.array([[int(digit) / 2 for digit in node] for node in nodes.split()])


@cache
def lagrange(kind: str, degree: int) -> Any:
    """The Basix element, with equally spaced nodes."""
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
    """φ_j at each point, shape (points, j).

    Values within rounding of 0 or 1 are made exact, so that mapping a node returns its position.
    """
    values = element.tabulate(0, np.ascontiguousarray(points))[0, :, :, 0]
    nearest = np.rint(values)
    return np.where(np.abs(values - nearest) < 1e-14, nearest, values)


def basis_gradients(element: Any, points: Array) -> Array:
    """∂φ_j/∂X_k at each point, shape (points, j, k)."""
    return element.tabulate(1, np.ascontiguousarray(points))[1:, :, :, 0].transpose(1, 2, 0)


# The UFL elements below are cached, because making one takes longer than making a small mesh.
# They import UFL late, so that reading a mesh or an image does not load it.


@cache
def ufl_lagrange(kind: str, degree: int, shape: tuple[int, ...] | None = None) -> Any:
    import basix.ufl

    return basix.ufl.element("Lagrange", kind, degree, shape=shape)


@cache
def ufl_discontinuous(kind: str, degree: int, shape: tuple[int, ...] | None = None) -> Any:
    """Discontinuous Lagrange, with the basis functions of `ufl_lagrange` in the same order."""
    import basix.ufl

    return basix.ufl.element("Lagrange", kind, degree, shape=shape, discontinuous=True)


@cache
def ufl_at_gauss_points(kind: str, degree: int, shape: tuple[int, ...]) -> Any:
    """The element with a value at each point of the Gauss rule of this degree."""
    import basix.ufl

    return basix.ufl.quadrature_element(kind, value_shape=shape, degree=degree)
