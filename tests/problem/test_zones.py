"""Media without a microstructure, layers and regions, and cells round a radius."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fracdiff_homog as fh

import experiments
from closed_forms import inverse
from support import gmsh_session

pytestmark = pytest.mark.filterwarnings("error::fracdiff_homog.FracdiffWarning")
SIDES = {"x1_min": fh.Dirichlet(1.0), "x1_max": fh.Dirichlet(0.0), "rest": fh.Flux(0.0)}
LATE = fh.TimeGrid(1e13)


def membrane(medium, dim=1, **data):
    domain = fh.Box([1e-3] * dim)
    return fh.Problem(**{"domain": domain, "medium": medium, "alpha": 1, "boundary": SIDES} | data)


@pytest.mark.parametrize("solve", [fh.solve, fh.solve_fine])
@pytest.mark.parametrize(
    "kappa, resistance",
    [
        (lambda x: 1e-12 * (1 + 1e3 * x[0]), 1e9 * np.log(2)),
        (lambda x: np.where(abs(x[0] - 3e-4) < 1e-6, 1e-15, 1e-12), 2e9 + 998e6),
    ],
    ids=["smooth", "a thin barrier"],
)
def test_a_kappa_in_x_has_its_series_resistance(solve, kappa, resistance):
    assert_allclose(solve(membrane(kappa), LATE).curves["rate_x1_max"], 1 / resistance, rtol=1e-3)


def test_a_function_need_only_be_valid_in_its_own_layer():
    layers = fh.Layers([(5e-4, lambda x: 1e-9 * (6e-4 - x[0])), (5e-4, 1e-12)])
    rate = fh.solve(membrane(layers, 2), LATE).curves["rate_x1_max"]
    assert_allclose(rate, 1e-3 / (1e9 * np.log(6) + 5e8), rtol=1e-3)


@pytest.mark.parametrize("solve", [fh.solve, fh.solve_fine])
def test_layers_may_be_periodic_each_with_its_own_period(solve):
    first, second = (fh.Medium.laminate([k, 3 * k], dim=1) for k in (1e-12, 1e-13))
    layers = fh.Layers([(4e-4, first), (1e-4, 2e-12), (None, second, 1.25e-4)])
    resistance = 4e-4 / 1.5e-12 + 1e-4 / 2e-12 + 5e-4 / 1.5e-13
    u = solve(membrane(layers, eps=1e-4), LATE)
    assert_allclose(u.curves["rate_x1_max"], 1 / resistance, rtol=1e-3)


def test_a_partition_coefficient_is_a_capacity():
    # A sheet with P = 5, 1 mm thick, ends at equilibrium with a reservoir 1 mm deep.
    sides = {"x1_min": fh.Reservoir(1e-3, 1.0), "rest": fh.Flux()}
    u = fh.solve(membrane(fh.Bulk(5 * 1e-12, 5), boundary=sides), LATE)
    assert_allclose(u.curves["reservoir_x1_min"], 1 / 6)


@pytest.mark.long
def test_regions_of_a_mesh_in_cylindrical_coordinates_make_a_core_in_a_shell():
    with gmsh_session() as gmsh:
        geo = gmsh.model.geo
        centre, lines, arcs = geo.addPoint(0, 0, 0), [], []
        ends = [
            [geo.addPoint(*r * np.array(d), 0) for d in ((0, -1), (1, 0), (0, 1))] for r in (1, 2)
        ]
        arcs = [[geo.addCircleArc(p[k], centre, p[k + 1]) for k in (0, 1)] for p in ends]
        lines = [
            geo.addLine(ends[k][i], ends[m][j])
            for k, i, m, j in ((0, 2, 0, 0), (1, 2, 0, 2), (0, 0, 1, 0))
        ]
        loops = [[*arcs[0], lines[0]], [*arcs[1], lines[1], -arcs[0][1], -arcs[0][0], lines[2]]]
        for name, loop in zip(("core", "shell"), loops):
            geo.addPhysicalGroup(2, [geo.addPlaneSurface([geo.addCurveLoop(loop)])], name=name)
        geo.synchronize()
        for name, value in {"MeshSizeMax": 0.2, "ElementOrder": 2, "ScalingFactor": 1e-3}.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.model.mesh.generate(2)
        gmsh.write("bead.msh")
    core, shell = (1e-10, 2.0), (3e-10, 1.0)
    bead = fh.Problem(
        domain=fh.MeshDomain("bead.msh", coordinates="cylindrical"),
        medium=fh.Regions({"core": fh.Bulk(*core), "shell": shell[0]}),
        alpha=0.8,
        initial=lambda x: np.hypot(x[0], x[1]) < 1e-3,
    )
    exact = inverse(lambda z: experiments.core_in_shell(z, 1e-3, 2e-3, core, shell), 0.8, [1e5])
    for refine in (0, 1):
        u = fh.solve(bead, fh.TimeGrid(1e5), refine=refine)
        assert_allclose(u.curves["out_rest"], exact, rtol=1e-3)
    with pytest.raises(fh.InputError, match=r"no medium: they are in .*shell"):
        replace(bead, medium=fh.Regions({"core": 1.0}))
    with pytest.raises(fh.InputError, match="does not follow the interfaces"):
        fh.solve(replace(bead, medium=fh.Layers([(7e-4, 1.0), (None, 2.0)])), LATE)


def round_body(medium, size, coordinates):
    domain = fh.Box(size, coordinates=coordinates)
    return fh.Problem(domain=domain, medium=medium, eps=0.1, alpha=0.7, initial=1.0)


def test_an_isotropic_cell_serves_a_sphere_through_its_effective_tensor():
    bead = round_body(fh.Medium.square(10, 1, dim=2), [1.0], "spherical")
    u = fh.solve(bead, fh.TimeGrid(0.1))
    exact = inverse(lambda z: experiments.released(3, z, 1.5442199923), 0.7, [0.1])
    assert_allclose(u.curves["fraction"], exact, rtol=1e-3)
    plain = replace(bead, medium=1.0, eps=None)
    assert_allclose(fh.solve(plain, fh.TimeGrid(1e-20)).l2, np.sqrt(4 * np.pi / 3), rtol=1e-3)
    with pytest.raises(fh.InputError, match="no fine solve in spherical"):
        fh.solve_fine(bead, LATE)
    with pytest.raises(fh.InputError, match="no first-order approximation in spherical"):
        fh.first_order(u, fh.homogenize(bead.medium, 8, estimate=False))


@pytest.mark.long
def test_layers_across_the_axis_serve_a_cylinder_but_not_a_sphere():
    plies = fh.Medium.from_image(np.array([[[0, 1]]]), {0: 1.0, 1: 3.0})
    u = fh.solve(round_body(plies, [1.0], "cylindrical"), fh.TimeGrid(0.1))
    exact = inverse(lambda z: experiments.released(2, z, 2.0), 0.7, [0.1])
    assert_allclose(u.curves["fraction"], exact, rtol=1e-3)
    with pytest.raises(fh.InputError, match="same in all directions"):
        fh.solve(round_body(plies, [1.0], "spherical"), LATE)
    with pytest.raises(fh.InputError, match="all round the axis"):
        fh.solve(round_body(fh.Medium.laminate([1, 3], dim=3), [1.0, 1.0], "cylindrical"), LATE)


@pytest.mark.parametrize(
    "medium, words",
    [
        (fh.Layers([(4e-4, 1.0), (5e-4, 1.0)]), "add up to 0.0009"),
        (fh.Layers([(None, 1.0), (None, 1.0)]), "Only one layer"),
        (fh.Layers([(1e-12, 1.0), (None, 1.0)]), "transfer"),
        (fh.Layers([(1e-3, 1.0)], axis=2), "axis"),
        (fh.Regions({"core": 1.0}), "domain is a box"),
        (-1.0, "negative"),
        ("1e-9", "medium must be a number"),
    ],
)
def test_a_medium_that_does_not_fit_is_refused(medium, words):
    with pytest.raises(fh.InputError, match=words):
        membrane(medium)


def test_a_warning_does_not_call_the_solution_of_a_plain_medium_homogenized():
    with pytest.warns(fh.FracdiffWarning, match="of the solution") as caught:
        fh.solve(membrane(1e-12), fh.TimeGrid(1.0), cells=2, estimate=True)
    assert not any("homogenized" in str(each.message) for each in caught)
