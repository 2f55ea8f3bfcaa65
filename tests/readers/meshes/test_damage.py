"""Every reader of meshes, on files that are cut, garbled, too large or saved by an editor."""

import contextlib
import re
import warnings
from pathlib import Path

import meshio
import numpy as np
import pytest
import pyvista
from hypothesis import given, settings
from hypothesis import strategies as st

import fracdiff_homog as fh
from fracdiff_homog.readers.meshes import READERS, read_mesh

from mesh_cases import ASSEMBLY, brick, neper, nodes, two_blocks, volumes, write

GMSH = {
    "2.2.msh": (2.2, 0),
    "2.2-binary.msh2": (2.2, 1),
    "4.0.msh": (4.0, 0),
    "4.1.msh4": (4.1, 0),
    "4.1-binary.msh": (4.1, 1),
}
OWN = [*GMSH, "neper.msh", "a.inp", "a.mesh", "a.xmf", "hdf.xdmf"]
ALL = [*OWN, "a.vtu", "binary.vtu", "a.vtk", "binary.vtk"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    with contextlib.chdir(folder := tmp_path_factory.mktemp("meshes")):
        write("a.inp", ASSEMBLY)
        write("neper.msh", neper())
        points = np.array([(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (2, 0, 0.0)])
        cells = [("line", [[3, 0]]), ("quad", [[0, 1, 2, 3]]), ("triangle", [[1, 4, 2]])]
        mesh = meshio.Mesh(points, cells, cell_data={"tag": [[9], [1], [2]]})
        meshio.write("a.mesh", mesh)
        meshio.xdmf.write("a.xmf", mesh, data_format="XML")
        meshio.write("hdf.xdmf", mesh)
        for name in ALL[len(OWN) :]:
            pyvista.from_meshio(mesh).save(name, binary="binary" in name)
    return folder


@pytest.fixture
def sample(folder, request):
    """The name and the content of a file."""
    name = request.param
    if name in GMSH:
        with two_blocks(MshFileVersion=GMSH[name][0], Binary=GMSH[name][1]) as gmsh:
            gmsh.model.mesh.partition(2)
            gmsh.write("whole.msh")
        return name, Path("whole.msh").read_bytes()
    write("hdf.h5", (folder / "hdf.h5").read_bytes())
    return name, (folder / name).read_bytes()


@pytest.mark.parametrize("sample", ALL, indirect=True)
@pytest.mark.parametrize("cuts", [12, pytest.param(150, marks=pytest.mark.exhaustive)])
@pytest.mark.filterwarnings("ignore:.*which may mean")
def test_a_cut_file_is_pointed_out_unless_it_ends_where_a_whole_one_could(sample, cuts):
    name, content = sample
    for end in range(0, len(content.rstrip()) - 1, 1 + len(content) // cuts):
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("error", ".*copied whole")
                read_mesh(write(name, content[:end]))
        except (fh.InputError, fh.FracdiffWarning):
            continue
        kept = content[:end].rstrip()
        if name.endswith(".inp"):
            assert kept.count(b"*Part") == kept.count(b"*End P")  # Keywords may be shortened.
            assert kept.count(b"*Assembly") == kept.count(b"*End A")
        elif name.endswith(".vtk"):  # It has no closing keyword, and its cell data are optional.
            assert not re.search(rb"tag 1 3 \w+\s+\S", kept)
        elif name.endswith(".mesh"):  # Its End is optional, so the last list must be whole.
            assert re.search(rb"\n[A-Z]\w+\n1\n(\d+ ){2,}\d+(\s+[A-Z]\w{0,2})?$", kept)
        else:
            assert re.search(rb"\$\w*$", kept) and b"$Elements" in kept


@pytest.mark.parametrize("sample", [name for name in ALL if "vtk" not in name], indirect=True)
@pytest.mark.filterwarnings("ignore:.*which may mean")
def test_half_a_file_is_called_truncated(sample):
    name, content = sample
    with pytest.raises(fh.InputError, match="is truncated"):
        read_mesh(write(name, content[: len(content) // 2]))


@pytest.mark.parametrize("sample", GMSH, indirect=True)
def test_a_gmsh_file_whose_counts_are_met_needs_no_last_line(sample):
    name, content = sample
    with pytest.warns(fh.FracdiffWarning, match=r"no \$EndElements"):
        assert volumes(write(name, content.partition(b"$EndElements")[0]))["7"] == 6


def test_a_deck_needs_no_last_line_break_and_no_end_to_its_step():
    with pytest.warns(fh.FracdiffWarning, match="copied whole"):  # Four nodes are in no element.
        assert volumes(write("a.inp", nodes([0, 1, 2]) + brick(1, 0).rstrip())) == {"0": 1}
    assert volumes(write("a.inp", ASSEMBLY.replace("*End Step", "")))["Resin"] == 2


def test_a_deck_that_is_cut_among_its_elements_does_not_pass_in_silence():
    deck = nodes([0, 1, 2]) + brick(1, 0) + brick(2, 1).partition("\n")[2]
    for end in range(deck.index("*Element"), len(deck) - 1):
        with (
            warnings.catch_warnings(action="error"),
            pytest.raises((fh.InputError, fh.FracdiffWarning)),
        ):
            read_mesh(write("a.inp", deck[:end]))


@pytest.mark.parametrize("sample", ["hdf.xdmf"], indirect=True)
def test_the_arrays_beside_an_xdmf_file_must_be_whole(sample):
    write("hdf.h5", Path("hdf.h5").read_bytes()[:-200])
    with pytest.raises(fh.InputError, match=r"truncated: hdf\.h5"):
        read_mesh(write(*sample))


WORDS = [
    b"",
    b"0",
    b"1",
    b"-1",
    b"2",
    b"3",
    b"15",
    b"0.5",
    b"1e99",
    b"1e400",
    b"nan",
    b"99999999999",
]
WORDS += [b"\n", b",", b"*", b"$", b'"', b"x", b"=", b"\xff\xff\xff\x7f", b"\0", "²".encode()]
edits = st.tuples(st.integers(0, 10**6), st.sampled_from([*WORDS, "drop", "repeat"]))


@pytest.mark.exhaustive
@pytest.mark.parametrize("sample", OWN, indirect=True)
@pytest.mark.filterwarnings("ignore")
@settings(max_examples=120)
@given(changes=st.lists(edits, min_size=1, max_size=3))
def test_any_change_gives_a_mesh_or_our_error(sample, changes):
    name, content = sample
    for place, word in changes:
        whole_line = isinstance(word, str)
        pieces = re.findall(rb"[^\n>]*[\n>]?" if whole_line else rb"(?s)[\w.+-]+|.", content)
        at = place % len(pieces)
        pieces[at] = pieces[at] * 2 * (word == "repeat") if whole_line else word
        content = b"".join(pieces)
    with contextlib.suppress(fh.InputError):
        assert read_mesh(write(name, content)).mesh.volumes.min() > 0


@pytest.mark.parametrize(
    ("sample", "pattern"),
    [
        ("2.2.msh", rb"(\$Nodes\n)\d+"),
        ("2.2-binary.msh2", rb"(\$Elements\n)\d+"),
        ("4.1.msh4", rb"(\$Elements\n\d+ )\d+"),
        ("a.inp", rb"(generate\n 1, )4"),
        ("a.mesh", rb"(Vertices\n)\d+"),
        ("hdf.xdmf", rb'(Dimensions=")5'),
        ("binary.vtu", rb'(NumberOfCells=")3'),
        ("binary.vtk", rb"(POINTS )5"),
    ],
    indirect=["sample"],
)
def test_stated_sizes_are_checked_before_reading(sample, pattern, monkeypatch):
    name, content = sample
    monkeypatch.setenv("FRACDIFF_HOMOG_MEMORY_GB", "1")
    for size, words in ((b"3000000000", "limit is 2,147,483,647"), (b"50000000", "GB of memory")):
        with pytest.raises(fh.InputError, match=words):
            read_mesh(write(name, re.sub(pattern, rb"\g<1>" + size, content)))


@pytest.mark.parametrize("sample", [name for name in OWN if "binary" not in name], indirect=True)
def test_a_file_saved_by_an_editor_gives_the_same(sample):
    name, content = sample
    expected = volumes(write(name, content))
    Path(name).write_text(content.decode().strip(), encoding="utf-8-sig", newline="\r\n")
    assert volumes(name) == expected


def test_the_docs_list_the_formats_that_are_tested():
    text = (Path(__file__).parents[3] / "docs/meshes.md").read_text("utf-8")
    table = text.partition("## Mesh formats")[2].partition("\n#")[0]
    listed = re.findall(r"\.[a-z]\w+", " ".join(re.findall(r"(?m)^\|[^|]*", table)))
    assert set(listed) == set(READERS) == {Path(name).suffix for name in [*ALL, "a.med"]}


def test_an_unknown_kind_is_told_the_kinds():
    with pytest.raises(fh.InputError, match=r"one of \.msh, .*\.inp"):
        read_mesh(write("a.grid", "1"))


FOREIGN = [
    ("a.exo", "CDF\x02", "Exodus file.*ParaView"),
    ("a.g", "CDF\x02", "Exodus file.*ParaView"),
    ("a.unv", "    -1\n  2411\n", "I-DEAS.*gmsh FILE -save"),
    ("a.mphtxt", "# Created by COMSOL\n", "COMSOL.*NASTRAN"),
    ("a.pvtu", "<VTKFile/>", "ParaView"),
    ("a.mesh", "MFEM mesh v1.0\ndimension\n2\n", "MFEM.*as .vtk"),
    ("a.msh", "3 1 0\n0 0 1\n1 0 1\n0 1 1\n1 2 3 0\n", "FreeFEM"),
    ("a.msh", "$NOD\n0\n$ENDNOD\n", "format 1.*gmsh FILE -save"),
    ("a.inp", "2 1 0 0 0\n1 0 0 0\n2 1 0 0\n1 0 line 1 2\n", "AVS UCD.*ParaView"),
]


@pytest.mark.parametrize(("name", "content", "words"), FOREIGN)
def test_a_mesh_in_another_format_is_told_how_to_convert_it(name, content, words):
    with pytest.raises(fh.InputError, match=words):
        read_mesh(write(name, content))


def test_a_format_that_is_left_to_meshio_says_so():
    with pytest.warns(fh.FracdiffWarning, match="left to meshio"):
        assert volumes(write("a.off", "OFF\n3 1 0\n0 0 0\n2 0 0\n0 1 0\n3 0 1 2\n")) == {"0": 1}


def test_a_legacy_vtk_file_that_is_cut_after_a_digit_is_refused():
    pyvista.ImageData(dimensions=(3, 2, 2)).cast_to_structured_grid().save("a.vtk", binary=False)
    with pytest.raises(fh.InputError, match="VTK says"):
        read_mesh(write("a.vtk", Path("a.vtk").read_text().rstrip()[:-6]))
