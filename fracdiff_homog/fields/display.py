"""How results show themselves at a prompt and in a notebook.

One rank may print alone, so nothing that feeds these functions may communicate.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

import numpy as np

MOST_ROWS = 12


def number(value: float, error: float = math.nan) -> str:
    """Six digits, or with a known error the digits down to its second."""
    if math.isnan(value):
        return "–"
    if not 0 < error < math.inf or math.isinf(value):
        return f"{value:z.6g}"
    rounded = round(float(value), 1 - math.floor(math.log10(error)))
    return f"{rounded:z.9g} ± {error:.2g}"


def table(title: str, columns: Sequence[str], rows: Iterable[Sequence[str]], note: str = "") -> str:
    """HTML, in which all text stays text. The classes keep Jupyter from typesetting a $."""

    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(line("td", row) for row in rows)
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{escape(title)}</b></p>'
        f"<table><thead>{line('th', columns)}</thead><tbody>{body}</tbody></table>"
        + "".join(f"<p>{escape(part)}</p>" for part in note.splitlines())
        + "</div>"
    )


def series(
    title: str, columns: Iterable[tuple[str, Any]], errors: Mapping[str, Any] | None = None
) -> str:
    """A table of named arrays of one length, with the `errors` of some. A long one is thinned."""
    named = list(columns)
    count = len(named[0][1]) if named else 0
    shown = np.rint(np.linspace(0, count - 1, min(count, MOST_ROWS))).astype(int)
    doubts = [(errors or {}).get(name, np.full(count, np.nan)) for name, _ in named]
    rows = [
        [number(values[k], doubt[k]) for (_, values), doubt in zip(named, doubts)] for k in shown
    ]
    note = f"{len(shown)} of {count:,} rows." if len(shown) < count else ""
    return table(title, [name for name, _ in named], rows, note)


def title_of(result: object) -> str:
    """Its repr, without the brackets."""
    return repr(result).removeprefix("<").removesuffix(">")
