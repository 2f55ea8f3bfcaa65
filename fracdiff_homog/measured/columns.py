"""The wanted columns of a data file, as numbers."""

import csv
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..exceptions import InputError
from ..textfiles import decode, existing


@dataclass(frozen=True)
class Columns:
    """Numbers and headings by role, each datum's row in the file, and notes for the user."""

    values: dict[str, np.ndarray]
    names: dict[str, str]
    rows: np.ndarray
    notes: tuple[str, ...] = ()


def read_columns(
    path: str | os.PathLike[str],
    columns: Mapping[str, str | int],
    *,
    sheet: str | int | None = None,
    decimal: str | None = None,
) -> Columns:
    """Read the column of each role, given by name or by number from 1, in the file's order."""
    if sheet is not None or decimal not in (None, "."):
        raise InputError("Only CSV files with decimal points can be read.")
    table = list(csv.reader(decode(existing(Path(path)).read_bytes())[0].splitlines()))
    header = table[0] if table and any(cell[:1].isalpha() for cell in table[0]) else []
    places = {}
    for role, column in columns.items():
        if isinstance(column, str) and column not in header:
            raise InputError(f"{path} has no column {column!r}. It has {header}.")
        places[role] = header.index(column) if isinstance(column, str) else column - 1
    rows, data = [], []
    for row, cells in enumerate(table[bool(header) :], 1 + bool(header)):
        if all(place < len(cells) and cells[place] for place in places.values()):
            try:
                data.append([float(cells[place]) for place in places.values()])
            except ValueError:
                raise InputError(f"{path}, row {row}: a cell is not a number.") from None
            rows.append(row)
    if not rows:
        raise InputError(f"{path} has no row with a number in each wanted column.")
    names = {role: header[i] if header else f"column {i + 1}" for role, i in places.items()}
    return Columns(dict(zip(places, np.array(data).T)), names, np.array(rows))
