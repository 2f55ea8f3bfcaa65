from pathlib import Path

import pytest
from openpyxl import Workbook

from fracdiff_homog import InputError
from fracdiff_homog.readers.tables import read_columns

DEFAULTS = {"time": 1, "value": 2}
FRAMES = {
    "to_csv": ",time,released\n0,0.5,10\n1,1,20\n2,4,30\n",
    "to_csv, filtered and sorted": ",time,released\n70,0.5,10\n3,1,20\n41,4,30\n",
    "to_csv, saved twice": "Unnamed: 0,time,released\n0,0.5,10\n1,1,20\n2,4,30\n",
    "to_csv with spaces": " time released\n0 0.5 10\n1 1 20\n2 4 30\n",
    "to_string": "   time  released\n0   0.5        10\n1   1.0        20\n2   4.0        30\n",
    "write.csv": '"","time","released"\n"1",0.5,10\n"2",1,20\n"3",4,30\n',
    "write.csv2": '"";"time";"released"\n"1";0,5;10\n"2";1;20\n"3";4;30\n',
    "write.table": '"time" "released"\n"1" 0.5 10\n"2" 1 20\n"3" 4 30\n',
    "write.table with tabs": '"time"\t"released"\n"1"\t0.5\t10\n"2"\t1\t20\n"3"\t4\t30\n',
}


def read(text, columns=DEFAULTS):
    Path("a.csv").write_text(text)
    return read_columns("a.csv", columns)


@pytest.mark.parametrize("writer", FRAMES)
def test_row_numbers_before_the_time_are_refused_with_a_cure_that_works(writer):
    for columns in (DEFAULTS, {"time": "time", "value": 2}):
        with pytest.raises(InputError, match=r"row 1: .*row numbers.*time = 2 and value = 3"):
            read(FRAMES[writer], columns)
    for columns in ({"time": 2, "value": 3}, {"time": "time", "value": "released"}):
        found = read(FRAMES[writer], columns)
        assert found.values["time"].tolist() == [0.5, 1, 4] and not found.notes
        assert found.values["value"].tolist() == [10, 20, 30]


def test_row_numbers_in_a_workbook_are_refused_too():
    book = Workbook()
    for row in [(None, "t (h)", "m"), (0, 0.5, 10), (1, 1, 20), (2, 4, 30)]:
        book.active.append(row)
    book.save("a.xlsx")
    with pytest.raises(InputError, match="row numbers"):
        read_columns("a.xlsx", DEFAULTS)


@pytest.mark.parametrize("header", [",jar A,jar B", ",day 1,day 7", ",m,time", "a,b", ",T,m"])
def test_numbers_without_a_heading_that_may_be_times_are_read_with_a_note(header):
    found = read(f"{header}\n0,0.5,10\n1,1.5,20\n2,4.5,30\n")
    assert found.values["time"].tolist() == [0, 1, 2]
    assert len(found.notes) == 1 and "row numbers" in found.notes[0]


@pytest.mark.parametrize(
    ("header", "times"),
    [
        ("day,a,b", [0, 1, 2, 3]),
        ("day,time,m", [1, 2, 3, 4]),
        (",a,b", [0, 1, 4, 24]),
        (",a,b", [0.5, 1.5, 2.5, 3.5]),
        ("", [0, 1, 2, 3]),
    ],
)
def test_real_times_are_read_without_a_note(header, times):
    rest = ",0.5" * (header.count(",") or 2)
    found = read(f"{header}\n" + "".join(f"{time}{rest}\n" for time in times))
    assert found.values["time"].tolist() == times and not found.notes
