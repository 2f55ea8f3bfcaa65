"""By default a solve has memory where that matters, and is refused where it cannot have it."""

import numpy as np
import pytest
from pytest import approx

import fracdiff_homog as fh
from fracdiff_homog.cell.memory import dual_porosity

from support import COMMAND, launch, write_case

pytestmark = pytest.mark.filterwarnings("ignore::fracdiff_homog.FracdiffWarning")

TIMES = fh.TimeGrid(10, save=[0.1, 1, 10])
ONE_FACE = {"x1_max": fh.Dirichlet(0.0), "rest": fh.Flux(0.0)}
CASE = """\
alpha = 0.8
initial = 1
[medium]
shape = "square"
phases = { inclusion = 1e-5, matrix = 1 }
eps = "1/16"
cells = 16
[time]
save = [1, 10]
[output]
figures = false
fields = false
estimate = false
"""


def stripes(slow, voxels=8, **how):
    """A quick channel along x1, beside a layer of this κ."""
    image = np.tile(np.repeat([0, 1], voxels), (2 * voxels, 1))
    return fh.Medium.from_image(image, {0: 1.0, 1: slow}, along=1, **how)


def film(medium, **data):
    usual = {"domain": fh.Box([1]), "alpha": 0.8, "initial": 1.0, "eps": 1 / 32}
    return fh.Problem(**usual | {"medium": medium, "boundary": ONE_FACE} | data)


def left_in_stripes(slow, eps, times, alpha=0.8):
    """The film's mass by Talbot's inversion. The slow layer, ε/2 thick, holds tanh(q)/q."""
    theta = (np.arange(24) + 0.5) * np.pi / 24
    contour = 48 * (0.5017 * theta / np.tan(0.6407 * theta) - 0.6122 + 0.2645j * theta)
    slope = 0.5017 / np.tan(0.6407 * theta) - 0.5017 * 0.6407 * theta / np.sin(0.6407 * theta) ** 2
    s = contour / np.c_[times]
    q = eps / 4 * np.sqrt(s**alpha / slow)
    capacity = (1 + np.tanh(q) / q) / 2
    p = np.sqrt(s**alpha * capacity / ((1 + slow) / 2))
    transform = (1 - capacity * np.tanh(p) / p) / s
    return 2 * (np.exp(contour) * transform * (slope + 0.2645j)).imag.sum(axis=1) / times


@pytest.mark.long
def test_a_forecast_has_the_tail_of_its_slow_phases():
    """The values are those of a fine solve. The classical model gives 0.0147 and 0.0021."""
    medium = fh.Medium.square(inclusion=1e-5, matrix=1)
    body = fh.Problem(domain=fh.Box([1, 1]), medium=medium, eps=1 / 16, alpha=0.8, initial=1.0)
    assert fh.solve(body, fh.TimeGrid(10, save=[1, 10])).mass == approx([0.1599, 0.0546], rel=0.05)


@pytest.mark.long
@pytest.mark.parametrize(
    "slow, accuracy, model",
    [
        (1e-5, 1e-3, "memory"),
        (3e-3, 1e-3, "memory"),
        (3e-3, 3e-2, "classical"),
        (0.1, 1e-3, "classical"),
    ],
)
def test_memory_is_taken_if_it_changes_a_curve_by_the_accuracy(slow, accuracy, model):
    u = fh.solve(film(stripes(slow)), TIMES, accuracy=accuracy)
    assert u.info["model"] == model
    assert u.mass == approx(left_in_stripes(slow, 1 / 32, u.times), rel=2 * accuracy)


@pytest.mark.long
@pytest.mark.parametrize(
    "seed", [k if k < 4 else pytest.param(k, marks=pytest.mark.exhaustive) for k in range(60)]
)
def test_the_default_is_within_the_accuracy_of_memory_in_random_company(seed):
    rng = np.random.default_rng(seed)

    def decades(low, high):
        return 10 ** rng.uniform(low, high)

    length, kappa, alpha = decades(-4, -2), decades(-13, -9), rng.choice([0.6, 0.85, 1])
    slow = {"kappa": kappa * decades(-4, 0), "capacity": decades(-1, 1)}
    image = np.roll(np.pad(np.ones((rng.integers(1, 6),) * 2, int), 2), rng.integers(4), 0)
    rate = kappa / length**2
    end = rate ** (-1 / alpha) * decades(-1, 0.5)
    pulse = fh.Signal([0, 0.8 * end, 0.81 * end], [1, 1, 0])
    sides = [
        fh.Dirichlet(0.0),
        fh.Dirichlet(pulse),
        fh.Reservoir(length),
        fh.Transfer(rate * length),
    ]
    others = [
        {},
        {"reaction": rate * decades(0, 2)},
        {"decay": 3 / end},
        {"source": rate},
        {"stores": [fh.Store(2.0, rate=rate)]},
    ]
    problem = film(
        fh.Medium.from_image(image, {0: kappa, 1: slow}, along=1),
        domain=fh.Box([length]),
        eps=length * decades(-3, -1.3),
        alpha=alpha,
        boundary={"x1_max": sides[rng.integers(4)], "rest": fh.Flux(0.0)},
        **others[rng.integers(5)],
    )
    times = fh.TimeGrid(end, save=end * np.array([decades(-3, -1), 0.82, 1]))
    found, right = (fh.solve(problem, times, model=model) for model in ("auto", "memory"))
    assert found.mass == approx(right.mass, rel=1.5e-3)


def test_a_slow_phase_that_is_one_voxel_thick_has_its_tail():
    u = fh.solve(film(stripes(1e-5, voxels=1)), fh.TimeGrid(1e3, save=[100, 1e3]))
    assert u.mass == approx(left_in_stripes(1e-5, 1 / 32, u.times), rel=5e-3)


def test_a_thin_barrier_that_holds_nothing_keeps_what_is_behind_it():
    """A core of 6² voxels in 16², whose coat lets through κ times its length over its thickness."""
    image = np.pad(np.pad(np.full((6, 6), 2), 1, constant_values=1), 4)
    phases = {0: 1, 1: {"kappa": 1e-12, "capacity": 1e-12}, 2: 1}
    coated = film(fh.Medium.from_image(image, phases, along=1), eps=1e-3, alpha=1)
    rate = 1e-12 * (24 + 4 * 0.56) / 36 / (1e-3 / 16) ** 2  # A corner counts as 0.56 squares.
    u = fh.solve(coated, fh.TimeGrid(1 / rate, save=[0.01 / rate, 1 / rate]))
    assert u.mass == approx(36 / 256 * np.exp(-rate * u.times), rel=0.02)


def test_the_size_of_a_voxel_gives_the_period_in_si_units():
    image = np.tile(np.repeat([0, 1], 8), (16, 1))
    medium = fh.Medium.from_image(image, {0: 1e-10, 1: 1e-15}, along=1, voxel_size=1e-3 / 512)
    times = fh.TimeGrid(1e5, save=[1e3, 1e4, 1e5])
    u = fh.solve(film(medium, domain=fh.Box([1e-3]), eps=None, alpha=1), times)
    assert u.mass == approx(1e-3 * left_in_stripes(1e-5, 1 / 32, u.times / 1e4, 1), rel=2e-3)


@pytest.mark.parametrize("eps", [1e-5, None])
def test_no_memory_is_solved_where_the_period_rules_it_out_or_is_unknown(eps, monkeypatch):
    monkeypatch.delattr(dual_porosity, "_solve")
    u = fh.solve(film(stripes(0.01), eps=eps), TIMES)
    assert u.info["model"] == "classical"
    assert u.mass == approx(left_in_stripes(0.01, 1e-5, u.times), rel=1e-3)


@pytest.mark.long
def test_a_layer_has_its_memory_beside_one_with_a_law_or_with_no_period():
    """The first layer is thin, and drains into the film, which it hardly changes."""
    thin = 1e-5
    for other, laws in ((stripes(1.0), None), (1.0, {"layer 1": lambda u: 1 + u})):
        layers = fh.Layers([(thin, other), (1 - thin, stripes(1e-5), 1 / 32)])
        u = fh.solve(film(layers, eps=None, kappa_factor=laws), TIMES, 32)
        assert u.mass == approx(left_in_stripes(1e-5, 1 / 32, u.times), rel=3e-3)


@pytest.mark.long
def test_a_flow_shows_a_lag_that_diffusion_alone_would_hide():
    """Both fronts have the mean time 1/v, and the slow layer adds 2 τ/v to the variance."""
    sides = {"x1_min": fh.Inflow(1.0), "x1_max": fh.Outflow()}
    column = film(stripes(1e-4), eps=1 / 320, alpha=1, initial=0.0, boundary=sides, velocity=[50.0])
    times = fh.TimeGrid.linear(0, 0.08, 161)
    variances = []
    for model in ("auto", "classical"):
        u = fh.solve(column, times, model=model, probes={"outlet": [1.0]})
        variances.append(np.trapezoid(2 * u.times * (1 - u.curves["outlet"]), u.times) - 0.02**2)
    lag = 0.5 * (1 / 1280) ** 2 / (3 * 1e-4)
    assert variances[0] - variances[1] == approx(2 * lag / 50, rel=0.02)


def layered(kappa):
    return lambda y: np.where(y[1] < 0.5, 1.0, kappa)


SHEET = {"domain": fh.Box([1, 0.125])}
WITHOUT_MEMORY = {
    "kappa_factor": lambda k: film(stripes(k), kappa_factor=lambda u: 1 + u),
    "isotherm": lambda k: film(stripes(k), isotherm=lambda u: u + u / (1 + u)),
    "source in u": lambda k: film(stripes(k), source=lambda x, t, u: -u * u),
    "graded": lambda k: film(fh.Graded(lambda x, y: (1 + x[0]) * layered(k)(y), 2), **SHEET),
    "pulsing": lambda k: film(
        fh.Medium.pulsing(lambda y, tau: (2 + np.sin(2 * np.pi * tau)) * layered(k)(y)),
        eta=1e-4,
        **SHEET,
    ),
}


@pytest.mark.long
@pytest.mark.parametrize("name", WITHOUT_MEMORY)
def test_slow_phases_are_refused_where_there_is_no_model_with_memory(name):
    with pytest.raises(fh.InputError, match=r"lag behind.*fine problem.*model = 'classical'"):
        fh.solve(WITHOUT_MEMORY[name](1e-5), TIMES)


@pytest.mark.long
@pytest.mark.parametrize("name", WITHOUT_MEMORY)
def test_without_slow_phases_those_problems_are_solved_even_at_early_times(name):
    problem, times = WITHOUT_MEMORY[name](0.2), fh.TimeGrid(1, 8, save=[1e-7, 1], grading=8)
    u = fh.solve(problem, times, 8)
    assert u.mass == approx(fh.solve_homogenized(problem, None, times, 8).mass, rel=1e-12)


def channels(second, kind):
    """Two along x1, with solid between them."""
    if kind == "formula":
        rows = np.array([1, 0, second, 0])
        return fh.Medium.from_function(lambda y: rows[(4 * y[1]).astype(int) % 4])
    image = np.tile(np.repeat([1, 0, 2, 0], 16 if kind == "large image" else 1), (4, 1))
    return fh.Medium.from_image(
        np.tile(image, (160 if kind == "large image" else 1, 1)), {0: 0, 1: 1, 2: second}
    )


@pytest.mark.long
@pytest.mark.parametrize("kind", ["image", "large image", "formula"])
def test_networks_that_never_touch_are_refused_unless_they_drain_alike(kind):
    """With κ = 1 and ½, their mean time of exit is 3/2, where that of u0 is 4/3."""
    with pytest.raises(fh.InputError, match=r"never touch.*by 1[23]%"):
        fh.solve(film(channels(0.5, kind), eps=None, **SHEET), TIMES)
    u = fh.solve(film(channels(1.0, kind), eps=None, **SHEET), TIMES)
    assert u.mass == approx(0.125 / 2 * left_in_stripes(1.0, 1e-9, u.times), rel=1e-3)


def test_pores_that_cross_a_thin_scan_but_not_the_film_are_refused():
    sheet = np.zeros((8, 8, 1), int)
    sheet[:, :2] = sheet[3:6, 4:7] = 1
    with pytest.raises(fh.InputError, match="never touch"):
        fh.solve(film(fh.Medium.from_image(sheet, {0: 0, 1: 1}, along=1), eps=None), TIMES)


def test_a_laminate_that_pulses_as_a_whole_has_the_mean_of_its_tensors():
    """Its correctors do not depend on τ, and that along the layers is 0."""
    medium = WITHOUT_MEMORY["pulsing"](0.2).medium
    tensor = fh.homogenize(medium, 16, alpha=0.8, rho=1.5).tensor
    assert np.diag(tensor) == approx([2 * 0.6, 2 / 3], rel=1e-7)


def test_solve_homogenized_and_a_run_with_a_fine_solve_keep_the_classical_model(cli):
    assert fh.solve_homogenized(film(stripes(1e-5)), None, TIMES).info["model"] == "classical"
    both = cli("run", write_case(CASE), "--set=fine.cells=32", "--set=homogenized.cells=8")
    assert "classical model" in both.out


def test_an_eps_beside_chosen_mirrors_is_said_to_hold_the_image_twice():
    i, j = np.indices((8, 8))
    medium = fh.Medium.from_image(i**2 + j**2 < 30, {0: 1.0, 1: 1e-6}, along=1)
    with pytest.warns(fh.FracdiffWarning, match="eps/2 long"):
        fh.solve(film(medium), TIMES)


@pytest.mark.long
def test_a_run_takes_memory_and_says_so_on_two_ranks():
    launch(2, [*COMMAND, "run", write_case(CASE), "-o", "out"])
    run = fh.load("out")
    assert "with memory" in str(run)
    assert run.summary["homogenized"]["mass"] == approx([0.159934, 0.0545826], rel=5e-3)
