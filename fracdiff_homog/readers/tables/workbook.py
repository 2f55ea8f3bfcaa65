"""Excel workbooks, through openpyxl."""

import io
import warnings
import zipfile
from contextlib import closing
from typing import Any

from ...exceptions import InputError
from ...plumbing import checks, limits
from . import cells
from .table import RawTable


def read_sheets(source: str, content: bytes, sheet: str | int | None) -> dict[str, RawTable]:
    """The sheet asked for, or all that are not hidden, by title."""
    from openpyxl.reader.excel import ExcelReader

    from .sheet import read_sheet  # Imported late, because it loads openpyxl.

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            _check_archive(source, archive)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl warns of styles, which do not matter here.
            reader = ExcelReader(io.BytesIO(content), read_only=True, keep_links=False)
            reader.read()
            with closing(reader.wb) as book:
                tables = {}
                for page in _chosen(source, book.worksheets, sheet):
                    name = f"{source}, sheet {page.title!r}" if book.worksheets[1:] else source
                    tables[page.title] = read_sheet(name, reader, page)
                return tables
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise.
        raise InputError(
            f"{source} is damaged or cut short, and cannot be read as a workbook. "
            "Copy it again, or open it and save it as CSV or .xlsx."
        ) from error


def _check_archive(source: str, archive: zipfile.ZipFile) -> None:
    # zipfile unpacks no more than the size that a member declares.
    sizes = {member.filename: member.file_size for member in archive.infolist()}
    if "content.xml" in sizes:
        raise InputError(f"{source} is an OpenDocument (.ods) file. Save it as CSV or .xlsx.")
    if "xl/workbook.bin" in sizes:
        raise InputError(f"{source} is a binary workbook (.xlsb). Save it as CSV or .xlsx.")
    if not any(name.startswith("xl/") for name in sizes):
        raise InputError(f"{source} is a zip archive, not a workbook. Unpack it, or export a CSV.")
    if (size := sum(sizes.values())) > limits.WORKBOOK_BYTES:
        raise InputError(
            f"{source} unpacks to {size / 1e6:,.0f} MB, and the limit is "
            f"{limits.WORKBOOK_BYTES / 1e6:,.0f} MB. Save the data's sheet alone, as CSV."
        )


def _chosen(source: str, pages: list[Any], sheet: str | int | None) -> list[Any]:
    if not pages:
        raise InputError(f"{source} has no sheet of cells. Export the data again.")
    titles = [page.title for page in pages]
    if sheet is None:
        return [page for page in pages if page.sheet_state == "visible"] or pages
    if isinstance(sheet, int):
        found, hint = pages[sheet - 1 : sheet], ""
    else:
        wanted = cells.label(sheet).casefold()
        found = [page for page in pages if page.title == sheet]
        found = found or [page for page in pages if cells.label(page.title).casefold() == wanted]
        hint = checks.suggestion(sheet, titles)
    if not found:
        has = ", ".join(map(repr, titles))
        raise InputError(f"{source} has no sheet {sheet!r}. It has {has}.{hint}")
    return found[:1]
