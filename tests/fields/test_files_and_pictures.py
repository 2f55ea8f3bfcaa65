import io
import sys
from pathlib import Path
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import PIL.Image
import pytest
from dolfinx import fem, mesh
from numpy.testing import assert_allclose

import fracdiff_homog as fh
from fracdiff_homog.fields import pictures

from support import plain, read_with_vtk, sines

MESHES = {
    "interval": lambda: mesh.create_unit_interval(MPI.COMM_WORLD, 3),
    "triangle": lambda: mesh.create_unit_square(MPI.COMM_WORLD, 2, 3),
    "quadrilateral": lambda: mesh.create_unit_square(
        MPI.COMM_WORLD, 2, 3, mesh.CellType.quadrilateral
    ),
    "tetrahedron": lambda: mesh.create_unit_cube(MPI.COMM_WORLD, 2, 1, 2),
    "hexahedron": lambda: mesh.create_unit_cube(MPI.COMM_WORLD, 2, 1, 2, mesh.CellType.hexahedron),
}


def inside_each_cell(grid):
    """A point of each cell and u there, both by VTK's own shape functions."""
    nodes = grid.cell_connectivity.reshape(grid.n_cells, -1)
    weights = [0.4, 0.6] + [0.0] * (nodes.shape[1] - 2)  # A polyline has none, and keeps these.
    grid.GetCell(0).InterpolateFunctions([0.31, 0.17, 0.23], weights)
    return (weights @ np.array(grid.points)[nodes]).T, np.array(grid["u"])[nodes] @ weights


@pytest.mark.long
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("kind", MESHES)
def test_vtk_interpolates_every_element_as_we_do(kind, degree):
    V = fem.functionspace(MESHES[kind](), ("Lagrange", degree))
    times = fh.TimeGrid(0.1, save=[0, 0.01, 0.1])
    solution = fh.solve_subdiffusion(
        V, 1.0, 0.5, times, initial=lambda x: np.exp(x[0] - x[1] * x[2] + x[1])
    )
    solution.write_xdmf("résumé: a & b.xdmf")
    grids, back = read_with_vtk("résumé: a & b.xdmf"), fh.Solution.read_xdmf("résumé: a & b.xdmf")
    assert list(grids) == [0, 0.01, 0.1]
    for t, grid in grids.items():
        assert grid.array_names == ["u"]
        for dataset in (grid, solution.to_pyvista(t)):
            x, values = inside_each_cell(dataset)
            assert_allclose(values, solution.evaluate(x, t), rtol=1e-12)
        assert_allclose(back.evaluate(x, t), solution.evaluate(x, t), rtol=1e-12)
    assert_allclose(back.mass, solution.mass, rtol=1e-13)


@pytest.mark.parametrize("shape", [(4, 3), (4, 3, 2)])
@pytest.mark.parametrize("constraints", ["auto", "prolongation"])
def test_vtk_reads_the_correctors(shape, constraints):
    medium = fh.Medium.from_image(np.random.default_rng(0).integers(2, size=shape), {0: 1, 1: 5})
    cell = fh.homogenize(medium, constraints=constraints)
    cell.write_xdmf("cell.xdmf")
    (grid,) = read_with_vtk("cell.xdmf").values()
    assert_allclose(grid["chi_2"], cell.evaluate(grid.points.T)[1], atol=1e-12)
    assert_allclose(grid["kappa"], medium.kappa(grid.cell_centers().points.T))


@pytest.mark.parametrize(
    "medium",
    [fh.Medium.laminate([1, 3]), fh.Medium.from_image(np.array([[0, 0], [1, 1]]), {0: 1, 1: 3})],
    ids=["elements", "voxels"],
)
def test_pyvista_reads_a_cell_although_it_has_no_times(medium):
    import pyvista

    pytest.importorskip("vtkmodules.vtkIOXdmf2", reason="Debian's VTK has no XDMF reader")
    fh.homogenize(medium, 4).write_xdmf("cell.xdmf")
    grid = pyvista.read("cell.xdmf")
    assert_allclose(grid["kappa"], np.where(grid.cell_centers().points[:, 0] < 0.5, 1, 3))


@pytest.mark.long
@pytest.mark.parametrize("opengl", [True, False])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_plot_gives_a_picture_without_a_display_and_without_opengl(dim, opengl, monkeypatch):
    for name in ("DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(name, raising=False)
    if not opengl:  # The renderer dies, as VTK does.
        monkeypatch.setattr(pictures.sys, "executable", "/bin/false")
    solution = fh.solve_fine(plain(dim, alpha=0.5, initial=sines(dim)), fh.TimeGrid(1.0), 4)
    with pytest.warns(fh.FracdiffWarning, match="the picture is in u.png"):
        solution.plot()
    assert len(np.unique(PIL.Image.open("u.png").convert("L"))) > 30
    assert [path.name for path in Path().iterdir()] == ["u.png"]


@pytest.mark.filterwarnings("error::fracdiff_homog.FracdiffWarning")
def test_plot_shows_inline_in_a_notebook(monkeypatch):
    shown, shell = [], SimpleNamespace(kernel=object())
    ipython = SimpleNamespace(get_ipython=lambda: shell, display=shown.append, Image=io.BytesIO)
    solution = fh.solve_fine(plain(alpha=0.5, initial=sines(1)), fh.TimeGrid(1.0), 4)
    for name in ("IPython", "IPython.display"):
        monkeypatch.setitem(sys.modules, name, ipython)
    ipython.version_info = (9, 0)  # Matplotlib looks at it.
    solution.plot()
    (picture,) = shown
    assert len(np.unique(PIL.Image.open(picture).convert("L"))) > 30 and not any(Path().iterdir())


def test_a_time_that_was_not_saved_gets_a_list_of_those_that_were():
    solution = fh.solve_fine(plain(alpha=0.5), fh.TimeGrid(1.0, save=[0.3, 1]), 4)
    assert solution.at(0.1 + 0.2).name == "u"
    with pytest.raises(fh.InputError, match=r"0\.3, 1"):
        solution.at(0.5)


def test_a_flat_array_is_many_points_in_1d_and_rows_are_refused_in_2d():
    line, plane = (
        fh.solve_fine(plain(d, alpha=1, initial=sines(d)), fh.TimeGrid(1e-9), 8) for d in (1, 2)
    )
    assert_allclose(line.evaluate([0.25, 0.5, 0.75]), np.sqrt([0.5, 1, 0.5]), rtol=0.02)
    with pytest.raises(fh.InputError, match="Transpose"):
        plane.evaluate([[0.5, 0.5], [0.25, 0.25], [0.1, 0.1]])
