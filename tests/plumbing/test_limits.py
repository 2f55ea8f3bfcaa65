"""The memory that a job has, and what counts against it."""

import sys
from pathlib import Path

import numpy as np
import pytest

import fracdiff_homog as fh
from fracdiff_homog.plumbing import cgroups, limits

from support import launch

V1, V2 = "cgroup cgroup rw,memory", "cgroup2 cgroup2 rw"


@pytest.mark.parametrize(
    ("group", "root", "system", "files", "expected"),
    [
        ("0::/", "/", V2, {"memory.max": 5}, 5),
        ("0::/job/step", "/", V2, {"job/step/memory.max": 3, "job/memory.max": 4}, 3),
        (
            "0::/job/step",
            "/",
            V2,
            {"job/step/memory.max": "max", "job/memory.max": 4, "other/memory.max": 1},
            4,
        ),
        ("5:cpu:/other\n4:memory:/job/step", "/", V1, {"job/memory.limit_in_bytes": 6}, 6),
        ("4:memory:/box/job", "/box", V1, {"job/memory.limit_in_bytes": 7}, 7),
        ("4:memory:/box", "/box", V1, {"memory.stat": "rss 1\nhierarchical_memory_limit 8"}, 8),
        ("0::/job", "/", V2, {"job/memory.max": "max"}, None),
    ],
    ids=["container", "own", "ancestor", "v1", "v1 container", "v1 hidden ancestor", "none"],
)
def test_the_lowest_limit_of_the_own_cgroup_counts(group, root, system, files, expected):
    write_cgroups(group, root, system, files)
    assert min(cgroups.memory_limits(Path()), default=None) == expected


def write_cgroups(group, root, system, files):
    for name, content in files.items():
        Path("tree", name).parent.mkdir(parents=True, exist_ok=True)
        Path("tree", name).write_text(f"{content}\n")
    Path("cgroup").write_text(f"{group}\n")
    Path("mountinfo").write_text(
        f"1 0 8:1 / / rw - ext4 /dev/sda1 rw\n2 1 0:9 {root} tree rw shared:4 - {system}\n"
    )


def test_the_quota_of_a_cgroup_limits_the_cores():
    write_cgroups("0::/a/b", "/", V2, {"a/cpu.max": "250000 100000", "a/b/cpu.max": "max 100000"})
    assert cgroups.cpu_limits(Path()) == [2.5]
    files = {"c/cpu.cfs_quota_us": 3000, "c/cpu.cfs_period_us": 1000}
    files |= {"cpu.cfs_quota_us": -1, "cpu.cfs_period_us": 1000}
    write_cgroups("3:cpu,cpuacct:/c", "/", "cgroup cgroup rw,cpu,cpuacct", files)
    assert cgroups.cpu_limits(Path()) == [3]


@pytest.mark.parametrize(("given", "cores"), [("3", 3), ("3,2", 3), ("16", 8), ("", 8)])
def test_omp_num_threads_only_lowers_the_cores(monkeypatch, given, cores):
    monkeypatch.setattr(limits, "_allowed_cores", lambda: 8)
    monkeypatch.setenv("OMP_NUM_THREADS", given)
    assert limits.cores() == cores


def test_a_system_without_cgroups_has_no_such_limit():
    assert cgroups.memory_limits(Path("nowhere")) == []


def pretend(monkeypatch, ranks, **variables):
    """A job on machines of 8 GB, in an allocation of 100."""
    monkeypatch.setattr("os.environ", {"SLURM_JOB_NUM_NODES": "100", **variables})
    monkeypatch.setattr(limits, "_installed_memory", lambda: 8e9)
    monkeypatch.setattr(limits, "_ranks", lambda: ranks)


SRUN = {"SLURM_STEP_NUM_TASKS": "10", "SLURM_STEP_TASKS_PER_NODE": "4(x2),2"}


@pytest.mark.parametrize(
    ("ranks", "variables", "gigabytes"),
    [
        (1, {}, 8),
        (1, SRUN, 8),
        (4, {"MPI_LOCALNRANKS": "4"}, 8),
        (8, {"OMPI_COMM_WORLD_LOCAL_SIZE": "4", **SRUN}, 16),
        (5, {"MPI_LOCALNRANKS": "4"}, 10),  # This machine holds four fifths of the job.
        (10, {"SLURM_NODEID": "1", **SRUN}, 20),
        (10, {"SLURM_NODEID": "2", **SRUN}, 40),
        (6, {"SLURM_STEP_NUM_TASKS": "6", "SLURM_STEP_NUM_NODES": "3"}, 24),
    ],
)
def test_only_machines_with_ranks_count(ranks, variables, gigabytes, monkeypatch):
    pretend(monkeypatch, ranks, **variables)
    assert limits.memory() == pytest.approx(gigabytes * 1e9)


def test_what_each_rank_holds_whole_counts_once_a_rank(monkeypatch):
    pretend(monkeypatch, 8, MPI_LOCALNRANKS="4")
    limits.require_memory("This", 7e9, "Less.", whole=1e9)
    with pytest.raises(fh.InputError, match=r"17\.0 GB.* 16\.0 GB.*fewer ranks"):
        limits.require_memory("This", 9e9, "Less.", whole=1e9)


@pytest.mark.long
def test_an_image_that_fits_once_is_refused_on_two_ranks():
    np.save("scan.npy", np.zeros((100, 100, 100), np.uint8))  # Reading it takes 14 MB.
    script = "import fracdiff_homog as fh; fh.Medium.from_image('scan.npy', {0: 1})"
    one, two = (
        launch(ranks, [sys.executable, "-c", script], check=False, FRACDIFF_HOMOG_MEMORY_GB="0.02")
        for ranks in (1, 2)
    )
    assert one.returncode == 0, one.stderr
    assert two.returncode != 0 and two.stderr.count("fewer ranks") == 1


def test_the_limit_holds_on_the_mesh_that_is_chosen(monkeypatch):
    # The even grid of 25³ nodes would fit, and the graded one that t = 1e-6 needs does not.
    monkeypatch.setenv("FRACDIFF_HOMOG_MEMORY_GB", "0.4")
    cube = fh.Problem(domain=fh.Box([1, 1, 1]), medium=1.0, alpha=0.7, initial=1.0)
    with pytest.raises(fh.InputError, match=r"limit is 0\.4 GB\. Raise accuracy"):
        fh.solve(cube, fh.TimeGrid.logarithmic(1e-6, 1, 2000))


@pytest.mark.long
def test_a_small_chosen_mesh_is_not_refused_for_the_size_of_an_even_one(monkeypatch):
    monkeypatch.setenv("FRACDIFF_HOMOG_MEMORY_GB", "0.04")
    layers = fh.Layers([(1 / 13, 1.0 + k % 2) for k in range(13)])
    sides = {"x1_min": fh.Dirichlet(1.0), "rest": fh.Flux(0.0)}
    cube = fh.Problem(domain=fh.Box([1, 1, 1]), medium=layers, alpha=1, boundary=sides)
    assert fh.solve(cube, fh.TimeGrid(20.0)).mass == pytest.approx([1], rel=1e-3)


def test_the_stores_of_the_memory_model_count(monkeypatch):
    medium = fh.Medium.square(inclusion=1e-5, matrix=1)
    slow = fh.Problem(domain=fh.Box([1, 1]), medium=medium, eps=1 / 16, alpha=1, initial=1.0)
    cell, times = fh.homogenize(medium, 16), fh.TimeGrid.logarithmic(0.01, 1, 3000)
    monkeypatch.setenv("FRACDIFF_HOMOG_MEMORY_GB", "0.1")  # u alone takes 0.04 GB.
    assert fh.solve_homogenized(slow, cell, times, 20).info["nodes"] == 41**2
    with pytest.raises(fh.InputError, match=r"with \d+ stores needs"):
        fh.solve_homogenized(slow, cell, times, 20, model="memory")
