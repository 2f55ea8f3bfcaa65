import numpy as np
import pytest
from dolfinx import fem, mesh

import fracdiff_homog as fh
from fracdiff_homog.plumbing.parallel import WORLD


def test_a_single_precision_mesh_is_refused_by_name():
    square = mesh.create_unit_square(WORLD, 2, 2, dtype=np.float32)
    with pytest.raises(fh.InputError, match=r"float32.*dtype=np.float64"):
        fh.MeshDomain(square)
    with pytest.raises(fh.InputError, match=r"float32.*dtype=np.float64"):
        fh.solve_subdiffusion(fem.functionspace(square, ("Lagrange", 1)), 1.0, 0.5, fh.TimeGrid(1))
