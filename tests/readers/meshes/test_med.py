from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fracdiff_homog as fh
from fracdiff_homog.readers.meshes import read_mesh

from mesh_cases import ACROSS_X, diagonal, extents, save_two_blocks, volumes, write


def plate(groups=None, **cell_data):
    """Two quadrilaterals of the families −6 and −7. The nodes at x1 = 0 are the group "wet"."""
    points = [[x, y] for y in (0.0, 1.0) for x in (0.0, 0.5, 1.0)]
    cells = [("quad", [[0, 1, 4, 3], [1, 2, 5, 4]])]
    mesh = meshio.Mesh(points, cells, cell_data=cell_data or {"cell_tags": [np.array([-6, -7])]})
    mesh.cell_tags = groups or {-6: ["resin"], -7: ["fibre"]}
    mesh.point_data["point_tags"] = np.array([2, 0, 0, 2, 0, 0])
    mesh.point_tags = {2: ["wet"]}
    mesh.write("a.med")
    return Path("a.med")


@pytest.mark.parametrize("phases", [{-6: 1, -7: 10}, {"resin": 1, "fibre": 10}])
@pytest.mark.filterwarnings("error")
def test_phases_go_by_family_or_by_the_name_of_a_group(phases):
    assert_allclose(diagonal(plate(), phases), ACROSS_X[:2])


def test_a_group_may_span_families_and_a_family_groups():
    path = plate({-6: ["all", "left half"], -7: ["all"]})
    assert volumes(path) == {"-6": 0.5, "-7": 0.5, "all": 1, "left half": 0.5}


def test_groups_of_nodes_and_of_faces_are_sides():
    assert extents(plate()) == {"wet": (1, [0, 0], [0, 1])}
    path = save_two_blocks("b.med")
    assert extents(path)["left"] == (2, [0, 0, 0], [0, 1, 3])
    assert volumes(path).items() >= {"A": 1.5, "B": 4.5}.items()


def test_a_family_needs_no_group_and_a_name_may_have_accents():
    with h5py.File(plate(), "r+") as file:
        first, second = sorted(file["FAS/mesh/ELEME"].values(), key=lambda f: -f.attrs["NUM"])
        first["GRO/NOM"][0] = np.frombuffer("résine".encode().ljust(80), "i1")
        del second["GRO"]
    assert volumes("a.med") == {"-6": 0.5, "-7": 0.5, "résine": 0.5}


@pytest.mark.filterwarnings("ignore:.*left to meshio")
def test_a_field_of_results_may_hold_the_tags():
    path = plate(grain=[np.array([3, 4])])
    assert volumes(path) == volumes(path, "grain") == {"3": 0.5, "4": 0.5}


def test_a_file_of_several_meshes_is_told_to_hold_one():
    with h5py.File(plate(), "r+") as file:
        file.copy("ENS_MAA/mesh", "ENS_MAA/other")
    with pytest.raises(fh.InputError, match="holds 2 meshes"):
        read_mesh(Path("a.med"))


def test_a_cut_file_is_truncated_and_another_kind_is_not_med():
    with pytest.raises(fh.InputError, match="is truncated"):
        read_mesh(write("b.med", plate().read_bytes()[:-200]))
    with pytest.raises(fh.InputError, match="not in MED's format"):
        read_mesh(write("b.med", "Some text\n"))
