"""Run under mpirun: numbers from every path through the package, as JSON in the file named."""

import json
import sys
import warnings
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import mesh

import fracdiff_homog as fh
from fracdiff_homog.cell.constraints.periodic import mpc_module

warnings.simplefilter("ignore", fh.FracdiffWarning)
found, points = {}, np.random.default_rng(0).random((3, 7))
swirl = fh.Medium.from_function(
    lambda y: 3 + np.sin(2 * np.pi * (y[0] + y[1])) + np.cos(2 * np.pi * y[0])
)
image = np.random.default_rng(1).choice(3, (6, 5, 4), p=[0.3, 0.4, 0.3])
disc = fh.Medium.from_mesh("disc.msh", {"matrix": 1})

# On the smallest meshes a rank has no cell, or owns no periodic unknown.
for backend in ["prolongation"] + ["mpc"] * (mpc_module() is not None):
    media = [
        (swirl, 1),
        (swirl, 2),
        (swirl, 6),
        (fh.Medium.laminate([1, 3], dim=1), 2),
        (disc, None),
    ]
    for k, (medium, cells) in enumerate([*media, (fh.Medium.square(0, 1, 1 / 8, dim=3), 4)]):
        cell = fh.homogenize(medium, cells, constraints=backend)
        found[f"cell {k} {backend}"] = [*cell.tensor.ravel(), *cell.evaluate(points / 8).ravel()]
for sides in ("periodic", "mirror"):
    for k, voxels in enumerate([image, image[:2, :, 0] + 1]):
        cell = fh.homogenize(fh.Medium.from_image(voxels, {0: 0, 1: 1, "2:": 5}, sides=sides))
        found[f"voxels {k} {sides}"] = [
            *cell.lower.ravel(),
            *cell.upper.ravel(),
            *cell.evaluate(points).ravel(),
        ]
large = fh.Medium.from_image(np.random.default_rng(2).random((30,) * 3) < 0.5, {0: 1, 1: 100})
found["multigrid"] = [fh.homogenize(large, scheme="fv", directions=1).lower[0, 0]]

own = mesh.create_unit_square(MPI.COMM_WORLD, 6, 6)
sides = {"x1_min": fh.Dirichlet(lambda x: x[1]), "x2_max": fh.Flux(1.0)}
for name, domain, medium, cells, method in [
    ("krylov", fh.Box([1, 1]), swirl, 12, "krylov"),
    ("full", fh.Box([1, 1]), fh.Medium.square(0, 1), 8, "full"),
    ("tiny", fh.Box([1, 1]), swirl, [1, 2], "krylov"),
    ("file", "disc.msh", swirl, None, "compressed"),
    ("dolfinx", own, swirl, None, "krylov"),
]:
    problem = fh.Problem(
        domain=domain,
        medium=medium,
        eps=0.5,
        alpha=0.6,
        initial=lambda x: x[0] > 0.5,
        source=1,
        boundary=sides,
    )
    cell, times = fh.homogenize(medium, 4), fh.TimeGrid(1.0, 18, [0, 0.3, 1], grading=1.5)
    fine = fh.solve_fine(problem, times, cells, degree=2, method=method)
    macro = fh.solve_homogenized(problem, cell, times, cells and 5)
    corrected = fh.first_order(macro, cell, theta=0.5)
    found[name] = [
        *fine.l2,
        *fine.mass,
        *fh.errors(fine, corrected).h1_semi,
        *fh.flux_errors(fine, corrected).l2,
        fh.space_time_errors(fine, corrected, start=0.3).total,
        *corrected.window([0.1, 0.1], [0.4, 0.3], 3).l2,
    ]

# Memory, the slabs of the model's error, and boundary layers.
for name, medium in [
    ("1-D", fh.Medium.laminate([1, 0.01], dim=1)),
    ("mirrored", fh.Medium.from_image(image[:4, :4, 0], {0: 0.01, "1:": 1}, sides="mirror")),
    ("porous", fh.Medium.from_image(np.pad([[0, 2]], 1, constant_values=1), {0: 0, 1: 1, 2: 0.01})),
]:
    box, ends = fh.Box([1.0] * medium.dim, [0.03] * medium.dim), {"x1_max": fh.Flux(1.0)}
    problem = fh.Problem(domain=box, medium=medium, eps=0.125, alpha=0.6, initial=1, boundary=ends)
    cell, times = fh.homogenize(medium), fh.TimeGrid(1.0, save=[0.1, 1])
    for model in ("classical", "memory"):
        macro = fh.solve_homogenized(problem, cell, times, 6, model=model, estimate=True)
        corrected = fh.first_order(macro, cell, boundary_layers=True)
        found[f"{name} {model}"] = [*macro.mass, *corrected.evaluate(0.03 + points / 8).ravel()]
        found[f"rough: {name} {model}"] = [*macro.error.parts["model"]]

# A table on a side, the user's stores and decay, in both engines.
driven = fh.Problem(
    domain=fh.Box([1.0, 0.5]),
    medium=fh.Layers([(0.5, 1.0), (0.5, 0.2)]),
    alpha=0.8,
    decay=0.7,
    initial=lambda x: x[1],
    stores={"layer 1": [fh.Store(0.5, rate=2)], "layer 2": [fh.Store(0.2, order=0.5)]},
    boundary={
        "x1_min": fh.Dirichlet(fh.Signal([0, 0.3, 0.6], [0, 1, 0.2])),
        "x1_max": fh.Transfer(2.0, 0.5),
        "rest": fh.Flux(),
    },
)
for method, steps in [("krylov", None), ("compressed", 20)]:
    times = fh.TimeGrid(1.0, steps, [0.4, 1])
    curves = fh.solve(driven, times, cells=4, method=method, tolerance=1e-12).curves
    found[f"driven {method}"] = [*curves["mass"], *curves["out_x1_min"], *curves["out_x1_max"]]
    gone = curves["decayed"] + curves["out_x1_min"] + curves["out_x1_max"]
    assert np.allclose(curves["mass"] + gone, 0.125 * 1.25, 1e-9, 0)

# The same with a flow, given as a function on a mesh of its own.
square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 3, 3)
shear = dolfinx.fem.Function(dolfinx.fem.functionspace(square, ("Lagrange", 1, (2,))))
shear.interpolate(lambda x: (1 + x[1], 0 * x[1]))
for name, inlet in [("inflow", fh.Inflow), ("value", fh.Dirichlet)]:
    sides = {"x1_min": inlet(driven.boundary["x1_min"].value), "x1_max": fh.Outflow()}
    flowing = replace(
        driven, velocity=shear, dispersivity=[0.1, 0.02], boundary={**driven.boundary, **sides}
    )
    for method, steps in [("krylov", None), ("krylov", 20), ("compressed", 20)]:
        times = fh.TimeGrid(1.0, steps, [0.4, 1])
        curves = fh.solve(flowing, times, cells=4, method=method, tolerance=1e-12).curves
        found[f"{name} {method} {steps}"] = [*curves["out_x1_min"], *curves["out_x1_max"]]
        gone = curves["decayed"] + curves["out_x1_min"] + curves["out_x1_max"]
        assert np.allclose(curves["mass"] + gone, 0.125 * 1.25, 1e-9, 0)

# Laws in u with the terms above, on given steps and on chosen ones.
laws = {"kappa_factor": lambda t, u: np.exp(u - t), "isotherm": lambda u: u + u**3}
nonlinear = replace(flowing, source=lambda x, t, u: u * (1 - u), **laws)
for steps in (20, None):
    times = fh.TimeGrid(1.0, steps, [0.4, 1])
    curves = fh.solve(nonlinear, times, cells=4, tolerance=1e-12).curves
    found[f"nonlinear {steps}"] = [*curves["mass"], *curves["out_x1_max"], *curves["produced"]]

# A medium that pulses, a cell from a DOLFINx mesh, and Functions on the mesh of the solve.
wave = fh.Medium.pulsing(lambda y, tau: 2 + np.sin(2 * np.pi * (y[0] - tau) + y[1]))
cell = fh.homogenize(wave, 4, alpha=0.7, rho=5)
found["rough: pulsing"] = [*np.diag(cell.tensor), *cell.evaluate(points, tau=0.3).ravel()]
left = mesh.locate_entities(own, 2, lambda x: x[0] + x[1] < 0.7)
tags = mesh.meshtags(own, 2, left, np.ones(len(left), dtype=np.int32))
tagged = fh.Medium.from_mesh(own, {0: 1.0, 1: 5.0}, cell_tags=tags)
found["tagged"] = [*fh.homogenize(tagged).tensor.ravel()]
hill = dolfinx.fem.Function(dolfinx.fem.functionspace(own, ("Lagrange", 2)))
hill.interpolate(lambda x: 1 + x[0] * x[1])
problem = fh.Problem(domain=own, medium=hill**2, alpha=0.6, initial=hill, source=hill.dx(0))
found["functions"] = [*fh.solve(problem, fh.TimeGrid(0.1), tolerance=1e-12).mass]

# A form of one's own, which is periodic along x1 where dolfinx_mpc is installed.
V, periodic = dolfinx.fem.functionspace(own, ("Lagrange", 1)), None
if mpc_module() is not None:
    periodic = mpc_module().MultiPointConstraint(V)
    periodic.create_periodic_constraint_geometrical(
        V, lambda x: np.isclose(x[0], 1), lambda x: x - [[1], [0], [0]], []
    )
    periodic.finalize()
u, v = dolfinx.fem.Function(V), ufl.TestFunction(V)
u.interpolate(lambda x: np.sin(2 * np.pi * x[0]) + x[1])
F = (fh.caputo(u, 0.6) + u * u.dx(0)) * v * ufl.dx + ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
solution = fh.solve_form(F, u, fh.TimeGrid(0.01, 10), mpc=periodic, tolerance=1e-12)
found["form"] = [*solution.l2, *solution.evaluate(points).ravel()]

if MPI.COMM_WORLD.rank == 0:
    Path(sys.argv[1]).write_text(json.dumps(found))
