"""Elements of second order keep their curved sides, in every format that can hold them."""

from pathlib import Path

import meshio
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fracdiff_homog as fh
from fracdiff_homog.meshes.data import MeshData, uniform_grid
from fracdiff_homog.meshes.reference import lagrange, vtk_order
from fracdiff_homog.readers.meshes import read_mesh

from mesh_cases import save, save_two_blocks, volumes
from support import gmsh_session, mesh_disc, perrins

INCOMPLETE = {"ElementOrder": 2, "SecondOrderIncomplete": 1}


def save_cylinder(name, dim, **options):
    """A disc of radius 1, or in 3-D a cylinder of height 1, meshed coarsely by gmsh."""
    with gmsh_session() as gmsh:
        gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
        if dim == 3:
            gmsh.model.occ.extrude([(2, 1)], 0, 0, 1, [2], recombine="RecombineAll" in options)
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(dim, [1])
        for option, value in {"MeshSizeMax": 0.4, **options}.items():
            gmsh.option.setNumber(f"Mesh.{option}", value)
        gmsh.model.mesh.generate(dim)
        save(gmsh, name)
    return Path(name)


def is_a_whole_cylinder(mesh):
    """Straight sides would lose about 2% of the volume."""
    return mesh.volumes.sum() == pytest.approx(np.pi, rel=1e-4)


@pytest.mark.parametrize("name", ["a.msh", "a.inp", "a.med", "a.vtk"])
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.filterwarnings("error")
def test_eight_and_twenty_nodes_keep_their_curved_sides(name, dim):
    path = save_cylinder(name, dim, RecombineAll=1, RecombinationAlgorithm=3, **INCOMPLETE)
    mesh = read_mesh(path).mesh
    assert mesh.kind == {2: "quadrilateral", 3: "hexahedron"}[dim]
    assert is_a_whole_cylinder(mesh)


@pytest.mark.parametrize("incomplete", [0, 1])
@pytest.mark.filterwarnings("error")
def test_quadrilaterals_among_triangles_keep_their_curved_sides(incomplete):
    options = {"ElementOrder": 2, "SecondOrderIncomplete": incomplete}
    path = save_cylinder("a.msh", 2, RecombineAll=1, RecombinationAlgorithm=0, **options)
    assert {cells.type[:4] for cells in meshio.gmsh.read(path).cells} == {"tria", "quad"}
    assert is_a_whole_cylinder(read_mesh(path).mesh)


@pytest.mark.parametrize("dim", [2, 3])
def test_medit_s_simplices_of_second_order_keep_their_curved_sides(dim):
    assert is_a_whole_cylinder(read_mesh(save_cylinder("a.mesh", dim, ElementOrder=2)).mesh)


def test_curved_quadrilaterals_that_gmsh_forces_into_medit_s_format_are_told_the_cure():
    with pytest.raises(fh.InputError, match=r"Save curved elements as a gmsh \.msh"):
        read_mesh(save_cylinder("a.mesh", 2, RecombineAll=1, **INCOMPLETE))


def bent(points):
    """A quadratic map, which serendipity elements hold exactly."""
    return points + 0.1 * np.roll(points, 1, axis=1) ** 2


@pytest.mark.parametrize("name", ["a.vtu", "a.xdmf"])
@pytest.mark.parametrize(("dim", "cell_type", "size"), [(2, "quad8", 8), (3, "hexahedron20", 20)])
def test_the_added_centres_lie_on_the_curved_element_and_are_shared(name, dim, cell_type, size):
    grid = uniform_grid([1.0] * dim, [2] * dim)
    element = lagrange(grid.kind, 2)
    given = grid.map(element.points[vtk_order(grid.kind, 2)[:size]])
    points, cells = np.unique(given.round(12), axis=0, return_inverse=True)
    points = np.pad(bent(points), [(0, 0), (0, 3 - dim)])
    meshio.write_points_cells(name, points, [(cell_type, cells.reshape(-1, size))])
    mesh = read_mesh(Path(name)).mesh
    assert len(mesh.points) == 5**dim
    assert_allclose(mesh.points[mesh.cells.ravel()], bent(grid.map(element.points)), atol=1e-14)


@pytest.mark.parametrize("name", ["a.msh", "a.inp", "a.med"])
@pytest.mark.parametrize("incomplete", [0, 1])
def test_every_node_of_a_straight_hexahedron_is_in_its_place(name, incomplete):
    path = save_two_blocks(name, order=2, bricks=True, SecondOrderIncomplete=incomplete)
    mesh = read_mesh(path).mesh
    assert mesh.element.degree == 2
    straight = MeshData(lagrange(mesh.kind, 1), mesh.points, mesh.corners).map(mesh.element.points)
    assert_allclose(mesh.points[mesh.cells.ravel()], straight, atol=1e-9)


def test_edge_nodes_in_another_order_are_not_used():
    """Exodus lists the four upright edges of a hexahedron before the four on top."""
    corners = lagrange("hexahedron", 2).points[vtk_order("hexahedron", 2)[:20]]
    nodes = [*range(12), *range(16, 20), *range(12, 16)]
    meshio.write_points_cells("a.xdmf", corners, [("hexahedron20", [nodes])])
    with pytest.warns(fh.FracdiffWarning, match="only the corners"):
        assert volumes("a.xdmf") == {"0": 1}


def test_a_collapsed_element_gives_its_corners():
    points = [[0, 0], [2, 0], [0, 1], [1, 0], [1, 0.5], [0, 0.5]]
    meshio.write_points_cells("a.xdmf", points, [("quad8", [[0, 1, 2, 2, 3, 4, 2, 5]])])
    with pytest.warns(fh.FracdiffWarning, match="only the corners"):
        assert volumes("a.xdmf") == {"0": 1}


@pytest.mark.long
def test_a_disc_of_eight_node_quadrilaterals_meets_perrins():
    path = mesh_disc("a.msh", h=0.08, RecombineAll=1, **INCOMPLETE)
    cell = fh.homogenize(fh.Medium.from_mesh(path, {"matrix": 1, "disc": 10}), degree=2)
    assert cell.tensor[0, 0] == pytest.approx(perrins(10, np.pi * 0.35**2), rel=2e-4)
