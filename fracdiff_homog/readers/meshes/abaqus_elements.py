"""Abaqus's types of element, and their faces."""

import re

import numpy as np

from ...plumbing.types import Array
from .abaqus_cards import Card
from .common import DamagedMesh, TruncatedMesh, as_integers, unknown_elements

# Each family's names go on with the number of nodes, and then letters that don't alter the shape.
_FAMILIES: dict[str, dict[str, tuple[int, ...]]] = {
    r"(?:C|DC|DCC|AC|EC|EMC|Q)3D|SC|CSS": {
        "tetra": (4, 10),
        "pyramid": (5, 13),
        "wedge": (6, 15),
        "hexahedron": (8, 20, 27),
    },
    r"CPS|CPEG?|(?:C|CG|DC|DCC|AC)AX|(?:C|DC|DCC|AC|EMC)2D|D?S|(?:M|SFM|R)3D": {
        "triangle": (3, 6),
        "quad": (4, 8, 9),
    },
    r"[TR][23]D|(?:DC|DCC|AC)1D": {"line": (2, 3)},
}
_OTHERS = {
    r"STRI3": ("triangle", 3),
    r"STRI65": ("triangle", 6),
    r"B[23][13]\w*|D?SAX1": ("line", 2),
    r"B[23]2\w*|D?SAX2": ("line", 3),
}
_DISCRETE = r"MASS|ROTARYI|HEATCAP|(?:SPRING|DASHPOT|CONN|DCOUP|JOINT)\w*"

FACES = {
    "line": "1 2",
    "triangle": "12 23 31",
    "quad": "12 23 34 41",
    "tetra": "123 142 243 341",
    "pyramid": "1234 152 253 354 451",
    "wedge": "123 465 1452 2563 3641",
    "hexahedron": "1234 5876 1562 2673 3784 4851",
}
"""The corners of the faces S1, S2, …, counted from 1."""


def _type(name: str) -> tuple[str, int]:
    """The shape and the number of nodes of a type such as DC3D8."""
    for pattern, known in _OTHERS.items():
        if re.fullmatch(pattern, name):
            return known
    for family, shapes in _FAMILIES.items():
        if found := re.fullmatch(rf"(?:{family})([0-9]{{1,2}})(?:[A-Z]\w*)?", name):
            for shape, sizes in shapes.items():
                if int(found[1]) in sizes:
                    return shape, int(found[1])
    raise unknown_elements(name)


def elements(card: Card) -> tuple[str, Array, Array]:
    """The shape, the labels, and the labels of the nodes in VTK's order.

    Masses, springs and connectors have no volume, and are given no nodes.
    """
    name = card["TYPE"].upper()
    if re.fullmatch(_DISCRETE, name):
        table = as_integers(card.reals(1), card.where)
        return "vertex", table[:, 0], table[:, :0]
    shape, size = _type(name)
    values = card.labels(card.lines)
    # An element may take several lines, but must end with one.
    ends = np.cumsum([len(line.replace(",", " ").split()) for line in card.lines])
    if not np.isin(np.arange(size + 1, len(values), size + 1), ends).all():
        raise DamagedMesh(f"{card.where} has an element that does not have {size} nodes")
    if len(values) % (size + 1):
        fault = TruncatedMesh if card.last or card.unfinished else DamagedMesh
        raise fault(f"the last element of {card.where} does not have {size} nodes")
    table = values.reshape(-1, size + 1)
    # A line's middle node is its second. The last 7 of 27 are not in VTK's order, and may be 0.
    columns = [1, 3, 2] if (shape, size) == ("line", 3) else slice(1, 21)
    return shape, table[:, 0], table[:, columns]
