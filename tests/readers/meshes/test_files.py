import itertools
from pathlib import Path

import meshio
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fracdiff_homog as fh
from fracdiff_homog.meshes.data import uniform_grid
from fracdiff_homog.meshes.refine import refine
from fracdiff_homog.readers.meshes import read_mesh

from support import gmsh_session, mesh_disc, perrins, plain

PHASES, FRACTION = {"matrix": 1.0, "disc": 10.0}, np.pi * 0.35**2


def tensor(path, phases=PHASES, degree=1, **options):
    return fh.homogenize(fh.Medium.from_mesh(path, phases, **options), degree=degree).tensor


@pytest.mark.long
def test_a_meshed_disc_meets_perrins():
    expected = perrins(10, FRACTION) * np.eye(2)
    assert_allclose(tensor(mesh_disc("a.msh", h=0.0125)), expected, rtol=1e-3, atol=1e-5)
    assert_allclose(
        tensor(mesh_disc("b.msh", ElementOrder=2), degree=2), expected, rtol=2e-5, atol=1e-6
    )


def test_a_hole_is_impermeable():
    cell = fh.homogenize(fh.Medium.from_mesh(mesh_disc("a.msh", h=0.0125, hole=True), {1: 1.0}))
    assert cell.tensor[0, 0] == pytest.approx(perrins(0, FRACTION), rel=1e-3)
    assert cell.capacity == pytest.approx(1 - FRACTION, rel=1e-3)
    assert cell.volume_fractions["holes"] == pytest.approx(FRACTION, rel=1e-3)


@pytest.mark.long
@pytest.mark.parametrize(("size", "scale"), [(1e-9, 1), (1e6, 1), (1, 1e-14), (1e-9, 1e-14)])
def test_the_result_scales(size, scale):
    scaled = tensor(mesh_disc("b.msh", size=size), {1: scale, 2: 10 * scale})
    assert_allclose(scaled / scale, tensor(mesh_disc("a.msh")), atol=1e-11)


@pytest.mark.long
@pytest.mark.parametrize(("version", "binary"), [(2.2, 0), (2.2, 1), (4.1, 1)])
def test_every_gmsh_format_gives_the_same(version, binary):
    other = mesh_disc("b.msh", version=version, Binary=binary)
    assert_allclose(tensor(other), tensor(mesh_disc("a.msh")), atol=1e-12)
    assert set(read_mesh(other).mesh.sides) == {"11", "left"}  # The rim is inside.


@pytest.mark.long
@pytest.mark.parametrize("name", ["moved.vtu", "moved.xdmf", "moved.vtk", "moved.mesh"])
def test_other_formats_and_origins_give_the_same(name):
    raw = meshio.gmsh.read(mesh_disc("a.msh"))
    tags = {"region": [raw.cell_data_dict["gmsh:physical"]["triangle"]]}
    cells = [("triangle", raw.cells_dict["triangle"])]
    meshio.write(name, meshio.Mesh(raw.points + np.array([-7, 3, 0]), cells, cell_data=tags))
    assert_allclose(tensor(name, {1: 1, 2: 10}), tensor("a.msh"), atol=1e-11)


def test_quadrilaterals_among_triangles_are_taken():
    mixed = mesh_disc("a.msh", h=0.02, RecombineAll=1, RecombinationAlgorithm=0)
    assert tensor(mixed)[0, 0] == pytest.approx(perrins(10, FRACTION), rel=2e-3)


def save_tetrahedra(path, size=(2.0, 1.0, 0.5)):
    """Kuhn's tetrahedra on a grid, tagged 1 and 2 by the half of x3 they are in."""
    grid = uniform_grid(size, (2, 2, 2))
    walks = [np.cumsum([0, *steps]) for steps in itertools.permutations([1, 2, 4])]
    cells = grid.cells[:, walks].reshape(-1, 4)
    tags = 1 + (grid.points[cells].mean(axis=1)[:, 2] > size[2] / 2)
    meshio.write(path, meshio.Mesh(grid.points, [("tetra", cells)], cell_data={"tag": [tags]}))
    return Path(path)


def test_tetrahedra_in_a_box_that_is_no_cube_give_the_laminate():
    assert_allclose(
        tensor(save_tetrahedra("a.vtu"), {1: 1, 2: 3}), np.diag([2, 2, 1.5]), atol=1e-12
    )


def test_a_box_larger_than_the_mesh_is_filled_with_solid():
    found = tensor(save_tetrahedra("a.vtu"), {"1:2": 1}, box=[[0, 0, 0], [2, 1, 2]])
    assert_allclose(found, np.diag([0.25, 0.25, 0]), atol=1e-12)


def test_faces_that_do_not_match_are_periodic_or_mirrored(cli):
    mesh_disc("a.msh", h=0.03, periodic=False)
    phases = ("--phase", "matrix=1", "--phase", "disc=10")
    periodic = cli("cell", "a.msh", *phases, "--json").json
    assert periodic["kappa_eff"][0][0] == pytest.approx(perrins(10, FRACTION), rel=2e-3)
    mirrored = cli("cell", "a.msh", *phases, "--sides", "mirror", "--json").json
    assert mirrored["kappa_eff"][0][0] == pytest.approx(perrins(10, FRACTION), rel=2e-3)


def test_faults_in_a_mesh_and_its_phases_are_named(cli):
    text = mesh_disc("a.msh").read_text()
    cli("cell", "a.msh", "--phase", "matrix=1").refuses("2 'disc' (38.", "1 'matrix' (61.")
    cli("cell", "a.msh", "--phase", "matirx=1").refuses("Did you mean 'matrix'")
    cli("cell", "a.msh", "--phase", "matrix=1", "--phase", "1:2=3").refuses("overlap")
    Path("cut.msh").write_text(text[: len(text) * 3 // 4])
    cli("cell", "cut.msh", "--phase", "1:2=1").refuses("truncated")


def test_a_boundary_that_the_mesh_lacks_gets_a_list_of_those_it_has():
    with pytest.raises(fh.InputError, match=r"no boundary named 'inlet'.*left.*rim"):
        plain(2, domain=mesh_disc("a.msh", hole=True), alpha=0.5, boundary={"inlet": fh.Flux(1)})


@pytest.mark.long
def test_a_flux_through_a_named_curved_side_enters_whole():
    domain = fh.MeshDomain(mesh_disc("a.msh", h=0.1, hole=True, ElementOrder=2))
    sides = {"rim": fh.Flux(1.0), 11: fh.Flux(lambda x: x[1] ** 2), "rest": fh.Flux(0.0)}
    problem = plain(2, domain=domain, alpha=1.0, boundary=sides)
    for level in (0, 1):
        mass = fh.solve_fine(problem, fh.TimeGrid(1.0), degree=2, refine=level).mass
        assert mass[0] == pytest.approx(2 * np.pi * 0.35 + 1 / 3, rel=1e-5)


def test_refinement_keeps_the_volume_and_leaves_no_gaps():
    coarse = read_mesh(save_tetrahedra("a.vtu")).mesh
    fine = refine(refine(coarse))
    assert (len(fine.points), len(fine.cells)) == (9**3, 64 * len(coarse.cells))
    assert_allclose(fine.volumes, 1 / len(fine.cells))
    assert fine.exterior().sum() == 16 * coarse.exterior().sum()


def test_parts_that_do_not_share_their_nodes_get_a_warning():
    with gmsh_session() as gmsh:
        for x in (0, 1):
            gmsh.model.occ.addRectangle(x, 0, 0, 1, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.mesh.generate(2)
        gmsh.write("apart.msh")
    with pytest.warns(fh.FracdiffWarning, match="BooleanFragments"):
        fh.MeshDomain("apart.msh")
