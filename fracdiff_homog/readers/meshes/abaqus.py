"""Abaqus decks: the instances as one mesh, with sets and materials as regions and sides."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...plumbing.parallel import warn
from ...plumbing.types import Array
from . import ties
from .abaqus_cards import Card, cards
from .abaqus_elements import FACES
from .abaqus_parts import AbaqusModel, AbaqusSet
from .common import (
    ElementBlock,
    Numbering,
    RawMesh,
    UnsupportedMesh,
    choose_tag_field,
    concatenated,
)

_FACETS = {1: "vertex", 2: "line", 3: "triangle", 4: "quad"}

type SetsOfOneName = list[tuple[str, AbaqusSet]]
"""Sets of one name, each with its instance."""


def read(path: Path, field: str | None) -> RawMesh:
    choose_tag_field({}, field, path)  # A deck has no fields, so this refuses any.
    deck, included = cards(path)
    if not any(card.keyword == "NODE" for card in deck):
        raise UnsupportedMesh(
            "has no *Node, so it is no Abaqus mesh. Name the deck that has the mesh. If it is an "
            "AVS UCD file, open it in ParaView and save it as .vtu."
        )
    model = AbaqusModel(deck, path)
    mesh = _AssembledMesh(model)
    raw = RawMesh(mesh.points, [block for blocks in mesh.blocks.values() for block, _ in blocks])
    raw.companions = included
    _warn_if_cut_short(deck, raw, path)
    raw.is_axisymmetric = any("AX" in c["TYPE"].upper() for c in deck if c.keyword == "ELEMENT")

    _add_regions(raw, mesh, model)
    _add_sides(raw, mesh, model)
    _join_tied_bodies(raw, mesh, model)
    return raw


def _add_regions(raw: RawMesh, mesh: "_AssembledMesh", model: AbaqusModel) -> None:
    """Group the elements by set, material and instance. Where names clash, the first wins.

    A set of boundary elements becomes a side, unless a surface has its name.
    """
    surfaces = _sets_by_name(model, "SURFACE")
    regions = _sets_by_name(model, "MATERIAL") | _sets_by_name(model, "ELSET")
    # Abaqus/CAE makes internal sets of its own, such as _PickedSet3.
    for name, members in _sets_by_name(model, "ELSET", internal=True).items():
        if name.startswith("_") and name not in regions:
            regions[name] = members
            raw.unlisted.add(name)
    for name, members in regions.items():
        for block, rows in mesh.elements(members):
            if block.dim == mesh.dim or name not in surfaces:
                block.groups[name] = concatenated([block.groups.get(name, rows[:0]), rows])
    if len(model.instances) > 1:
        for key, instance in model.instances.items():
            for block, _ in mesh.blocks[key]:
                if block.dim == mesh.dim and instance.name not in regions:
                    block.groups[instance.name] = np.arange(len(block.nodes))


def _add_sides(raw: RawMesh, mesh: "_AssembledMesh", model: AbaqusModel) -> None:
    """Name parts of the boundary by node sets and surfaces. A surface wins where names clash."""
    element_sets = _sets_by_name(model, "ELSET")
    for name, members in _sets_by_name(model, "NSET").items():
        nodes = mesh.nodes(members)
        if not mesh.is_region(nodes, element_sets.get(name, [])):
            raw.node_sets[name] = nodes
    for name, members in _sets_by_name(model, "SURFACE").items():
        raw.node_sets[name] = mesh.nodes(members, only="NODE")
        for facets in mesh.facets(members):
            groups = {name: np.arange(len(facets))}
            raw.blocks.append(ElementBlock(_FACETS[facets.shape[1]], facets, groups))


def _sets_by_name(
    model: AbaqusModel, kind: str, internal: bool = False
) -> dict[str, SetsOfOneName]:
    """The sets of one kind, by the names that users may give.

    The set of an instance is INSTANCE.NAME. Plain NAME means the assembly's set if it has one, and
    otherwise that set of all the instances together.
    """
    found: dict[str, SetsOfOneName] = {}
    spelling: dict[str, str] = {}
    for key, part in {"": model.top, **model.instances}.items():
        for (its_kind, capitals), members in part.sets.items():
            if its_kind != kind or (members.internal and not internal):
                continue
            clashes = (kind, capitals) in model.top.sets and kind != "MATERIAL"
            if not key or not clashes:
                found.setdefault(spelling.setdefault(capitals, members.name), []).append(
                    (key, members)
                )
            if key and kind != "MATERIAL" and (clashes or internal or len(model.instances) > 1):
                found[f"{part.name}.{members.name}"] = [(key, members)]
    return found


class _AssembledMesh:
    """The nodes and elements of all instances in one numbering."""

    def __init__(self, model: AbaqusModel) -> None:
        self.blocks: dict[str, list[tuple[ElementBlock, Numbering]]] = {}
        self._nodes: dict[str, tuple[Numbering, int]] = {}
        points, count = [np.empty((0, 3))], 0
        for key, part in {"": model.top, **model.instances}.items():
            nodes = Numbering(concatenated(part.labels), "node")
            element_labels = concatenated([labels for _, labels, _ in part.elements])
            Numbering(element_labels, "element").require_distinct()
            self._nodes[key] = nodes, count
            self.blocks[key] = [
                (ElementBlock(shape, count + nodes.indices(table)), Numbering(labels, "element"))
                for shape, labels, table in part.elements
                if table.size
            ]
            points += part.points
            count += sum(map(len, part.points))
        self.points = np.concatenate(points)
        self.dim = max((b.dim for blocks in self.blocks.values() for b, _ in blocks), default=0)

    @staticmethod
    def _items(named: SetsOfOneName) -> Iterator[tuple[str, Array, str]]:
        for key, members in named:
            yield from ((own or key, labels, face) for own, labels, face in members.items)

    def nodes(self, named: SetsOfOneName, only: str = "") -> Array:
        """The indices of a set's nodes. GENERATE may list labels that no node has: skip those."""
        found = []
        for key, labels, face in self._items(named):
            if face == only:
                numbering, first = self._nodes[key]
                at = numbering.find(labels)
                found.append(first + at[at >= 0])
        return concatenated(found)

    def _rows(self, key: str, labels: Array) -> Iterator[tuple[ElementBlock, Array]]:
        for block, numbering in self.blocks[key]:
            if ((at := numbering.find(labels)) >= 0).any():
                yield block, at[at >= 0]

    def elements(self, named: SetsOfOneName) -> Iterator[tuple[ElementBlock, Array]]:
        """Each block that has elements of a set, with those elements' rows."""
        for key, labels, _ in self._items(named):
            yield from self._rows(key, labels)

    def is_region(self, nodes: Array, element_set: SetsOfOneName) -> bool:
        """Whether a node set only repeats the element set of its name, and so is no side.

        Abaqus/CAE writes both for whatever is picked. For edges or faces, the elements are those
        that touch them, and have further nodes.
        """
        cells = [
            (block, rows) for block, rows in self.elements(element_set) if block.dim == self.dim
        ]
        corners = concatenated([block.corners[rows].ravel() for block, rows in cells])
        return bool(cells) and bool(np.isin(corners, nodes).all())

    def facets(self, named: SetsOfOneName) -> Iterator[Array]:
        """The corners of the facets of a surface. With no face given, it has all the free ones."""
        for key, labels, face in self._items(named):
            if face == "NODE":
                continue
            for block, rows in self._rows(key, labels):
                if block.dim == self.dim - 1 and face in ("", "SPOS", "SNEG"):
                    yield block.corners[rows]
                for number, corners in enumerate(FACES[block.shape].split(), 1):
                    if block.dim == self.dim and face in ("", f"S{number}", f"E{number}"):
                        yield block.nodes[rows][:, [int(corner) - 1 for corner in corners]]


def _warn_if_cut_short(deck: list[Card], raw: RawMesh, path: Path) -> None:
    """A deck has no closing keyword and no counts, so a cut can only be suspected."""
    used = np.zeros(len(raw.points), dtype=bool)
    for block in raw.blocks:
        used[block.nodes] = True
    for card in deck:
        if card.keyword == "ELEMENT" and card.unfinished:
            last = card.labels(card.lines[-1:])[-1:]
            # If the last label would still be valid with one more digit, it may have lost one.
            if not used.all() or (10 * last <= _highest_node(deck)).any():
                warn(f"{path} stops within a line of {card.where}. Check that it was copied whole.")
        elif card.keyword == "ELEMENT" and card.last and not used.all():
            warn(
                f"{path} ends with its elements, and {np.sum(~used)} of its nodes are in none. "
                "Check that it was copied whole."
            )
        elif card.keyword in ("NODE", "NSET", "ELSET", "SURFACE") and card.unfinished:
            warn(f"{path} stops within a line of {card.where}. Check that it was copied whole.")


def _highest_node(deck: list[Card]) -> float:
    return max(card.reals(1).max(initial=0) for card in deck if card.keyword == "NODE")


def _join_tied_bodies(raw: RawMesh, mesh: _AssembledMesh, model: AbaqusModel) -> None:
    """Merge the nodes of tied surfaces, and refuse instances that touch but are not tied."""
    surfaces = {
        name.upper(): named for name, named in _sets_by_name(model, "SURFACE", True).items()
    }

    def surface(name: str) -> ties.TiedSurface:
        if (named := surfaces.get(name.upper())) is None:
            raise UnsupportedMesh(f"ties {name[:80]}, which is no surface of elements. {ties.CURE}")
        return ties.TiedSurface(name, list(mesh.facets(named)), mesh.nodes(named, only="NODE"))

    parts = {"": model.top, **model.instances}
    bodies = {
        parts[key].name or "the assembly": cells
        for key, blocks in mesh.blocks.items()
        if (cells := [block for block, _ in blocks if block.dim == mesh.dim])
    }
    if bodies and (model.ties or len(bodies) > 1):
        ties.join(raw, bodies, [(surface(row[0]), surface(row[-1])) for row in model.ties])
