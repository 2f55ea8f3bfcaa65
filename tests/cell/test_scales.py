import numpy as np
import pytest
from numpy.testing import assert_allclose

import fracdiff_homog as fh
from fracdiff_homog.plumbing import limits

from support import mesh_disc

M = fh.Medium
SOLVERS = [None, {"ksp_type": "cg", "pc_type": "gamg"}]
IMAGE = np.random.default_rng(0).integers(3, size=(10, 8))

pytestmark = pytest.mark.filterwarnings("ignore:The cell is not resolved")


def phases(unit):
    return [{"kappa": k * unit, "capacity": c * unit} for k, c in ((1, 2), (10, 1))]


MEDIA = {
    "image": lambda unit, length: M.from_image(
        IMAGE, dict(enumerate([*phases(unit), 0])), spacing=[length, 2 * length], sides="mirror"
    ),
    "mesh": lambda unit, length: M.from_mesh(
        mesh_disc("a.msh", size=length), dict(enumerate(phases(unit), 1))
    ),
    "shape": lambda unit, _: M.disc(*phases(unit)),
    "smooth": lambda unit, _: M.from_function(
        lambda y: [[unit * (2 + np.sin(2 * np.pi * y[0])), unit / 3], [unit / 3, unit]],
        capacity=unit,
    ),
    "jump": lambda unit, _: M.from_function(
        lambda y: unit * (1 + (y[0] + y[1] < 0.7)), capacity=unit
    ),
}


@pytest.mark.long
@pytest.mark.parametrize("options", SOLVERS)
@pytest.mark.parametrize("name", MEDIA)
def test_units_do_not_matter(name, options):
    def results(unit, length):
        cells = None if name == "image" else 12
        cell = fh.homogenize(MEDIA[name](unit, length), cells, petsc_options=options)
        found = (cell.tensor, cell.estimate, cell.uncertainty, cell.reuss, cell.capacity)
        return np.concatenate([np.ravel(part) for part in found]) / unit

    plain = results(1, 1)
    for unit, length in ((1e-25, 1e-9), (1e6, 1e4)):
        assert_allclose(results(unit, length), plain, rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize("options", SOLVERS)
@pytest.mark.parametrize("kappa", [1e8, 1e12, 1e16, 1e-8, 1e-12, 1e-16])
@pytest.mark.parametrize("scheme", ["elements", "fv", "q1"])
def test_a_laminate_of_any_contrast_has_its_two_means(scheme, kappa, options):
    medium = M.laminate([1, kappa])
    if scheme != "elements":
        medium = medium.voxelized(24)
    cell = fh.homogenize(medium, 24, scheme="fv" if scheme == "fv" else "q1", petsc_options=options)
    for tensor in (cell.tensor, cell.estimate):
        assert_allclose(np.diag(tensor), [2 / (1 + 1 / kappa), (1 + kappa) / 2], rtol=1e-9)


@pytest.mark.parametrize("voxels", [False, True])
@pytest.mark.parametrize("kappa", [1e12, 1e16, 1e-16])
def test_an_inclusion_of_any_contrast_meets_obnosov(kappa, voxels):
    cell = fh.homogenize(M.square(kappa, 1).voxelized(32) if voxels else M.square(kappa, 1), 32)
    exact = np.sqrt((1 + 3 * kappa) / (3 + kappa))
    assert abs(cell.estimate[0, 0] - exact) < cell.uncertainty[0, 0] < 0.01 * exact


@pytest.mark.parametrize(
    "medium",
    [
        M.laminate([1, 1e30], dim=1),
        M.laminate([1, 1e-30]).voxelized(8),
        M.square(1e30, 1),
        M.laminate([np.diag([1, 1e16]), np.diag([2, 1e16])]).voxelized(8),
    ],
)
def test_a_contrast_beyond_rounding_is_refused_as_such(medium):
    with pytest.raises(fh.FracdiffError, match="contrast"):
        fh.homogenize(medium, 8)


def test_what_every_rank_holds_whole_counts_for_each(monkeypatch):
    medium = M.square(10, 1)
    monkeypatch.setenv(limits.MEMORY_VARIABLE, "0.02")
    fh.homogenize(medium)
    monkeypatch.setattr(limits, "_ranks", lambda: 128)
    with pytest.raises(fh.InputError, match="fewer ranks"):
        fh.homogenize(medium)


@pytest.mark.parametrize("constraints", ["auto", "prolongation"])
@pytest.mark.parametrize("sides", ["periodic", "mirror"])
def test_a_blocked_direction_is_no_fault_of_a_high_contrast(sides, constraints):
    """Two layers along x1, beside a solid one."""
    medium = M.from_image(np.tile([1, 2, 2, 1, 0], (3, 1)), {0: 0, 1: 3.7, 2: 1.3e6}, sides=sides)
    cell = fh.homogenize(medium, constraints=constraints)
    assert_allclose(cell.tensor, np.diag([0.4 * (3.7 + 1.3e6), 0]), rtol=1e-10)
