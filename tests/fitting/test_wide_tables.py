"""Tables as dissolution laboratories keep them."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fracdiff_homog as fh

from closed_forms import slab

CASE = """
alpha = 1
initial = 1
parameters.D = 1
medium.kappa = "D"
domain.size = [1]
boundary = { x1_min = { value = 0 }, x1_max = { flux = 0 } }
output.figures = false
[fit]
data = "data.csv"
curve = "100 * fraction"
vary = { D = [1e-4, 1] }
"""
TIMES, KAPPAS = np.array([15, 30, 60, 120]), {"V1": 0.004, "V2": 0.006}
VESSELS = {name: 100 * (1 - slab(kappa * TIMES)[1]) for name, kappa in KAPPAS.items()}


def write(keys, by_time=""):
    table = [["min", *VESSELS], *zip(TIMES, *VESSELS.values())]
    if by_time:
        table = [
            ["vessel", *(by_time.format(t) for t in TIMES)],
            *([k, *v] for k, v in VESSELS.items()),
        ]
    Path("data.csv").write_text("".join(",".join(map(str, row)) + "\n" for row in table))
    Path("case.toml").write_text(CASE + keys)


@pytest.mark.parametrize(
    ("keys", "by_time"),
    [
        ('value = ["V1", "V2"]\neach = true', ""),
        ('times = [15, 30, 60, 120]\nvalue = [2, 3, 4, 5]\ngroup = "vessel"', "{} min"),
        ("times = [15, 30, 60, 120]\nvalue = [2, 3, 4, 5]\ngroup = 1", "{}"),
    ],
    ids=["a column for each vessel", "a column for each time", "with bare times"],
)
def test_each_vessel_gets_its_own_fit(keys, by_time):
    write(keys, by_time)
    found = fh.fit("case.toml").values
    assert {name: values["D"] for name, values in found.items()} == pytest.approx(KAPPAS, 1e-4)


@pytest.mark.parametrize(
    ("sigma", "right"), [('"5 %"', 0.05 * VESSELS["V1"]), ("{ value = 0.3 }", [0.3] * 4)]
)
def test_sigma_may_be_a_percentage_or_one_number(sigma, right):
    write(f"sigma = {sigma}")
    assert_allclose(fh.fit("case.toml").sets[0].data.sigma, right)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("times = [1, 2]\nvalue = [2, 3, 4]", "times has 2 entries"),
        ("times = [1]\ntime = 1", "say the same"),
        ("each = true\ngroup = 1", "does not go with group"),
        ("sigma = 0.3", "value = 0.3"),
    ],
)
def test_what_does_not_match_is_refused(cli, keys, words):
    write(keys, by_time="{} min")
    cli("fit", "case.toml").refuses(words)
