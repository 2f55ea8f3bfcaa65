"""The syntax of an Abaqus deck: keywords, their options, data lines and included files."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ...plumbing.parallel import warn
from ...plumbing.textfiles import decode, existing
from ...plumbing.types import Array
from .common import DamagedMesh, UnsupportedMesh, as_integers, parse_numbers, require_size

UNREAD_GENERATORS = (
    *("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY"),
    *("IMPORT", "SYMMETRICMODELGENERATION"),
)
"""Keywords that make nodes or elements which the deck does not list."""

# The keywords that bear on the mesh, with their parameters. Abaqus lets both be shortened.
_PARAMETERS = {
    "NODE": "INPUT NSET SYSTEM",
    "ELEMENT": "TYPE ELSET INPUT FILE OFFSET",
    "NSET": "NSET ELSET GENERATE INSTANCE INTERNAL UNSORTED INPUT",
    "ELSET": "ELSET GENERATE INSTANCE INTERNAL UNSORTED INPUT",
    "SURFACE": "NAME TYPE COMBINE CROP INTERNAL TRIM",
    "SOLIDSECTION": "ELSET MATERIAL",
    "SHELLSECTION": "ELSET MATERIAL",
    "PART": "NAME",
    "INSTANCE": "NAME PART INSTANCE LIBRARY",
    "INCLUDE": "INPUT PASSWORD",
    "TIE": "NAME CYCLICSYMMETRY CONSTRAINTRATIO",
    **dict.fromkeys(("ASSEMBLY", "STEP", "SYSTEM", "EMBEDDEDELEMENT"), ""),
    **dict.fromkeys(("END", "ENDPART", "ENDINSTANCE", "ENDASSEMBLY", "ENDSTEP"), ""),
    **dict.fromkeys(UNREAD_GENERATORS, ""),
}


@dataclass
class Card:
    """A keyword's line, with its parameters, and the lines of data below it."""

    keyword: str
    """The full keyword, in capitals and without spaces. So are the names of the options."""
    options: dict[str, str]
    where: str
    lines: list[str] = field(default_factory=list)
    unfinished: bool = False
    """Whether a file ends in its last line, with no line break."""
    last: bool = False
    """Whether a file ends with it."""

    def __getitem__(self, option: str) -> str:
        """The value of a parameter that must be given."""
        if not self.options.get(option):
            raise DamagedMesh(f"{self.where} lacks {option}=")
        return self.options[option]

    def rows(self) -> list[list[str]]:
        return [fields(line) for line in self.lines]

    def reals(self, width: int) -> Array:
        """The first numbers of each line. One that is left out is 0, and 1D3 is Fortran's 1E3."""
        words = (
            word.strip() or "0"
            for line in self.lines
            for word in (line + "," * width).split(",")[:width]
        )
        values = parse_numbers(" ".join(words).replace("D", "E").replace("d", "e"), self.where)
        if len(values) != width * len(self.lines):
            raise DamagedMesh(f"{self.where} has numbers with no comma between them")
        if not np.isfinite(values).all():
            raise DamagedMesh(f"{self.where} has numbers that are not finite")
        return values.reshape(-1, width)

    def labels(self, words: list[str]) -> Array:
        """The numbers of nodes or elements in some words or lines of this card."""
        return as_integers(parse_numbers(" ".join(words).replace(",", " "), self.where), self.where)


def fields(line: str) -> list[str]:
    """What stands between commas, which may be within quotes."""
    parts = re.findall(r'(?:"[^"]*"|[^,])+', line) if '"' in line else line.split(",")
    return [part.replace('"', "").strip() for part in parts if part.strip()]


def cards(path: Path) -> tuple[list[Card], list[Path]]:
    """The cards of a deck, and the files that it includes."""
    deck = _DeckReader(path)
    deck.read(path, ())
    return deck.cards, deck.files[1:]


class _DeckReader:
    """Collects the cards of a deck, with those of each included file in its place."""

    def __init__(self, path: Path) -> None:
        self.cards: list[Card] = []
        self.files: list[Path] = []
        self._path, self._bytes, self._in_step = path, 0, False

    def read(self, file: Path, within: tuple[Path, ...]) -> None:
        """`within` lists the files whose *Include led to this one."""
        self.files.append(file)
        self._bytes += file.stat().st_size
        if file.resolve() in within:
            raise DamagedMesh(f"it includes {file.name} without end")
        require_size(self._path, stored=3 * self._bytes)  # Its lines are kept, as strings.
        text = decode(file.read_bytes())[0]
        data_last = False
        for number, line in _lines(text):
            data_last = not line.startswith("*")
            if not data_last:
                self._keyword(line, number, file, (*within, file.resolve()))
            elif self.cards:
                self.cards[-1].lines.append(line)
        if self.cards and data_last:
            tail = text.rpartition("\n")[2].strip()
            self.cards[-1].last = not within
            self.cards[-1].unfinished |= bool(tail) and not tail.startswith("**")

    def _keyword(self, line: str, number: int, file: Path, within: tuple[Path, ...]) -> None:
        """Begin a card, and read the file that it names, if that holds a part of the mesh."""
        keyword, *rest = fields(line)
        where = f"{keyword[:40]} on line {number}"
        if len(within) > 1:
            where += f" of {file.name}"
        keyword = spelt_out(keyword[1:], _PARAMETERS, where)
        known = _PARAMETERS.get(keyword, "").split()
        pairs = (option.partition("=") for option in rest)
        options = {spelt_out(name, known, where): value.strip() for name, _, value in pairs}
        card = Card(keyword, options, where)
        if card.keyword in ("STEP", "ENDSTEP"):
            self._in_step = card.keyword == "STEP"
        if card.keyword != "INCLUDE":
            self.cards.append(card)
        holds_mesh = card.keyword in ("NODE", "ELEMENT", "NSET", "ELSET") and "INPUT" in options
        if (card.keyword == "INCLUDE" or holds_mesh) and not self._in_step:
            name = card["INPUT"].replace("\\", "/")
            places = [folder / name for folder in (self._path.parent, file.parent)]
            try:
                included = existing(next(filter(Path.is_file, places), places[0]))
            except (OSError, ValueError) as error:
                raise UnsupportedMesh(f"needs another file, for {where}. {error}") from None
            self.read(included, within)


def spelt_out(word: str, known: Iterable[str], where: str) -> str:
    """Expand an abbreviation of a `known` word. Any other word is only put in capitals."""
    word = _normalized(word)
    meanings = [name for name in known if name.startswith(word)]
    if not word or not meanings or word in meanings:
        return word
    if len(meanings) > 1:
        warn(f"{where} has {word}, which may mean {' or '.join(meanings)}, and is skipped.")
        return word
    return meanings[0]


def _normalized(word: str) -> str:
    return "".join(word.split()).upper()


def _has_parameters(line: str) -> bool:
    """Whether a line goes on with the keyword's line above it. Otherwise it holds data."""
    if line.startswith("*"):
        return False
    words = _normalized(line).strip(",").split(",")
    # A word of one or two letters is more likely the name of a set.
    flags = [flag[:end] for flag in ("GENERATE", "INTERNAL", "UNSORTED") for end in range(3, 9)]
    return "=" in line or all(word in flags for word in words)


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """Numbered lines without comments. A keyword's line that ends in a comma may run on."""
    held = None  # A keyword's line that ends in a comma, until we know whether it continues.
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if not line or line.startswith("**"):
            continue
        if held:
            if _has_parameters(line):
                number, line = held[0], held[1] + line
            else:
                yield held
        held = (number, line) if line.startswith("*") and line.endswith(",") else None
        if not held:
            yield number, line
    if held:
        yield held
