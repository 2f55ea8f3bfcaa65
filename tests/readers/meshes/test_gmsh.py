from pathlib import Path

import meshio
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fracdiff_homog as fh
from fracdiff_homog.meshes.data import MeshData
from fracdiff_homog.meshes.reference import lagrange
from fracdiff_homog.readers.meshes import read_mesh

from mesh_cases import diagonal, extents, neper, save_two_blocks, two_blocks, volumes, write
from support import gmsh_session, mesh_disc

VOLUMES = {"1": 1.5, "A": 1.5, "2": 4.5, "B": 4.5, "7": 6}
LEFT = (2, [0, 0, 0], [0, 1, 3])
SIDES = {"10": LEFT, "left": LEFT, "20": (4, [0, 0, 0], [2, 1, 3])}
FORMATS = [(2.2, 0), (2.2, 1), (4.0, 0), (4.1, 0), (4.1, 1)]


@pytest.mark.parametrize(("version", "binary"), FORMATS)
@pytest.mark.parametrize("partitions", [0, 3])
def test_every_group_of_an_entity_is_read(version, binary, partitions):
    with two_blocks(MshFileVersion=version, Binary=binary, PartitionCreateGhostCells=1) as gmsh:
        gmsh.model.mesh.partition(partitions)
        gmsh.write("a.msh")
    assert volumes("a.msh") == VOLUMES
    assert extents("a.msh") == SIDES
    assert_allclose(read_mesh(Path("a.msh")).translations, [[2, 0, 0]], atol=1e-12)


@pytest.mark.parametrize(("version", "binary"), FORMATS)
@pytest.mark.parametrize("bricks", [False, True])
def test_nodes_of_second_order_and_with_parameters_keep_their_places(version, binary, bricks):
    options = {"MshFileVersion": version, "Binary": binary, "SaveParametric": 1}
    mesh = read_mesh(save_two_blocks("a.msh", order=2, bricks=bricks, **options)).mesh
    assert mesh.element.degree == 2
    straight = MeshData(lagrange(mesh.kind, 1), mesh.points, mesh.corners).map(mesh.element.points)
    assert_allclose(mesh.points[mesh.cells.ravel()], straight, atol=1e-9)


def test_a_higher_order_gives_its_corners():
    with pytest.warns(fh.FracdiffWarning, match="corners of its tetra20"):
        assert volumes(save_two_blocks("a.msh", order=3)) == VOLUMES


@pytest.mark.parametrize("binary", [0, 1])
def test_save_all_keeps_the_groups_and_the_rest_is_0(binary):
    with two_blocks(SaveAll=1, Binary=binary) as gmsh:
        gmsh.model.removePhysicalGroups([(3, 2), (3, 7)])
        gmsh.write("a.msh")
    assert volumes("a.msh") == {"1": 1.5, "A": 1.5, "0": 4.5}
    assert extents("a.msh") == SIDES | {"0": (16, [0, 0, 0], [2, 1, 3])}


def test_groups_that_format_2_has_lost_are_pointed_out():
    with pytest.warns(fh.FracdiffWarning, match="SaveAll"):
        read_mesh(save_two_blocks("a.msh", SaveAll=1, MshFileVersion=2.2))


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_one_file_of_several_partitions_is_refused(version):
    with two_blocks(MshFileVersion=version, PartitionSplitMeshFiles=1) as gmsh:
        gmsh.model.mesh.partition(2)
        gmsh.write("a.msh")
    with pytest.raises(fh.InputError, match="only one partition"):
        read_mesh(Path("a_2.msh"))


def test_the_entities_of_a_partitioned_mesh_keep_their_tags():
    with two_blocks() as gmsh:
        gmsh.model.mesh.partition(3)
        gmsh.write("a.msh")
    assert volumes("a.msh", "gmsh:geometrical") == {"1": 1.5, "2": 4.5}


@pytest.mark.parametrize("line", ['3 1 "A" lower_dimensional_block', '1 "A"', '-1 1 "A"', "3 1 A"])
def test_a_physical_name_as_other_programs_and_versions_write_it(line):
    text = save_two_blocks("a.msh", MshFileVersion=2.2).read_text()
    assert volumes(write("b.msh", text.replace('3 1 "A"', line))) == VOLUMES


def test_the_version_may_have_trailing_zeros():
    text = save_two_blocks("a.msh", MshFileVersion=2.2).read_text()
    assert volumes(write("b.msh", text.replace("2.2 0 8", "2.200000 0 8"))) == VOLUMES


def test_a_name_that_is_a_number_goes_before_the_tag():
    text = save_two_blocks("a.msh").read_text().replace('"A"', '"0"').replace('"B"', '"1"')
    with pytest.warns(fh.FracdiffWarning, match="named '1', whose tag is 2"):
        assert volumes(write("b.msh", text)) == {"0": 1.5, "1": 4.5, "2": 4.5, "7": 6}


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("version", ["2.2", "4.0", "4.1"])
def test_element_data_may_hold_the_tags(version, binary):
    points = np.array([[0, 0, 0], [3, 0, 0], [0, 2, 0], [-1, 0, 0.0]])
    cells = [("triangle", np.array([[0, 1, 2], [0, 2, 3]]))]
    mesh = meshio.Mesh(points, cells, cell_data={"grain": [np.array([5.0, 8.0])]})
    with np.printoptions(legacy="1.25"):  # meshio writes the repr of NumPy's numbers.
        meshio.gmsh.write("a.msh", mesh, version, binary=binary)
    if version == "4.0":  # There meshio numbers the elements from 0, and their data from 1.
        assert volumes("a.msh") == {"1": 4}
    else:
        assert volumes("a.msh") == volumes("a.msh", "grain") == {"5": 3, "8": 1}


@pytest.mark.long
def test_unnamed_groups_that_share_a_curve_give_the_whole_side():
    with gmsh_session() as gmsh:
        gmsh.model.occ.addRectangle(0, 0, 0, 1, 1)
        gmsh.model.occ.synchronize()
        for dim, entities, tag in ((2, [1], 1), (1, [1, 2], 10), (1, [2, 4], 20)):
            gmsh.model.addPhysicalGroup(dim, entities, tag)
        gmsh.model.mesh.generate(2)
        gmsh.write("a.msh")
    medium, sides = fh.Medium.from_function(1.0), {"20": fh.Dirichlet(0.0), "rest": fh.Flux(0.0)}
    problem = fh.Problem(domain="a.msh", medium=medium, alpha=0.5, initial=1.0, boundary=sides)
    u = fh.solve_homogenized(problem, fh.homogenize(medium), fh.TimeGrid(1.0))
    assert u.mass == pytest.approx([0.0468], rel=5e-3)  # A slab, open on both faces.


@pytest.mark.parametrize(("version", "binary"), FORMATS)
@pytest.mark.filterwarnings("ignore:.*SaveAll")
def test_declared_translations_are_in_the_units_of_the_nodes(version, binary):
    # Format 2.2 declares the periodicity only of curves that it saves.
    options = {"version": version, "Binary": binary, "SaveAll": version == 2.2}
    file = read_mesh(mesh_disc("a.msh", h=0.2, size=1e-6, **options))
    assert_allclose(file.translations, 1e-6 * np.eye(2), atol=1e-16)
    assert not file.rotational
    assert read_mesh(mesh_disc("b.msh", h=0.2, periodic=False)).translations.shape == (0, 2)


def test_a_rotation_is_no_translation():
    with gmsh_session() as gmsh:
        gmsh.model.occ.addRectangle(0, 0, 0, 1, 1)
        gmsh.model.occ.synchronize()
        turn = [0, -1, 0, 0, 1, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1]
        gmsh.model.mesh.setPeriodic(1, [4], [1], turn)
        gmsh.model.mesh.generate(2)
        gmsh.write("a.msh")
    file = read_mesh(Path("a.msh"))
    assert file.rotational and len(file.translations) == 0


@pytest.mark.parametrize("section", ["Periodicity", "Periodic"])
def test_neper_gives_its_grains_groups_faces_and_periods(section):
    path = write("n3.msh", neper().replace("Periodicity", section))
    assert volumes(path).items() >= {"poly2": 1, "3": 2, "group1": 2, "group2": 2}.items()
    assert extents(path) == {"x0": (1, [0, 0, 0], [0, 1, 1]), "x1": (1, [4, 0, 0], [4, 1, 1])}
    assert_allclose(read_mesh(path).translations, [[4, 0, 0]])
    assert_allclose(diagonal(path, {"group1": 1, "group2": 10}), [20 / 11, 5.5, 5.5])
