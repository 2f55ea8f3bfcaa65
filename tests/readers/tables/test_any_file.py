"""Whatever the file, the outcome is the right numbers or our own error."""

import csv
from datetime import timedelta
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from openpyxl import Workbook

from fracdiff_homog import InputError
from fracdiff_homog.readers.tables import read_columns

WORDS = """t m 0 1 2 2.5 2,5 1,234 1.234 1e999 -1 −3 NA #N/A # #1 % " ' 5% 3min 1:00:00 2025-01-31
0001-01-01 2025-13-01 Mean min (s) sep=; =1/0 ٣ ² 1×10⁻³"""
CELLS = st.sampled_from([*WORDS.split(), "", " ", "1", "2", "3"])
CHOICES = st.dictionaries(
    st.sampled_from(["time", "value"]), st.sampled_from([1, 2, 3, "t", "m", "1", "()"]), min_size=1
)
DECIMALS = st.sampled_from([None, None, ".", ","])


def check(columns, decimal=None):
    try:
        found = read_columns("data", columns, decimal=decimal)
    except InputError as error:
        assert str(error).startswith("data") and "\n" not in str(error)
        return
    assert len(found.rows) and (np.diff(found.rows) > 0).all()
    assert list(found.values) == list(found.names) == list(columns)
    assert all(v.shape == found.rows.shape and np.isfinite(v).all() for v in found.values.values())


def grids(cells):
    return st.lists(st.lists(cells, max_size=4), max_size=7)


@pytest.mark.exhaustive
@settings(max_examples=300)
@given(grids(CELLS | st.text(max_size=3)), st.sampled_from(",;\t "), CHOICES, DECIMALS)
def test_any_text_gives_numbers_or_a_message(rows, separator, columns, decimal):
    Path("data").write_bytes("\n".join(map(separator.join, rows)).encode())
    check(columns, decimal)


@given(st.binary(max_size=40), CHOICES)
def test_any_bytes_give_numbers_or_a_message(content, columns):
    Path("data").write_bytes(content)
    check(columns)


TYPED = st.floats() | st.datetimes() | st.times() | st.timedeltas(timedelta(-9), timedelta(9))


@pytest.mark.exhaustive
@settings(max_examples=40)
@given(grids(CELLS | TYPED), CHOICES, st.integers(0, 4000))
def test_any_workbook_whole_or_damaged_gives_numbers_or_a_message(rows, columns, place):
    book = Workbook()
    for row in rows:
        book.active.append(row)
    book.save("data")
    check(columns)
    content = bytearray(Path("data").read_bytes())
    content[place] ^= 0xFF
    Path("data").write_bytes(content)
    check(columns)


NUMBERS = st.builds(
    lambda n, places: n / 10**places, st.integers(-(10**6), 10**6), st.integers(0, 4)
)


@pytest.mark.long
@settings(max_examples=200)
@given(
    st.lists(st.tuples(NUMBERS, NUMBERS), min_size=1, max_size=6),
    st.sampled_from(",;\t "),
    st.sampled_from(".,"),
    st.sampled_from([[], [["t", "m"]], [["Run 7"], [], ["t", "m"], ["s", "mg"]]]),
)
def test_numbers_that_were_written_come_back_unless_the_mark_is_in_doubt(
    data, separator, mark, top
):
    with Path("data").open("w", newline="") as file:
        body = [[f"{x:.10g}".replace(".", mark) for x in row] for row in data]
        csv.writer(file, delimiter=separator).writerows(top + body)
    try:
        found = read_columns("data", {"time": 1, "value": 2})
    except InputError as error:
        assert "Say which with decimal" in str(error)
        found = read_columns("data", {"time": 1, "value": 2}, decimal=mark)
    assert list(zip(*found.values.values())) == data
