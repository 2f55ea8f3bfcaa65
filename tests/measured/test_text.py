from pathlib import Path

from fracdiff_homog.measured import read_columns


def test_columns_come_by_name_or_number_in_the_order_of_the_file():
    Path("a.csv").write_text("t,m\n2,0.5\n1,\n0,0\n")
    found = read_columns("a.csv", {"time": "t", "value": 2})
    assert found.values["value"].tolist() == [0.5, 0] and found.rows.tolist() == [2, 4]
