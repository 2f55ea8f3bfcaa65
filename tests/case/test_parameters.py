import warnings
from pathlib import Path

import numpy as np
import pytest

import fracdiff_homog as fh
from fracdiff_homog.case.build import Case

from support import write_case

CASE = """
alpha = "order"
initial = "height * sin(pi*x/L)"
[parameters]
order = 1
L = 2e-3
"D₀" = 1e-9
height = 3
tau = "L^2 / (pi^2 * 1.5 * D₀)"
[medium]
shape = "laminate"
phases = { a = "D₀", b = { kappa = "3*D0" } }
[domain]
size = ["L"]
[boundary]
x1_min = { value = "0 * height" }
[time]
end = "2 * tau"
save = "tau"
"""


@pytest.mark.long
def test_parameters_serve_in_numbers_formulas_phases_and_times(cli):
    result = cli("run", write_case(CASE), "--json", "--set", "parameters.L=1e-3").json
    assert result["times"][0] == pytest.approx(1e-6 / (np.pi**2 * 1.5e-9))
    assert result["homogenized"]["mass"][0] == pytest.approx(6e-3 / np.pi / np.e, rel=1e-3)
    cli("run", "case.toml", "--set", "parameters.hieght=1").refuses("Did you mean 'height'")


def test_other_values_rebuild_only_what_uses_them():
    case = Case.read(Path(write_case(CASE)))
    medium = case.problem.medium
    assert case.with_parameters({"order": 0.5}).problem.medium is medium
    faster = case.with_parameters({"D₀": 2e-9})
    assert faster.medium.kappa([0.1]) == pytest.approx([2e-9], abs=0)
    assert faster.parameters["tau"] == pytest.approx(case.parameters["tau"] / 2)
    assert case.parameters["D₀"] == 1e-9


def test_other_phases_do_not_read_the_image_again():
    np.save("rock.npy", [0, 1])
    text = '[parameters]\nD = 2\n[medium]\nimage = "rock.npy"\nphases = { 0 = 1, 1 = "D" }'
    case = Case.read(Path(write_case(text)))
    assert case.medium.kappa([0.2, 0.7]) == pytest.approx([1, 2])
    Path("rock.npy").unlink()
    assert case.with_parameters({"D": 5}).medium.kappa([0.2, 0.7]) == pytest.approx([1, 5])


def test_a_resumed_run_notices_another_value():
    fh.run_case(write_case(CASE), "out")
    with pytest.raises(fh.FracdiffError, match="parameters"):
        fh.run_case("case.toml", "out", settings={"parameters.height": 4}, resume=True)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("t = 1", "variable"),
        ("gamma = 1", "function"),
        ("lambda = 1", "reserved"),
        ("fraction = 1", "curve"),
        ("out_x1_min = 1", "curve"),
        ("k-1 = 1", "letters"),
        ('early = "L"', "unknown name 'L'"),
        ("k = [1, 2]", "finite number"),
    ],
)
def test_a_bad_parameter_is_refused(line, words, cli):
    cli("run", write_case(CASE.replace("order = 1", f"{line}\norder = 1"))).refuses(words)


@pytest.mark.parametrize("key", ["swelling", "boundary.x1_min.voltage"])
def test_physics_that_we_lack_is_named_as_such(key, cli):
    cli("run", write_case(CASE), "--set", f"{key}=1").refuses("is not modelled")


def test_a_key_that_slipped_under_the_parameters_gets_a_warning():
    slipped = CASE.replace("height = 3", "height = 3\ndecay = 1e-5")
    with pytest.warns(fh.FracdiffWarning, match=r"decay stands under \[parameters\]"):
        Case.read(Path(write_case(slipped)))
    with warnings.catch_warnings(action="error"):
        assert Case.read(Path(write_case('decay = "decay"' + slipped))).problem.decay == 1e-5
