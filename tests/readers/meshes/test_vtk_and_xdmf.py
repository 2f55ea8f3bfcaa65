from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import meshio
import numpy as np
import pytest
import pyvista
import ufl
from numpy.testing import assert_allclose
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

import fracdiff_homog as fh
from fracdiff_homog.readers.meshes import read_mesh

from mesh_cases import diagonal, extents, save_two_blocks, volumes, write

Encoding = dolfinx.io.XDMFFile.Encoding


def scan(depth=3):
    """Layers across x1, labelled 1 and 2, under a layer of 0 that takes a quarter of x2."""
    grid = pyvista.ImageData(dimensions=(5, 5, depth), spacing=(0.1, 0.2, 0.7))
    x = grid.cell_centers().points
    grid.cell_data["phase"] = np.where(x[:, 1] > 0.6, 0, 1 + (x[:, 0] > 0.2)).astype("i4")
    return grid


@pytest.mark.parametrize("name", ["a.vtu", "a.vtk"])
@pytest.mark.parametrize(("binary", "dim"), [(False, 2), (True, 3)])
def test_thresholded_voxels_and_pixels(name, binary, dim):
    scan(3 if dim == 3 else 1).threshold(0.5).save(name, binary=binary)
    box = [[0, 0, 0][:dim], [0.4, 0.8, 1.4][:dim]]
    expected = 0.75 * np.array([20 / 11, 0, 5.5])
    assert_allclose(diagonal(name, {1: 1, 2: 10}, box=box), expected[:dim], rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("encoded", [False, True])
def test_appended_arrays_as_paraview_saves_them(encoded):
    writer = vtkXMLUnstructuredGridWriter()
    writer.SetInputData(scan().threshold(0.5))
    writer.SetFileName("a.vtu")
    writer.SetEncodeAppendedData(encoded)
    writer.SetHeaderTypeToUInt64()
    writer.Write()
    assert volumes("a.vtu") == pytest.approx({"1": 0.168, "2": 0.168})


def test_a_legacy_grid_is_a_mesh_too():
    scan().cast_to_rectilinear_grid().save("a.vtk")
    assert volumes("a.vtk") == pytest.approx({"0": 0.112, "1": 0.168, "2": 0.168})


def test_texgen_s_yarn_index_is_taken_among_other_fields():
    grid = scan().cast_to_unstructured_grid()
    grid.cell_data["YarnIndex"] = grid.cell_data["phase"] - 1
    grid.save("a.vtu")
    assert set(volumes("a.vtu")) == {"-1", "0", "1"}


def test_cells_that_cannot_be_used_are_not_dropped():
    points = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0.5, 2, 0], [0, 1, 0], [2, 0, 0.0]]
    pyvista.UnstructuredGrid([5, 0, 1, 2, 3, 4, 3, 1, 5, 2], [7, 5], points).save("a.vtu")
    with pytest.raises(fh.InputError, match="polygon elements"):
        read_mesh(Path("a.vtu"))


def test_hanging_nodes_are_refused():
    points = [(0, 0), (2, 0), (2, 1), (2, 2), (0, 2), (3, 0), (3, 1), (3, 2)]
    quads = [[0, 1, 3, 4], [1, 5, 6, 2], [2, 6, 7, 3]]
    meshio.write_points_cells("a.vtu", np.pad(points, [(0, 0), (0, 1)]) * 1.0, [("quad", quads)])
    with pytest.raises(fh.InputError, match=r"hanging nodes, as at \(2, 1\)"):
        read_mesh(Path("a.vtu"))


@pytest.mark.parametrize("name", ["a.vtk", "a.mesh"])
def test_gmsh_s_exports(name):
    found = volumes(save_two_blocks(name))  # By the first physical group, or by entity.
    assert found == {"1": 1.5, "2": 4.5}


def tags(mesh, dim, name, marks):
    """`marks` maps tags to the tests that their entities' vertices pass."""
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    found = {
        int(entity): tag
        for tag, test in marks.items()
        for entity in dolfinx.mesh.locate_entities(mesh, dim, test)
    }
    entities, values = np.array(sorted(found.items()), dtype=np.int32).T.copy()
    result = dolfinx.mesh.meshtags(mesh, dim, entities, values)
    result.name = name
    return result


def save(mesh, *sets, encoding=Encoding.HDF5, function=None):
    with dolfinx.io.XDMFFile(mesh.comm, "a.xdmf", "w", encoding) as file:
        file.write_mesh(mesh)
        for each in sets:
            file.write_meshtags(each, mesh.geometry)
        for time in (0.0, 1.0) if function else ():
            file.write_function(function, time)
    return Path("a.xdmf")


def unit_box(kind):
    if kind == "interval":
        return dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 2)
    if kind in ("triangle", "quadrilateral"):
        return dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 2, 1, dolfinx.mesh.CellType[kind])
    return dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 2, 1, 1, dolfinx.mesh.CellType[kind])


KINDS = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
HALVES = {1: lambda x: x[0] < 0.6, 2: lambda x: x[0] > 0.4}
ENDS = {5: lambda x: x[0] < 0.1, 6: lambda x: x[0] > 0.9}


@pytest.mark.parametrize("encoding", [Encoding.HDF5, Encoding.ASCII])
@pytest.mark.parametrize("kind", KINDS)
def test_dolfinx_s_cell_and_facet_tags(kind, encoding):
    dim = (mesh := unit_box(kind)).topology.dim
    sets = tags(mesh, dim - 1, "facets", ENDS), tags(mesh, dim, "mesh_tags", HALVES)
    path = save(mesh, *sets, encoding=encoding)
    assert_allclose(diagonal(path, {1: 1, 2: 10}), [20 / 11, 5.5, 5.5][:dim])
    found = {name: (low[0], high[0]) for name, (_, low, high) in extents(path).items()}
    assert found == {"5": (0, 0), "6": (1, 1)}


@pytest.mark.parametrize("kind", KINDS[1:])
def test_dolfinx_s_curved_cells_keep_their_nodes(kind):
    element = basix.ufl.element("Lagrange", kind, 2, shape=(2 if kind in KINDS[:3] else 3,))
    points = element.basix_element.points**1.1
    cells = np.arange(len(points))[None]
    mesh = dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells=cells, x=points, e=ufl.Mesh(element))
    found = read_mesh(save(mesh)).mesh
    assert_allclose(found.points[found.cells[0]], points)


def test_several_sets_of_tags_are_told_apart():
    mesh = unit_box("triangle")
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)), name="f")
    function.x.array[:] = 4
    sets = [
        tags(mesh, 2, "halves", HALVES),
        tags(mesh, 2, "some", {0: HALVES[1]}),
        tags(mesh, 1, "ends", ENDS),
        tags(mesh, 1, "floor", {5: lambda x: x[1] < 0.1}),
    ]
    path = save(mesh, *sets, function=function)
    with pytest.raises(fh.InputError, match=r"\['halves', 'some'\]"):
        read_mesh(path)
    assert volumes(path, "some") == {"0": 0.5, "untagged": 0.5}
    assert volumes(path, "f") == {"4": 1}
    assert "floor:5" in fh.MeshDomain(path, field="halves").side_names
    assert set(read_mesh(path, "halves").mesh.sides) == {"6", "ends:5", "ends:6", "floor:5"}


@pytest.mark.parametrize("stored_as", ["XML", "HDF"])
def test_a_mixed_topology_from_meshio(stored_as):
    points = np.array([(0, 0), (1, 0), (1, 1), (0, 1), (2, 0.0)])
    cells = [("line", [[3, 0]]), ("quad", [[0, 1, 2, 3]]), ("triangle", [[1, 4, 2]])]
    mesh = meshio.Mesh(points, cells, cell_data={"tag": [[9], [1], [2]]})
    meshio.xdmf.write("a.xdmf", mesh, data_format=stored_as)
    assert volumes("a.xdmf") == {"1": 1, "2": 0.5}
    assert extents("a.xdmf") == {"9": (1, [0, 0], [0, 1])}


def test_voxels_described_in_xdmf_are_sent_to_their_image():
    """As FANS and DREAM.3D write beside their HDF5 files."""
    text = """<Xdmf Version="3.0"><Domain><Grid Name="ms" GridType="Uniform">
    <Topology TopologyType="3DCoRectMesh" Dimensions="3 3 3"/>
    <Geometry GeometryType="ORIGIN_DXDYDZ"/><Attribute Name="ms" Center="Cell">
    <DataItem Dimensions="2 2 2" Format="HDF">rve.h5:/sphere/ms</DataItem>
    </Attribute></Grid></Domain></Xdmf>"""
    with pytest.raises(fh.InputError, match=r"as an image, such as rve\.h5:/sphere/ms"):
        read_mesh(write("a.xdmf", text))
