"""Data that act only in a small place or for a short time, with nothing set."""

from pathlib import Path
from warnings import catch_warnings

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import quad
from scipy.special import erfcx

import fracdiff_homog as fh

from support import write_case

pytestmark = pytest.mark.filterwarnings("error::fracdiff_homog.FracdiffWarning")

CLOSED = {"rest": fh.Flux(0.0)}
CASE = """alpha = {alpha}
initial = "{initial}"
source = "{source}"
reaction = "{reaction}"
[medium]
kappa = "{kappa}"
[domain]
size = {size}
[boundary]
x1_min = {side}
rest = {rest}
[time]
save = {save}
[output]
means = {means}
figures = false
fields = false
"""
FILM = {"alpha": 1, "initial": 0, "source": 0, "reaction": 0, "kappa": 1e-12, "size": [1e-4]}
FILM |= dict.fromkeys(["side", "rest"], "{ flux = 0 }") | {"means": "{}"}


def run(save, **changes):
    write_case(CASE.format(save=save, **FILM | changes))
    return fh.run_case(Path("case.toml"), Path("results"), overwrite=True).homogenized


def kept(rate, duration, end):
    """Of a unit rate from t = 0 for this duration, what a first-order loss leaves at the end."""
    return np.expm1(rate * duration) * np.exp(-rate * end) / rate


LONG = pytest.mark.long


@pytest.mark.long
@pytest.mark.parametrize(
    ("source", "end", "right"),
    [
        ("1e-2*(x < 5e-6)*(t < 60) - 1e-4*u", 600, 5e-8 * kept(1e-4, 60, 600)),
        ("1e-2*(abs(x - 3e-5) < 5e-6)*(t < 60) - 1e-4*u", 600, 1e-7 * kept(1e-4, 60, 600)),
        ("1e-15*(abs(x - 3e-5) < 1e-10)*(t < 60) - 1e-4*u", 600, 2e-25 * kept(1e-4, 60, 600)),
        ("exp(-((t - 30000.3)/1e-3)^2)", 86400, 1e-7 * np.sqrt(np.pi)),
        ("exp(-((x - 3e-5)/1e-11)^2)", 10, 1e-10 * np.sqrt(np.pi)),
        pytest.param("1e-2*(abs(x - 1e-6*(t - 30000)) < 1e-5)", 86400, 2e-5, marks=LONG),
        pytest.param("1e-2*(t > 30000 + x/1e-5 & t < 30060 + x/1e-5)", 86400, 6e-5, marks=LONG),
    ],
    ids=["brief", "strip", "faint and thin", "flash", "peak", "moving", "arriving later"],
)
def test_a_dose_in_a_closed_film_is_given_in_full(source, end, right):
    assert run([end], source=source).mass == approx([right], rel=2e-3, abs=0)


def window(of, start, end, edge):
    return f"(tanh(({of} - {start})/{edge}) - tanh(({of} - {end})/{edge}))/2"


@pytest.mark.long
@pytest.mark.parametrize(
    ("changes", "right"),
    [
        ({"source": window("t", 40000, 40002, 0.1)}, 2e-4),
        ({"source": window("t", 40000, 40002, 0.1) + " - 1e-20*u"}, 2e-4),
        ({"source": "1/(1 + exp(400000 - 10*t)) - (1 + erf(10*(t - 40002)))/2"}, 2e-4),
        ({"side": f'{{ flux = "{window("t", 40000, 40002, 0.1)}" }}'}, 2.0),
        ({"source": window("x", 3.1e-5, 3.1001e-5, 1e-11)}, 86400e-9),
    ],
    ids=["in time", "with a term in u", "logistic and erf", "on a side", "in space"],
)
def test_a_dose_with_smooth_edges_is_given_in_full(changes, right):
    assert run([86400], **changes).mass == approx([right], rel=2e-3, abs=0)


@pytest.mark.parametrize(
    ("is_on", "days", "seconds"),
    [(lambda t: t < 30, 1, 30), pytest.param(lambda t: t % 86400 < 60, 10, 600, marks=LONG)],
    ids=["once", "daily"],
)
def test_a_python_dose_that_is_switched_has_its_whole_duration(is_on, days, seconds):
    def source(x, t):
        return is_on(t) * (x[0] < 5e-4)

    body = fh.Problem(domain=fh.Box([1e-3]), medium=1e-10, alpha=1, boundary=CLOSED, source=source)
    assert fh.solve(body, fh.TimeGrid(86400 * days)).mass == approx([5e-4 * seconds], rel=2e-3)


@pytest.mark.parametrize(
    ("pace", "seconds"),
    [
        (lambda t: np.exp(-t / 10), 10),
        pytest.param(lambda t: t * np.exp(-t / 10), 100, marks=LONG),
        pytest.param(lambda t: np.exp(-(((t - 300) / 50) ** 2)), 50 * np.pi**0.5, marks=LONG),
    ],
    ids=["fading", "rising and fading", "Gaussian"],
)
def test_a_smooth_dose_long_before_the_save_time_needs_no_error_bar_to_be_right(pace, seconds):
    body = fh.Problem(
        domain=fh.Box([1e-3]),
        medium=lambda x, u: 1e-10 * (1 + u / 100),
        alpha=1,
        boundary=CLOSED,
        source=lambda x, t: pace(t) * (x[0] < 5e-4),
    )
    assert fh.solve(body, fh.TimeGrid(86400)).mass == approx([5e-4 * seconds], rel=2e-3)


@pytest.mark.long
def test_a_bleached_spot_recovers():
    """The values are those of an independent finite-volume solve."""
    u = run(
        [1, 10, 60], source="-20*u*(x < 1e-5)*(t < 0.1)", initial=1, means='{ spot = "x < 1e-5" }'
    )
    assert u.curves["spot"] == approx([0.179, 0.285, 0.497], rel=0.01)


@pytest.mark.long
@pytest.mark.parametrize("as_function", [False, True])
def test_a_burst_of_kappa_acts_as_its_integral_does(as_function):
    k, spread = np.pi * np.arange(0.5, 200), (1e-16 * 86400 + 2e-9 * np.sqrt(np.pi)) / 1e-8
    right = 1e-4 * np.sum(2 / k**2 * np.exp(-(k**2) * spread))
    if as_function:
        film = fh.Problem(
            domain=fh.Box([1e-4]),
            medium=lambda x, t: 1e-16 + 1e-9 / 3 * np.exp(-(((t - 30000) / 6) ** 2)),
            alpha=1,
            initial=1.0,
            boundary={"x1_max": fh.Flux(0)},
        )
        u = fh.solve(film, fh.TimeGrid(86400))
    else:
        burst = "1e-16 + 1e-9/3 * exp(-((t - 30000)/6)^2)"
        u = run([86400], kappa=burst, initial=1, side="{ value = 0 }")
    assert u.mass == approx([right], rel=2e-3, abs=0)


@pytest.mark.long
def test_a_side_may_switch_in_a_nonlinear_case():
    """Until the switch it is the slab with κ = e^(2u) of the validation, at t = 0.1."""
    u = run([1000, 2000], kappa="1e-12*exp(2*u)", side='{ value = "t < 1500" }')
    assert u.mass[0] == approx(0.70737e-4, rel=2e-3)


def test_a_thin_barrier_in_a_formula_has_its_resistance():
    barrier = "where(abs(x - 3.1e-5) < 1e-10, 1e-18, 1e-12)"
    u = run([1e7], kappa=barrier, side="{ value = 1 }", rest="{ value = 0 }")
    assert u.curves["rate_rest"] == approx([1 / (1e8 + 2e8)], rel=2e-3)


def test_a_place_that_conducts_only_for_a_while_is_refused():
    gate = "1e-12 * max(abs(x - 5e-5) > 1e-5, 100 < t < 200)"
    with pytest.raises(fh.InputError, match="Add a small positive number"):
        run([1000], kappa=gate, side="{ value = 1 }")


def disc(x, y, radius):
    return f"((x - {x})^2 + (y - {y})^2 < {radius}^2)"


@pytest.mark.long
@pytest.mark.parametrize(
    ("initial", "right"),
    [
        (f"0.01 + 1000*{disc(0.4137, 0.6291, 0.003)}", 0.01 + np.pi * 9e-3),
        (f"x + 1e9*{disc(0.7, 0.2, 1e-5)}", 0.5 + np.pi / 10),
        pytest.param(
            "+".join(disc(0.1 + k / 8, 0.1 + k * 3 % 7 / 8, 1e-3) for k in range(7)),
            7e-6 * np.pi,
            marks=LONG,
        ),
    ],
    ids=["on a level", "on a slope", "seven"],
)
def test_small_spots_in_a_formula_keep_their_mass(initial, right):
    assert run([1], initial=initial, kappa=1e-3, size=[1, 1]).mass == approx([right], rel=2e-3)


@pytest.mark.long
def test_small_spots_in_a_function_keep_their_mass():
    def spots(x):
        radii = [np.hypot(x[0] - 0.1 - k / 8, x[1] - 0.1 - k * 3 % 7 / 8) for k in range(7)]
        return 0.01 + 100 * (np.min(radii, axis=0) < 0.003)

    plate = fh.Problem(domain=fh.Box([1, 1]), medium=1.0, alpha=1, initial=spots, boundary=CLOSED)
    assert fh.solve(plate, fh.TimeGrid(1), 8).mass == approx([0.01 + 6.3e-3 * np.pi], rel=2e-3)


def test_a_python_source_that_is_narrow_and_brief():
    def source(x, t):
        return 100.0 * (0.4 < t < 0.6) * (abs(x[0] - 0.4137) < 0.025)

    body = fh.Problem(domain=fh.Box([1]), medium=0.01, alpha=1, boundary=CLOSED, source=source)
    assert fh.solve(body, fh.TimeGrid(1.0)).mass == approx([1], rel=2e-3)


def test_a_python_side_that_is_brief_fills_as_the_series_says():
    k = np.pi * np.arange(0.5, 2000)
    right = np.sum(2 / k**2 * np.exp(-(k**2) * (1 - 0.612)) * -np.expm1(-(k**2) * 0.002))
    sides = {"x1_min": fh.Dirichlet(lambda x, t: 1.0 * (0.61 < t < 0.612)), "x1_max": fh.Flux(0)}
    slab = fh.Problem(domain=fh.Box([1]), medium=1, alpha=1, boundary=sides)
    assert fh.solve(slab, fh.TimeGrid(1.0)).mass == approx([right], rel=2e-3)


@pytest.mark.long
@pytest.mark.parametrize(
    ("dim", "patch", "area"),
    [
        (2, lambda x, t: abs(x[1] - 0.2 - 0.6 * t) < 0.004, 0.008),
        (3, lambda x: np.hypot(x[1] - 0.43, x[2] - 0.6) < 0.02, np.pi * 4e-4),
    ],
    ids=["moving", "disc"],
)
def test_a_flux_through_a_small_patch_has_its_total(dim, patch, area):
    sides = {"x1_min": fh.Flux(patch)} | CLOSED
    body = fh.Problem(domain=fh.Box([1] * dim), medium=1, alpha=1, boundary=sides)
    assert fh.solve(body, fh.TimeGrid(1.0, 7), 3).mass == approx([area], rel=5e-4)


@pytest.mark.long
@pytest.mark.parametrize("where", ["reaction", "source", "transfer"])
def test_a_small_sink_empties_a_well_stirred_body_by_its_size(where):
    """It is slow beside diffusion, so u stays uniform, and falls at the rate ∫ k."""

    def sink(x):
        return (np.hypot(x[0] - 0.43, x[1] - 0.61) < 0.03) / (np.pi * 9e-4)

    film = fh.Transfer(lambda x: 50.0 * (abs(x[1] - 0.37) < 0.01), 0.0)
    given = {
        "reaction": {"reaction": sink, "boundary": CLOSED},
        "source": {"source": lambda x, t, u: -sink(x) * u, "boundary": CLOSED},
        "transfer": {"boundary": {"x1_min": film} | CLOSED},
    }
    body = fh.Problem(domain=fh.Box([1, 1]), medium=1e5, alpha=1, initial=1.0, **given[where])
    assert fh.solve(body, fh.TimeGrid(1.0), 4).mass == approx([np.exp(-1)], rel=2e-3)


@pytest.mark.long
@pytest.mark.parametrize(
    "source",
    [
        lambda x, t: 1e9 * (0.41 < t < 0.41 + 1e-9) + 0 * x[0],
        fh.Separable([(lambda t: 1e9 * (abs(t - 0.41372917) < 1e-9), 1.0)]),
        lambda x: 1e9 * (abs(x[0] - 0.41) < 1e-9),
    ],
    ids=["of x and t", "of t", "of x"],
)
def test_a_function_that_was_never_seen_to_act_has_no_error_bar(source):
    body = fh.Problem(domain=fh.Box([1]), medium=1, alpha=1, boundary=CLOSED, source=source)
    with pytest.warns(fh.FracdiffWarning, match="was tried"):
        u = fh.solve(body, fh.TimeGrid(1.0), estimate=True)
    assert np.isnan(u.error.mass).all() and np.isnan(u.error.curves["produced"]).all()


def test_a_function_that_is_0_on_its_side_alone_is_trusted():
    sides = {"x1_min": fh.Dirichlet(lambda x, t: x[0] * t), "x1_max": fh.Dirichlet(1.0)}
    slab = fh.Problem(domain=fh.Box([1]), medium=1, alpha=1, boundary=sides)
    u = fh.solve(slab, fh.TimeGrid(10.0), estimate=True)
    assert u.mass == approx([0.5], rel=1e-3) and not u.error.unknown


@LONG
def test_a_speck_that_moves_is_followed():
    def speck(x, t):
        return 1.0 + 1e6 * (np.hypot(x[0] - 0.2 - 0.6 * t, x[1] - 0.3 - 0.37 * t) < 2e-3)

    body = fh.Problem(domain=fh.Box([1, 1]), medium=1, alpha=1, boundary=CLOSED, source=speck)
    assert fh.solve(body, fh.TimeGrid(1.0, 40), 2).mass == approx([1 + 4 * np.pi], rel=2e-3)


@LONG
def test_data_of_which_the_solve_loses_a_part_are_refused():
    def dust(x):
        return np.hypot(x[0] * 23.3 % 1 - 0.5, (x[1] + 0.31 * x[0]) * 19.7 % 1 - 0.5) < 0.1

    body = fh.Problem(domain=fh.Box([1, 1]), medium=1, alpha=1, boundary=CLOSED, initial=dust)
    with catch_warnings(action="ignore"), pytest.raises(fh.InputError, match="more narrow parts"):
        fh.solve(body, fh.TimeGrid(1.0), 2)


@pytest.mark.long
def test_a_save_time_within_a_pulse_reveals_it():
    def source(x, t):
        return 1e7 * (0.41 < t < 0.41 + 1e-7) + 0 * x[0]

    body = fh.Problem(domain=fh.Box([1]), medium=1, alpha=1, boundary=CLOSED, source=source)
    assert fh.solve(body, fh.TimeGrid(1.0, save=[0.41 + 5e-8, 1])).mass == approx(
        [0.5, 1], rel=2e-3
    )


def random_dose(seed, dim):
    """A formula in SI units, the case around it, and the mass at the end."""
    rng = np.random.default_rng(seed)
    length, end = 10 ** rng.uniform(-6, 0), 10 ** rng.uniform(0, 7)
    alpha, height = rng.choice([1.0, 0.5]), 10 ** rng.uniform(-15, 3)
    width = length * 10 ** rng.uniform(-2.7 if dim == 1 else -1.8, -1.4)
    start, duration = end * rng.uniform(0.1, 0.7), end * 10 ** rng.uniform(-3, -1.3)
    rate = rng.choice([0, rng.uniform(0.2, 2)]) / end**alpha
    moves, is_sharp_in_x, is_sharp_in_t = rng.random(3) < 0.5
    age = f"(t - {start!r})/{duration!r}"
    shift = f" - {rng.uniform(0.5, 3) * width!r}*tanh({age})" if moves else ""
    squares = [f"({x} - {length * rng.uniform(0.3, 0.7)!r}{shift})**2" for x in "xy"[:dim]]
    r2 = f"({' + '.join(squares)})/{width**2!r}"
    in_x = f"({r2} < 1)" if is_sharp_in_x else f"exp(-{r2})"
    in_t = f"(abs({age}) < 1)" if is_sharp_in_t else f"exp(-({age})**2)"
    area = np.pi * width**2 if dim == 2 else width * (2 if is_sharp_in_x else np.sqrt(np.pi))

    def left(s):
        """Of what is given at the time start + s·duration."""
        lag = end - start - s * duration
        root = rate * np.sqrt(lag)
        share = np.exp(-rate * lag) if alpha == 1 else (np.pi**-0.5 - root * erfcx(root)) / lag**0.5
        return share * (is_sharp_in_t or np.exp(-(s**2)))

    span = (-1, 1) if is_sharp_in_t else (max(-5, -start / duration), 5)
    formula = f"{height!r}*{in_x}*{in_t}" + (f" - {float(rate)!r}*u" if rate else "")
    case = {"alpha": alpha, "kappa": 10 ** rng.uniform(-3, 0) * length**2 / end**alpha}
    mass = height * area * duration * quad(left, *span)[0]
    return formula, case | {"size": [length] * dim}, end, mass


def as_function(formula):
    names = {"exp": np.exp, "tanh": np.tanh}

    def with_u(x, t, u):
        return eval(code, names | {"x": x[0], "y": x[1], "t": t, "u": u})

    code = compile(formula, "the dose", "eval")
    return with_u if formula.endswith("u") else lambda x, t: with_u(x, t, None)


def marked(seed, dim):
    marks = [] if seed < 2 else LONG if seed < 6 else pytest.mark.exhaustive
    return pytest.param(seed, dim, marks=marks)


@pytest.mark.long
@pytest.mark.parametrize(
    ("seed", "dim"), [marked(k, 1) for k in range(40)] + [marked(k, 2) for k in range(40, 48)]
)
def test_random_doses_have_their_mass_as_formulas_and_as_functions(seed, dim):
    formula, case, end, right = random_dose(seed, dim)
    if seed % 2:
        u = run([end], source=formula, **case)
    else:
        box, source = fh.Box(case["size"]), as_function(formula)
        body = fh.Problem(
            domain=box, medium=case["kappa"], alpha=case["alpha"], source=source, boundary=CLOSED
        )
        u = fh.solve(body, fh.TimeGrid(end))
    assert u.mass == approx([right], rel=2e-3, abs=0)
