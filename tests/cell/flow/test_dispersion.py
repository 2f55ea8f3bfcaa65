"""The dispersion of a cell, and columns that take it."""

from dataclasses import replace

import numpy as np
import pore_scale
import pytest
from numpy.testing import assert_allclose

import fracdiff_homog as fh
from fracdiff_homog.plumbing import linear

from support import write_case

SLIT = np.tile([1] * 4 + [0] * 8 + [1] * 4, (4, 1))
SQUARE = np.pad(np.ones((12, 12), int), 6)
ENDS = {"x1_min": fh.Inflow(1.0), "x1_max": fh.Outflow()}


def column(medium, length, flux, **more):
    given = {"alpha": 1.0, "dispersivity": "cell", "velocity": [flux], "boundary": ENDS} | more
    return fh.Problem(domain=fh.Box([length]), medium=medium, **given)


def slit(sides="periodic"):
    """Of width 8 µm and porosity ½, in a sample that is 4 µm long."""
    return fh.Medium.from_image(SLIT, {0: 1e-9, 1: 0}, voxel_size=1e-6, sides=sides, along=1)


def taylor(flux):
    return 0.5e-9 * (1 + (2 * flux * 8e-6 / 1e-9) ** 2 / 210)


@pytest.mark.parametrize("sides", ["periodic", "mirror"])
def test_a_slit_has_taylors_dispersion(sides):
    for each in fh.homogenize(slit(sides), peclet=[0.5, 50]).dispersion:
        exact = taylor(each.peclet * 1e-9 / 4e-6)
        assert (each.direction, each.tensor[1, 1]) == (1, 0)
        assert abs(each.tensor[0, 0] - exact) <= each.uncertainty[0, 0] < 2e-3 * exact


@pytest.mark.parametrize("sides", ["periodic", "mirror"])
def test_a_slit_between_walls_that_hold_tracer_has_golays_dispersion(sides):
    """With k′ = 1, and walls as thick as the slit whose κ is a tenth."""
    phases = {"slit": {"kappa": 1.0, "capacity": 1.0}, "wall": {"kappa": 0.1, "capacity": 1.0}}
    layers = fh.Medium.laminate(phases)
    if sides == "mirror":  # Each layer is then half of one.
        layers = replace(layers, period=replace(layers.period, sides=sides))
    with pytest.warns(fh.FracdiffWarning, match="Several phases"):
        (found,) = fh.homogenize(layers, 32, peclet=20).dispersion
    scale = (2 * 20 * (1.0 if sides == "mirror" else 0.5)) ** 2
    exact = 0.55 + 0.5 * scale * ((1 + 9 + 25.5) / 210 / 4 + 1 / 4 / 12 / 0.1)
    assert found.tensor[1, 1] == pytest.approx(exact, rel=1e-4)


def test_voxels_and_elements_agree_on_a_square():
    options = {"directions": 1, "peclet": 30}
    (a,) = fh.homogenize(fh.Medium.from_image(SQUARE, {0: 1, 1: 0}), **options).dispersion
    (b,) = fh.homogenize(fh.Medium.square(0, 1, 0.25), 32, **options).dispersion
    assert (np.abs(a.tensor - b.tensor) <= a.uncertainty + b.uncertainty).all()
    assert_allclose(np.diag(a.tensor), np.diag(b.tensor), rtol=0.015)


def test_multigrid_finds_what_a_factorisation_does(monkeypatch):
    cube = fh.Medium.from_image(np.pad(np.ones((6,) * 3, int), 3), {0: 1, 1: 0}, sides="mirror")
    options = {"directions": 2, "peclet": 100, "estimate": False, "scheme": "fv"}
    (direct,) = fh.homogenize(cube, **options).dispersion
    monkeypatch.setitem(linear._DIRECT_LIMIT, 3, 100)
    assert_allclose(fh.homogenize(cube, **options).dispersion[0].tensor, direct.tensor, rtol=1e-5)


def test_channels_that_never_mix_are_refused():
    two = fh.Medium.from_image(np.tile([1, 0, 0, 1, 0, 0, 0, 0], (4, 1)), {0: 1, 1: 0})
    with pytest.raises(fh.InputError, match="2 networks that never mix"):
        fh.homogenize(two, peclet=1)


def test_a_column_of_slits_is_one_with_taylors_dispersion_and_has_a_cell_error():
    times, flux = fh.TimeGrid(0.6, save=[0.45, 0.5, 0.6]), 2e-3
    found = fh.solve(column(slit(), 2e-3, flux), times, estimate=True)
    plain = column(fh.Bulk(taylor(flux), capacity=0.5), 2e-3, flux, dispersivity=0)
    exact = fh.solve(plain, times).curves["rate_x1_max"]
    assert_allclose(found.curves["rate_x1_max"], exact, atol=2e-3 * flux)
    assert found.info["dispersion"][0][0] == pytest.approx(taylor(flux), rel=1e-3)
    assert 0 < found.error.parts["cell"][1] < 1e-3 * found.mass[1]


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [1.0, 0.7])
def test_a_breakthrough_curve_is_that_of_forty_resolved_periods(alpha):
    flux, medium = 10.0, fh.Medium.from_image(SQUARE, {0: 1, 1: 0}, voxel_size=1 / 24, along=1)
    times = (np.array([0.85, 1.0, 1.2] if alpha == 1 else [0.5, 1, 2]) * 30 / flux) ** (1 / alpha)
    problem, grid = column(medium, 40, flux, alpha=alpha), fh.TimeGrid(times[-1], save=times)
    found = fh.solve(problem, grid, probes={"outlet": [40]})
    resolved = pore_scale.breakthrough(SQUARE == 0, 40, flux, alpha, times)
    assert_allclose(found.curves["outlet"], resolved, atol=0.01)  # Of a step of 1.


def test_a_column_too_short_for_its_dispersion_is_warned_of():
    with pytest.warns(fh.FracdiffWarning, match="has not built up"):
        fh.solve(column(slit(), 1e-4, 5e-2), fh.TimeGrid(1e-3, save=[1e-3]))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"medium": fh.Bulk(1e-9)}, "needs pores"),
        ({"medium": fh.Medium.from_image(SLIT, {0: 1, 1: 0}, along=1)}, "size of the pores"),
        ({"velocity": [fh.Signal([0, 1], [1e-3, 0])]}, "steady, uniform"),
        ({"velocity": None, "boundary": {}}, "no effect without a flow"),
        ({"kappa_factor": lambda u: 1 + u}, "kappa_factor"),
        ({"dispersivity": "cel"}, "cell"),
    ],
)
def test_what_a_cell_cannot_serve_is_refused_by_name(changes, words):
    with pytest.raises(fh.InputError, match=words):
        fh.solve(replace(column(slit(), 1e-3, 1e-3), **changes), fh.TimeGrid(1.0))


@pytest.mark.slow
def test_a_fit_of_the_flux_takes_the_dispersion_at_each_flux(cli):
    np.save("slit.npy", SLIT[::2, ::4])
    flux, times = 2e-3, np.linspace(0.4, 0.6, 9)
    plain = column(fh.Bulk(taylor(flux), capacity=0.5), 2e-3, flux, dispersivity=0)
    rates = fh.solve(plain, fh.TimeGrid(0.6, save=times)).curves["rate_x1_max"] / flux
    np.savetxt("data.csv", np.c_[times, rates], delimiter=",", header="t,c", comments="")
    case = """
        alpha = 1
        parameters.V = 1.8e-3
        domain.size = [2e-3]
        boundary = { x1_min = { inflow = 1 }, x1_max = { outflow = true } }
        time.save = [0.6]
        output.figures = false
        fit = { data = "data.csv", curve = "rate_x1_max / V", vary = { V = [1.5e-3, 2.5e-3] } }
        [medium]
        image = "slit.npy"
        phases = { 0 = 1e-9, 1 = 0 }
        voxel_size = [2e-6, 4e-6]
        along = 1
        velocity = ["V"]
        dispersivity = "cell"
    """
    found = cli("fit", write_case(case), "--json").json
    assert found["parameters"]["V"]["value"] == pytest.approx(flux, rel=2e-4)
    assert found["squares"] < 1e-5


@pytest.mark.parametrize("seed", range(4))
def test_seeded_columns_with_stores_decay_and_either_direction(seed):
    rng = np.random.default_rng(seed)
    alpha, flux = rng.choice([1.0, 0.75]), rng.uniform(5e-4, 3e-3)
    passage, ends = 1e-3 / flux, ["x1_min", "x1_max"][:: (sign := rng.choice([-1, 1]))]
    more = {
        "alpha": alpha,
        "boundary": dict(zip(ends, ENDS.values())),
        "stores": [fh.Store(capacity=0.2, rate=3 / passage)][: rng.integers(2)],
        "decay": rng.integers(2) * 0.3 / passage,
    }
    own = column(slit(rng.choice(["periodic", "mirror"])), 2e-3, sign * flux, **more)
    plain = replace(own, medium=fh.Bulk(taylor(flux), capacity=0.5), dispersivity=0)
    times = (passage * np.array([0.5, 1, 2])) ** (1 / alpha)
    found, exact = (fh.solve(each, fh.TimeGrid(times[-1], save=times)) for each in (own, plain))
    assert_allclose(found.mass, exact.mass, rtol=2e-3)
