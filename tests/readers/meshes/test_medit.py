import pytest
from numpy.testing import assert_allclose

import fracdiff_homog as fh
from fracdiff_homog.readers.meshes import read_mesh

from mesh_cases import ACROSS_X, diagonal, write

VERTICES = "".join(f"{x} {y} 0\n" for y in (0, 1) for x in (0, 0.5, 1))
PLATE = (
    f"MeshVersionFormatted 2\nDimension 2\nVertices\n6\n{VERTICES}"
    "Quadrilaterals\n2\n1 2 5 4 1\n2 3 6 5 2\n"
)
FILES = {
    "no End": PLATE,
    "no End and no last line break": PLATE.rstrip(),
    "text after End": PLATE + "End\nTriangles\n7\n",
    "no version": PLATE.partition("\n")[2],
    "Bamg's sizes": PLATE + "hVertices\n" + "0.1 " * 6,
    "other lists last": PLATE + "Corners\n1\n1\nRequiredVertices\n0\n",
}


@pytest.mark.parametrize("file", FILES)
@pytest.mark.filterwarnings("error")
def test_a_file_gives_the_laminate(file):
    assert_allclose(diagonal(write("a.mesh", FILES[file]), {1: 1, 2: 10}), ACROSS_X[:2])


def test_a_file_may_have_one_dimension():
    text = "MeshVersionFormatted 2\nDimension 1\nVertices 3\n0 0\n1 0\n2 0\nEdges 2\n1 2 1\n2 3 2\n"
    assert_allclose(diagonal(write("a.mesh", text), {1: 1, 2: 10}), ACROSS_X[:1])


@pytest.mark.parametrize("text", [PLATE[:-10], PLATE + "Triangles\n", PLATE + "Trian"])
def test_a_file_that_holds_less_than_it_states_is_truncated(text):
    with pytest.raises(fh.InputError, match="is truncated"):
        read_mesh(write("a.mesh", text))
