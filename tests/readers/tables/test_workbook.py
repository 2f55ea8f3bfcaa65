import re
import zipfile
from datetime import datetime, time, timedelta
from pathlib import Path

import pytest
from openpyxl import Workbook
from openpyxl.utils.datetime import CALENDAR_MAC_1904, CALENDAR_WINDOWS_1900
from openpyxl.worksheet.formula import ArrayFormula

from fracdiff_homog import InputError
from fracdiff_homog.plumbing import limits
from fracdiff_homog.readers.tables import read_columns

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


def rewrite(change, part=SHEET):
    """Edit the XML of a part of the file, by default the first sheet."""
    with zipfile.ZipFile("a.xlsx") as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    parts[part] = change(parts[part].replace("<v />", "<v></v>").replace("<v/>", "<v></v>"))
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


def store_results(*results):
    """Give the formulas these results in turn, and 0 to the rest, as XlsxWriter does to all."""
    left = iter(results)
    rewrite(lambda xml: re.sub("<v></v>", lambda _: f"<v>{next(left, 0)}</v>", xml))


@pytest.mark.parametrize("number_format", ["General", "0.0%", "h:mm", "yyyy-mm-dd"])
@pytest.mark.parametrize("below", [[], [[], ["Second batch"]], [[9, 0.5]]])
@pytest.mark.parametrize("count", [1, 5])
def test_the_zeros_of_formulas_that_were_never_computed_are_refused(count, below, number_format):
    rows = [["t", "m"], *([k, f"=A{k + 2}/20"] for k in range(count)), *below]
    save(rows, {f"B{k + 2}": number_format for k in range(count)})
    store_results()
    with pytest.raises(InputError, match=r"row 2.*no saved value.*recalculate"):
        read()


def test_a_formula_of_text_type_has_no_value_unless_an_empty_one_is_stored():
    """R's openxlsx gives each formula this type and no value. Excel stores "" as an empty one."""
    save([["t", "m"], [1, 0.5], [2, '=""'], [3, 0.7]])
    rewrite(lambda xml: xml.replace('<c r="B3"', '<c r="B3" t="str"'))
    assert read() == [0.5, 0.7]
    rewrite(lambda xml: xml.replace("<v></v>", ""))
    with pytest.raises(InputError, match=r"row 3.*no saved value"):
        read()


def test_the_zeros_that_fill_the_range_of_an_array_formula_are_refused():
    save([["t", "x", "m"], [1, ArrayFormula("B2:C3", "=A2:A3*{1,2}"), 0], [2, 0, 0]])
    store_results()
    with pytest.raises(InputError, match=r"row 2.*no saved value"):
        read()


def drop_request_to_calculate():
    """As a spreadsheet does when it saves the file."""
    rewrite(lambda xml: xml.replace('fullCalcOnLoad="1"', ""), "xl/workbook.xml")


def test_zeros_that_a_spreadsheet_kept_without_computing_them_are_refused():
    save([["t", "m"], *([k, f"=A{k + 2}/20"] for k in range(3))])
    store_results()
    drop_request_to_calculate()
    with pytest.raises(InputError, match=r"row 2.*no saved value"):
        read()


def test_true_zeros_are_read():
    save([["t", "m", "sum"], *([k, 0, f"=A{k + 2}"] for k in range(3))])
    store_results()
    assert read() == [0, 0, 0]

    rows = [["t", "m"], *([k, f"=A{k + 2}*0"] for k in range(3))]
    save([*rows, ["Mean", None, "=AVERAGE(A2:A4)"]])
    store_results(0, 0, 0, 1)
    assert read() == [0, 0, 0]

    save([*rows, ["A blank"]])
    store_results()
    drop_request_to_calculate()
    assert read() == [0, 0, 0]
    assert "saved value 0" in read_columns("a.xlsx", {"value": "m"}).notes[-1]
    assert "saved value 0" not in str(read_columns("a.xlsx", {"value": "t"}).notes)


def save_merged(rows, *ranges):
    book = save(rows)
    for each in ranges:
        book["Data"].merge_cells(each)
    book.save("a.xlsx")


def test_a_time_merged_over_its_replicates_holds_for_each():
    rows = [["t", "m"], [1, None], [None, 11], [None, 12], [4, 40], [None, 41], [None, 42]]
    save_merged(rows, "A2:A4", "A5:A7")
    assert (read("time"), read()) == ([1, 1, 4, 4, 4], [11, 12, 40, 41, 42])


def test_a_merged_value_is_one_measurement():
    rows = [["t", "jar", "m"], [1, 9, 10], [1, 11], [4, 39, 40], [4, 41]]
    for times in ([], ["A2:A3", "A4:A5"]):
        save_merged(rows, "C2:C3", "C4:C5", *times)
        assert (read("time"), read()) == ([1, 4], [10, 40])


def test_an_empty_time_that_is_not_merged_is_not_filled_in():
    save([["t", "m"], [1, 10], [None, 11], [4, 40]])
    assert read() == [10, 40]


def test_a_heading_merged_over_a_group_of_columns_names_each():
    save_merged([["t", "released"], [None, "jar A", "jar B"], [1, 10, 11]], "A1:A2", "B1:C1")
    found = read_columns("a.xlsx", {"time": "t", "value": "released jar B"})
    assert found.values["value"].tolist() == [11]


def save_days(days, number_format, epoch=CALENDAR_WINDOWS_1900):
    formats = {f"A{k + 2}": number_format for k in range(len(days))}
    book = save([["t", "m"], *([day, 1] for day in days)], formats)
    book.epoch = epoch
    book.save("a.xlsx")


EPOCHS = pytest.mark.parametrize("epoch", [CALENDAR_WINDOWS_1900, CALENDAR_MAC_1904])
CLOCKS = ["h:mm", "hh:mm:ss.000", "mm:ss", 'd "days" h:mm', "[$-F400]h:mm:ss AM/PM", r"h\hmm\m;@"]


@EPOCHS
@pytest.mark.parametrize("number_format", [*CLOCKS, "[h]:mm", "[mm]:ss", "[Red][s]"])
@pytest.mark.parametrize("days", [[1, 2, 3, 7], [-0.25, 0.5, 59, 60, 61, 90, 11_000]])
def test_a_duration_of_any_length_is_read_in_any_format_and_epoch(days, number_format, epoch):
    save_days(days, number_format, epoch)
    assert read("time") == [86400 * day for day in days]


@EPOCHS
@pytest.mark.parametrize("number_format", [*CLOCKS, "yyyy-mm-dd h:mm", "d-mmm"])
def test_time_stamps_count_from_the_first_even_if_their_date_is_hidden(number_format, epoch):
    save_days([45000.5, 45000.75, 45002], number_format, epoch)
    assert read("time") == [0, 21600, 129600]


@pytest.mark.parametrize("number_format", ['0.0 "h"', "0.0 h", r"0\d", "[Red]General", "0.0E+00"])
def test_a_unit_in_a_format_does_not_make_a_time(number_format):
    save_days([0.5, 2], number_format)
    assert read("time") == [0.5, 2]


@pytest.mark.parametrize(
    ("format_ids", "stored", "expected"),
    [
        ([32, 33, 34, 35, 52, 53, 55, 56, 75, 76, 78, 79, 80], [1 / 48, 2], [1800, 172800]),
        ([*range(27, 37), *range(50, 59), 71, 72, 73, 74, 77, 81], [45000, 45002], [0, 172800]),
        ([67, 68], [0.07, 0.5], [7, 50]),
    ],
)
def test_the_built_in_formats_of_east_asia_and_thailand(format_ids, stored, expected):
    """A file gives only their numbers, which are those of ECMA-376, Part 1, §18.8.30."""
    save_days(stored, "h:mm")
    saved = Path("a.xlsx").read_bytes()
    for each in format_ids:
        Path("a.xlsx").write_bytes(saved)
        rewrite(
            lambda xml, k=each: xml.replace('numFmtId="20"', f'numFmtId="{k}"'), "xl/styles.xml"
        )
        assert read("time") == expected, each


@EPOCHS
def test_times_that_are_stored_as_iso_text(epoch):
    for times, seconds in [
        ([time(0, 5), timedelta(days=70)], [300, 70 * 86400]),
        ([datetime(2025, 1, 31, 23), datetime(2025, 2, 1, 0, 1)], [0, 3660]),
    ]:
        book = save([["t", "m"], *([each, 1] for each in times)])
        book.iso_dates, book.epoch = True, epoch
        book.save("a.xlsx")
        assert read("time") == seconds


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
        ([datetime(1900, 1, 1, 0, 5), datetime(1900, 1, 1, 2)], {}, [300, 7200]),
        ([datetime(1900, 1, 1, 6), datetime(1900, 1, 7)], {}, [108000, 604800]),
        ([time(6), datetime(1900, 1, 1, 6)], {}, [21600, 108000]),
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
