"""No row is left out in silence."""

import random
import re
from pathlib import Path

import pytest
from openpyxl import Workbook

from fracdiff_homog import InputError
from fracdiff_homog.readers.tables import read_columns

NUMBERED = {"time": 1, "value": 2}


def read(text, columns=NUMBERED, **options):
    Path("a.csv").write_text(text, "utf-8")
    return read_columns("a.csv", columns, **options)


@pytest.mark.parametrize(
    "text",
    [
        "t,m\n0,1.5\n1,-9999\n2,2.5\n",
        "t,m\n0,1.5\n1,-9.990E+02\n2,2.5\n",
        "t,m\n0,1.5\n-9999,2\n2,2.5\n",
        "t;m\n0;1,5\n1;-999,25\n2;2,5\n",
        "t;m\n0;1,5\n1;-999.25\n2;2,5\n",
        "t,m\n0,1.5%\n1,-999\n2,2.5%\n",
        "t,m\n2025-01-31 00:00:00,1.5\n-9999,2\n2025-01-31 00:00:02,2.5\n",
    ],
)
def test_a_code_for_a_gap_is_skipped_however_it_is_written(text):
    found = read(text)
    assert found.values["time"].tolist() == [0, 2] and found.values["value"].tolist() == [1.5, 2.5]
    assert "skipped row 3, with no number" in found.notes[-1] and "9" in found.notes[-1]


def test_a_workbook_has_codes_too():
    book = Workbook()
    for row in [("t", "m"), (0, "-999,25"), (1, "0,5"), (2, -9999), (3, "0,7")]:
        book.active.append(row)
    book.save("a.xlsx")
    assert read_columns("a.xlsx", NUMBERED).rows.tolist() == [3, 5]


def test_only_the_codes_are_gaps():
    text = "t,m\n0,-9.999\n1,-999\n2,7\n3,0.5\n"
    assert read(text).values["value"].tolist() == [-9.999, 7, 0.5]
    assert read(text, missing=[7]).values["value"].tolist() == [-9.999, -999, 0.5]
    assert len(read(text, missing=[]).rows) == 4
    with pytest.raises(InputError, match=r"set missing = \[\]"):
        read("t,m\n0,-999\n1,-999\n")


@pytest.mark.parametrize(
    "text", ['t,by,m\n0,AB,1\n1,",2\n2,",3\n3,CD,4\n', 'by,t,m\nAB,0,1\n",1,2\n",2,3\nCD,3,4\n']
)
def test_ditto_marks_do_not_swallow_a_row(text):
    with pytest.raises(InputError, match="row 3: a quote"):
        read(text, {"time": "t", "value": "m"})


def test_a_first_row_with_a_unit_is_not_taken_for_the_header():
    found = read("t,m\nstart,0.5%\n1,2%\n2,3%\n")
    assert found.names == {"time": "t", "value": "m"} and "skipped row 2" in found.notes[0]


@pytest.mark.parametrize("count", [60, pytest.param(1000, marks=pytest.mark.exhaustive)])
def test_each_row_with_a_datum_is_read_or_named(count):
    chance, odd = random.Random(0), ["NA", "", "-", "start", '"', '"a', "#", "Mean", "-9999", "%"]
    for _ in range(count):
        label, unit = chance.choice([[], ["A"]]), chance.choice(["", "%"])
        top = chance.choice([[], [[*label, "t", "m"]], [["Run 7"], [*label, "t", "m"]]])
        body = [[*label, f"{7 * k + 20}", f"{k}.75{unit}"] for k in range(5)]
        for row in chance.choices(body, k=3):
            row[chance.randrange(len(row))] = chance.choice(odd)
        text = "\n".join(map(chance.choice(",;\t").join, top + body)) + "\n"
        try:
            found = read(text, {"time": len(label) + 1, "value": len(label) + 2})
        except InputError:
            continue
        named = set(found.rows.tolist())
        for ranges in re.findall(r"rows? ([\d, -]+)", "\n".join(found.notes)):
            for first, last in re.findall(r"(\d+)(?:-(\d+))?", ranges):
                named.update(range(int(first), int(last or first) + 1))
        wanted = {k for k, row in enumerate(body, len(top) + 1) if re.match(r"\d", row[-1])}
        assert wanted <= named, text
