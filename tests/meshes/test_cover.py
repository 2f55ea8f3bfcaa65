"""A Function is not extended beyond its mesh, but for the gaps between meshes of a curved side."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from flows import bend
from numpy.testing import assert_allclose

import fracdiff_homog as fh

pytestmark = pytest.mark.filterwarnings("error::fracdiff_homog.FracdiffWarning")
SQUARE = fh.Box([1, 1])


def part(keep, count=10, kind=mesh.CellType.triangle):
    """The cells of the unit square whose centres are to be kept."""
    whole = mesh.create_unit_square(MPI.COMM_WORLD, count, count, kind)
    cells = np.arange(whole.topology.index_map(2).size_local, dtype=np.int32)
    whole.topology.create_connectivity(2, 2)
    return mesh.create_submesh(whole, 2, cells[keep(mesh.compute_midpoints(whole, 2, cells).T)])[0]


def linear(domain):
    made = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    made.interpolate(lambda x: 1 + x[0])
    return made


def problem(domain, **given):
    return fh.Problem(domain=domain, **{"medium": 1.0, "alpha": 1} | given)


def hole(x):
    return np.maximum(abs(x[0] - 0.45), abs(x[1] - 0.45)) > 0.05


@pytest.mark.parametrize(
    "keep", [hole, lambda x: np.minimum(x[0], x[1]) < 0.5, lambda x: x[0] + x[1] < 1.7]
)
def test_no_datum_is_extended_over_a_gap(keep):
    f = linear(part(keep))
    for given in [
        {"initial": f},
        {"source": fh.Separable([(np.cos, 2 * f)])},
        {"medium": f},
        {"medium": fh.Bulk(1, f)},
        {"reaction": f},
        {"boundary": {"x1_max": fh.Transfer(f)}},
    ]:
        for domain in (SQUARE, part(lambda x: x[0] > 0, 3)):
            with pytest.raises(fh.InputError, match="does not reach"):
                problem(domain, **given)
    with pytest.raises(fh.InputError, match=r"velocity .* does not reach"):
        fh.solve(problem(SQUARE, velocity=ufl.as_vector([f, 0])), fh.TimeGrid(1))
    with pytest.raises(fh.InputError, match=r"kappa .* does not reach"):
        fh.Medium.from_function(f)


def test_a_flat_side_leaves_no_doubt():
    with pytest.raises(fh.InputError, match="does not reach"):
        problem(fh.Box([1.002, 1]), initial=linear(part(lambda x: x[0] > 0, 2)))
    with pytest.raises(fh.InputError, match="2-D mesh, and is needed in 1-D"):
        problem(fh.Box([1]), initial=linear(part(hole)))


@pytest.mark.parametrize(
    ("theirs", "ours"), [((2, 3), (9, 31)), ((40, 80), (3, 4)), ((50, 5), (7, 9))]
)
def test_a_curved_side_may_be_meshed_otherwise(theirs, ours):
    found = problem(bend(*ours), initial=linear(bend(*theirs))).initial
    assert_allclose(found(np.array([[1.1], [1.0], [0]])), 2.1)


def test_a_curved_domain_must_be_covered_too():
    f = linear(bend(10, 20))
    wider = bend(10, 20)
    wider.geometry.x[:] *= 1.05
    with pytest.raises(fh.InputError, match="does not reach"):
        problem(wider, initial=f)
    quarter = bend(10, 20)
    quarter.geometry.x[:] /= 2
    ring = part(lambda x: abs(np.hypot(x[0], x[1]) - 0.75) < 0.25, 100, mesh.CellType.quadrilateral)
    with pytest.warns(fh.FracdiffWarning, match="nearest values"):
        problem(quarter, initial=linear(ring))


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:Through the mesh")
def test_the_kappa_of_a_layer_or_a_region_need_cover_only_that():
    f, whole = linear(part(lambda x: x[0] < 0.5)), part(lambda x: x[0] > 0)
    cells = np.arange(200, dtype=np.int32)
    numbers = 1 + (mesh.compute_midpoints(whole, 2, cells)[:, 0] > 0.5).astype(np.int32)
    regions = fh.MeshDomain(whole, cell_tags=mesh.meshtags(whole, 2, cells, numbers))
    sides = {"x1_min": fh.Dirichlet(1), "x1_max": fh.Dirichlet(0), "rest": fh.Flux()}
    u = fh.solve(problem(regions, medium=fh.Regions({1: f, 2: 2}), boundary=sides), fh.TimeGrid(50))
    assert_allclose(u.curves["rate_x1_max"], 1 / (np.log(1.5) + 0.25), rtol=1e-5)
    problem(SQUARE, medium=fh.Layers([(0.5, f), (0.5, 2)]))
    for domain, medium in (
        (SQUARE, fh.Layers([(0.6, f), (0.4, 2)])),
        (regions, fh.Regions({1: 2, 2: f})),
    ):
        with pytest.raises(fh.InputError, match="does not reach"):
            problem(domain, medium=medium)
