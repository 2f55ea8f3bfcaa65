"""The parts of an Abaqus deck and their instances, with the labels and names that it gives."""

from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import scipy

from ...plumbing.types import Array
from . import abaqus_elements
from .abaqus_cards import UNREAD_GENERATORS, Card, spelt_out
from .common import (
    DamagedMesh,
    TruncatedMesh,
    UnsupportedMesh,
    as_integers,
    concatenated,
    require_size,
)

_REFUSED = {
    **dict.fromkeys(
        UNREAD_GENERATORS,
        "Have Abaqus/CAE import the deck and write it again, which lists every node and element.",
    ),
    "EMBEDDEDELEMENT": "Mesh it so that the phases share their nodes and do not overlap.",
}
_SYMMETRY_TIES = {"CYCLICSYMMETRY", "FLUIDCYCLIC", "FLUIDPERIODIC"}
"""Such a *Tie pairs the two ends of a sector, as a boundary condition. It joins no bodies."""


@dataclass
class AbaqusSet:
    """A set or a surface."""

    name: str
    internal: bool = False
    items: list[tuple[str, Array, str]] = field(default_factory=list)
    """Triples of an instance, labels in that instance, and a face.

    The instance is "" for the one that owns the set. Only a surface has a face: "S1", … or "NODE".
    """


@dataclass
class AbaqusPart:
    """A part, an instance of one, or what stands outside all parts."""

    name: str
    labels: list[Array] = field(default_factory=list)
    points: list[Array] = field(default_factory=list)
    elements: list[tuple[str, Array, Array]] = field(default_factory=list)
    sets: dict[tuple[str, str], AbaqusSet] = field(default_factory=dict)
    """By kind (NSET, ELSET, SURFACE or MATERIAL) and name in capitals."""
    ties: list[list[str]] = field(default_factory=list)

    def members(self, kind: str, name: str) -> AbaqusSet:
        """The set of this kind and name, which is made if it is new."""
        return self.sets.setdefault((kind, name.upper()), AbaqusSet(name))


class AbaqusModel:
    """The instances of a deck, each placed, and in `top` what stands outside all parts."""

    def __init__(self, cards: list[Card], path: Path) -> None:
        self.top = AbaqusPart("")
        self.instances: dict[str, AbaqusPart] = {}
        self._parts: dict[str, AbaqusPart] = {}
        self._path, self._nodes, self._elements = path, 0, 0
        self._part, self._frame = self.top, (np.zeros(3), np.eye(3))
        self._open: list[Card] = []
        sections = []
        for card in cards:
            if card.keyword in ("SOLIDSECTION", "SHELLSECTION") and card.options.get("MATERIAL"):
                sections.append((self._part, card))
            self._read_card(card)
            if card.keyword in ("ENDPART", "ENDINSTANCE") or card is cards[-1]:
                self._assign_materials(sections, everywhere=card is cards[-1])
        if self._open:
            raise TruncatedMesh(f"{self._open[-1].where} does not end")
        if not self.instances and len(self._parts) > 1:
            raise UnsupportedMesh(
                f"has {len(self._parts)} parts, which share no nodes, and no assembly that places "
                "them. Merge them into one part."
            )
        self.instances = self.instances or self._parts
        self.ties = self.top.ties + [
            [f"{part.name}.{name}" for name in pair]
            for part in self.instances.values()
            for pair in part.ties
        ]

    def _assign_materials(self, sections: list[tuple[AbaqusPart, Card]], everywhere: bool) -> None:
        """A section may come before its set, so its material waits for the end of its part."""
        for part, card in sections:
            if part is not self.top or everywhere:
                items = list(self._items(part, "ELSET", [card["ELSET"]], card))
                part.members("MATERIAL", card["MATERIAL"]).items += items
        sections[:] = [section for section in sections if section[0] is self.top]

    def _read_card(self, card: Card) -> None:
        keyword, part = card.keyword, self._part
        if keyword in _REFUSED:
            raise UnsupportedMesh(f"uses {card.where}, which is not read. {_REFUSED[keyword]}")
        if keyword in ("NODE", "ELEMENT", "INSTANCE") and any("<" in line for line in card.lines):
            raise UnsupportedMesh(
                f"has parameters in {card.where}. Use the .pes file that has values."
            )
        if keyword in ("PART", "ASSEMBLY", "INSTANCE"):
            self._begin(card)
        elif keyword in ("ENDPART", "ENDASSEMBLY", "ENDINSTANCE"):
            self._end(card)
        elif keyword == "SYSTEM":
            self._frame = _frame(card)
        elif keyword == "NODE":
            self._add_nodes(card)
        elif keyword == "ELEMENT":
            self._count(elements=len(card.lines))
            part.elements.append(found := abaqus_elements.elements(card))
            if "ELSET" in card.options:
                part.members("ELSET", card["ELSET"]).items.append(("", found[1], ""))
        elif keyword in ("NSET", "ELSET"):
            self._add_set(card)
        elif keyword == "SURFACE":
            self._add_surface(card)
        elif keyword == "TIE" and not _SYMMETRY_TIES & set(card.options):
            part.ties += filter(None, card.rows())

    def _count(self, nodes: int = 0, elements: int = 0) -> None:
        """Add to the size of the mesh so far, and refuse one that grows too large."""
        self._nodes, self._elements = self._nodes + nodes, self._elements + elements
        require_size(self._path, self._nodes, self._elements)

    def _begin(self, card: Card) -> None:
        """Open a part, the assembly, or an instance, which starts as a copy of its part."""
        if self._part is not self.top:
            raise DamagedMesh(f"{self._open[-1].where} does not end")
        self._open.append(card)
        if card.keyword == "PART":
            self._part = self._parts[card["NAME"].upper()] = AbaqusPart(card["NAME"])
        elif card.keyword == "INSTANCE":
            if "PART" not in card.options:
                raise UnsupportedMesh(
                    f"imports {card.where} from an analysis. Write it with its mesh."
                )
            if (original := self._parts.get(card["PART"].upper())) is None:
                raise DamagedMesh(f"{card.where} needs the part {card['PART']}, which it lacks")
            if card["NAME"].upper() in self.instances:
                raise DamagedMesh(f"it has two instances named {card['NAME']}")
            self._count(sum(map(len, original.labels)), sum(len(e[1]) for e in original.elements))
            self._part = self.instances[card["NAME"].upper()] = deepcopy(original)
            self._part.name = card["NAME"]

    def _end(self, card: Card) -> None:
        if not self._open or "END" + self._open[-1].keyword != card.keyword:
            raise DamagedMesh(f"{card.where} ends nothing")
        if (start := self._open.pop()).keyword == "INSTANCE":
            self._part.points = [_place_instance(points, start) for points in self._part.points]
        self._part, self._frame = self.top, (np.zeros(3), np.eye(3))

    def _add_nodes(self, card: Card) -> None:
        if not "RECTANGULAR".startswith(card.options.get("SYSTEM", "R").upper()):
            raise UnsupportedMesh(f"has polar coordinates in {card.where}. Write them as x, y, z.")
        self._count(nodes=len(card.lines))
        table, (origin, axes) = card.reals(4), self._frame
        self._part.labels.append(labels := as_integers(table[:, 0], card.where))
        self._part.points.append(origin + table[:, 1:] @ axes)
        if "NSET" in card.options:
            self._part.members("NSET", card["NSET"]).items.append(("", labels, ""))

    def _add_set(self, card: Card) -> None:
        instance = card.options.get("INSTANCE", "").upper()
        if instance and instance not in self.instances:
            if instance != self._part.name.upper():  # Neper names the part that the set is in.
                raise DamagedMesh(
                    f"{card.where} needs the instance {card['INSTANCE']}, which it lacks"
                )
            instance = ""
        if "GENERATE" in card.options:
            items = []
            for first, last, step in as_integers(card.reals(3), card.where).tolist():
                if last < first or step < 0:
                    raise DamagedMesh(f"{card.where} generates from {first} to {last}")
                require_size(self._path, nodes=(last - first) // (step or 1))
                items.append((instance, np.arange(first, last + 1, step or 1), ""))
        elif card.keyword == "NSET" and "ELSET" in card.options:
            found = self._items(self._part, "ELSET", [card["ELSET"]], card, instance)
            items = [(owner, self._nodes_of(owner, labels), "") for owner, labels, _ in found]
        else:
            words = [word for row in card.rows() for word in row]
            items = list(self._items(self._part, card.keyword, words, card, instance))
        members = self._part.members(card.keyword, card[card.keyword])
        members.internal = "INTERNAL" in card.options
        members.items = _merged_items(members.items + items)

    def _nodes_of(self, instance: str, labels: Array) -> Array:
        part = self.instances[instance] if instance else self._part
        return concatenated(
            [nodes[np.isin(own, labels)].ravel() for _, own, nodes in part.elements]
        )

    def _add_surface(self, card: Card) -> None:
        kind = spelt_out(card.options.get("TYPE", "ELEMENT"), ("ELEMENT", "NODE"), card.where)
        if kind not in ("ELEMENT", "NODE") or {"COMBINE", "CROP"} & set(card.options):
            return  # Such a surface is not offered as a side. Asking for it lists the others.
        items = []
        for name, *rest in filter(None, card.rows()):
            face = "NODE" if kind == "NODE" else "".join(rest[:1]).upper()
            found = self._items(self._part, "NSET" if kind == "NODE" else "ELSET", [name], card)
            items += [(owner, labels, face) for owner, labels, _ in found]
        members = self._part.members("SURFACE", card["NAME"])
        members.internal = "INTERNAL" in card.options
        members.items = _merged_items(members.items + items)

    def _items(
        self, part: AbaqusPart, kind: str, words: list[str], card: Card, instance: str = ""
    ) -> Iterator[tuple[str, Array, str]]:
        """What labels and names of sets stand for. Either may follow an instance and a dot."""
        yield instance, card.labels([word for word in words if word.isdecimal()]), ""
        for word in (word for word in words if not word.isdecimal()):
            owner, name = instance, word.upper()
            if (kind, name) not in part.sets and name.partition(".")[0] in self.instances:
                owner, _, name = name.partition(".")
            sets = self.instances[owner].sets if owner else part.sets
            if name.isdecimal():
                yield owner, card.labels([name]), ""
            elif (kind, name) in sets:
                yield from ((own or owner, labels, "") for own, labels, _ in sets[kind, name].items)
            else:
                raise DamagedMesh(f"{card.where} needs the set {word[:80]!r}, which it lacks")


def _merged_items(items: list[tuple[str, Array, str]]) -> list[tuple[str, Array, str]]:
    """One item for each instance and face, and each label once."""
    same: dict[tuple[str, str], list[Array]] = {}
    for instance, labels, face in items:
        same.setdefault((instance, face), []).append(labels)
    return [
        (instance, np.unique(concatenated(parts)), face) for (instance, face), parts in same.items()
    ]


def _unit(vector: Array, card: Card) -> Array:
    if not 0 < np.abs(vector).max() < 1e100:
        raise DamagedMesh(f"{card.where} has an axis of no length")
    vector = vector / np.abs(vector).max()
    return vector / np.linalg.norm(vector)


def _place_instance(points: Array, card: Card) -> Array:
    """An instance is shifted, and then turned by an angle in degrees about a line from a to b."""
    # Either line may be left out, and then counts as zeros.
    shift, turn, *_ = [*card.reals(7), np.zeros(7), np.zeros(7)]
    a, b, angle = turn[:3], turn[3:6], turn[6] % 360
    if angle == 0:
        return points + shift[:3]
    rotation = scipy.spatial.transform.Rotation.from_rotvec(
        angle * _unit(b - a, card), degrees=True
    )
    return a + (points + shift[:3] - a) @ rotation.as_matrix().T


def _frame(card: Card) -> tuple[Array, Array]:
    """The origin and axes of *System: its points are the origin, one on x, and one in x-y."""
    rows = card.reals(6)
    origin = rows[0, :3] if len(rows) else np.zeros(3)
    if not len(rows) or len(card.rows()[0]) <= 3:
        return origin, np.eye(3)
    x = rows[0, 3:] - origin
    z = _unit(np.cross(x, rows[1, :3] - origin), card) if len(rows) > 1 else np.array([0, 0, 1.0])
    x = _unit(x - (x @ z) * z, card)
    return origin, np.array([x, np.cross(z, x), z])
