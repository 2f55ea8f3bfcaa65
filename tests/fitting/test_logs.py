"""Fits and runs that read a logger's file: its codes for gaps, and its clock."""

from pathlib import Path

import numpy as np
import pytest
from fitting.films import ONLY_D, TIMES, film_case, fit, released, table
from pytest import approx

import fracdiff_homog as fh

from support import write_case

pytestmark = pytest.mark.filterwarnings("ignore:The data are met to")

COLUMN = """alpha = 1
initial = -10
signals.rain = { data = "log.csv" }
medium = { kappa = 1e-12, velocity = [1], dispersivity = 0.1 }
domain.size = [1]
boundary = { x1_min = { inflow = "rain" }, x1_max = { outflow = true } }
time.save = [0.9]
output.probes = { outlet = [1] }
"""


def test_a_code_for_a_gap_in_a_signal_is_not_taken_for_a_value():
    """The series for a finite column gives 0.47977 at a Péclet number of 10."""
    Path("log.csv").write_text("day,d18O\n0,-9\n0.1,-9999\n0.2,-9\n0.3,-9999\n0.5,-9\n1,-9\n")
    with pytest.warns(fh.FracdiffWarning, match=r"skipped rows 3, 5, .* \(-9999\)"):
        u = fh.run_case(write_case(COLUMN)).homogenized
    assert u.curves["outlet"][-1] == approx(-10 + 0.47977, abs=1e-3)


def test_a_signal_may_have_its_own_codes_and_its_own_start():
    Path("log.csv").write_text("day,head\n5,-999\n5.5,77\n7,-999\n")
    signal = 'signals.head = { data = "log.csv", missing = 77, time_zero = 5, time_scale = 2 }'
    case = f'alpha = 1\nsource = "head * (t > 3)"\n{signal}\nmedium.kappa = 1\ndomain.size = [1]\n'
    with pytest.warns(fh.FracdiffWarning, match=r"skipped row 3, .* \(77\)"):
        run = fh.run_case(write_case(case + "boundary.rest.flux = 0\ntime.save = [4]"))
    assert run.homogenized.mass[-1] == approx(-999)


@pytest.mark.long
@pytest.mark.parametrize(
    "code, keys", [(-999.25, ""), (9, "missing = 9"), (9, "[[fit.sets]]\nmissing = [8, 9]")]
)
def test_a_code_for_a_gap_is_not_fitted(code, keys):
    values = np.where(np.arange(len(TIMES)) == 4, code, released(1))
    with pytest.warns(fh.FracdiffWarning, match="skipped row 6"):
        found = fit(ONLY_D + keys, table(TIMES, values))
    assert found["parameters"]["D"]["value"] == approx(1, rel=2e-3)


@pytest.mark.long
def test_row_numbers_are_times_only_if_the_user_says_so():
    data = table(range(6), released(0.02, np.arange(6)), sd=np.ones(6)).removeprefix("t")
    with pytest.raises(fh.InputError, match=r"row numbers.* set time = 1"):
        fit(ONLY_D, data)
    with pytest.warns(fh.FracdiffWarning, match="row numbers"):
        found = fit(ONLY_D + "time = 1", data)
    assert found["parameters"]["D"]["value"] == approx(0.02, rel=2e-3)


SIGNAL = 'rh = { data = "data.csv", value = "rh", interpolation = "hold" }'
SORPTION = film_case("", f'[boundary]\nrest.value = "rh"\n[signals]\n{SIGNAL}') + 'curve = "mass"\n'
VARY = "vary = { D = [1e-3, 100] }\n"
CLOCK = np.round(np.linspace(99.9, 100.3, 21), 6)


def log(delay=0.0):
    """The humidity steps at 100. The balance may answer late."""
    return table(CLOCK, released(1, CLOCK - 100 - delay), rh=(CLOCK >= 100) * 1)


@pytest.mark.long
@pytest.mark.parametrize("zero", ["100", "99.95", '"100 * top"'])
def test_time_zero_shifts_a_log_that_the_data_share(zero):
    found = fit(SORPTION + VARY + f"time_zero = {zero}", log())
    assert found["parameters"]["D"]["value"] == approx(1, rel=2e-3)


def test_the_fitted_case_keeps_the_shift_in_other_units_of_time():
    case = SORPTION.replace('"hold"', '"hold", time_scale = 10') + VARY
    Path("data.csv").write_text(log())
    write_case(case + "time_zero = 100\ntime_scale = 10")
    found = fh.fit("case.toml", "out", settings={"output.figures": False})
    assert found.values["D"] == approx(0.1, rel=2e-3)
    again = fh.run_case("out/fitted.toml", settings={"time.end": 1.0}).homogenized
    assert again.mass[-1] == approx(released(1, [0.1])[0], rel=2e-3)


@pytest.mark.long
def test_each_set_shifts_the_log_by_its_own_time_zero():
    """The second step goes from 1 down to 0, once the first has come to rest."""
    clock = np.r_[CLOCK, CLOCK + 10]
    mass = released(1, clock - 100) - released(1, clock - 110)
    case = SORPTION.replace('"order"', '"order"\ninitial = "top"', 1) + VARY
    case += "[[fit.sets]]\ntime_zero = 100\ntime_range = [0, 105]\nparameters.top = 0\n"
    case += "[[fit.sets]]\ntime_zero = 110\n"
    found = fit(case, table(clock, mass, rh=((clock >= 100) & (clock < 110)) * 1))
    assert found["parameters"]["D"]["value"] == approx(1, rel=2e-3)
    assert max(each["rms"] for each in found["sets"]) < 1e-3


@pytest.mark.long
def test_groups_shift_the_log_too_and_its_skipped_rows_are_noted():
    clock, D = np.repeat(CLOCK, 2), np.tile([1, 2], len(CLOCK))
    rh = np.r_[(clock[:-1] >= 100) * 1, -9999]
    text = table(clock, released(1, D * (clock - 100)), rh=rh, film=D)
    with pytest.warns(fh.FracdiffWarning, match="skipped row 43, with no number in 'rh'"):
        found = fit(SORPTION + VARY + 'time_zero = 100\ngroup = "film"', text)
    values = [each["parameters"]["D"]["value"] for each in found["groups"].values()]
    assert values == approx([1, 2], rel=2e-3)


@pytest.mark.filterwarnings("ignore:.*as seconds since")
def test_groups_that_start_on_other_dates_cannot_share_a_log():
    dates = [f"2025-01-31 12:00:{second:02}" for second in range(6)]
    text = table(dates, np.arange(6.0), rh=[1] * 6, step=[1, 1, 1, 2, 2, 2])
    with pytest.raises(fh.InputError, match="each group's dates count from its own"):
        fit(SORPTION + VARY + 'group = "step"', text)


@pytest.mark.long
def test_a_lag_moves_the_data_against_the_log():
    keys = 'time_zero = "100 + lag"\nvary = { D = [1e-3, 100], lag = [0, 0.02] }'
    found = fit(SORPTION + keys, log(delay=0.013))["parameters"]
    assert [found[name]["value"] for name in ("D", "lag")] == approx([1, 0.013], rel=5e-3)


def test_a_start_that_varies_cannot_be_told_from_a_lag():
    with pytest.raises(fh.InputError, match="a fixed start and a lag"):
        fit(SORPTION + 'time_zero = "100 * top"\nvary = { top = [0.9, 1.1] }', log())
