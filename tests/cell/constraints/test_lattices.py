"""Cells that are not boxes, and sides that are not meshed alike."""

import json
import runpy
import sys
from pathlib import Path

import meshio
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fracdiff_homog as fh

from support import gmsh_session, launch, orders, perrins, write_case

SCRIPT = Path(__file__).with_name("lattices.py")
SCOPE = runpy.run_path(str(SCRIPT))
HEXAGONAL, PHASES = SCOPE["HEXAGONAL"], {"disc": 10, "matrix": 1}
FRACTION = np.pi * 0.09 / (np.sqrt(3) / 2)
pytestmark = pytest.mark.filterwarnings("error::fracdiff_homog.FracdiffWarning")


def hexagonal_array(sigma, f):
    """Perrins, McKenzie and McPhedran (1979)."""
    T = (1 + sigma) / (1 - sigma)
    return 1 - 2 * f / (
        T + f - 0.075422 * f**6 * T / (T**2 - 1.060283 * f**12) - 7.6e-5 * f**12 / T
    )


def cell_file(shape, h, **options):
    with gmsh_session() as gmsh:
        return SCOPE["mesh_cell"](gmsh, "cell.msh", shape, h, **options)


@pytest.mark.long
@pytest.mark.parametrize("shape", ["hexagon", "rhombus", "rectangle"])
@pytest.mark.parametrize("declared", [True, False], ids=["declared", "typed and unmatched"])
def test_discs_on_a_hexagonal_lattice_give_one_isotropic_tensor_from_any_cell(shape, declared):
    path = cell_file(shape, 0.06, declared=declared, skew=0.5 * (not declared), order=2, scale=1e-6)
    lattice = None if declared or shape == "rectangle" else [[1e-6, 0], [5e-7, 8.66e-7]]
    cell = fh.homogenize(fh.Medium.from_mesh(path, PHASES, lattice=lattice), degree=2)
    assert_allclose(cell.tensor, hexagonal_array(10, FRACTION) * np.eye(2), atol=1e-4)
    assert_allclose(cell.volume_fractions["disc"], FRACTION, rtol=1e-4)


@pytest.mark.long
@pytest.mark.parametrize("degree", [1, 2])
def test_sides_that_do_not_match_converge_at_the_usual_order(degree):
    errors = []
    for h in (0.025, 0.0125):
        path = cell_file("square", h, lattice=np.eye(2), centre=(0.1, 0.2), skew=0.6, order=2)
        medium = fh.Medium.from_mesh(path, PHASES)
        assert any(seam.corners is not None for seam in medium.layout.tiling.seams)
        tensor = fh.homogenize(medium, degree=degree, estimate=False).tensor
        errors.append(abs(np.trace(tensor) / 2 - perrins(10, np.pi * 0.09)))
    assert orders(errors)[0] > 1.8 * degree


@pytest.mark.long
def test_two_ranks_agree_on_a_rhombus_whose_sides_do_not_match():
    command = [sys.executable, SCRIPT, cell_file("rhombus", 0.06, skew=0.5)]
    command.append(json.dumps({"lattice": HEXAGONAL.tolist()}))
    one, two = (json.loads(launch(ranks, command).stdout) for ranks in (1, 2))
    assert_allclose(two, one, rtol=1e-6, atol=1e-12)
    assert_allclose(two[:4], one[:4], rtol=0, atol=1e-11)


@pytest.mark.long
def test_tetrahedra_that_do_not_match_give_a_laminate_exactly():
    with gmsh_session() as gmsh:
        occ = gmsh.model.occ
        occ.fragment([(3, occ.addBox(0, 0, 0, 1, 1, 0.5))], [(3, occ.addBox(0, 0, 0.5, 1, 1, 0.5))])
        occ.synchronize()
        gmsh.model.mesh.setSize([(0, 1)], 0.08)
        for tag in (1, 2):
            gmsh.model.addPhysicalGroup(3, [tag], tag)
        gmsh.model.mesh.generate(3)
        gmsh.write("a.msh")
    for degree in (1, 2):
        cell = fh.homogenize(fh.Medium.from_mesh("a.msh", {1: 1e-12, 2: 1e-6}), degree=degree)
        exact = [(1e-12 + 1e-6) / 2] * 2 + [2 / (1e12 + 1e6)]
        assert_allclose(np.diag(cell.tensor), exact, rtol=1e-7)


def save_quads(xs, ys, tags, warp=lambda points: points):
    points = warp(np.array([(x, y) for x in xs for y in ys], dtype=float))
    corner = np.array([0, len(ys), len(ys) + 1, 1])
    quads = [len(ys) * i + j + corner for i in range(len(xs) - 1) for j in range(len(ys) - 1)]
    kept = np.ravel(tags) > 0
    cells, data = [("quad", np.array(quads)[kept])], {"tag": [np.ravel(tags)[kept]]}
    meshio.write_points_cells("a.vtu", np.pad(points, ((0, 0), (0, 1))), cells, cell_data=data)
    return "a.vtu"


@pytest.mark.parametrize("sides", ["mirror", "periodic"])
def test_a_very_thin_layer_on_a_face_is_kept(sides):
    path = save_quads([0, 0.5, 1 - 5e-7, 1], [0, 0.5, 1], [[1, 1], [1, 1], [2, 2]])
    cell = fh.homogenize(fh.Medium.from_mesh(path, {1: 1, 2: 1e-6}, sides=sides))
    assert_allclose(cell.tensor[0, 0], 1 / 1.5, rtol=1e-5)


def test_whole_grains_are_recognised_and_solved_with_their_lattice():
    def ragged(points):
        return points + 0.04 * np.sin(2 * np.pi * points[:, ::-1] + 1)

    steps = np.linspace(0, 1, 9)
    path = save_quads(steps, steps, np.ones((8, 8), dtype=int), ragged)
    with pytest.raises(fh.InputError, match=r"not a box.*lattice = \[\[.*1\.0"):
        fh.Medium.from_mesh(path, {1: 3})
    cell = fh.homogenize(fh.Medium.from_mesh(path, {1: [[3, 1], [1, 2]]}, lattice=np.eye(2)))
    assert_allclose(cell.tensor, [[3, 1], [1, 2]], rtol=1e-12)
    assert cell.porosity == 1


def test_a_box_with_holes_is_still_a_box_and_faces_must_cover_each_other():
    steps, cross = np.linspace(0, 1, 4), [[0, 1, 0], [1, 1, 1], [0, 1, 0]]
    assert fh.Medium.from_mesh(save_quads(steps, steps, cross), {1: 1}).layout.is_box
    with pytest.raises(fh.InputError, match=r"x1_min and x1_max do not cover.*mirrored"):
        fh.Medium.from_mesh(save_quads(steps, steps, [[1, 1, 0], [1, 1, 1], [0, 1, 1]]), {1: 1})


@pytest.mark.parametrize(
    "options, words",
    [
        ({}, r"not a box.*lattice = .*0\.866025"),
        ({"lattice": 0.9 * HEXAGONAL}, "would overlap"),
        ({"lattice": 1.3 * HEXAGONAL}, "does not touch"),
        ({"lattice": 1.005 * HEXAGONAL}, "do not meet"),
        ({"lattice": [[1, 0], [2, 0]]}, "independent"),
        ({"lattice": HEXAGONAL, "sides": "mirror"}, "neither box nor mirrored"),
    ],
)
def test_a_hexagon_without_its_true_lattice_is_refused(options, words):
    with pytest.raises(fh.InputError, match=words):
        fh.Medium.from_mesh(cell_file("hexagon", 0.1, skew=0.5), PHASES, **options)


@pytest.mark.long
def test_a_hexagon_has_u0_but_neither_u1_nor_a_fine_solve(cli):
    cell_file("hexagon", 0.04, declared=True)
    case = write_case("""alpha = 0.8
        initial = 1
        medium = { mesh = "cell.msh", phases = { disc = 10, matrix = 1 }, eps = 0.002 }
        time.end = 0.1""")
    summary = cli("run", case, "-o", "out", "--json").json
    plain = fh.Problem(
        domain=fh.Box([1, 1]), medium=hexagonal_array(10, FRACTION), alpha=0.8, initial=1
    )
    assert_allclose(
        summary["homogenized"]["mass"], fh.solve(plain, fh.TimeGrid(0.1)).mass, rtol=4e-3
    )
    assert not Path("out/first_order.xdmf").exists() and summary["warnings"] == []
    cli("run", case, "--set=fine={}").refuses("cannot follow a cell that is not a box")
    cli("study", case).refuses("for a cell that is not a box")
    cli("cell", case, "--scheme=fv").refuses("has no voxels")
