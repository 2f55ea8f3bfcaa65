"""Tables of text, for the terminal, the report, CSV and LaTeX."""

import csv
import io
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..fields import display

Summary = Mapping[str, Any]
"""summary.json, or a part of it."""

_LATEX = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "ε": r"$\varepsilon$",
    "α": r"$\alpha$",
    "κ": r"$\kappa$",
    "π": r"$\pi$",
    "×": r"$\times$",
    "²": "$^2$",
    "¹": "$^1$",
    "−": "$-$",
    "–": "--",
    "∞": r"$\infty$",
    "\n": " ",
}


@dataclass(frozen=True)
class Table:
    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""

    def text(self) -> str:
        """The table with aligned columns, for a terminal. Long lines are never cut."""
        rows = [self.columns, *self.rows]
        widths = [max(map(len, column)) for column in zip(*rows)]
        lines = [
            "  ".join([row[0].ljust(widths[0]), *(c.rjust(w) for c, w in zip(row[1:], widths[1:]))])
            for row in rows
        ]
        body = [line.rstrip() for line in (*lines, *self.note.split("\n")) if line.strip()]
        return "\n  ".join([self.title, *body]) + "\n"

    def html(self) -> str:
        """The table in HTML, for a notebook."""
        return display.table(self.title, self.columns, self.rows, self.note)

    def latex(self) -> str:
        """The table as a LaTeX environment that needs no package."""

        def line(cells: Sequence[str]) -> str:
            return "    " + " & ".join(map(escape_latex, cells)) + r" \\"

        return "\n".join(
            [
                r"\begin{table}",
                r"  \centering\small",
                rf"  \caption{{{escape_latex(self.title)}. {escape_latex(self.note)}}}",
                rf"  \begin{{tabular}}{{{'r' * len(self.columns)}}}",
                r"    \hline",
                line(self.columns) + r" \hline",
                *map(line, self.rows),
                r"    \hline",
                r"  \end{tabular}",
                "\\end{table}\n",
            ]
        )


def escape_latex(text: str) -> str:
    return "".join(_LATEX.get(sign, sign) for sign in text)


def to_csv(columns: Sequence[str], rows: Iterable[Sequence[Any]], infinite: bool = False) -> str:
    """CSV with all digits. Text that a spreadsheet would run as a formula gets a leading quote.

    NaN is left empty, and so is ∞ unless a cell may be `infinite`.
    """

    def cell(value: Any) -> Any:
        if isinstance(value, str):
            return "'" + value if re.match(r"\s*[=+\-@]", value) else value
        is_missing = value is None or math.isnan(value) or (math.isinf(value) and not infinite)
        return "" if is_missing else value

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(cell, row) for row in (columns, *rows))
    return text.getvalue()


def show(value: float | None, form: str = ".4e") -> str:
    """A number in the format `form`, with a dash if it is missing."""
    if value is None or math.isnan(value):
        return "–"
    return "−∞" if value == -math.inf else "∞" if value == math.inf else format(value, form)


def show_within(value: float | None, error: float | None, most: int = 9) -> str:
    """A value down to the place of its absolute error's first digit, in at most `most` digits.

    An error of None or NaN is unknown, and cuts nothing.
    """
    if value is None or not math.isfinite(value) or value == 0:
        return show(value, "zg")
    if error is None or not error > 0:
        return format(value, f".{most}g")
    if abs(value) < error / 10:
        return "0"
    digits = max(_exponent(value) - _exponent(error) + 1, 1)
    return format(value, f".{most}g") if digits > most else _significant(value, digits)


def show_error(error: float | None) -> str:
    """An error, in two significant digits."""
    if error is None or not math.isfinite(error) or error == 0:
        return show(error, "g")
    return _significant(error, 2)


def _exponent(value: float) -> int:
    return int(format(value, ".12e").partition("e")[2])


def _significant(value: float, digits: int) -> str:
    """A value in this many significant digits, keeping trailing zeros."""
    return format(value, f"#.{digits}g").replace(".e", "e").removesuffix(".")


def show_eps(eps: float) -> str:
    """ε as a fraction such as 1/8, unless it looks like a physical length, such as 1e-6."""
    whole = round(1 / eps)
    usual = 1 < whole < 1000 or (1 < whole <= 4096 and whole.bit_count() == 1)
    return f"1/{whole}" if usual and math.isclose(whole * eps, 1) else f"{eps:g}"
