"""report.html: one self-contained page."""

import base64
from collections.abc import Mapping, Sequence
from importlib import resources
from typing import Any

from ..plumbing import atomic
from ..plumbing.parallel import on_root
from .figures import Figure
from .folder import Folder
from .tables import Table


def write_report(
    folder: Folder,
    title: str,
    lead: str,
    tables: Sequence[Table],
    figures: Sequence[Figure],
    summary: Mapping[str, Any],
) -> None:
    """Write report.html, with the figures embedded. The first of them comes before the tables.

    `lead` is its first paragraph, and `summary` gives the warnings, timings and versions.
    """

    def write() -> None:
        import jinja2

        source = resources.files(__package__).joinpath("report.html.jinja").read_text("utf-8")
        environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
        page = environment.from_string(source).render(
            title=title,
            lead=lead,
            tables=tables,
            figures=[(base64.b64encode(f.path.read_bytes()).decode(), f.caption) for f in figures],
            case=folder.case_text,
            summary=summary,
        )
        atomic.write_text(folder.path / "report.html", page)

    on_root(folder.comm, write)
