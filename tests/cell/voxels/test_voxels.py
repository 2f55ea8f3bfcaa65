import itertools
import json
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fracdiff_homog as fh
from fracdiff_homog.cell.voxels import assembled, index_limits
from fracdiff_homog.cell.voxels import solve as voxels
from fracdiff_homog.plumbing.parallel import WORLD

from support import launch

RANDOM_IMAGES = Path(__file__).with_name("random_images.py")
PORES = {0: 0.0, 1: 1.0}


def solve(image, phases=PORES, sides="periodic", **options):
    return fh.homogenize(fh.Medium.from_image(np.array(image), phases, sides=sides), **options)


def random_image(seed, shape):
    return np.random.default_rng(seed).choice(3, shape, p=[0.25, 0.45, 0.3])


shapes = st.lists(st.integers(1, 6), min_size=2, max_size=3)
phase_sets = st.sampled_from(
    [{0: 0.0, 1: 1.0, 2: 7.0}, {0: 0.01, 1: 1.0, 2: 30.0}, {0: 0, 1: 1, 2: 0}]
)
sides = st.sampled_from(["periodic", "mirror"])


@pytest.mark.long
@settings(max_examples=40)
@given(st.integers(0, 999), shapes, phase_sets, sides)
def test_the_tensor_is_symmetric_and_inside_its_bounds(seed, shape, phases, sides):
    cell = solve(random_image(seed, shape), phases, sides)
    assert (cell.tensor == cell.tensor.T).all()
    for below, above in itertools.pairwise([cell.reuss, cell.lower, cell.upper, cell.voigt]):
        assert np.linalg.eigvalsh(above - below).min() > -1e-11


@pytest.mark.long
@settings(max_examples=25)
@given(st.integers(0, 999), shapes, phase_sets)
def test_the_tensor_follows_shifts_tilings_and_permutations(seed, shape, phases):
    image, axes = random_image(seed, shape), list(range(len(shape)))
    order, cell = np.random.default_rng(seed).permutation(axes), solve(image, phases)
    for changed, back in (
        (np.roll(image, [1, 3, 2][: len(shape)], axes), axes),
        (np.tile(image, [2, 1, 3][: len(shape)]), axes),
        (image.transpose(order), order),
    ):
        other = solve(changed, phases)
        assert_allclose(other.lower, cell.lower[np.ix_(back, back)], atol=1e-10)
        assert_allclose(other.upper, cell.upper[np.ix_(back, back)], atol=1e-10)
        assert other.capacity == pytest.approx(cell.capacity)


@pytest.mark.long
@settings(max_examples=20)
@given(st.integers(0, 999), shapes, phase_sets)
def test_mirrored_sides_are_the_periodic_problem_on_the_mirrored_image(seed, shape, phases):
    image = random_image(seed, shape)
    whole = np.pad(image, [(0, n) for n in shape], mode="symmetric")
    a, b = solve(image, phases, "mirror"), solve(whole, phases)
    assert_allclose(a.lower, b.lower, atol=1e-10)
    assert_allclose(a.upper, b.upper, atol=1e-10)
    if all(phases.values()):
        y = np.random.default_rng(seed).random((3, 40))
        assert_allclose(a.evaluate(y), b.evaluate(y), atol=1e-9)


@pytest.mark.long
@settings(max_examples=20)
@given(st.integers(0, 999), shapes, sides)
def test_the_voxel_path_equals_the_ufl_path(seed, shape, sides):
    image = random_image(seed, shape)
    phases = {0: 0.0, 1: 1.0, 2: 3 * np.eye(len(shape)) + 0.7}
    medium = fh.Medium.from_image(image, phases, sides=sides, spacing=[1, 0.7, 2][: len(shape)])
    a, b = fh.homogenize(medium), fh.homogenize(medium, constraints="prolongation")
    assert (a.info["backend"], b.info["backend"]) == ("voxels", "prolongation")
    assert_allclose(a.tensor, b.tensor, atol=1e-11)
    for ours, theirs in zip(a.correctors, b.correctors) if a.tensor.any() else ():
        assert_allclose(ours.x.array, theirs.x.array, atol=1e-10)


@pytest.mark.parametrize("sides", ["periodic", "mirror"])
def test_an_open_image_and_a_straight_channel_have_tortuosity_one_exactly(sides):
    assert (solve(np.ones((7, 5, 3)), {1: 0.3}, sides).tortuosity == 1).all()
    channel = np.zeros((7, 5, 3))
    channel[:, 1:3, 1] = 1
    for scheme in ("q1", "fv"):
        cell = solve(channel, sides=sides, scheme=scheme)
        assert cell.tortuosity.tolist() == [1, np.inf, np.inf]
        assert cell.tensor.tolist() == np.diag([2 / 15, 0, 0]).tolist()


@pytest.mark.parametrize("sides", ["periodic", "mirror"])
@pytest.mark.parametrize("kind", ["dead end", "corners only", "solid"])
def test_pores_that_lead_nowhere_conduct_nothing(kind, sides):
    image = np.eye(6) if kind == "corners only" else np.zeros((6, 6))
    image[:4, 2] += kind == "dead end"
    cell = solve(image, sides=sides)
    assert not cell.tensor.any() and not cell.lower.any() and cell.capacity == 0
    assert np.isinf(cell.tortuosity).all()


def test_sealed_pores_count_in_the_porosity_but_hold_nothing():
    image = np.zeros((8, 8))
    image[:, :2] = image[3:5, 4:6] = 1
    cell = solve(image, {0: 0, 1: {"kappa": 2, "capacity": 3}})
    assert (cell.porosity, cell.open_porosity, cell.capacity) == (20 / 64, 16 / 64, 3 * 16 / 64)
    assert cell.tortuosity[0] == pytest.approx(20 / 16)


def test_a_slanted_channel_conducts_along_itself_only():
    i, j = np.indices((8, 8))
    medium = fh.Medium.from_image((i - j) % 8 < 3, PORES, spacing=[1, 2])
    cell = fh.homogenize(medium)
    assert_allclose(cell.principal_axes[0], np.array([1, 2]) / np.sqrt(5))
    assert cell.principal_values[1] < 1e-15 < 0.1 < cell.principal_values[0]


@pytest.mark.exhaustive(but=["0-periodic", "1e-06-mirror"])
@pytest.mark.slow
@pytest.mark.parametrize("sides", ["periodic", "mirror"])
@pytest.mark.parametrize("weak", [0, 1e-6])
def test_multigrid_matches_a_factorisation_at_any_contrast(weak, sides):
    image = np.random.default_rng(0).random((30, 32, 34)) < (0.3 if weak else 0.75)
    options = {"phases": {0: weak, 1: 1}, "sides": sides, "directions": 2}
    ours = solve(image, **options, petsc_options={"ksp_max_it": 60})
    direct = solve(image, **options, petsc_options={"pc_type": "cholesky"})
    assert ours.lower[1, 1] == pytest.approx(direct.lower[1, 1], rel=1e-9)
    assert ours.upper[1, 1] == pytest.approx(direct.upper[1, 1], rel=1e-9)
    assert np.isnan(ours.tensor).sum() == 8


def test_subdividing_voxels_narrows_the_bracket():
    coarse, fine = (solve(random_image(1, (4, 4)), {0: 1, 1: 5, 2: 20}, cells=n) for n in (4, 16))
    assert coarse.lower[0, 0] < fine.lower[0, 0] < fine.upper[0, 0] < coarse.upper[0, 0]


def test_finite_volumes_refuse_a_full_matrix():
    with pytest.raises(fh.InputError, match="diagonal"):
        solve([[1, 1]], {1: [[2, 1], [1, 2]]}, scheme="fv")


@pytest.fixture(scope="module")
def factorised():
    return runpy.run_path(str(RANDOM_IMAGES))["results"](petsc_options={"pc_type": "cholesky"})


@pytest.mark.exhaustive(but=["2"])
@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_the_matrix_free_solver_agrees_with_a_factorisation(ranks, factorised):
    for name, found in json.loads(launch(ranks, [sys.executable, RANDOM_IMAGES]).stdout).items():
        exact = factorised[name]
        slack = 1e-6 * min(abs(x) for x in exact["bounds"] if abs(x) > 0.05 * max(exact["bounds"]))
        assert_allclose(found["bounds"], exact["bounds"], rtol=1e-6, atol=slack, err_msg=name)
        assert_allclose(found["chi"], exact["chi"], atol=1e-4, err_msg=name)
        assert found["c"] == pytest.approx(exact["c"], rel=1e-14)


@pytest.mark.exhaustive(but=["periodic"])
@pytest.mark.long
@pytest.mark.parametrize("sides", ["periodic", "mirror"])
def test_threads_that_share_many_blocks_give_the_digits_of_one(monkeypatch, sides):
    image = np.random.default_rng(0).random((20, 21, 30)) < 0.7
    direct = solve(image, sides=sides, petsc_options={"pc_type": "cholesky"})
    monkeypatch.setitem(assembled.DIRECT_LIMIT, 3, 0)
    for name, value in ("lattice.BLOCK_NODES", 1), ("graph._BLOCK_EDGES", 2000):
        monkeypatch.setattr(f"fracdiff_homog.cell.voxels.{name}", value)
    monkeypatch.setattr("fracdiff_homog.cell.voxels.multigrid.COARSEST", 50)
    found = []
    for cores in (1, 3):
        monkeypatch.setattr("fracdiff_homog.plumbing.limits.cores", lambda cores=cores: cores)
        cell = solve(image, sides=sides)
        found.append([cell.lower, cell.upper])
    assert np.array_equal(*found)
    assert_allclose(found[0], [direct.lower, direct.upper], rtol=1e-6, atol=1e-6)


@pytest.mark.long
def test_hundreds_of_phases_give_the_tensor_of_the_few_values_that_they_have():
    """The corners of these voxels are of too many kinds for one 64-bit key."""
    values = np.r_[0, 1 + np.arange(400) % 7]
    for seed in range(6):
        image = np.random.default_rng(seed).integers(1, 401, size=(3, 3, 3))
        image[0, 0, 0] = image[1, 1, 1] = 0
        many = solve(image, dict(enumerate(values)), scheme="q1")
        few = solve(values[image], {k: k for k in range(8)}, scheme="q1")
        assert_allclose(many.tensor, few.tensor, rtol=1e-10, atol=1e-12)


def open_image(*shape):
    """As much of an image as the check of its size looks at, without its memory."""
    return SimpleNamespace(shape=shape, dim=len(shape))


def test_a_rank_holds_a_cube_of_1288_voxels_and_no_more():
    """With a layer of ghosts all round, its nodes pass 2³¹ between 1290³ and 1291³."""
    index_limits.check_image(open_image(1288, 1288, 1288), "q1", False, WORLD)
    with pytest.raises(fh.InputError, match=rf"{1291**3:,} nodes .* 32 bits .*mpirun -n 2\), or"):
        voxels.solve(open_image(1289, 1289, 1289), "fv", False, [0], False, WORLD, None)
    with pytest.raises(fh.InputError, match=r"allow 2,147,483,647\. Crop the image"):
        voxels.solve(open_image(40_000, 40_000, 1), "fv", False, [0], False, WORLD, None)


@pytest.mark.long
def test_too_many_aggregates_are_refused(monkeypatch):
    """Rods of 1 × 1 give an aggregate for every 2 voxels."""
    monkeypatch.setitem(assembled.DIRECT_LIMIT, 3, 0)
    rods = np.zeros((40, 40, 40), int)
    rods[::2, ::2] = 1
    rods[1::2, 1::2] = 1
    monkeypatch.setattr(index_limits, "check_image", lambda *arguments: None)
    monkeypatch.setattr(index_limits, "LARGEST_INDEX", rods.sum() // 3)
    with pytest.raises(fh.InputError, match=r"would have 1\d,\d{3} rows.*Crop"):
        solve(rods, scheme="fv")


def test_an_assembled_matrix_with_too_many_entries_is_refused(monkeypatch):
    """One voxel is held at 0, and each of the others has 7 entries."""
    image, phases = random_image(0, (8, 8, 8)), {0: 1.0, 1: 2.0, 2: 3.0}
    monkeypatch.setattr(index_limits, "LARGEST_INDEX", 3000)
    with pytest.raises(fh.InputError, match=f"{7 * 511:,} matrix entries"):
        solve(image, phases, scheme="fv")


@pytest.mark.slow
def test_all_ranks_refuse_an_image_that_is_too_large_for_one_of_them():
    """The ranks have 8 and 9 planes, and the larger slab 19 × 19 × 12 nodes."""
    Path("large.py").write_text(
        "import numpy as np, pytest, fracdiff_homog as fh\n"
        "from fracdiff_homog.cell.voxels import index_limits\n"
        "index_limits.LARGEST_INDEX = 4000\n"
        "image = np.zeros((16, 16, 17), int)\n"
        "image[:, :, :8] = 1\n"
        "with pytest.raises(fh.InputError, match='4,332 nodes.*3 ranks'):\n"
        "    fh.homogenize(fh.Medium.from_image(image, {0: 0, 1: 1}, sides='mirror'))\n"
    )
    launch(2, [sys.executable, "large.py"], timeout=120)


def test_an_image_too_large_for_q1_is_refused_before_finite_volumes_are_solved(monkeypatch):
    """Between mirrors, 8³ voxels have 11³ padded nodes for Q1, and 10³ for finite volumes."""
    monkeypatch.setattr(index_limits, "LARGEST_INDEX", 1200)
    monkeypatch.setattr(voxels, "solve", lambda *arguments: pytest.fail("A scheme was solved."))
    with pytest.raises(fh.InputError, match=f"{11**3:,} nodes"):
        solve(random_image(0, (8, 8, 8)), {0: 1.0, 1: 2.0, 2: 3.0}, scheme="both", sides="mirror")
