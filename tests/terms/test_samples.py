"""Reservoirs that are sampled or flushed."""

import json
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from terms.test_mixed import Body

import fracdiff_homog as fh

import closed_forms
from support import COMMAND, launch

TIMES = fh.TimeGrid(3.0, save=[0.5, 0.6, 1, 1.5, 3])
SAMPLED = fh.Reservoir(0.5, samples=fh.Samples([0.5, 1, 1.5], 0.4))
FLUSHED = fh.Reservoir(0.5, flush=2.0)
# u in the reservoir behind an empty unit slab, from its Laplace transform.
VALUES = {
    (SAMPLED, 1.0): [0.340382, 0.261663, 0.545177, 0.608773, 0.883535],
    (SAMPLED, 0.7): [0.418448, 0.303645, 0.489165, 0.495389, 0.652388],
    (FLUSHED, 1.0): [0.227395, 0.256332, 0.311939, 0.329021, 0.333298],
    (FLUSHED, 0.7): [0.263591, 0.271791, 0.275418, 0.262351, 0.226974],
}


def cell(reservoir, alpha=1.0, **data):
    sides = {"x1_min": fh.Dirichlet(1.0), "x1_max": reservoir}
    return fh.Problem(
        **{"domain": fh.Box([1.0]), "medium": 1.0, "alpha": alpha, "boundary": sides} | data
    )


def assert_balances(u, reservoir):
    curves = u.curves
    held = reservoir.volume * (curves["reservoir_x1_max"] - reservoir.value)
    assert_allclose(held + curves["sampled_x1_max"], curves["out_x1_max"], 0, 1e-9)
    assert_allclose(u.mass + curves["out_x1_min"] + curves["out_x1_max"], 0, 0, 1e-9)


@pytest.mark.parametrize("method", ["auto", "compressed"])
@pytest.mark.parametrize(("reservoir", "alpha"), VALUES)
def test_both_engines_meet_the_table_and_balance(reservoir, alpha, method):
    u = fh.solve(cell(reservoir, alpha), TIMES, method=method, probes={"face": [1.0]})
    assert u.info["method"] == ("krylov" if method == "auto" else method)
    for name in ("reservoir_x1_max", "face"):
        assert_allclose(
            u.curves[name], VALUES[reservoir, alpha], rtol=1e-5 if method == "auto" else 1e-3
        )
    assert_balances(u, reservoir)
    assert "fraction" not in u.curves


def test_a_sample_takes_its_volume_at_the_value_just_before_it():
    curves = fh.solve(cell(SAMPLED), TIMES).curves
    first, _, second, third, _ = 0.4 * np.array(VALUES[SAMPLED, 1.0])
    taken = [0, first, first, first + second, first + second + third]
    assert_allclose(curves["sampled_x1_max"], taken, 1e-5, 1e-12)


def test_a_well_stirred_sorbent_is_washed_out_by_its_isotherm():
    """Each wash leaves w + √w + w = the amount less half of the last w."""
    bath, values = fh.Reservoir(1.0, 1.0, fh.Samples([0, 1, 2], 0.5)), [1.0]
    for _ in range(3):
        amount = 1.5 * values[-1] + np.sqrt(values[-1])
        values.append(((np.sqrt(1 + 8 * amount) - 1) / 4) ** 2)
    laws = {"isotherm": lambda u: u + np.sqrt(u), "medium": 100.0, "initial": 1.0}
    problem = cell(bath, boundary={"x1_min": fh.Flux(), "x1_max": bath}, **laws)
    u = fh.solve(problem, fh.TimeGrid(3.0, save=[1, 2, 3]), 4)
    assert_allclose(u.curves["reservoir_x1_max"], values[1:], rtol=1e-3)


@pytest.mark.long
def test_two_reservoirs_with_decay_agree_on_both_engines():
    donor = fh.Reservoir(2.0, 1.0, fh.Samples([0.2, 1], [0.5, 2.0]), fresh=1.0)
    sides = {"x1_min": donor, "x1_max": replace(SAMPLED, flush=0.3, fresh=0.1)}
    problem = cell(None, 0.8, boundary=sides, decay=0.4, stores=[fh.Store(0.5, rate=2)])
    exact = fh.solve(problem, TIMES, 12)
    stepped = fh.solve(
        problem, fh.TimeGrid(3, save=TIMES.save, accuracy=1e-4), 12, method="compressed"
    )
    for name, curve in exact.curves.items():
        assert_allclose(stepped.curves[name], curve, 0, 1e-3 * np.abs(curve).max(), err_msg=name)


def mixed_case(seed):
    """A random body with a random reservoir at its outer side, and u in that."""
    body, rng = (
        replace(Body.random(seed), discharge=0.0, outer="closed"),
        np.random.default_rng(seed),
    )
    layers = [
        (kappa + length * np.ptp(body.edges) / body.times[-1] ** body.alpha, c, stores, 0.0)
        for kappa, c, stores, length in body.layers
    ]
    body = replace(body, layers=layers, inner="transfer" if body.inner == "inflow" else body.inner)
    area, end = [1, 2 * np.pi, 4 * np.pi][body.power], body.times[-1]
    volume = np.ptp(body.edges) * body.edges[-1] ** body.power * 10 ** rng.uniform(-1, 1)
    flush, start, fresh = (
        rng.choice([0, 3 * volume / end]),
        rng.choice([0, 0.5]),
        rng.choice([0, 0.2]),
    )
    at, taken = np.sort(end * rng.uniform(0.02, 0.95, 3)), volume * rng.uniform(0.1, 1)

    def response(times, level=0.0, initial=0.0, amount=0.0, inflow=0.0):
        def transform(s):
            shifted = s + body.decay
            held, uniform = volume + flush / shifted, initial / shifted
            beyond = (amount + inflow / s) / shifted / held - uniform
            how = shifted, level / s - uniform, beyond
            coarse, fine = (body._sweep(*how, n, shifted**body.alpha * held)[2] for n in (200, 400))
            return np.array([(4 * fine - coarse) / 3 + uniform])

        found = np.zeros(len(times))
        if (times > 0).any():
            found[times > 0] = closed_forms.bromwich(transform, times[times > 0])[0]
        return found

    times = np.r_[at, body.times]
    u = response(times, 1.0, body.initial, volume * start, flush * fresh)
    u += response(times - body.switch, body.after - 1)
    for k, t in enumerate(at):
        u += response(times - t, amount=-taken * (u[k] - fresh))
    reservoir = fh.Reservoir(
        area * volume, start, fh.Samples(at, area * taken), area * flush, fresh
    )
    problem = body.problem()
    return replace(problem, boundary={**problem.boundary, "x1_max": reservoir}), body.times, u[3:]


@pytest.mark.long
@pytest.mark.exhaustive(but=[0, 1, 2])
@pytest.mark.parametrize("seed", range(40))
def test_seeded_layers_stores_and_decay_meet_the_laplace_domain(seed):
    problem, times, right = mixed_case(seed)
    with warnings.catch_warnings(action="error", category=fh.FracdiffWarning):
        u = fh.solve(problem, fh.TimeGrid(times[-1], save=times))
    assert_allclose(u.curves["reservoir_x1_max"], right, 2e-3, 2e-3 * 0.03 * np.abs(right).max())


@pytest.mark.long
@pytest.mark.parametrize("reservoir", [SAMPLED, FLUSHED], ids=["sampled", "flushed"])
def test_a_stopped_run_resumes_with_what_was_taken(reservoir):
    def stop(t, _):
        if t > 1.2:
            raise KeyboardInterrupt

    options = {"method": "compressed", "checkpoint": fh.Checkpoint("state.h5", seconds=0)}
    times = fh.TimeGrid(1.5, save=[0.5, 1.5], accuracy=0.01)
    with pytest.raises(KeyboardInterrupt):
        fh.solve(cell(reservoir, 0.7), times, 4, watch=stop, **options)
    resumed = fh.solve(cell(reservoir, 0.7), times, 4, **options)
    whole = fh.solve(cell(reservoir, 0.7), times, 4, method="compressed")
    assert resumed.info["resumed_at_step"] > 10
    assert_allclose(resumed.curves["sampled_x1_max"], whole.curves["sampled_x1_max"], 1e-8, 1e-14)


CASE = """
alpha = 0.7
parameters = { D = 1, V = 0.5 }
medium.kappa = "D"
domain.size = [1]
time.save = [0.5, 0.6, 1, 1.5, 3]
output.figures = false
[boundary]
x1_min = { value = 1 }
x1_max.reservoir = "V"
x1_max.samples = { data = "log.csv", time = "hours", time_scale = 0.5, value = "mL" }
"""
LOG = "hours,mL\n1,0.4\n1,0.4\n2,0.4\n3,0.4\n"


@pytest.mark.long
@pytest.mark.parametrize("method", ["auto", "compressed"])
def test_a_case_takes_its_samples_from_a_file_on_two_ranks(method):
    Path("case.toml").write_text(CASE), Path("log.csv").write_text(LOG)
    done = launch(2, [*COMMAND, "run", "case.toml", "--json", f"--set=time.method={method}"])
    found = json.loads(done.stdout)["homogenized"]
    assert_allclose(found["curves"]["reservoir_x1_max"], VALUES[SAMPLED, 0.7], rtol=1e-3)
    assert max(found["error"]["curves"]["sampled_x1_max"]) < 1e-3


@pytest.mark.long
def test_a_fit_of_a_sampled_cell_finds_kappa_and_alpha():
    def model(order, D):
        return cell(SAMPLED, order, medium=D)

    data = fh.Measurement(TIMES.save, VALUES[SAMPLED, 0.7], "reservoir_x1_max")
    found = fh.fit(model, data=data, vary={"order": (0.3, 1), "D": (0.01, 100)}).summary[
        "parameters"
    ]
    assert [found[name]["value"] for name in ("order", "D")] == pytest.approx([0.7, 1], rel=1e-3)


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("time.steps=10", "is sampled or flushed. Leave steps out"),
        ("parameters.V=0.1", "more than its reservoir"),
        ("boundary.x1_min.flush=1", "goes with a reservoir"),
        ("boundary.x1_max.flush=-1", "0 or more"),
        ("boundary.x1_max.samples={times=[2,1],volume=0.1}", "must rise"),
        ("boundary.x1_max.samples={times=[1,2,3],volume=[0.1,0.2]}", "one for each"),
        ("boundary.x1_max.samples={times=[1]}", "give times and volume"),
        ("boundary.x1_max.samples.volum=1", "volume"),
    ],
)
def test_bad_input_is_refused_with_its_cure(cli, setting, words):
    Path("case.toml").write_text(CASE), Path("log.csv").write_text(LOG)
    cli("run", "case.toml", f"--set={setting}").refuses(words)
