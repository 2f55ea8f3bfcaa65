from itertools import product
from pathlib import Path

import numpy as np
import pytest

from fracdiff_homog import InputError
from fracdiff_homog.plumbing import limits
from fracdiff_homog.readers.tables import read_columns

NAMED, NUMBERED = {"time": "t", "value": "m"}, {"time": 1, "value": 2}
CLEAN = {"time": [0, 1.5, 3600], "value": [-0.25, 12, 1234.5]}
BODY = "0,-0.25\n1.5,12\n3600,1234.5\n"


def read(content, columns=NAMED, **options):
    Path("a.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_columns("a.csv", columns, **options)


def lists(found):
    return {role: column.tolist() for role, column in found.values.items()}


def test_columns_come_by_name_or_number_in_the_order_of_the_file():
    found = read("m,t\n0.5,2\n,1\n0,0\n0.25,2\n", {"time": "t", "value": 1})
    assert lists(found) == {"time": [2, 0, 2], "value": [0.5, 0, 0.25]}
    assert found.rows.tolist() == [2, 4, 5] and found.names == NAMED
    assert found.notes == ("a.csv: skipped row 3, with no number in 'm'.",)


SAME = {
    "clean": "t,m\n" + BODY,
    "semicolons": "t;m\n0;-0,25\n1,5;12\n3600;1234,5\n",
    "grouped by points": "t;m\n0;-0,25\n1,5;12\n3600;1.234,5\n",
    "grouped by spaces": "t;m\n0;−0,25\n1,5;12\n3\u202f600;1 234,5\n",
    "grouped by apostrophes": "t;m\n0;-0.25\n1.5;12\n3'600;1’234.5\n",
    "quoted decimal commas": 't,m\n0,"-0,25"\n"1,5",12\n3600,"1234,5"\n',
    "quoted thousands": '"t", "m"\n0, -.25\n1.5, 12.\n3600, "1,234.5"\n',
    "tabs": "t\tm\tnote\n0\t-0,25\tjar 1 2\n1,5\t12\n3600\t1234,5\n",
    "bars": "t|m\n" + BODY.replace(",", "|"),
    "spaces": "   t     m\n   0 -0.25\n 1.5    12\n3600\t1234.5\n",
    "spaces and decimal commas": "t m\n0 -0,25\n1,5 120,0e-1\n3600 1234,5\n",
    "numpy": "# t m\n" + BODY.replace(",", " "),
    "commented header": "#t,m\n" + BODY,
    "declared separator": "sep=;\nt;m\n" + BODY.replace(",", ";"),
    "trailing separators": "t,m,\n" + BODY.replace("\n", ",\n") + ",,\n,,\n",
    "blank rows": "\n\nt,m\n\n0,-0.25\n  \n1.5,12\n,\n3600,1234.5",
    "exponents": "t,m\n0,-2.5×10⁻¹\n1.5D0,１２\n3.6E+03,1.2345 x 10^3\n",
    "a byte-order mark on each row": "".join(
        f'\ufeff"{t}",{m}\n' for t, m in [("t", "m"), *zip(*CLEAN.values())]
    ),
    "remarks": 't,m,note\n0,-0.25,cloudy, stirred\n1.5,12,"two\nlines"\n3600,1234.5,5" jar\n',
}


@pytest.mark.parametrize("columns", [NAMED, NUMBERED], ids=["named", "numbered"])
@pytest.mark.parametrize("form", SAME)
def test_a_file_as_people_save_it_gives_the_clean_result(form, columns):
    found = read(SAME[form], columns)
    assert (lists(found), found.names, found.notes) == (CLEAN, NAMED, ())


SKIPPED = {
    "Run 7\n\nTemperature,25\nt,m\n" + BODY: "rows 1, 3, above the data: 'Run 7', 'Temperature",
    "t,14:30\n2025-01-31\nt,m\n" + BODY: "rows 1-2, above",
    "t,m\nblank,0.01\n" + BODY: "row 2, above the data: 'blank | 0.01'",
    "t,m\n" + BODY + "\nMean,415\n3 samples\n": "rows 6-7, below the data: 'Mean | 415'",
    "t,m\n" + BODY + ",415\n": "row 5, with no number in 't'",
    "t,m\n-1,n.d.\n" + BODY + "9,#DIV/0!\n": "rows 2, 6, with no number in 'm' (#DIV/0!, n.d.)",
    "t,m\n" + BODY.replace("1.5", "#1,99\n1.5"): "row 3, marked as a comment",
    "t,m\n" + BODY + "7200": "row 5, with no number in 'm'",
}


@pytest.mark.parametrize("columns", [NAMED, NUMBERED], ids=["named", "numbered"])
@pytest.mark.parametrize("text", SKIPPED)
def test_what_is_skipped_is_noted(text, columns):
    found = read(text, columns)
    assert lists(found) == CLEAN and found.names == NAMED
    assert len(found.notes) == 1 and SKIPPED[text] in found.notes[0]


def test_a_file_without_a_header_keeps_its_first_row():
    for title in ("", "Release at 37 °C\n"):
        found = read(title + BODY, NUMBERED)
        assert lists(found) == CLEAN and found.names == {"time": "column 1", "value": "column 2"}


@pytest.mark.parametrize("columns", [NAMED, NUMBERED, {"time": "t (min)", "value": "m [mg]"}])
def test_a_row_of_units_joins_the_names(columns):
    found = read("t,m\nmin,(mg)\n" + BODY, columns)
    assert lists(found) == CLEAN and found.notes == ()
    assert found.names == {"time": "t (min)", "value": "m (mg)"}


def test_headings_may_be_numbers_groups_formulas_or_have_spaces():
    assert read("t,25,37\n1,2,3\n", {"time": "t", "value": "37"}).values["value"] == [3]
    assert "took row 1 as the header" in read("t,25,37\n1,2,3\n", NUMBERED).notes[0]
    assert read(",A,B\nt,m,m\n1,2,3\n", {"time": "t", "value": "B m"}).values["value"] == [3]
    assert read("=A1,<b>\n1,2\n", NUMBERED).names == {"time": "=A1", "value": "<b>"}
    assert read("% left,1/T\n1,2\n", NUMBERED).names == {"time": "% left", "value": "1/T"}
    assert read("t (s) m [g]\n1 2\n", {"value": "M(g)"}).values["value"] == [2]
    assert read("run time  wet mass\n1  2\n", {"value": "wet mass"}).values["value"] == [2]
    assert read("T,t\n1,2\n", {"time": "t"}).values["time"] == [2]


def test_sample_numbers_are_no_comments_and_a_labelled_mean_is_no_datum():
    found = read("jar,t,m\n#1,1,10\n#2,2,20\nMean,1.5,15\n")
    assert lists(found) == {"time": [1, 2], "value": [10, 20]} and "row 4" in found.notes[0]


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        *((each, "µg") for each in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        ("cp1252", "Größe"),
        ("cp1250", "stężenie"),
        ("cp1251", "масса"),
        ("cp932", "質量"),
        ("gbk", "质量"),
        ("mac_roman", "libéré"),
    ],
)
def test_encodings_and_line_ends(encoding, name):
    for end in ["\n", "\r\n", "\r", "\r\r\n"]:
        content = f"t,{name}\n{BODY}".replace("\n", end).encode(encoding)
        found = read(content, {"time": "t", "value": name})
        assert lists(found) == CLEAN and found.names["value"] == name
        assert found.rows.tolist() == [2, 3, 4]


@pytest.mark.parametrize(
    ("text", "decimal", "value"),
    [
        ("t;m\n1;1,250\n", ",", 1.25),
        ("t;m\n1;1,250\n", ".", 1250),
        ("t;m\n0,5;1,250\n", None, 1.25),
        ("t;m\n0,5;1.250\n", None, 1250),
        ("t;m\n0.5;1.250\n", None, 1.25),
        ("t,m\n1,1.250\n", None, 1.25),
        ("t\tm\n1\t1.250\n", None, 1.25),
    ],
)
def test_the_decimal_mark_is_given_or_shown_by_other_numbers(text, decimal, value):
    assert read(text, decimal=decimal).values["value"] == [value]


@pytest.mark.parametrize(
    ("times", "seconds", "note"),
    [
        (["0", "30 s", "45s"], [0, 30, 45], "in s, as they are shown"),
        (["0:05:00", "1:00:00.5", "48:00:00"], [300, 3600.5, 172800], "elapsed, in seconds"),
        (["2025-02-01 00:01", "2025-01-31T23:00:00"], [3660, 0], "since 2025-01-31 23:00:00"),
    ],
)
def test_times_with_units(times, seconds, note):
    found = read("t,m\n" + "".join(f"{time},1\n" for time in times))
    assert found.values["time"].tolist() == seconds and note in found.notes[0]


DURATIONS = {
    "pandas": ["-1 days +23:59:55", "0 days 00:00:45", "0 days 00:01:05.500000", "2 days 03:00:00"],
    "Python": ["-1 day, 23:59:55", "0:00:45", "0:01:05.500000", "2 days, 3:00:00"],
    "ISO 8601 in full": ["-P0DT0H0M5S", "P0DT0H0M45S", "P0DT0H1M5.5S", "P2DT3H0M0S"],
    "ISO 8601": ["-PT5S", "PT45S", "PT1M5,5S", "PT51H"],
    ".NET": ["-00:00:05", "00:00:45", "00:01:05.5000000", "2.03:00:00"],
    "Slurm": ["-00:00:05", "00:00:45", "0-00:01:05.5", "2-03:00:00"],
    "Go": ["-5s", "45s", "1m5.5s", "51h0m0s"],
    "lubridate": ["-5S", "45S", "1M 5.5S", "2d 3H 0M 0S"],
    "a logger": ["-0h 0m05s", "0h 0m45s", "0h 1m05s 500ms", "2d 03:00:00"],
    "words": ["-5 s", "0.75 min", "1 minute, 5.5 seconds", "2 days 3 hours"],
}


@pytest.mark.parametrize("writer", DURATIONS)
def test_durations_become_seconds_however_they_are_spelt(writer):
    for row, columns in product(['"{}",1', "{};1", "{}\t1"], [NAMED, NUMBERED]):
        lines = [row.format("t").replace("1", "m"), *map(row.format, DURATIONS[writer])]
        found = read("\n".join(lines) + "\n", columns)
        assert found.values["time"].tolist() == [-5, 45, 65.5, 183600]
        assert found.notes == ("a.csv: read 't' as the time elapsed, in seconds.",)


@pytest.mark.parametrize(
    ("spelling", "times"),
    [
        ("0 days 00:0{}:05", [5, 65, 125]),
        ("0h {}m05s", [5, 65, 125]),
        ("{}h30m", [1800, 5400, 9000]),
        ("{} days", [0, 1, 2]),
        ("{}d2", [0, 100, 200]),
    ],
)
def test_a_duration_is_told_from_a_number_with_a_unit_or_an_exponent(spelling, times):
    text = "t,m\n" + "".join(f"{spelling.format(k)},{k}\n" for k in range(3))
    assert read(text, NUMBERED).values["time"].tolist() == times


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_logger_may_begin_each_row_with_a_byte_order_mark(encoding):
    lines = ['"t","m"\n', *(f'"2025-03-01 10:0{k}:00",{k}\n' for k in range(3))]
    content = b"".join(line.encode(encoding) for line in lines)
    assert lists(read(content, NUMBERED)) == {"time": [0, 60, 120], "value": [0, 1, 2]}


SETTINGS = ["limit {} (mV)    0.00    5.00", "limit {},0.00,5.00", "limit {};0;5", "E{}\t0.1\t0.2"]


@pytest.mark.parametrize("separator", ["\t", ",", ";", "   "])
@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize("count", [40, pytest.param(400, marks=pytest.mark.exhaustive)])
def test_a_short_table_below_many_settings_in_another_layout(count, setting, separator):
    settings = "".join(setting.format(k) + "\n" for k in range(count))
    table = "step number,t,m\n" + "".join(f"1,{line}\n" for line in BODY.split())
    text = f"{settings}\n{table.replace(',', separator)}"
    assert lists(read(text)) == CLEAN
    assert read(text, {"time": "t"}).values["time"].tolist() == CLEAN["time"]
    assert read(text, NUMBERED).values["value"].tolist() == CLEAN["time"]


def test_a_table_of_tabs_below_settings_in_spaces_keeps_its_empty_cells():
    text = "limit 0.0 5.0\n" * 40 + "t\tpH\tm\n0\t7\t-0.25\n1.5\t\t12\n3600\t6\t1234.5\n"
    assert lists(read(text)) == CLEAN


def test_headings_between_spaces_fit_the_table_and_not_the_remarks_around_it():
    body = BODY.replace(",", " ")
    assert lists(read("# t m\n" + body + "n = 5 of 7\n" * 9)) == CLEAN
    assert lists(read("pH 7.4 buffer\n" * 9 + "# t m\n" + body)) == CLEAN


def test_another_separator_does_not_make_up_a_column_that_the_table_lacks():
    with pytest.raises(InputError, match="column 3 is empty"):
        read("Run 7\nt;m\n1,5;2,5\n2,5;3,5\n", {"time": 1, "value": 3})
    with pytest.raises(InputError, match="no row with a number in each"):
        read("Run 7\nlimit 0.0 5.0 9.0\nt;m\n" + BODY.replace(",", ";"), {"time": 3, "value": 4})


def test_dates_count_from_the_start_even_if_nothing_was_measured_then():
    assert read("t,m\n2025-01-01,\n2025-01-02,5\n").values["time"] == [86400]


REFUSED = {
    "t;m\n1;1,250\n": "row 2: '1,250' .* may be 1250 or 1.25.*decimal = \",\"",
    "t;m\n1;1.250\n": "row 2.*may be 1.25 or 1250",
    "t\tm\n500\t1\n1.000\t2\n": "row 3.*may be 1 or 1000",
    "t;m\n1;0.9\n2;1,234\n3;1.5\n": "row 3.*may be 1234 or 1.234",
    "t;m\n1;0.5\n2;0,7\n": "row 3.*another decimal mark.*row 2",
    "t,m\n0,0\n1,5,2,5\n": "row 3: it has 4 cells, and the header has 2",
    "t,m\n0,0.5\n1,1,234.5\n": "row 3: it has 3 cells",
    "t,m,note\n0,0.5,a\n1,1,234.5,b\n": "row 3: it has 4 cells",
    "t,m\n0,5,1,5\n1,5,2,5\n": "row 2: it has 4 cells",
    "t m s\n1 2 3\n2   4\n3 4 5\n": "row 3: it has 2 numbers.*NA",
    "t,m\nabout 1,1\n2,2\n": "row 2: 'about 1' in 't' is not a number",
    "t,m\n1,<0.01\n2,2\n": "row 2.*a limit",
    "t,m\n1,1\n2,2.1 ± 0.2\n": "row 3.*column of its own",
    "t,m\n1,1\n2,(0.4)\n": "row 3.*brackets",
    "t,m\n1,1\n2,1e999\n": "row 3.*not finite",
    "t,m\n1,1\n2,1_0\n": "row 3.*not a number",
    "t,m\n1,1\n2,10³\n": "row 3.*not a number",
    "t,m\n1,1\n2,1.5e": "row 3.*not a number",
    "t,m\n1,1\n\nt,m\n1,2\n": "row 4: 't'.*not a number",
    "t,m\n30 min,1\n2 h,2\n": "row 3.*not in the unit of '30 min'",
    "t,m\n1,0.5\n2,60%\n": "row 3.*one unit",
    "t,m\n12:30,1\n13:30,2\n": "row 2.*h:mm or mm:ss",
    "t,m\n1:02:03:04,1\n": "row 2.*not a number",
    "t,m\n1h 5m,1\n5m 1h,2\n": "row 3.*not a number",
    "t,m\n1h 5m,1\n90,2\n": "row 3.*one unit",
    "t,m\nP1D,1\nP1M,2\nP40D,3\n": "row 3.*not a number",
    "t,m\n01/02/2025,1\n": "row 2.*a date",
    "t,m\n9:00:00,1\n9:05:00,2\n": "row 2.*time of day",
    "t,m\n1,0:05:00\n": "row 2.*another column for value",
    't,m,note\n1,1,"\n2,2,"\n3,3,\n': "row 2: a quote",
    "t,m,s\n1,1.25,1\n2,2.25,1\n3,3.": "row 4.*cut short",
    "t,m\n": "no rows of numbers",
    "t,m,s\n1,,3\n": "column 2 is empty, and the columns with numbers are 1, 3",
    " \n": "is empty",
    "<html><table>": "HTML",
    b"\xd0\xcf\x11\xe0\xa1\xb1": r"old Excel file \(.xls\)",
    ("t,m\n" + BODY).encode("utf-16")[:-1]: "row 4.*not a number",
}


@pytest.mark.parametrize("content", REFUSED)
def test_a_refusal_names_the_cause_and_the_row(content):
    for columns in (NAMED, NUMBERED):
        with pytest.raises(InputError, match=f"^a.csv.*{REFUSED[content]}"):
            read(content, columns)


@pytest.mark.parametrize(
    ("text", "columns", "options", "message"),
    [
        ("Run\ntime,mass\n1,2\n", {"value": "mas"}, {}, "Row 2 has 'time', 'mass'. Did you mean"),
        (BODY, NAMED, {}, "no header"),
        ("t,mass\n" + "a,1\n" * 9, NAMED, {}, "Row 1 has 't', 'mass'"),
        ("t,m,m\n1,2,3\n", NAMED, {}, "row 1: columns 2 and 3 are each named 'm'"),
        ("0,0\n1,5,2,5\n", NUMBERED, {}, "row 2: it has 4 cells, and others have 2"),
        (BODY, {"time": 0}, {}, "number from 1, not 0"),
        (BODY, {"time": True}, {}, "number from 1, not True"),
        (BODY, NUMBERED, {"decimal": "comma"}, "decimal must be"),
        (BODY, NUMBERED, {"decimal": ","}, "commas between its columns"),
        ("1;0.5\n", NUMBERED, {"decimal": ","}, "row 1.*Correct the cell or the key"),
    ],
)
def test_a_choice_that_does_not_fit_the_file_is_refused(text, columns, options, message):
    with pytest.raises(InputError, match=message):
        read(text, columns, **options)


def test_a_short_last_number_is_noted():
    text = "".join(f"{i},{i}.2575\n" for i in range(9))
    assert read(text[:-1], NUMBERED).notes == ()
    assert "cut short" in read(text[:-3], NUMBERED).notes[0]


def test_limits_are_checked_before_reading():
    with Path("a.csv").open("wb") as file:
        file.truncate(limits.DATA_BYTES + 1)
    with pytest.raises(InputError, match="limit for data is 50 MB"):
        read_columns("a.csv", NUMBERED)
    with pytest.raises(InputError, match="more than 1,048,576 rows"):
        read(BODY + "\n" * 2**20)


def test_a_long_file_comes_back_to_the_last_bit():
    data = np.random.default_rng(0).lognormal(0, 20, (10_000, 2))
    np.savetxt("a.csv", data, header="t m")
    assert np.array_equal(list(read_columns("a.csv", NAMED).values.values()), data.T)
