import math

import pytest

from fracdiff_homog.output.tables import show_error, show_within


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1.23456789, 0.003, "1.235"),
        (1.2, 0.0004, "1.2000"),
        (146506.0, 7e4, "1.5e+05"),
        (-2.34567e-12, 5e-14, "-2.35e-12"),
        (1e-17, 1e-4, "0"),
        (0.5, 0.0, "0.5"),
        (math.pi, 1e-20, "3.14159265"),
        (math.pi, None, "3.14159265"),
        (math.pi, math.nan, "3.14159265"),
        (None, 1.0, "–"),
        (math.inf, 1.0, "∞"),
    ],
)
def test_a_value_ends_where_its_error_starts(value, error, text):
    assert show_within(value, error) == text


def test_an_error_has_two_digits():
    errors = [0.01234, 3e-7, 12.0, 0.0, None, math.nan]
    assert [show_error(e) for e in errors] == ["0.012", "3.0e-07", "12", "0", "–", "–"]
