"""Advection and dispersion, against closed forms in the Laplace domain and Gaussian plumes."""

import warnings
from contextlib import contextmanager
from dataclasses import replace

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from numpy.testing import assert_allclose
from scipy import integrate, special

import fracdiff_homog as fh

import closed_forms
from support import write_case

pytestmark = pytest.mark.filterwarnings("error::fracdiff_homog.FracdiffWarning")
TIMES = np.array([0.5, 0.9, 1.1, 2, 20])
GRID = fh.TimeGrid(20, save=TIMES)
THROUGH = {"x1_min": fh.Inflow(1), "x1_max": fh.Outflow(), "rest": fh.Flux()}
# The outlet of a unit column after a unit step, from Danckwerts's solution.
OUTLETS = [
    ({"medium": 0.1}, [0.06811421, 0.47977405, 0.66719093, 0.97152767, 1]),
    ({"medium": 0.001}, [0, 0.00973367, 0.98445572, 1, 1]),
    ({"alpha": 0.8}, [0.11497286, 0.51083634, 0.62028673, 0.81486872, 0.97897733]),
    ({"alpha": 0.8, "decay": 0.3}, [0.10111541, 0.42382869, 0.50510398, 0.63162310, 0.68368713]),
    ({"stores": [fh.Store(0.5, rate=2)]}, [0.00000021, 0.11985795, 0.38103463, 0.81072346, 1]),
    ({"stores": [fh.Store(0.2, order=0.6)]}, [9e-8, 0.11726792, 0.4875346, 0.90420929, 0.98447921]),
]


def column(**given):
    usual = {"domain": fh.Box([1]), "medium": 0.01, "alpha": 1, "velocity": 1, "boundary": THROUGH}
    return fh.Problem(**usual | given)


@contextmanager
def coarse_on_purpose():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Through the")
        yield


def effluent(kappa, alpha, times):
    return closed_forms.bromwich(lambda s: closed_forms.danckwerts(s**alpha, kappa) / s, times)


@pytest.mark.long
@pytest.mark.parametrize("accuracy", [None, 1e-6])
@pytest.mark.parametrize(("given", "outlet"), OUTLETS)
def test_the_outlet_of_a_column(given, outlet, accuracy):
    u = fh.solve(column(**given), GRID, probes={"outlet": 1}, accuracy=accuracy)
    assert_allclose(u.curves["outlet"], outlet, rtol=0, atol=accuracy or 1e-3)


@pytest.mark.long
def test_a_column_in_si_units_with_dispersion_and_a_pulse():
    length, flux, porosity, dispersivity = 0.3, 2e-6, 0.4, 1e-3
    transit, pore_volumes = length * porosity / flux, np.linspace(0.1, 3, 300)
    pulse = fh.Signal([0, 0.25 * transit], [5, 0], "hold")
    problem = column(
        domain=fh.Box([length]),
        medium=fh.Bulk(1e-10, porosity),
        velocity=[flux],
        dispersivity=dispersivity,
        boundary=THROUGH | {"x1_min": fh.Inflow(pulse)},
    )
    u = fh.solve(problem, fh.TimeGrid(3 * transit, save=pore_volumes * transit), estimate=True)
    kappa, later = (1e-10 + dispersivity * flux) / (flux * length), pore_volumes > 0.25
    right = effluent(kappa, 1, pore_volumes)
    right[later] -= effluent(kappa, 1, pore_volumes[later] - 0.25)
    assert_allclose(u.curves["rate_x1_max"] / (5 * flux), right, rtol=0, atol=1e-5)
    assert_allclose(u.curves["out_x1_max"][-1], 5 * flux * 0.25 * transit, rtol=1e-8)
    assert u.error.curves["rate_x1_max"].max() < 1e-3 * 5 * flux


def test_a_logged_inflow_is_followed_exactly():
    rows, times = np.linspace(0, 4, 2001), np.array([1.0, 2.5, 4.0])
    log = fh.Signal(rows, np.sin(9 * rows))
    problem = column(medium=0.002, boundary=THROUGH | {"x1_min": fh.Inflow(log)})
    u = fh.solve(problem, fh.TimeGrid(4, save=times), probes={"outlet": 1})
    right = closed_forms.bromwich(
        lambda s: closed_forms.danckwerts(s, 0.002) * 9 / (s**2 + 81), times
    )
    assert_allclose(u.curves["outlet"], right, atol=1e-4)  # The table is a sine to 4e-5.


def test_a_value_at_the_inlet_gives_ogata_and_banks():
    problem = column(medium=0.002, boundary={"x1_min": fh.Dirichlet(1)})
    u, x = fh.solve(problem, fh.TimeGrid(0.5)), np.linspace(0, 0.9, 200)
    width = np.sqrt(4 * 0.002 * 0.5)
    reflected = np.exp(-(((x - 0.5) / width) ** 2)) * special.erfcx((x + 0.5) / width)
    right = (special.erfc((x - 0.5) / width) + reflected) / 2
    assert_allclose(u.evaluate(x).ravel(), right, atol=1e-3)


def test_a_pulse_far_down_the_column_is_not_lost_by_a_small_basis():
    blob = column(medium=2e-4, initial=lambda x: np.exp(-(((x[0] - 0.1) / 0.02) ** 2)))
    blob = replace(blob, boundary=THROUGH | {"x1_min": fh.Inflow(0)})
    u = fh.solve(blob, fh.TimeGrid(0.7), tolerance=1e-3, probes={"peak": 0.8})
    assert_allclose(u.curves["peak"], 0.02 / np.sqrt(0.02**2 + 4 * 2e-4 * 0.7), rtol=5e-3)


def plume(flux, alpha):
    """A Gaussian in a uniform flow, and the problem in a box that it does not leave."""
    flux, dim = np.array(flux), len(flux)
    speed, start = np.linalg.norm(flux), np.full(dim, 0.35)
    mixing = 1e-5 * np.eye(dim) + 0.002 * speed * np.eye(dim) + 0.004 * np.outer(flux, flux) / speed

    def ordinary(x, t):
        spread, offset = 0.04**2 * np.eye(dim) + 2 * mixing * t, x - (start + flux * t)[:, None]
        exponent = np.sum(offset * np.linalg.solve(spread, offset), axis=0) / 2
        return 0.04**dim / np.sqrt(np.linalg.det(spread)) * np.exp(-exponent)

    def right(x, t):
        if alpha == 1:
            return ordinary(x, t)

        # At α = ½ the operational time is the modulus of a normal variable.
        def weighted(y):
            return 2 / np.sqrt(np.pi) * np.exp(-(y**2)) * ordinary(x, 2 * np.sqrt(t) * y)

        return integrate.quad_vec(weighted, 0, 6, epsabs=1e-10)[0]

    problem = fh.Problem(
        domain=fh.Box([1.0] * dim),
        medium=1e-5,
        alpha=alpha,
        velocity=flux,
        dispersivity=[0.006, 0.002],
        initial=lambda x: ordinary(x[:dim], 0),
        boundary={"rest": fh.Inflow(0)},
    )
    return problem, right


@pytest.mark.exhaustive(but=["flux1-0.5-0.01"])
@pytest.mark.slow
@pytest.mark.parametrize(("flux", "alpha", "end"), [([1, 0], 1, 0.3), ([0.8, 0.6], 0.5, 0.01)])
def test_the_chosen_mesh_follows_a_plume_that_no_probe_watches(flux, alpha, end):
    problem, right = plume(flux, alpha)
    x = np.random.default_rng(0).uniform(0.15, 0.85, (2, 2000))
    found, wanted = fh.solve(problem, fh.TimeGrid(end)).evaluate(x).ravel(), right(x, end)
    assert_allclose(found, wanted, rtol=0, atol=1e-3 * wanted.max())


@pytest.mark.exhaustive
@coarse_on_purpose()
def test_a_plume_to_six_digits(monkeypatch):
    monkeypatch.setenv("FRACDIFF_HOMOG_NODES", "600000")
    problem, right = plume([0.8, 0.6], 1)
    wells = {"centre": (0.55, 0.5), "flank": (0.5, 0.52)}
    u = fh.solve(problem, fh.TimeGrid(0.3, save=[0.2, 0.3]), probes=wells, accuracy=1e-6)
    wanted = np.array([right(np.array([*wells.values()]).T, t) for t in u.times])
    found = np.transpose([u.curves[name] for name in wells])
    assert_allclose(found, wanted, rtol=0, atol=1e-6 * wanted.max())


@pytest.mark.slow
def test_a_plume_in_three_dimensions_by_multigrid():
    problem, right = plume([1, 0, 0], 1)
    problem = replace(problem, domain=fh.Box([0.6, 0.4, 0.4], [0.15] * 3))
    u = fh.solve(problem, fh.TimeGrid(0.1), [30, 14, 14], tolerance=1e-6)
    x = np.array([[0.45, 0.35, 0.35], [0.5, 0.38, 0.33]]).T
    assert "gamg" in u.info["solver"]
    assert_allclose(u.evaluate(x).ravel(), right(x, 0.1), rtol=5e-3)


@pytest.mark.long
@pytest.mark.parametrize("method", ["krylov", "compressed"])
@coarse_on_purpose()
def test_a_closed_body_keeps_its_mass_while_the_flow_turns_it(method):
    def eddy(x):
        a, b = np.pi * x[:2]
        return np.sin(a) * np.cos(b), -np.cos(a) * np.sin(b)

    problem = column(
        domain=fh.Box([1, 1]),
        medium=0.05,
        velocity=eddy,
        initial=lambda x: x[0],
        boundary={"rest": fh.Flux()},
    )
    stepping = {"steps": 40, "grading": 3} if method == "compressed" else {}
    times = fh.TimeGrid(1e3, save=[1, 1e3], **stepping)
    u = fh.solve(problem, times, 8, method=method, probes={"a": (0.2, 0.3)})
    assert_allclose(u.mass, 0.5, rtol=1e-12)
    assert_allclose(u.curves["a"][-1], 0.5, rtol=1e-5)


@pytest.mark.long
def test_a_well_in_a_mesh_agrees_with_radial_coordinates():
    """A quarter of an annulus, with the flux as UFL."""
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [[0.2, 0], [1, np.pi / 2]], [24, 24])
    r, angle = mesh.geometry.x[:, :2].T.copy()
    mesh.geometry.x[:, :2] = np.c_[r * np.cos(angle), r * np.sin(angle)]
    x, times = ufl.SpatialCoordinate(mesh), fh.TimeGrid(1, save=[0.4, 1])
    sides = {
        lambda x: np.hypot(*x[:2]) < 0.201: fh.Inflow(1),
        lambda x: np.hypot(*x[:2]) > 0.999: fh.Outflow(),
        "rest": fh.Flux(),
    }
    common = {"alpha": 0.8, "dispersivity": [0.05, 0.01]}
    meshed = column(domain=mesh, velocity=x / ufl.dot(x, x), boundary=sides, **common)
    radial = column(
        domain=fh.Box([0.8], [0.2], "cylindrical"), velocity=lambda x: 1 / x[0], **common
    )
    assert_allclose(4 * fh.solve(meshed, times).mass, fh.solve(radial, times).mass, rtol=2e-3)


def test_a_darcy_flux_from_a_pressure_is_taken_as_it_is():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 24, 24)
    pressure = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 2)))
    pressure.interpolate(lambda x: -x[0] + 0.02 * np.exp(np.pi * (x[0] - 1)) * np.cos(np.pi * x[1]))

    def flux(x):
        wave = 0.02 * np.pi * np.exp(np.pi * (x[0] - 1))
        return 1 - wave * np.cos(np.pi * x[1]), wave * np.sin(np.pi * x[1])

    problem, times = column(domain=fh.Box([1, 1]), medium=0.1, velocity=flux), fh.TimeGrid(1)
    computed = fh.solve(replace(problem, velocity=-ufl.grad(pressure)), times, 10)
    assert_allclose(computed.mass, fh.solve(problem, times, 10).mass, rtol=1e-4)


def everything():
    return column(
        domain=fh.Box([1, 0.5]),
        medium=fh.Layers([(0.5, 0.1), (0.5, fh.Bulk(0.05, 0.5))]),
        alpha=0.7,
        decay=0.4,
        initial=lambda x: x[1],
        source=0.2,
        velocity=[lambda x: 1 + x[1], 0],
        dispersivity={"layer 1": [0.1, 0.02], "layer 2": 0.05},
        stores=[fh.Store(0.5, rate=2)],
        boundary=THROUGH
        | {"x1_min": fh.Dirichlet(fh.Signal([0, 1], [0, 1])), "x2_max": fh.Transfer(1)},
    )


@pytest.mark.long
@pytest.mark.parametrize("grading", [1, 2])
@coarse_on_purpose()
def test_the_engines_agree_and_the_mass_balances(grading):
    times = fh.TimeGrid(1, 30, [0.2, 1], grading=grading)
    first, *others = (
        fh.solve(everything(), times, 6, method=method, tolerance=1e-11).curves
        for method in ("krylov", "compressed", "full")
    )
    for curves in (first, *others):
        gone = sum(curve for name, curve in curves.items() if name.startswith(("out_", "decayed")))
        assert_allclose(curves["mass"] + gone - curves["produced"], 0.125 * 1.25, rtol=1e-9)
        for name, curve in curves.items():
            assert_allclose(curve, first[name], rtol=1e-8, atol=1e-12, err_msg=name)


@pytest.mark.long
@coarse_on_purpose()
def test_a_stopped_run_resumes():
    def solve(**options):
        return fh.solve(everything(), fh.TimeGrid(1, 40), 6, method="compressed", **options)

    def stop(t, u):
        if t > 0.5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        solve(watch=stop, checkpoint=fh.Checkpoint("state.h5", 0))
    resumed, whole = solve(checkpoint=fh.Checkpoint("state.h5")), solve()
    assert resumed.info["resumed_at_step"] == 20
    for name, curve in whole.curves.items():
        assert_allclose(resumed.curves[name], curve, rtol=1e-10, err_msg=name)


def test_the_dispersion_adds_to_the_effective_tensor():
    laminate = fh.Medium.laminate([0.02, 0.08], dim=1)  # κ* = 0.032.
    problem = column(medium=laminate, eps=0.005, alpha=0.8, dispersivity=0.018)
    u = fh.solve(problem, GRID, probes={"outlet": 1}, estimate=True)
    assert_allclose(u.curves["outlet"], effluent(0.05, 0.8, TIMES), atol=1e-5)
    assert u.error.unknown == ("model",)


def test_the_fine_solution_tends_to_the_homogenized_one():
    problem = column(medium=fh.Medium.laminate([0.02, 0.08], dim=1), alpha=0.8)
    errors = []
    for eps in (1 / 50, 1 / 100):
        fine = fh.solve_fine(replace(problem, eps=eps), GRID, probes={"outlet": 1}, accuracy=1e-4)
        errors.append(np.abs(fine.curves["outlet"] - effluent(0.032, 0.8, TIMES)).max())
    assert errors[1] < 0.6 * errors[0] < 2e-3


def test_a_flow_that_outruns_the_mixing_in_a_period_gets_a_warning():
    problem = column(medium=fh.Medium.laminate([0.002, 0.008], dim=1), eps=0.02)
    with pytest.warns(fh.FracdiffWarning, match="crosses a period 6.[23] times as fast"):
        fh.solve(problem, GRID)


def test_a_given_mesh_that_cannot_follow_the_front_gets_a_warning():
    with (
        pytest.warns(fh.FracdiffWarning, match="cell Péclet number reaches 25"),
        coarse_on_purpose(),
    ):
        fh.solve(column(medium=0.001), GRID, 20)
    with pytest.warns(fh.FracdiffWarning, match="Through the mesh"):
        fh.solve(column(medium=0.1), GRID, 5, degree=1)


POROUS = fh.Medium.square(0, 1, 0.25)
PLATES = fh.Medium.laminate([0, 1])


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"velocity": lambda x: 1 + x[0]}, "does not conserve mass: 66.7%"),
        ({"domain": fh.Box([1], [1], "spherical")}, r"falls like 1/x1\^2"),
        ({"boundary": THROUGH | {"x1_max": fh.Flux()}}, "100.0% of the flow through x1_max"),
        ({"boundary": THROUGH | {"x1_max": fh.Reservoir(1)}}, "through x1_max"),
        ({"velocity": -1}, "No flow enters through x1_min"),
        ({"velocity": -1, "boundary": {"x1_max": fh.Outflow()}}, "enters through x1_max"),
        ({"velocity": None}, "inflow on x1_min, but no flow"),
        ({"velocity": None, "dispersivity": 1}, "without a flow"),
        ({"velocity": [1, 0]}, "one component for each axis"),
        ({"velocity": lambda x, t: t}, "one factor g"),
        ({"velocity": lambda x: np.sqrt(x[0] - 2)}, "not finite"),
        ({"dispersivity": -1}, "0 or more"),
        ({"dispersivity": {"sand": 1}}, "no layer or region"),
        ({"medium": 0}, "a flow with a dispersivity"),
        ({"medium": 0, "dispersivity": [0, 1]}, "kappa is 0"),
        ({"medium": fh.Layers([(0.5, 1), (0.5, 0)])}, "through impermeable phases"),
        ({"domain": fh.Box([1, 1]), "medium": PLATES, "velocity": [1, 0]}, "no pore"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(given, words):
    with pytest.raises(fh.InputError, match=words):
        fh.solve(column(**given), GRID, 8)


def test_a_forgotten_outlet_gets_a_warning():
    with pytest.warns(fh.FracdiffWarning, match="inflow but no outflow"):
        column(boundary={"x1_min": fh.Inflow(1)})
    with warnings.catch_warnings(action="error"):
        column(boundary={"x1_min": fh.Inflow(1), "x1_max": fh.Dirichlet(0)})


def test_a_porous_medium_has_no_fine_solve_with_a_flow():
    problem = column(domain=fh.Box([1, 1]), medium=POROUS, eps=0.5, velocity=[1, 0])
    with pytest.raises(fh.InputError, match="flow through impermeable phases"):
        fh.solve_fine(problem, GRID, 16)


def test_a_solver_for_symmetric_matrices_is_refused():
    with pytest.raises(fh.InputError, match="needs a symmetric matrix"):
        fh.solve(column(), GRID, petsc_options={"pc_type": "cholesky"})


def test_a_case_file_states_the_same_flow():
    text = """
    alpha = 0.8
    signals.dose = { times = [0, 30], values = [1, 0], interpolation = "hold" }
    boundary = { x1_min = { inflow = "dose" }, x1_max = { outflow = true } }
    time.save = [0.5, 0.9, 1.1, 2, 20]
    output.probes = { outlet = [1] }

    [medium]
    velocity = ["2 / 2"]
    dispersivity = 0.009
    layers = [
        { thickness = 0.5, kappa = 0.001 },
        { thickness = 0.5, kappa = 0.006, dispersivity = [0.004, 1] },
    ]
    """
    u = fh.run_case(write_case(text)).homogenized
    assert_allclose(u.curves["outlet"], OUTLETS[2][1], atol=1e-6)


@pytest.mark.slow
def test_the_tutorial_finds_what_made_its_data_and_forecasts_the_field(cli):
    cli("init", "column")
    found = cli("fit", "column.toml", "-o", "fit", "--json").json["parameters"]
    for name, truth in {"a": 0.003, "mobile": 0.3, "immobile": 0.1, "exchange": 1e-5}.items():
        assert abs(found[name]["value"] - truth) < 2 * found[name]["stderr"] < truth / 2
    field = [f"--set=parameters.{each}" for each in ("L=20", "q=2e-7", "dose=30*86400", "a=0.5")]
    curves = cli("run", "fit/fitted.toml", *field, "--json").json["homogenized"]["curves"]
    assert_allclose(curves["out_x1_max"][-1], 2e-7 * 30 * 86400, rtol=1e-6)
