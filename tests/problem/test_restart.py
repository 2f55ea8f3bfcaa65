"""A run that starts from the saved field of another goes on as that would have, or is refused."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.special import erfcx

import fracdiff_homog as fh

pytestmark = pytest.mark.filterwarnings("error::fracdiff_homog.FracdiffWarning")
CLOSED = {"rest": fh.Flux()}


def fed(**given):
    """A closed body that a source fills evenly."""
    usual = {"domain": fh.Box([1.0]), "medium": 1.0, "alpha": 1, "source": 1.0, "boundary": CLOSED}
    return fh.Problem(**usual | given)


def after(problem, *times, **options):
    return fh.solve(problem, fh.TimeGrid(times[-1], save=times), probes={"spot": 0.3}, **options)


@pytest.mark.long
@pytest.mark.parametrize("layered", [False, True])
def test_stores_go_on_from_where_they_were(layered):
    stores = [fh.Store(2, rate=0.5), fh.Store(1, rate=3)]
    problem = fed(stores=stores)
    if layered:
        by_layer = {"layer 1": stores, "layer 2": stores[::-1]}
        problem = fed(medium=fh.Layers([(0.4, 1), (0.6, 2)]), stores=by_layer)
    rates = np.array([[-4, 1, 3, 1], [0.5, -0.5, 0, 0], [3, 0, -3, 0], [0, 0, 0, 0]])
    state = expm(rates) @ [0, 0, 0, 1]  # Of u, both stores and the source.
    resting = replace(replace(problem, initial=after(problem, 1, 2).at(1)), source=0.0)
    u = after(resting, 0, 0.5)
    assert_allclose(u.mass, 1, rtol=1e-8)
    assert_allclose(u.curves["spot"][-1], (expm(0.5 * rates) @ [*state[:3], 0])[0], rtol=1e-6)


def test_a_column_that_is_stopped_and_started_has_the_outlet_of_one_run():
    sides = {"x1_min": fh.Inflow(1), "x1_max": fh.Outflow()}
    column = fed(medium=0.01, source=0, velocity=1, stores=[fh.Store(0.5, rate=2)], boundary=sides)
    later = after(replace(column, initial=after(column, 0.5).at()), 0.4, 0.6, 1.5)
    # From the Laplace transform, at t = 0.9, 1.1 and 2.
    assert_allclose(later.curves["rate_x1_max"], [0.11985795, 0.38103463, 0.81072346], atol=1e-3)


@pytest.mark.long
def test_stores_go_on_beside_an_isotherm():
    problem = fed(isotherm=lambda u: u + u**2, stores=[fh.Store(2, rate=0.5)])
    resting = replace(problem, initial=after(problem, 2).at(), source=0.0)
    u = after(resting, 50)  # In the end u + u² + 2u is all that the source gave.
    assert_allclose([u.mass, u.curves["spot"]], [[2], [(np.sqrt(17) - 3) / 2]], rtol=1e-3)


def test_stores_that_cannot_be_carried_are_not_refilled():
    problem = fed(stores=[fh.Store(2, rate=0.5)])
    u, fractional = after(problem, 1), fed(stores=[fh.Store(1, order=0.5)])
    u.write_xdmf("u.xdmf")
    for first, changes in [
        (problem, {"initial": 0.5 * u.at()}),
        (problem, {"initial": u.at(), "stores": []}),
        (problem, {"initial": fh.Solution.read_xdmf("u.xdmf").at()}),
        (replace(problem, initial=u.at()), {"stores": [fh.Store(1, rate=0.5)]}),
        (fractional, {"initial": after(fractional, 1).at()}),
    ]:
        with pytest.raises(fh.InputError, match=r"stores.*in one run.*copy"):
            replace(first, **changes)
    afresh = after(replace(problem, initial=u.at().copy()), 0, 1)
    assert_allclose(afresh.mass[0], 3 * u.curves["spot"][0], rtol=1e-8)


@pytest.mark.long
def test_slow_phases_are_not_refilled_but_may_have_settled():
    slow = fh.Medium.laminate([1, 1e-4])
    sides = {"x2_min": fh.Dirichlet(1), "rest": fh.Flux()}
    problem = fh.Problem(domain=fh.Box([1, 1]), medium=slow, eps=0.1, alpha=1, boundary=sides)
    u = fh.solve(problem, fh.TimeGrid(500, save=[1, 500]), model="memory")
    with pytest.raises(fh.InputError, match="slow phases lag"):
        replace(problem, initial=u.at(1))
    settled = fh.solve(replace(problem, initial=u.at(500)), fh.TimeGrid(1), 4, model="memory")
    assert_allclose(settled.mass, 1, rtol=1e-3)


def test_the_past_of_a_fractional_run_is_not_forgotten():
    problem = fed(alpha=0.5, reaction=1.0, initial=2.0)
    u = after(problem, 0, 1, 1e7, 1e8)
    u.write_xdmf("u.xdmf")
    for field in (u.at(1), 2 * u.at(1), fh.Solution.read_xdmf("u.xdmf").at(1)):
        with pytest.raises(fh.InputError, match="all of its past"):
            replace(problem, initial=field)
    for field, start in [(u.at(0), 2), (u.at(1e8), 1), (u.at(1).copy(), 1 + erfcx(1))]:
        again = after(replace(problem, initial=field, source=lambda x: 3 + 0 * x[0]), 1)
        assert_allclose(again.mass, 3 + (start - 3) * erfcx(1), rtol=1e-3)


def test_nor_is_it_in_a_space_of_ones_own():
    V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 4), ("Lagrange", 1))
    u = fh.solve_subdiffusion(V, 1.0, 0.5, fh.TimeGrid(1), source=1.0)
    with pytest.raises(fh.InputError, match="all of its past"):
        fh.solve_subdiffusion(V, 1.0, 0.5, fh.TimeGrid(1), initial=u.at())


def test_a_reservoir_is_not_emptied_in_silence():
    problem = fed(source=0, initial=1.0, boundary=CLOSED | {"x1_max": fh.Reservoir(3)})
    u = after(problem, 50)
    with pytest.warns(fh.FracdiffWarning, match=r"give Reservoir\(3, 0.25\)"):
        replaced = replace(problem, initial=u.at())
    assert_allclose(after(replaced, 50).mass, 1 / 16, rtol=1e-6)
    kept = replace(problem, initial=u.at(), boundary=CLOSED | {"x1_max": fh.Reservoir(3, 0.25)})
    assert_allclose(after(kept, 50).mass, 1 / 4, rtol=1e-6)
