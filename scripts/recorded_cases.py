"""Varied problems for compare_results.py. They use only the public API, so any release runs them.

Each case is a function that returns a `Solution`, or the summary of a run or a fit.
"""

import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import fracdiff_homog as fh

Case = Callable[[], Any]
EXAMPLES = Path(fh.__file__).parent / "examples"
CLOSED = {"rest": fh.Flux(0.0)}
FEW_TIMES = fh.TimeGrid(1.0, save=[0, 0.01, 0.1, 1])
STEPS = fh.TimeGrid(1.0, 40, save=[0, 0.1, 0.55, 1])


def problem(size: list[float], coordinates: str = "cartesian", **data: Any) -> fh.Problem:
    defaults = {"domain": fh.Box(size, coordinates=coordinates), "medium": 1.0, "alpha": 0.7}
    return fh.Problem(**defaults | data)


def homogenized(of: fh.Problem, times: fh.TimeGrid = FEW_TIMES, **options: Any) -> Case:
    return lambda: fh.solve(of, times, estimate=True, **options)


def fine(of: fh.Problem, times: fh.TimeGrid = FEW_TIMES, **options: Any) -> Case:
    return lambda: fh.solve_fine(of, times, estimate=True, **options)


def example(name: str, command: Callable[..., Any] = fh.run_case) -> Case:
    def run() -> Any:
        with tempfile.TemporaryDirectory() as folder:
            shutil.copytree(EXAMPLES, folder, dirs_exist_ok=True)
            quiet = {"output.figures": False, "output.fields": False}
            return command(Path(folder, name), Path(folder, "out"), settings=quiet).summary

    return run


def own_space() -> fh.Solution:
    square = mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
    V, x = fem.functionspace(square, ("Lagrange", 2)), ufl.SpatialCoordinate(square)
    value = fem.Constant(square, 0.0)
    side = fem.dirichletbc(value, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)

    def update(t: float) -> None:
        value.value = np.sin(t)

    options = {"source": x[1], "capacity": 2 - x[0], "bcs": [side], "update": update}
    return fh.solve_subdiffusion(V, 1 + x[0], 0.6, STEPS, initial=lambda x: x[1] < 0.3, **options)


def triangles() -> fh.Solution:
    square = mesh.create_unit_square(MPI.COMM_WORLD, 12, 12)
    return fh.solve(problem([1, 1], domain=square, initial=1.0), FEW_TIMES, estimate=True)


def fit_with_transfer() -> dict[str, Any]:
    def film(order: float, kappa: float) -> fh.Problem:
        sides = {"x1_min": fh.Transfer(2.0), **CLOSED}
        return problem([1], medium=kappa, alpha=order, initial=1.0, boundary=sides)

    data = fh.Measurement([0.01, 0.03, 0.1, 0.3, 1, 3], [0.05, 0.11, 0.24, 0.43, 0.70, 0.88])
    return fh.fit(film, data=data, vary={"order": (0.3, 1), "kappa": (0.01, 100)}).summary


wavy = fh.Medium.from_function(lambda y: 2 + np.sin(2 * np.pi * y[0]) * np.cos(2 * np.pi * y[1]))
slow_squares = fh.Medium.square(inclusion=1e-4, matrix=1)
holes = fh.Medium.disc(inclusion=0, matrix=1, fraction=0.3)
image = fh.Medium.from_image(np.kron(np.eye(2), np.ones((2, 2))), {0: 1, 1: 9})
laminate = fh.Medium.laminate([1, 0.01], [0.5, 0.5], dim=1)
graded = fh.Graded(lambda x, y: np.where(y[0] < 0.5, 1, 2 + 8 * x[0]), dim=1)
pulse = fh.Separable([(lambda t: np.exp(-5 * t), lambda x: x[0] < 0.4), (2.0, 1.0)])

slab = problem([1], initial=1.0)
membrane = problem([1e-3], medium=1e-6, boundary={"x1_min": fh.Dirichlet(1.0)})
reacting = problem(
    [1, 0.5],
    reaction=lambda x: 1 + x[0],
    source=0.5,
    boundary={"x1_min": fh.Dirichlet(1.0), "x1_max": fh.Transfer(3.0, 0.2), **CLOSED},
)
two_reservoirs = problem(
    [1], boundary={"x1_min": fh.Reservoir(0.5, 1.0), "x1_max": fh.Reservoir(2.0)}
)
driven = problem([1], boundary={"x1_min": fh.Dirichlet(lambda x, t: np.sin(3 * t))}, reaction=0.5)
slow = problem([1, 1], medium=slow_squares, eps=1 / 16, initial=1.0)
coated = problem(
    [1],
    medium=fh.Layers([(0.6, laminate, 0.02), (None, fh.Bulk(0.3, 2))]),
    initial=lambda x: x[0] < 0.6,
    source=0.3,
    reaction=0.7,
    boundary={"x1_max": fh.Reservoir(1.5), **CLOSED},
)
core_in_shell = problem(
    [1],
    "spherical",
    medium=fh.Layers([(0.7, 1.0), (None, fh.Bulk(0.05, 0.5))]),
    initial=lambda x: x[0] < 0.7,
)
patch = {lambda x: (x[0] == 0) & (x[1] <= 0.3): fh.Dirichlet(), "x1_max": fh.Flux(1), **CLOSED}

ON_GIVEN_MESHES: dict[str, Case] = {
    "slab": homogenized(slab, cells=16),
    "membrane with a probe": homogenized(membrane, cells=20, degree=1, probes={"middle": 5e-4}),
    "reaction, source and transfer": homogenized(reacting, cells=8),
    "the same by steps": homogenized(reacting, STEPS, cells=8, method="full"),
    "two reservoirs": homogenized(two_reservoirs, STEPS, cells=24, method="compressed"),
    "a vast reservoir": homogenized(
        problem([1], boundary={"x1_min": fh.Reservoir(1e6, 2.0)}), cells=32
    ),
    "a value that varies": homogenized(driven, STEPS, cells=16),
    "a separable source": homogenized(problem([1], source=pulse, boundary=CLOSED), cells=20),
    "a moving source": homogenized(
        problem([1], source=lambda x, t: abs(x[0] - t / 2) < 0.1), STEPS, cells=20
    ),
    "graded steps": homogenized(slab, fh.TimeGrid(1.0, 60, [0.5, 1], grading="optimal"), cells=32),
    "core in a shell": homogenized(core_in_shell, cells=30),
    "cube": homogenized(problem([1, 1, 1], initial=1.0), cells=4),
    "a large grid": homogenized(problem([1, 1], initial=1.0), cells=160, degree=1),
    "sides that meet": homogenized(
        problem([1, 1], boundary={"x1_min": fh.Dirichlet(1.0)}), cells=8
    ),
    "slow squares": homogenized(slow, cells=12),
    "slow squares with memory": homogenized(slow, cells=12, model="memory"),
    "layers, memory, reservoir": homogenized(coated, cells=40, model="memory"),
    "the same by compressed steps": homogenized(
        coated, STEPS, cells=40, model="memory", method="compressed"
    ),
    "image": homogenized(problem([1, 1], medium=image, eps=1 / 40, initial=1.0), cells=10),
    "graded": homogenized(problem([1], medium=graded, eps=0.02, initial=1.0), cells=32),
    "fine": fine(problem([1, 1], medium=wavy, eps=0.25, initial=1.0), STEPS, cells=64),
    "fine with holes": fine(problem([1, 1], medium=holes, eps=0.5, source=1.0), cells=48),
    "fine image": fine(problem([1, 1], medium=image, eps=1 / 8, initial=1.0), cells=32),
    "fine layers": fine(coated, cells=800),
    "triangles": triangles,
    "own space": own_space,
}
ON_CHOSEN_MESHES: dict[str, Case] = {
    "early times": homogenized(slab, fh.TimeGrid.logarithmic(1e-8, 10, 30)),
    "tight accuracy": homogenized(membrane, accuracy=1e-6, probes={"middle": 5e-4}),
    "a quick reaction": homogenized(
        problem([1], reaction=1e4, boundary={"rest": fh.Dirichlet(1.0)})
    ),
    "reaction in a plate": homogenized(reacting),
    "a value on a patch": homogenized(problem([3, 1], alpha=1, boundary=patch), fh.TimeGrid(30.0)),
    "driven by steps": homogenized(driven, STEPS),
    "finite cylinder": homogenized(problem([1, 0.5], "cylindrical", initial=1.0)),
    "coated, with memory": homogenized(coated, model="memory"),
    "holes": homogenized(problem([1, 1], medium=holes, eps=1 / 8, initial=1.0)),
    "graded medium": homogenized(problem([1], medium=graded, eps=0.1, initial=1.0)),
    "fine laminate": fine(problem([1], medium=laminate, eps=0.1, initial=1.0)),
    "halved": homogenized(core_in_shell, refine=1),
    "tablet.toml": example("tablet.toml"),
    "diffusion_cell.toml": example("diffusion_cell.toml"),
    "porous.toml": example("porous.toml"),
    "fit.toml": example("fit.toml", fh.fit),
    "fit with a transfer": fit_with_transfer,
}
