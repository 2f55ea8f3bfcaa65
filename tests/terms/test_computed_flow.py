"""Velocities from finite elements, and flows whose dispersion is all that mixes."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from flows import THROUGH, bend, block, darcy_flux, rough
from numpy.testing import assert_allclose

import fracdiff_homog as fh

from support import write_case

pytestmark = pytest.mark.filterwarnings(
    "error::fracdiff_homog.FracdiffWarning", "ignore:Through the mesh"
)


def square(count):
    return mesh.create_unit_square(MPI.COMM_WORLD, count, count)


def aquifer(domain, velocity, **given):
    usual = {"medium": 0.1, "alpha": 1, "boundary": THROUGH}
    return fh.Problem(domain=domain, velocity=velocity, **usual | given)


@pytest.mark.exhaustive(but=["8-block", "12-rough"])
@pytest.mark.long
@pytest.mark.parametrize(("count", "K"), [(24, block), (8, block), (12, rough)])
def test_a_darcy_flux_from_a_linear_pressure_conserves_mass(count, K):
    """The pump gives 1. The tracer fills the square at that rate, and then is 1 everywhere."""
    own = square(count)
    flux = darcy_flux(own, K)
    u = fh.solve(aquifer(own, flux, medium=0.3), fh.TimeGrid(30, save=[0.02, 30]))
    assert_allclose([u.mass / [0.02, 1], -u.curves["rate_x1_min"]], 1, rtol=1e-3)
    assert_allclose(u.at().x.array, 1, rtol=1e-5)
    if K is block:
        u = fh.solve(aquifer(fh.Box([1, 1]), flux), fh.TimeGrid(30))
        assert_allclose([u.mass, u.curves["rate_x1_max"]], 1, rtol=2e-3)
        assert_allclose(u.at().x.array, 1, rtol=1e-5)


@pytest.mark.long
def test_a_computed_flow_that_is_not_conservative_is_not_made_so_in_silence():
    own, times = square(12), fh.TimeGrid(1)
    flux = darcy_flux(own, block)
    for problem in [
        aquifer(own, darcy_flux(own, block, recharge=0.1)),
        aquifer(own, flux, boundary=THROUGH | {"x1_max": fh.Flux()}),
        aquifer(fh.Box([0.5, 0.25]), flux),  # Its upper wall cuts through the flow.
    ]:
        with pytest.raises(fh.InputError, match="does not conserve mass"):
            fh.solve(problem, times)
    with pytest.warns(fh.FracdiffWarning, match=r"does not conserve mass: 1\.\d%"):
        fh.solve(aquifer(own, darcy_flux(own, block, recharge=0.02)), times)


@pytest.mark.long
def test_a_computed_eddy_leaves_a_closed_body_as_it_is():
    own = square(6)
    stream = fem.Function(fem.functionspace(own, ("Lagrange", 1)))
    stream.interpolate(lambda x: 1e-9 * np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]))
    closed = {"medium": 1e-9, "initial": 1.0, "boundary": {"rest": fh.Flux()}}
    u = fh.solve(aquifer(fh.Box([1, 1]), ufl.curl(stream), **closed), fh.TimeGrid(1e9), 7)
    assert_allclose(u.at().x.array, 1, rtol=1e-8)


@pytest.mark.long
def test_a_velocity_may_be_zero_on_a_curved_wall():
    def swirl(x):
        r = np.hypot(x[0], x[1])
        return np.round((r - 1) * (2 - r), 12) / r * np.array([-x[1], x[0]])

    v = fem.Function(fem.functionspace(bend(40, 80), ("Lagrange", 1, (2,))))
    v.interpolate(swirl)
    pipe = aquifer(bend(15, 37), v, medium=0.05, initial=1.0, boundary={"rest": fh.Inflow(0)})
    # Clean water has replaced 1/6 of the 3π/4, and none of it has left yet.
    assert_allclose(fh.solve(pipe, fh.TimeGrid(1.0)).mass, 3 * np.pi / 4 - 1 / 6, rtol=2e-3)


COLUMN = """alpha = 1
boundary = { x1_min = { inflow = 1 }, x1_max = { outflow = true } }
time.save = [0.5, 0.9]
output.probes = { outlet = [1] }
domain.size = [1]
[medium]
velocity = [1]
"""


@pytest.mark.parametrize(
    "medium",
    [
        "kappa = 0\ndispersivity = 0.1",
        "layers = [{ thickness = 0.4, kappa = 0.1 }, { kappa = 0, dispersivity = 0.1 }]",
        'kappa = "0 * x"\ndispersivity = 0.1',
    ],
)
def test_a_dispersivity_needs_no_kappa(medium):
    """Danckwerts's outlet, at a Péclet number of 10."""
    u = fh.run_case(write_case(COLUMN + medium)).homogenized
    assert_allclose(u.curves["outlet"], [0.06811421, 0.47977405], atol=1e-4)


@pytest.mark.long
@pytest.mark.parametrize("solid", [False, True])
def test_still_water_without_kappa_keeps_what_it_has(solid):
    """A channel is flushed. Beside it lies still water, or with no dispersivity a solid."""
    problem = aquifer(
        fh.Box([1e-1, 1e-2]),
        lambda x: (1e-5 * (x[1] < 4e-3), 0),
        medium=fh.Layers([(4e-3, fh.Bulk(0, 0.5)), (6e-3, fh.Bulk(0, 0.5))], axis=2),
        dispersivity={"layer 1": 1e-2} if solid else 1e-2,
        initial=1.0,
        boundary=THROUGH | {"x1_min": fh.Inflow(0)},
    )
    u = fh.solve(problem, fh.TimeGrid(1e5, save=[0, 4500, 1e5]), probes={"outlet": [0.1, 2e-3]})
    assert_allclose(u.curves["outlet"][1], 1 - 0.47977405, rtol=1e-3)
    assert_allclose(u.mass[[0, 2]], np.array([2e-4, 0]) + 3e-4 * (not solid), atol=3e-7)


@pytest.mark.long
def test_a_dispersivity_needs_no_kappa_where_the_flow_clings_to_a_wall():
    """With no mixing across it, each streamline is a column of its own."""
    problem = aquifer(fh.Box([1, 1]), lambda x: (x[1], 0), medium=0, dispersivity=[0.1, 0])
    probes = {"middle": [1, 0.5], "fast": [1, 0.9]}
    u = fh.solve(problem, fh.TimeGrid(1), probes=probes)
    assert_allclose([u.curves[name][0] for name in probes], [0.06811421, 0.47977405], atol=1e-3)


@pytest.mark.long
def test_a_region_without_kappa():
    line = mesh.create_unit_interval(MPI.COMM_WORLD, 20)
    cells = np.arange(20, dtype=np.int32)
    tags = mesh.meshtags(line, 1, cells, 1 + (cells % 3 == 0).astype(np.int32))
    media = fh.Regions({1: 0.1, 2: 0})
    problem = aquifer(fh.MeshDomain(line, cell_tags=tags), 1, medium=media, dispersivity={2: 0.1})
    u = fh.solve(problem, fh.TimeGrid(0.9))
    assert_allclose(u.curves["rate_x1_max"], 0.47977405, rtol=1e-3)
    with pytest.raises(fh.InputError, match="give it a dispersivity or a kappa"):
        fh.solve(replace(problem, dispersivity={1: 0.1}), fh.TimeGrid(0.9))
