import zipfile
from datetime import datetime, time, timedelta
from pathlib import Path

import pytest
from openpyxl import Workbook

from fracdiff_homog import InputError
from fracdiff_homog.measured import read_columns
from fracdiff_homog.plumbing import limits

DATA = [["t", "m"], [0, 0.25], [1.5, 1.125]]
SHEET = "xl/worksheets/sheet1.xml"


def save(rows=DATA, formats=(), **others):
    book = Workbook()
    for title, content in {"Data": rows, **others}.items():
        page = book.create_sheet(title)
        for row in content:
            page.append(row)
    del book["Sheet"]
    for cell, number_format in dict(formats).items():
        book["Data"][cell].number_format = number_format
    book.save("a.xlsx")
    return book


def rewrite(change):
    """Edit the XML of the first sheet."""
    with zipfile.ZipFile("a.xlsx") as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    parts[SHEET] = change(parts[SHEET].replace("<v />", "<v></v>").replace("<v/>", "<v></v>"))
    with zipfile.ZipFile("a.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in parts.items():
            archive.writestr(name, text)


def read(role="value", **options):
    return read_columns("a.xlsx", {"time": "t", "value": "m"}, **options).values[role].tolist()


def test_a_table_under_a_merged_title_with_numbers_as_text():
    book = save([["Run 7"], [], [None, "t", "m"], [None, "0", " 0,25"], [None, 1.5, 1.125]])
    book["Data"].merge_cells("A1:C1")
    book.save("a.xlsx")
    found = read_columns("a.xlsx", {"time": 2, "value": "m"})
    assert found.values["value"].tolist() == [0.25, 1.125] and found.rows.tolist() == [4, 5]
    assert found.notes == ("a.xlsx: skipped row 1, above the data: 'Run 7'.",)


def test_the_content_tells_the_format():
    save()
    Path("a.xlsx").rename("a.csv")
    assert read_columns("a.csv", {"value": 2}).values["value"].tolist() == [0.25, 1.125]
    Path("a.xlsx").write_text("t\tm\n1\t2\n")
    assert read() == [2]


def test_the_sheet_is_the_one_with_the_columns_or_must_be_chosen():
    save([["Notes"], ["Temperature", 25]], Run=DATA)
    assert read() == [0.25, 1.125]
    book = save(Second=[["t", "m"], [1, 7]])
    assert read(sheet="second ") == read(sheet=2) == [7]
    with pytest.raises(InputError, match=r"sheets 'Data', 'Second'.*key sheet"):
        read()
    for sheet in ("Third", 3):
        with pytest.raises(InputError, match=r"no sheet .* It has 'Data', 'Second'"):
            read(sheet=sheet)
    book["Data"].sheet_state = "hidden"
    book.active = 1
    book.save("a.xlsx")
    assert read() == [7]


def test_a_formula_gives_its_saved_value_or_is_refused():
    rows = [["t", "m"], *([i, f"=A{i + 1}/4"] for i in (1, 2, 3))]
    for stored in ("", "0"):
        save(rows)
        rewrite(lambda xml, stored=stored: xml.replace("<v></v>", f"<v>{stored}</v>"))
        with pytest.raises(InputError, match=r"row 2.*formula with no saved value"):
            read()
    save(rows)
    rewrite(lambda xml: xml.replace("<v></v>", "<v>{}</v>").format(0.25, 0.5, 0))
    assert read() == [0.25, 0.5, 0]


def test_percent_is_read_as_shown():
    rows = [["t", "m"], [0, 0], [1, 0.07], [2, 0.575]]
    save(rows, {"B3": "0%", "B4": "0.0%"})
    assert read() == [0, 7, 57.5]
    save(rows, {"B3": '0.0"%"', "B4": r"0.0\%"})
    assert read() == [0, 0.07, 0.575]
    save(rows, {"B3": "0%"})
    with pytest.raises(InputError, match=r"row 4.*not in the unit of '7%'"):
        read()


@pytest.mark.parametrize(
    ("times", "formats", "seconds"),
    [
        ([time(0, 5), time(1, 30), timedelta(hours=48)], {}, [300, 5400, 172800]),
        ([timedelta(hours=9), timedelta(hours=10)], {}, [32400, 36000]),
        ([0, 0.5, 1.25], dict.fromkeys(["A2", "A3", "A4"], "h:mm"), [0, 43200, 108000]),
        ([datetime(2025, 1, 31, 23), datetime(2025, 2, 1, 0, 1)], {}, [0, 3660]),
    ],
)
def test_times_become_seconds(times, formats, seconds):
    save([["t", "m"], *([each, 1] for each in times)], formats)
    assert read("time") == seconds


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([[1, 1], [datetime(2025, 5, 1), 2]], "row 3.*turned a number into a date"),
        ([[1, "0.9"], [2, 1234]], "row 3.*lost its decimal mark"),
        ([[1, 1], [2, True]], "row 3: 'TRUE'.*not a number"),
        ([[time(9), 1], [time(9, 5), 2]], "row 2.*time of day"),
    ],
)
def test_what_a_spreadsheet_may_have_changed_is_refused(rows, message):
    save([["t", "m"], *rows])
    with pytest.raises(InputError, match=message):
        read()


def test_rows_beyond_the_declared_size_are_read():
    save()
    rewrite(lambda xml: xml.replace('ref="A1:B3"', 'ref="A1:A2"'))
    assert read() == [0.25, 1.125]


def test_damaged_and_foreign_archives_are_told_so():
    save()
    Path("a.xlsx").write_bytes(Path("a.xlsx").read_bytes()[:-100])
    with pytest.raises(InputError, match="damaged or cut short"):
        read()
    for member, word in {"content.xml": ".ods", "xl/workbook.bin": ".xlsb", "a": "zip"}.items():
        with zipfile.ZipFile("a.xlsx", "w") as archive:
            archive.writestr(member, "")
        with pytest.raises(InputError, match=word):
            read()


def test_a_small_file_that_unpacks_to_much_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "WORKBOOK_BYTES", 1_000_000)
    save()
    rewrite(lambda xml: xml + " " * 3_000_000)
    with pytest.raises(InputError, match="unpacks to 3 MB, and the limit is 1 MB"):
        read()
    monkeypatch.setattr(limits, "DATA_ROWS", 1000)
    save()
    rewrite(lambda xml: xml.replace('<row r="3"', '<row r="2000000000"'))
    with pytest.raises(InputError, match="more than 1,000 rows"):
        read()
