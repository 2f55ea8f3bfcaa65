"""The model with memory against fine solves, and with every other feature."""

import sys
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fracdiff_homog as fh
from fracdiff_homog.calibration.model.forward import ForwardModel, Instrumented
from fracdiff_homog.solving.plan import MeshRequest, SolveOptions

import experiments
from closed_forms import inverse
from media_cases import case, dead_ends
from square_grids import centred_square, remaining_mass
from support import launch, mesh_disc, write_case

pytestmark = pytest.mark.filterwarnings("ignore::fracdiff_homog.FracdiffWarning")
TIMES = (0.01, 0.1, 1, 10, 100)
# The mass at these times, by the inclusions' κ. The first test derives it, with none of our code.
FINE = {
    1e-5: [0.594445, 0.288360, 0.159934, 0.0545826, 0.00573821],
    1e-3: [0.566547, 0.165856, 0.0169174, 0.00240963, 0.000375944],
}


@pytest.mark.exhaustive
@pytest.mark.parametrize("kappa", FINE)
def test_the_reference_masses_are_those_of_bilinear_elements_on_256_cells_a_side(kappa):
    quarter = np.tile(centred_square(kappa, 16), (8, 8))
    assert_allclose(remaining_mass(quarter, 0.8, TIMES), FINE[kappa], rtol=1e-5)


@pytest.mark.long
@pytest.mark.parametrize("kappa", FINE)
def test_slow_inclusions_give_the_mass_of_an_independent_fine_solve(kappa):
    u0 = case(fh.Medium.square(kappa, 1), 1 / 16, times=TIMES).homogenized(model="memory")
    assert_allclose(u0.mass, FINE[kappa], rtol=5e-3)


@pytest.mark.exhaustive(but=["0.001", "10.0"])
@pytest.mark.slow
@pytest.mark.parametrize("kappa", 10.0 ** np.array([-7, -5, -3, -2, -1, 1, 3]))
def test_it_is_never_worse_than_the_classical_model(kappa):
    both = case(fh.Medium.square(kappa, 1), 1 / 16, times=TIMES)
    fine = both.fine().mass
    classical, memory = (
        abs(both.homogenized(model=m).mass / fine - 1) for m in ("classical", "memory")
    )
    assert (memory <= classical + 5e-3).all()


@pytest.mark.long
def test_its_error_falls_with_the_period_in_the_limit_of_double_porosity():
    errors = []
    for eps in (1 / 4, 1 / 8, 1 / 16):
        both = case(fh.Medium.square(0.01 * eps**2, 1), eps, times=(0.1, 1), cells=8)
        errors.append(np.abs(both.homogenized(model="memory").mass / both.fine().mass - 1).max())
    assert errors[0] > 3 * errors[1] > 9 * errors[2]


HEAVY = fh.Medium.square({"kappa": 1e-4, "capacity": 5}, {"kappa": 1, "capacity": 0.5})


@pytest.mark.long
@pytest.mark.parametrize(
    "both",
    [
        case(HEAVY, 1 / 16, cells=8, initial=0.0, source=lambda x: 1 + x[0]),
        case(
            HEAVY,
            1 / 16,
            cells=8,
            reaction=lambda x: 8 * x[0],
            boundary={"rest": fh.Transfer(5, 2)},
        ),
        case(dead_ends(), 1 / 16, 0.9, (0.01, 0.1, 1)),
        pytest.param(
            case(fh.Medium.square(1e-4, 1, 1 / 8, dim=3), 1 / 8, cells=8),
            marks=pytest.mark.exhaustive,
        ),
    ],
    ids=["a capacity and a source", "a reaction and a film", "dead ends", "3-D"],
)
def test_it_is_within_2_percent_of_a_fine_solve(both):
    fine = both.fine().mass
    assert_allclose(both.homogenized(model="memory").mass, fine, rtol=0.02)
    assert np.abs(both.homogenized().mass / fine - 1).max() > 0.1


def test_u1_shows_what_the_inclusions_hold_and_survives_a_file():
    both = case(fh.Medium.square(1e-5, 1), 1 / 8, times=(0.1, 1))
    cell, fine = both.cell(), both.fine()
    u0 = fh.solve_homogenized(both.problem, cell, both.times, model="memory")
    assert fh.errors(fine, u0).rel_l2.min() > 0.8
    assert fh.errors(fine, fh.first_order(u0, cell)).rel_l2.max() < 0.01
    u0.write_xdmf("u0.xdmf")
    assert_allclose(fh.Solution.read_xdmf("u0.xdmf").mass, u0.mass, rtol=1e-13)
    with pytest.raises(fh.InputError, match="memory of another cell"):
        fh.first_order(u0, fh.homogenize(both.problem.medium, 8)).evaluate([0.5, 0.5])


CUBES = fh.Medium.square({"kappa": 1e-16, "capacity": 2}, 1e-11, 1 / 8, dim=3)


@pytest.mark.long
def test_a_sphere_in_si_units_follows_the_closed_form_also_in_a_forecast():
    cell = fh.homogenize(CUBES, 8, estimate=False)
    memory, domain = fh.cell_memory(CUBES, cell, 2e-5), fh.Box([1e-3], coordinates="spherical")
    bead = fh.Problem(domain=domain, medium=CUBES, eps=2e-5, alpha=0.9, initial=1.0)
    times, options = np.geomspace(1e2, 1e8, 7), SolveOptions(MeshRequest(degree=2))
    forecast = ForwardModel(options, model="memory", cells={"": cell})

    def exact(alpha):
        def transform(z):
            held = memory.capacity(z)
            return held / cell.capacity * experiments.released(3, z * held, cell.tensor[0, 0], 1e-3)

        return inverse(transform, alpha, times)

    u0 = fh.solve_homogenized(bead, cell, fh.TimeGrid(1e8, save=times), model="memory")
    assert_allclose(u0.curves["fraction"], exact(0.9), rtol=1e-3)
    for alpha in (0.9, 0.8):
        curves = forecast(lambda a=alpha: Instrumented(replace(bead, alpha=a)), times)
        assert_allclose(curves["fraction"], exact(alpha), 1e-3)
    assert forecast.cache.bases_built == 1


@pytest.mark.long
def test_triangles_and_layers_give_what_a_grid_does():
    both = case(HEAVY, 1 / 16, times=(0.1, 1), cells=8, initial=lambda x: 1 + x[0] ** 2)
    cell, exact = both.cell(), both.homogenized(model="memory").mass
    meshed = replace(both.problem, domain=mesh_disc("square.msh", h=0.06))
    layered = replace(both.problem, medium=fh.Layers([(0.3, HEAVY), (0.7, HEAVY)]))
    for problem, cells in ((meshed, cell), (layered, {"layer 1": cell, "layer 2": cell})):
        u0 = fh.solve_homogenized(problem, cells, both.times, model="memory")
        assert_allclose(u0.mass, exact, rtol=1e-3)


def test_a_checkpoint_holds_the_stores():
    both = case(HEAVY, 1 / 16, cells=8)

    def solve(**options):
        times = fh.TimeGrid(1, 30, [0.2, 1], grading=2)
        options |= {"model": "memory", "method": "compressed"}
        return fh.solve_homogenized(both.problem, both.cell(), times, 4, **options)

    def stop(t, u):
        if t > 0.5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        solve(watch=stop, checkpoint=fh.Checkpoint("state.h5", 0))
    resumed = solve(checkpoint=fh.Checkpoint("state.h5"))
    assert resumed.info["resumed_at_step"] == 21
    assert_allclose(resumed.mass, solve().mass, rtol=1e-10)


@pytest.mark.slow
def test_a_checkpoint_with_stores_continues_on_other_ranks():
    script = """if True:
        import sys, fracdiff_homog as fh
        medium, times = fh.Medium.square(1e-16, 1e-11), fh.TimeGrid(1e5, 20, grading=4)
        box, eps = fh.Box([1e-3, 5e-4]), float(sys.argv[1])
        problem = fh.Problem(domain=box, medium=medium, eps=eps, alpha=0.8, initial=1.0)
        options = dict(model="memory", method="full", checkpoint=fh.Checkpoint("state.h5", 0))
        u0 = fh.solve_homogenized(problem, fh.homogenize(medium, 16), times, 4, **options)
        print(u0.info.get("resumed_at_step"))"""
    command = [sys.executable, "-c", script]
    launch(1, [*command, 1e-5])
    assert "20" in launch(2, [*command, 1e-5]).stdout
    assert "different problem" in launch(1, [*command, 1.01e-5], check=False).stderr


@pytest.mark.slow
def test_a_fit_finds_the_slow_phase_and_the_order_from_a_fine_solve(cli):
    def film(order, slow):
        medium = fh.Medium.from_image(pores, {0: slow, 1: 1e-10}, tensor="q1")
        return case(medium, 2.5e-5, order, size=[1e-3, 2.5e-5], boundary=sides).problem

    pores, times = np.pad(np.zeros((4, 4), int), 2, constant_values=1), np.geomspace(1e3, 1e7, 9)
    sides = {"x1_max": fh.Dirichlet(), "rest": fh.Flux()}
    fine = fh.solve_fine(film(0.85, 1e-16), fh.TimeGrid(1e7, save=times), [320, 8])
    vary = {"order": (0.5, 1), "slow": (1e-18, 1e-14)}
    data = fh.Measurement(times, fine.curves["fraction"], curve="fraction")
    found = fh.fit(film, data=data, vary=vary, memory=True).values
    assert_allclose([found["order"], found["slow"]], [0.85, 1e-16], rtol=0.02)

    np.save("pores.npy", pores)
    np.savetxt("release.csv", np.c_[times, fine.curves["fraction"]], delimiter=",")
    text = """alpha = 0.85
        initial = 1
        parameters.slow = 1e-15
        medium.image = "pores.npy"
        medium.phases = { 0 = "slow", 1 = 1e-10 }
        medium.tensor = "q1"
        medium.eps = 2.5e-5
        domain.size = [1e-3, 2.5e-5]
        boundary = { x1_max.value = 0, rest.flux = 0 }
        homogenized.model = "memory"
        output.figures = false
        fit = { data = "release.csv", curve = "fraction", vary.slow = [1e-18, 1e-14] }"""
    slow = cli("fit", write_case(text), "--json").json["parameters"]["slow"]["value"]
    assert_allclose(slow, 1e-16, rtol=0.02)


@pytest.mark.long
def test_a_run_keeps_its_memory_and_needs_eps(cli):
    text = """alpha = 0.8
        initial = 1
        medium.shape = "square"
        medium.phases = { inclusion = 1e-5, matrix = 1 }
        medium.eps = 0.0625
        medium.cells = 16
        time = { end = 1 }
        homogenized = { model = "memory" }"""
    assert "with memory" in cli("run", write_case(text), "-o", "out").out
    run = fh.load("out")
    assert_allclose(run.homogenized.mass, FINE[1e-5][2], rtol=5e-3)
    again = fh.first_order(run.homogenized, run.cell).on(run.first_order)
    assert fh.errors(run.first_order, again).rel_l2.max() < 1e-6
    cli("run", "case.toml", "--set", "medium.eps=").refuses("memory needs eps")
    cli("run", "case.toml", "--set", "homogenized.model=memmory").refuses("Did you mean 'memory'")
