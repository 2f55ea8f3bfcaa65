"""How results show themselves at a prompt and in a notebook.

One rank may print alone, so nothing that feeds these functions may communicate.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

import numpy as np

from ..plumbing.thinning import evenly_chosen

MOST_ROWS = 12


def number(value: float, error: float = math.nan) -> str:
    """A value in six digits, or with a known error as value ± error, to two digits of the error."""
    if math.isnan(value):
        return "–"
    if not 0 < error < math.inf or math.isinf(value):
        return f"{value:z.6g}"
    rounded = round(float(value), 1 - math.floor(math.log10(error)))
    return f"{rounded:z.9g} ± {error:.2g}"


def table(title: str, columns: Sequence[str], rows: Iterable[Sequence[str]], note: str = "") -> str:
    """A table in HTML, with all text escaped. Its classes stop Jupyter from taking $ for TeX."""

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
    """An HTML table of equally long named arrays, with `errors` for some of them.

    Of a long table, only `MOST_ROWS` evenly spaced rows are shown.
    """
    named = list(columns)
    count = len(named[0][1]) if named else 0
    shown = evenly_chosen(np.arange(count), MOST_ROWS)
    bars = [(errors or {}).get(name, np.full(count, np.nan)) for name, _ in named]
    rows = [[number(values[k], bar[k]) for (_, values), bar in zip(named, bars)] for k in shown]
    note = f"{len(shown)} of {count:,} rows." if len(shown) < count else ""
    return table(title, [name for name, _ in named], rows, note)


def title_of(result: object) -> str:
    """A result's repr without the angle brackets."""
    return repr(result).removeprefix("<").removesuffix(">")
