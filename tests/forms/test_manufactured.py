import itertools
import json
import signal
import sys
from pathlib import Path

import pytest
from forms.manufactured import KINDS, manufactured, observed_order
from numpy.testing import assert_allclose

import fracdiff_homog as fh

from support import interrupt, launch

SCRIPT = [sys.executable, Path(__file__).with_name("manufactured.py")]
CASES = [*itertools.product(KINDS[:1], [0.3, 0.7, 1.0]), *itertools.product(KINDS[1:], [0.7])]


@pytest.mark.long
@pytest.mark.parametrize(("kind", "alpha"), CASES)
def test_graded_l1_steps_have_the_order_two_less_alpha(kind, alpha):
    assert observed_order(kind, alpha) == pytest.approx(2 - alpha, abs=0.12)


@pytest.mark.long
@pytest.mark.parametrize("accuracy", [1e-3, pytest.param(1e-5, marks=pytest.mark.long)])
@pytest.mark.parametrize(("kind", "alpha"), CASES)
def test_chosen_steps_meet_the_accuracy(kind, alpha, accuracy):
    assert manufactured(kind, alpha).errors([0.01, 0.1, 1], accuracy=accuracy).max() < accuracy


@pytest.mark.long
@pytest.mark.parametrize("alpha", [0.7, 1.0])
def test_their_number_grows_as_in_a_scheme_of_order_four_or_more(alpha):
    few, many = (
        manufactured(KINDS[0], alpha).solve([0.01, 0.1, 1], accuracy=accuracy).info["steps"]
        for accuracy in (1e-3, 1e-6)
    )
    assert few < many < 1000 ** (1 / 4) * few


@pytest.mark.long
@pytest.mark.parametrize(
    "cases", [CASES[-1:], pytest.param(CASES[:-1], marks=pytest.mark.exhaustive)]
)
def test_two_ranks_have_the_same_orders_and_errors(cases):
    alone, shared = (json.loads(launch(n, [*SCRIPT, json.dumps(cases)]).stdout) for n in (1, 2))
    for name, (order, rough, tight) in shared.items():
        assert rough < 1e-3 and tight < 1e-5
        assert_allclose([order, rough, tight], alone[name], rtol=1e-3, atol=1e-8)


@pytest.mark.long
@pytest.mark.parametrize(
    ("kind", "alpha"),
    [
        pytest.param("one order", 1.0, marks=pytest.mark.slow),
        pytest.param("two orders", 0.3, marks=pytest.mark.exhaustive),
        ("pair", 0.7),
    ],
)
def test_a_killed_solve_resumes_on_other_ranks(kind, alpha):
    command = [*SCRIPT, "resumable", kind, alpha]
    for ranks in (2, 1):
        interrupt(ranks, command, signal.SIGKILL, Path("u.chk"))
    resumed = json.loads(launch(2, command).stdout)
    unbroken = manufactured(kind, alpha).solve([0.01, 0.1, 1], accuracy=1e-5)
    assert 0 < resumed["resumed_at_step"] < resumed["steps"] and max(resumed["errors"]) < 1e-5
    assert_allclose(fh.Solution.read_xdmf("u.xdmf").l2, unbroken.l2, rtol=1e-8)
