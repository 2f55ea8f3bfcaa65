"""Abaqus decks: the instances as one mesh, with sets and materials as regions and sides."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...plumbing.parallel import warn
from ...plumbing.types import Array
from . import ties
from .abaqus_cards import Card, cards
from .abaqus_elements import FACES
from .abaqus_parts import Members, Model
from .raw import Block, Numbering, Raw, Unsupported, joined, tag_field

_FACETS = {1: "vertex", 2: "line", 3: "triangle", 4: "quad"}

type Named = list[tuple[str, Members]]
"""Sets of one name, each with its instance."""


def read(path: Path, field: str | None) -> Raw:
    tag_field({}, field, path)  # Refuses any field.
    deck, included = cards(path)
    if not any(card.keyword == "NODE" for card in deck):
        raise Unsupported(
            "has no *Node, so it is no Abaqus mesh. Name the deck that has the mesh. If it is an "
            "AVS UCD file, open it in ParaView and save it as .vtu."
        )
    mesh = _Mesh(model := Model(deck, path))
    raw = Raw(mesh.points, [block for blocks in mesh.blocks.values() for block, _ in blocks])
    raw.companions = included
    _check_ends(deck, raw, path)
    if any("AX" in c["TYPE"].upper() for c in deck if c.keyword == "ELEMENT"):
        warn(f'{path} is axisymmetric. It is taken as plane, unless coordinates = "cylindrical".')

    # Where names clash, a surface goes before an element set, and that before the others.
    surfaces, sets = _named(model, "SURFACE"), _named(model, "ELSET")
    regions = _named(model, "MATERIAL") | sets
    # Abaqus/CAE makes internal sets of its own, such as _PickedSet3.
    internal = _named(model, "ELSET", internal=True)
    picked = {name: internal[name] for name in internal if name[0] == "_" and name not in regions}
    raw.unlisted = set(picked)
    regions |= picked
    for name, members in regions.items():
        for block, rows in mesh.elements(members):
            if block.dim == mesh.dim or name not in surfaces:
                block.groups[name] = joined([block.groups.get(name, rows[:0]), rows])
    if len(model.instances) > 1:
        for key, instance in model.instances.items():
            for block, _ in mesh.blocks[key] if instance.name not in regions else ():
                if block.dim == mesh.dim:
                    block.groups[instance.name] = np.arange(len(block.nodes))
    for name, members in _named(model, "NSET").items():
        nodes = mesh.nodes(members)
        if not mesh.is_region(nodes, sets.get(name, [])):
            raw.node_sets[name] = nodes
    for name, members in surfaces.items():
        raw.node_sets[name] = mesh.nodes(members, only="NODE")
        for facets in mesh.facets(members):
            raw.blocks.append(
                Block(_FACETS[facets.shape[1]], facets, {name: np.arange(len(facets))})
            )
    _join(raw, mesh, model)
    return raw


def _named(model: Model, kind: str, internal: bool = False) -> dict[str, Named]:
    """Sets by name. That of an instance is INSTANCE.NAME, and NAME too unless the assembly's is."""
    found: dict[str, Named] = {}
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


class _Mesh:
    """The nodes and elements of all instances in one numbering."""

    def __init__(self, model: Model) -> None:
        self.blocks: dict[str, list[tuple[Block, Numbering]]] = {}
        self._nodes: dict[str, tuple[Numbering, int]] = {}
        points, count = [np.empty((0, 3))], 0
        for key, part in {"": model.top, **model.instances}.items():
            nodes = Numbering(joined(part.labels), "node")
            Numbering(
                joined([labels for _, labels, _ in part.elements]), "element"
            ).require_distinct()
            self._nodes[key] = nodes, count
            self.blocks[key] = [
                (Block(shape, count + nodes.indices(table)), Numbering(labels, "element"))
                for shape, labels, table in part.elements
                if table.size
            ]
            points += part.points
            count += sum(map(len, part.points))
        self.points = np.concatenate(points)
        self.dim = max((b.dim for blocks in self.blocks.values() for b, _ in blocks), default=0)

    @staticmethod
    def _items(named: Named) -> Iterator[tuple[str, Array, str]]:
        for key, members in named:
            yield from ((own or key, labels, face) for own, labels, face in members.items)

    def nodes(self, named: Named, only: str = "") -> Array:
        """A set may list labels that nothing has, as `generate` does across gaps."""
        found = []
        for key, labels, face in self._items(named):
            if face == only:
                numbering, first = self._nodes[key]
                at = numbering.find(labels)
                found.append(first + at[at >= 0])
        return joined(found)

    def _rows(self, key: str, labels: Array) -> Iterator[tuple[Block, Array]]:
        for block, numbering in self.blocks[key]:
            if ((at := numbering.find(labels)) >= 0).any():
                yield block, at[at >= 0]

    def elements(self, named: Named) -> Iterator[tuple[Block, Array]]:
        for key, labels, _ in self._items(named):
            yield from self._rows(key, labels)

    def is_region(self, nodes: Array, element_set: Named) -> bool:
        """Whether a node set only repeats the element set of its name, and so is no side.

        Abaqus/CAE writes both for whatever is picked. For edges or faces, the elements are those
        that touch them, and have further nodes.
        """
        cells = [
            (block, rows) for block, rows in self.elements(element_set) if block.dim == self.dim
        ]
        corners = joined([block.corners[rows].ravel() for block, rows in cells])
        return bool(cells) and bool(np.isin(corners, nodes).all())

    def facets(self, named: Named) -> Iterator[Array]:
        """The corners of the facets of a surface. With no face given, it has all the free ones."""
        for key, labels, face in self._items(named):
            for block, rows in self._rows(key, labels) if face != "NODE" else ():
                if block.dim == self.dim - 1 and face in ("", "SPOS", "SNEG"):
                    yield block.corners[rows]
                for number, corners in enumerate(FACES[block.shape].split(), 1):
                    if block.dim == self.dim and face in ("", f"S{number}", f"E{number}"):
                        yield block.nodes[rows][:, [int(corner) - 1 for corner in corners]]


def _check_ends(deck: list[Card], raw: Raw, path: Path) -> None:
    """A deck has no closing keyword and no counts, so a cut can only be suspected."""
    used = np.zeros(len(raw.points), dtype=bool)
    for block in raw.blocks:
        used[block.nodes] = True
    for card in deck:
        if card.keyword == "ELEMENT" and card.unfinished:
            last = card.labels(card.lines[-1:])[-1:]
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


def _join(raw: Raw, mesh: _Mesh, model: Model) -> None:
    surfaces = {name.upper(): named for name, named in _named(model, "SURFACE", True).items()}

    def surface(name: str) -> ties.Surface:
        if (named := surfaces.get(name.upper())) is None:
            raise Unsupported(f"ties {name[:80]}, which is no surface of elements. {ties.CURE}")
        return ties.Surface(name, list(mesh.facets(named)), mesh.nodes(named, only="NODE"))

    parts = {"": model.top, **model.instances}
    bodies = {
        parts[key].name or "the assembly": cells
        for key, blocks in mesh.blocks.items()
        if (cells := [block for block, _ in blocks if block.dim == mesh.dim])
    }
    if bodies and (model.ties or len(bodies) > 1):
        ties.join(raw, bodies, [(surface(row[0]), surface(row[-1])) for row in model.ties])
