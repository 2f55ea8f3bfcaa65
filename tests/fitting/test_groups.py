"""A separate fit for each value of a column."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from fitting.films import ONLY_D, TIMES, released
from pytest import approx
from scipy import optimize

import fracdiff_homog as fh

from support import COMMAND, launch, write_case

KEYS = 'group = "sample"\ntime = "t"\nvalue = "y"\nderived = { lag = "1 / (6*D)" }\n'
NOISE = 0.005 * np.random.default_rng(0).normal(size=(3, 12))
GOOD = {
    "=A <b>": released(0.3) + NOISE[0],
    "7": released(1) + NOISE[1],
    "C": released(2) + NOISE[2],
}


def best(values):
    return optimize.curve_fit(lambda t, D: released(D, t), TIMES, values, [1])[0][0]


@pytest.fixture
def library():
    rows = [(label, t, y) for label, values in GOOD.items() for t, y in zip(TIMES, values)]
    rows += [("late", t, (t / 0.3) ** 4) for t in TIMES]
    rows += [("short", 1, 0.5), ("blank", 1, ""), ("typo", 1, 0.2), ("typo", 2, "0.3.1")]
    rows += [("backward", -1, 0.1), ("backward", 1, 0.2), ("backward", 2, 0.3)]
    with Path("data.csv").open("w", newline="") as file:
        csv.writer(file).writerows([("sample", "t", "y"), *rows])
    return write_case(ONLY_D + KEYS)


def test_each_group_is_fitted_and_one_that_fails_costs_no_other(library, cli):
    said = cli("fit", library, "-o", "out")
    assert said.status == 0 and "4 of 8 groups fitted, 1 poorly" in said.out
    assert "poor for the group late" in said.err and "group short has no fit" in said.err
    rows = {
        row["group"]: row for row in csv.DictReader(Path("out/fits.csv").read_text().splitlines())
    }
    for label, values in GOOD.items():
        row = rows[label.replace("=", "'=")]
        assert float(row["D"]) == approx(best(values), rel=1e-4) and float(row["r2"]) > 0.99
        assert float(row["D_lower"]) < float(row["D"]) < float(row["D_upper"])
        assert float(row["lag"]) == approx(1 / 6 / best(values), rel=1e-4) and not row["warnings"]
    assert "poor" in rows["late"]["verdict"] and "rise late" in rows["late"]["warnings"]
    for label, words in {
        "short": "needs more",
        "blank": "no data",
        "typo": "row 53",
        "backward": "negative",
    }.items():
        assert words in rows[label]["warnings"] and rows[label]["D"] == ""
    assert Path("out/residuals.csv").read_text().startswith("group,set,")
    page = Path("out/report.html").read_text("utf-8")
    assert "<b>" not in page and page.count("<img") == 2


@pytest.mark.long
def test_a_label_on_the_first_row_of_each_group_is_enough():
    lines = [
        f"{'' if k else label};{t};{y}"
        for label in "7C"
        for k, (t, y) in enumerate(zip(TIMES, GOOD[label]))
    ]
    Path("data.csv").write_text("\n".join(["sample;t;y", *lines]).replace(".", ","))
    with pytest.warns(fh.FracdiffWarning, match="to the group above"):
        found = fh.fit(write_case(ONLY_D + KEYS))
    assert found.values == {label: approx({"D": best(GOOD[label])}, rel=1e-4) for label in "7C"}


@pytest.mark.long
def test_dates_count_from_the_first_of_each_group():
    lines = [
        f"{label},2025-03-{day:02} 10:{k:02}:00,{released(1e-4, [60 * k])[0] + NOISE[0, k]}"
        for label, day in (("a", 1), ("b", 9))
        for k in range(12)
    ]
    Path("data.csv").write_text("\n".join(["sample,t,y", *lines]))
    with pytest.warns(fh.FracdiffWarning, match="earliest date of each group"):
        found = fh.fit(write_case(ONLY_D + KEYS)).values
    assert found["a"] == approx(found["b"]) and found["b"]["D"] == approx(1e-4, rel=0.02)


@pytest.mark.long
def test_a_dictionary_of_data_gets_a_fit_for_each_entry():
    def film(D):
        return fh.Problem(domain=fh.Box([1.0]), medium=D, alpha=1, initial=1)

    data = {label: fh.Measurement(TIMES, values) for label, values in GOOD.items()}
    found = fh.fit(film, data=data, vary={"D": (1e-3, 100)})
    assert found.values == {k: approx({"D": best(values)}, rel=1e-4) for k, values in GOOD.items()}
    assert "3 of 3 groups" in repr(found) and "95% interval" in str(found)


@pytest.mark.long
@pytest.mark.stack
def test_one_core_two_cores_and_two_ranks_give_the_same(library):
    command = [*COMMAND, "fit", library, "--json"]
    alone, *shared = (
        json.loads(launch(ranks, command, OMP_NUM_THREADS=threads).stdout)
        for ranks, threads in ((1, "1"), (1, "2"), (2, "1"))
    )
    for other in shared:
        assert other["failed"] == alone["failed"] and other["warnings"] == alone["warnings"]
        for label in GOOD:
            ours, theirs = (each["groups"][label]["parameters"]["D"] for each in (alone, other))
            assert ours["interval"] == approx(theirs["interval"], rel=1e-7)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (["fit.group=smaple"], "Did you mean 'sample'"),
        (["fit.group=t"], "both the group and the time"),
        (["fit.curve=fractoin"], "Did you mean 'fraction'"),
        (["fit.group=", "fit.sets=[{group=1}, {}]"], "all or none"),
    ],
)
def test_a_fault_of_the_case_is_one_error(settings, words, library, cli):
    cli("fit", library, *(f"--set={each}" for each in settings)).refuses(words)
