from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fracdiff_homog as fh
from fracdiff_homog.readers.meshes import read_mesh

from mesh_cases import (
    ACROSS_X,
    ASSEMBLY,
    brick,
    diagonal,
    extents,
    nodes,
    save_two_blocks,
    volumes,
    write,
)

BOTH = nodes([0, 1, 2]) + brick(1, 0, "A") + brick(2, 1, "B")
BARE = nodes([0, 1, 2]) + brick(1, 0) + brick(2, 1)
DECKS = {
    "heat elements": BOTH.replace("C3D8", "DC3D8"),
    "a late node": BOTH + "*Node\n100, 0., 0., 0.\n*Nset, nset=Driver\n100\n",
    "a set of sets": BOTH + "*Elset, elset=Eall\nA, B\n",
    "interleaved sets": nodes([0, 1, 2])
    + (brick(1, 0) + "*Elset, elset=A\n1\n")
    + (brick(2, 1) + "*Elset, elset=B\n2\n"),
    "edges first": BOTH.replace("*Element", "*Element, type=T3D2\n9, 1, 2\n*Element", 1),
    "a mass": BOTH + "*Element, type=MASS, elset=M\n9, 1\n*Mass, elset=M\n1.\n",
    "generate across gaps": BARE.replace("\n2, 5,", "\n30, 5,")
    + "*Elset, elset=A, generate\n1, 29\n*Elset, elset=B, generate\n10, 50, 20\n",
    "materials": BARE
    + "*Solid Section, elset=one, material=A\n*Solid Section, elset=two, material=B\n"
    + "*Elset, elset=ONE\n1\n*Elset, elset=Two\n2\n",
    "any case and spaces": BOTH.replace("*Element, type=", "* ELEMENT , Type = "),
    "lines that run on": BOTH.replace(", elset", ",\n elset").replace(", 7, 3,", ", 7, 3,\n** c\n"),
    "Fortran's numbers": BOTH.replace(", 0.,", ",,").replace(", 2.,", ", 0.2D+01,"),
    "a name in quotes": BOTH.replace("=A", '="a, b"') + '*Elset, elset=A\n"a, b"\n',
    "Neper's lone part": f"*Part, name=tess\n\n{BARE}\n*Elset, elset=A\n1\n\n*Elset, elset=B\n2\n"
    "*Elset, elset=elt1-S6, internal, instance=tess\n1,\n"
    "*Surface, type=ELEMENT, name=x0\nelt1-S6, S6\n*End Part\n",
    "a mesh in its instance": "*Part, name=P\n*End Part\n*Assembly, name=All\n"
    f"*Instance, name=P-1, part=P\n5., 0., 0.\n{BOTH}*End Instance\n*End Assembly\n",
    "a part that is not used": f"*Part, name=P\n{BOTH}*End Part\n"
    f"*Part, name=Q\n{nodes([7, 9])}{brick(1, 0, 'A')}*End Part\n"
    "*Assembly, name=All\n*Instance, name=P-1, part=P\n*End Instance\n*End Assembly\n",
    "tied instances": ASSEMBLY,
    "shortened keywords": BOTH.replace("*Node", "*Nod").replace("*Element", "*Elem") + "*End\n",
    "shortened parameters": BOTH.replace("type=", "ty=").replace("elset=", "els="),
    "a shortened generate": BARE.replace("\n2, 5,", "\n9, 5,")
    + "*Els, el=A, GEN\n1, 8, 1\n*Elset, elset=B,\n gener\n2, 12\n",
    "a shortened section": BARE
    + "*Elset, elset=one\n1\n*Elset, elset=two\n2\n"
    + "*Solid Sec, els=one, mat=A\n*Solid, elset=two, mater=B\n",
    "a shortened assembly": ASSEMBLY.replace("*Instance, name", "*Inst, na")
    .replace("*End Instance", "*End Inst")
    .replace("instance=", "inst=")
    .replace("*Surface, type=ELEMENT", "*Surf, type=EL"),
    "cyclic symmetry": BOTH
    + "*Surface, name=L\n1, S6\n*Surface, name=R\n2, S4\n*Tie, name=T, cyclic symmetry\nL, R\n",
}


@pytest.mark.parametrize("deck", DECKS)
@pytest.mark.filterwarnings("error")
def test_a_deck_gives_two_joined_cubes(deck):
    path = write("a.inp", "*Heading\n" + DECKS[deck])
    file = read_mesh(path)
    a, b = (file.mesh.centres[file.groups[name]] for name in "AB")
    assert_allclose(b - a, [[1, 0, 0]], atol=1e-12)
    assert_allclose(file.mesh.volumes, [1, 1])
    assert len(file.mesh.points) == 12  # They share a face.


def test_an_instance_is_shifted_and_then_turned():
    path = write("a.inp", ASSEMBLY)
    assert volumes(path).items() >= {"Resin": 2, "A": 1, "B": 1, "Cube-1": 1, "Cube-2": 1}.items()
    assert extents(path) == {
        "Inlet": (1, [0, 0, 0], [0, 1, 1]),
        "Outlet": (1, [2, 0, 0], [2, 1, 1]),
        "Front": (1, [1, 1, 0], [2, 1, 1]),
        "Cube-2.Front": (1, [1, 1, 0], [2, 1, 1]),
    }


@pytest.mark.long
def test_a_deck_is_a_domain_with_its_regions_and_sides():
    media = fh.Regions({"A": 1.0, "B": 3.0})
    sides = {"Inlet": fh.Dirichlet(1.0), "Outlet": fh.Dirichlet(0.0), "rest": fh.Flux(0.0)}
    problem = fh.Problem(domain=write("a.inp", ASSEMBLY), medium=media, alpha=1.0, boundary=sides)
    # At rest u falls from 1 to 1/4 in A, and on to 0 in B.
    assert fh.solve_fine(problem, fh.TimeGrid(1e6)).mass == pytest.approx([0.75], rel=1e-4)


def test_a_word_that_is_too_short_to_tell_is_pointed_out():
    with pytest.warns(fh.FracdiffWarning, match="IN, which may mean INSTANCE or INTERNAL"):
        read_mesh(write("a.inp", BOTH + "*Elset, elset=C, in\n1\n"))


def test_a_node_set_is_a_side_though_an_element_set_has_its_name():
    """Abaqus/CAE writes both for every set, whether it is picked on faces or on cells."""
    on_a_face = "*Nset, nset=Wet, generate\n1, 4\n*Elset, elset=Wet\n1,\n"
    on_a_cell = "*Nset, nset=A, generate\n1, 8\n"
    path = write("a.inp", BOTH + on_a_face + on_a_cell)
    assert extents(path) == {"Wet": (1, [0, 0, 0], [0, 1, 1])}
    assert "Wet" in fh.MeshDomain(path).side_names


def test_the_internal_sets_of_cae_can_be_phases_but_are_not_listed():
    path = write("a.inp", BARE + "*Elset, elset=A\n1\n*Elset, elset=_PickedSet3, internal\n2\n")
    assert_allclose(diagonal(path, {"A": 1, "_PickedSet3": 10}), ACROSS_X)
    assert set(read_mesh(path).labels()) == {"'A'", "'untagged'"}


def test_a_local_system_places_the_nodes_after_it():
    system = "*System\n5., 0., 0., 5., 1., 0.\n4., 0., 0.\n"
    mesh = read_mesh(write("a.inp", system + BOTH)).mesh
    assert_allclose([mesh.points.min(axis=0), mesh.points.max(axis=0)], [[4, 0, 0], [5, 2, 1]])


def test_included_files_are_read_in_their_place():
    Path("mesh").mkdir()
    write("mesh/xyz.txt", nodes([0, 1, 2]).removeprefix("*Node\n").encode("utf-16"))
    write("mesh/two.inp", brick(2, 1, "B"))
    write("mesh/one.inp", brick(1, 0, "A") + "*Include, input=two.inp\n")
    for head in ("*Node, input=mesh/xyz.txt\n", '*Node\n*INCLUDE, INPUT="mesh\\xyz.txt"\n'):
        assert volumes(write("a.inp", head + "*Include, input=mesh/one.inp\n"))["B"] == 1


@pytest.mark.parametrize("kind", ["DC2D4", "CPS4R", "CPE4H", "S4R", "DS4", "M3D4", "C2D4"])
def test_plane_elements_and_their_edges(kind):
    points = "".join(f"{n}, {(n - 1) // 2}, {(n - 1) % 2}\n" for n in range(1, 7))
    path = write(
        "a.inp",
        f"*Node\n{points}*Element, type={kind}, elset=A\n1, 1, 3, 4, 2\n"
        "*Element, type=DC2D3, elset=B\n2, 3, 5, 6\n3, 3, 6, 4\n"
        "*Surface, name=ends\nA, S4\n2, S2\n*Surface, name=free\nA,\n",
    )
    assert_allclose(diagonal(path, {"A": 1, "B": 10}), ACROSS_X[:2])
    assert extents(path) == {"ends": (2, [0, 0], [2, 1]), "free": (3, [0, 0], [1, 1])}


def test_the_faces_of_a_tetrahedron():
    faces = "".join(f"*Surface, name=F{k}\n1, S{k}\n" for k in (1, 2, 3, 4))
    deck = "*Node\n1,0,0,0\n2,1,0,0\n3,0,1,0\n4,0,0,1\n*Element, type=DC3D4\n1,1,2,3,4\n" + faces
    tops = [top for _, _, top in extents(write("a.inp", deck)).values()]
    assert tops == [[1, 1, 0], [1, 0, 1], [1, 1, 1], [0, 1, 1]]


@pytest.mark.parametrize("bricks", [False, True])
@pytest.mark.parametrize("order", [1, 2])
def test_a_deck_from_gmsh_is_its_mesh(bricks, order):
    path = save_two_blocks("a.inp", bricks=bricks, order=order, SaveGroupsOfNodes=1)
    assert volumes(path).items() >= {"A": 1.5, "B": 4.5}.items()
    assert extents(path)["left"] == (1 if bricks else 2, [0, 0, 0], [0, 1, 3])


def test_texgen_s_sets_are_listed_as_phases(cli):
    deck = (
        f"*Heading\nA weave\n************\n*** MESH ***\n{BARE.replace('C3D8', 'C3D8R')}"
        "*Distribution, Location=Element, Table=T, Name=T, Input=gone.ori\n"
        "*ElSet, ElSet=AllElements, Generate\n1, 2, 1\n*ElSet, ElSet=Matrix\n1\n"
        "*ElSet, ElSet=Yarn0\n2\n*Node\n13, 0, 0, 0\n*NSet, NSet=ConstraintsDriver0\n13\n"
        "*Equation\n2\n1, 1, 1.0, ConstraintsDriver0, 1, -2\n"
    )
    cli("cell", write("a.inp", deck)).refuses("'Matrix' (50%)", "'Yarn0' (50%)")
    found = cli("cell", "a.inp", "--phase", "Matrix=1", "--phase", "Yarn0=10", "--json").json
    assert_allclose(np.diag(found["kappa_eff"]), ACROSS_X)


def test_elements_in_no_set_can_be_given_a_phase():
    path = write("a.inp", BARE + "*Elset, elset=A\n1\n")
    assert_allclose(diagonal(path, {"A": 1, "untagged": 10}), ACROSS_X)


PART = "*Part, name={}\n{}" + brick(1, 0, "A") + "*End Part\n"
REFUSED = {
    "2 parts, which share no nodes": PART.format("P", nodes([0, 1]))
    + PART.format("Q", nodes([1, 4])),
    "Cube-1 and Cube-2, which share no nodes": ASSEMBLY.replace("*Tie", "*Contact Pair"),
    "not meshed alike": ASSEMBLY.replace(" 1., -3., 0.", " 1., -3., 0.5"),
    "Ngen on line": BOTH + "*Ngen\n1, 9\n",
    "Elg on line": BOTH + "*Elg\n1, 9\n",
    "do not overlap": BOTH + "*Embedded Element, host elset=A\nB\n",
    "COH3D8 elements": BOTH.replace("C3D8", "COH3D8"),
    "wedge elements": BOTH + "*Element, type=DC3D6\n3, 1, 2, 3, 5, 6, 7\n",
    "polar": BOTH.replace("*Node", "*Node, system=C"),
    "parameters": BOTH.replace("2.,", "<length>,"),
    "no file gone.inp": BOTH + "*Include, input=gone.inp\n",
    "without end": BOTH + "*Include, input=a.inp\n",
    "element 1 twice": BOTH + brick(1, 1),
    "node 9, which": BOTH.replace("9, 2., 0., 0.\n", ""),
    "does not have 8 nodes": BOTH.replace("1, 1, 5,", "1, 1,") + "*Elset, elset=C\n1\n",
    "the set 'C'": BOTH + "*Elset, elset=D\nA, C\n",
}


@pytest.mark.parametrize("words", REFUSED)
def test_what_cannot_be_read_is_refused_by_name(words):
    with pytest.raises(fh.InputError, match=words) as error:
        read_mesh(write("a.inp", REFUSED[words]))
    assert "truncated" not in str(error.value)


def test_tied_elements_of_second_order_share_their_middle_nodes():
    places = ["0,0", "1,0", "0,1", ".5,0", ".5,.5", "0,.5"]
    points = "".join(f"{n},{place}\n" for n, place in enumerate(places, 1))
    deck = (
        f"*Part, name=P\n*Node\n{points}*Element, type=DC2D6\n1,1,2,3,4,5,6\n"
        "*Surface, name=Cut\n1, S2\n*End Part\n*Assembly\n*Instance, name=a, part=P\n"
        "*End Instance\n*Instance, name=b, part=P\n0,0,0\n.5,.5,0,.5,.5,1,180\n*End Instance\n"
        "*Tie, name=T\na.Cut, b.Cut\n*End Assembly\n"
    )
    assert len(read_mesh(write("a.inp", deck)).mesh.points) == 9


@pytest.mark.long
def test_a_resumed_case_notices_a_change_in_a_file_that_its_deck_includes(cli):
    write("a.inp", "*Include, input=nodes.inp\n" + brick(1, 0, "A") + brick(2, 1, "B"))
    write("nodes.inp", nodes([0, 1, 2]))
    medium = 'medium = { mesh = "a.inp", phases = { A = 1, B = 10 } }'
    write("case.toml", f"alpha = 1\ninitial = 1\n{medium}\ntime.end = 1\nhomogenized.cells = 2\n")
    command = ("run", "case.toml", "--set=output.figures=false", "--json")
    assert cli(*command).json["kappa_eff"][0][0] == pytest.approx(20 / 11)
    write("nodes.inp", nodes([0, 1, 3]))
    cli(*command, "--resume").refuses("different case", "beside its mesh")


def test_rings_are_not_taken_for_a_plane():
    corners = "*Node\n1, 1., 0.\n2, 2., 0.\n3, 2., 1.\n4, 1., 1.\n"
    Path("ring.inp").write_text(corners + "*Element, type=DCAX4\n1, 1, 2, 3, 4\n")
    with pytest.raises(fh.InputError, match=r"axisymmetric.*cylindrical"):
        fh.MeshDomain("ring.inp")
    assert fh.MeshDomain("ring.inp", coordinates="cylindrical").coordinates == "cylindrical"
