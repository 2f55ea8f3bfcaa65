"""The response to a datum that oscillates."""

import json
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from terms.test_mixed import Body
from terms.test_nonlinear import film

import fracdiff_homog as fh
from fracdiff_homog.fractional import krylov

from support import COMMAND, launch

CASE = """
alpha = "order"
initial = 3
parameters = { order = 0.7, D = 1, R = 0 }
medium.kappa = "D"
domain.size = [1]
boundary = { x1_min = { flux = "2*drive + 1" }, x1_max = { flux = 0 } }
frequency.hertz = [0.01, 1, 100]
[output]
probes = { face = [0] }
curves = { Z = "R + face / (2*drive)" }
"""


def impedance(hertz, alpha, kappa=1.0):
    """Bisquert and Compte's, of a unit slab that is closed behind."""
    q = np.sqrt((2j * np.pi * np.asarray(hertz)) ** alpha / kappa)
    return 1 / (kappa * q * np.tanh(q))


def electrode(alpha, **data):
    return film(
        **{"alpha": alpha, "boundary": {"x1_min": fh.Flux(fh.DRIVE), "x1_max": fh.Flux()}} | data
    )


@pytest.mark.parametrize("alpha", [1.0, 0.7])
def test_a_closed_slab_has_the_anomalous_impedance_over_ten_decades(alpha):
    hertz = np.geomspace(1e-4, 1e6, 41)
    found = fh.spectrum(
        electrode(alpha), hertz, probes={"face": [0]}, curves={"C": lambda mass, s: s * mass}
    )
    error = np.abs(found.curves["face"] - impedance(hertz, alpha))
    assert (error < 1e-3 * np.abs(impedance(hertz, alpha))).all()
    assert (error < 3 * found.errors["face"]).all()
    amount = (2j * np.pi * hertz) ** -alpha
    assert_allclose(found.curves["mass"], amount, rtol=1e-8)
    assert_allclose(found.curves["out_x1_min"], -amount, rtol=1e-8)
    assert_allclose(found.curves["rate_x1_min"], -found.curves["C"], rtol=1e-8)


def test_a_case_leaves_tables_and_figures_and_loads_again():
    Path("case.toml").write_text(CASE)
    run = fh.run_case("case.toml", "out")
    assert_allclose(run.spectrum.curves["Z"], impedance([0.01, 1, 100], 0.7), rtol=1e-4)
    assert_allclose(fh.load("out").spectrum.errors["Z"], run.spectrum.errors["face"] / 2, rtol=1e-3)
    table = np.genfromtxt("out/curves.csv", delimiter=",", names=True)
    assert_allclose(table["Z_im"], [-6.185188, -0.296318, -0.054793], rtol=1e-4)
    assert Path("out/figures/spectrum_1.svg").exists() and "Z_re" in str(run)


@pytest.mark.long
def test_two_ranks_agree():
    Path("case.toml").write_text(CASE)
    found = json.loads(launch(2, [*COMMAND, "run", "case.toml", "--json"]).stdout)["homogenized"]
    assert_allclose(found["curves"]["Z_re"], [3.481929, 0.414153, 0.089413], rtol=1e-4)


def test_a_flushed_reservoir_behind_a_membrane():
    sides = {
        "x1_min": fh.Dirichlet(fh.DRIVE),
        "x1_max": fh.Reservoir(0.5, 1.0, flush=2.0, fresh=0.3),
    }
    s = 2j * np.pi * (hertz := np.array([0.01, 0.3, 3]))
    found, q = fh.spectrum(electrode(0.7, boundary=sides), hertz).curves, s**0.35
    right = 1 / (np.cosh(q) + (0.5 + 2 / s) * q * np.sinh(q))
    assert_allclose(found["reservoir_x1_max"], right, rtol=1e-5)
    assert_allclose(found["sampled_x1_max"], 2 * right / s, rtol=1e-5)


@pytest.mark.long
def test_a_laminate_has_the_same_spectrum_fine_and_with_memory_as_its_mean():
    problem = electrode(0.8, medium=fh.Medium.laminate([1, 4], dim=1), eps=1 / 200)
    for model in ("fine", "classical", "memory"):
        found = fh.spectrum(problem, [0.1, 1], model=model, probes={"face": [0]})
        assert_allclose(found.curves["face"], impedance([0.1, 1], 0.8, 1.6), rtol=4e-3)
    with pytest.warns(fh.FracdiffWarning, match="periods deep"):
        fh.spectrum(problem, 1e6, model="classical")


@pytest.mark.long
@pytest.mark.exhaustive(but=[0, 2, 3])
@pytest.mark.parametrize("seed", range(40))
def test_seeded_layers_stores_decay_and_flows_meet_finite_volumes(seed):
    body = Body.random(seed)
    problem, hertz = body.problem(), np.sort(1 / body.times)
    sides = {**problem.boundary, "x1_min": replace(problem.boundary["x1_min"], value=fh.DRIVE)}
    with warnings.catch_warnings(record=True, action="always") as said:
        found = fh.spectrum(replace(problem, boundary=sides), hertz).curves
    s = 2j * np.pi * hertz
    coarse, fine = (body._sweep(s + body.decay, 1 + 0 * s, 0 * s, n) for n in (800, 1600))
    area = [1, 2 * np.pi, 4 * np.pi][body.power]
    into, out = area * ((4 * fine - coarse) / 3)[:2] * (s + body.decay) ** (1 - body.alpha) / s
    assert not said
    assert_allclose(found["out_x1_min"], -into, rtol=2e-3)
    assert (np.abs(found["out_x1_max"] - out) < 2e-3 * np.maximum(abs(out), 1e-3 * abs(into))).all()


def measured(seed, hertz):
    z = 0.2 + impedance(hertz, 0.8, 0.5)
    noise = np.random.default_rng(seed).normal(0, 0.01, (2, len(z)))
    return z + np.abs(z) * (noise[0] + 1j * noise[1])


TRUTH = {"order": 0.8, "D": 0.5, "R": 0.2}
VARY = {"order": (0.3, 1), "D": (0.01, 100), "R": (0, 2)}


def fit_of(seed):
    hertz = np.geomspace(0.01, 100, 25)
    data = fh.Measurement.spectrum(hertz, measured(seed, hertz), "R + face", probes={"face": [0]})
    return fh.fit(lambda order, D: electrode(order, medium=D), data=data, vary=VARY)


@pytest.mark.long
def test_a_case_and_a_function_fit_a_spectrum_alike():
    hertz = np.geomspace(0.01, 100, 25)
    rows = np.c_[hertz, (z := measured(1, hertz)).real, -z.imag][::-1]
    np.savetxt("eis.csv", rows, delimiter=",", header="f (Hz),Z' (Ohm),-Z'' (Ohm)", comments="")
    fit = '[fit]\ndata = "eis.csv"\nfrequency = "f (Hz)"\ncurve = "Z"\n'
    Path("case.toml").write_text(
        CASE + fit + "vary = { order = [0.3, 1], D = [0.01, 100], R = [0, 2] }"
    )
    found = fh.fit("case.toml", "out")
    assert found.values == pytest.approx(TRUTH, rel=0.03) and found.verdict.supported
    assert fit_of(1).values == pytest.approx(found.values, rel=1e-3)
    assert (
        Path("out/figures/nyquist.png").exists()
        and "hertz" in Path("out/residuals.csv").read_text()
    )
    assert fh.run_case("out/fitted.toml").spectrum.curves["Z"][1] == pytest.approx(z[12], rel=0.04)


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("medium.kappa=exp(u)", "A spectrum is not possible here, because kappa depends on u"),
        ("boundary.x1_min.flux=drive^2", "linear"),
        ("boundary.x1_min.flux=1", "needs a datum that oscillates"),
        ("source=t", "none that varies otherwise"),
        ("time.end=1", "has no [time]"),
        ("frequency.hertz=[0, 1]", "frequency"),
        ("output.thresholds.a=mass > 1", "no thresholds"),
    ],
)
def test_what_has_no_spectrum_is_refused_by_name(cli, setting, words):
    Path("case.toml").write_text(CASE)
    cli("run", "case.toml", f"--set={setting}").refuses(words)


def test_a_basis_that_cannot_finish_names_a_cure_that_a_spectrum_has(monkeypatch):
    monkeypatch.setattr(krylov, "_MOST_ROUNDS", 2)
    with pytest.raises(fh.SolverError, match="split their range"):
        fh.spectrum(electrode(0.7), [1e-3, 1e3])


@pytest.mark.long
def test_a_poor_fit_points_out_an_imaginary_part_of_the_other_sign():
    hertz = np.geomspace(0.01, 100, 9)
    z = impedance(hertz, 0.8).conj()
    data = fh.Measurement.spectrum(hertz, z, "face", probes={"face": [0]})
    with warnings.catch_warnings(record=True, action="always") as said:
        fh.fit(lambda D: electrode(0.8, medium=D), data=data, vary={"D": (0.5, 2)})
    assert any("has the other sign" in str(each.message) for each in said)
