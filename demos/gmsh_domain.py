"""Both meshes from gmsh: a fibre as the cell, and a plate with a bore as the domain."""

import sys
from pathlib import Path

from mpi4py import MPI

import gmsh

import fracdiff_homog as fh

h = 0.1 if "--quick" in sys.argv else 0.025
folder, comm = Path("results/gmsh_domain"), MPI.COMM_WORLD

CELL = """
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 1};
Disk(2) = {0.5, 0.5, 0, 0.35};
BooleanFragments{ Surface{1}; Delete; }{ Surface{2}; Delete; }  // so that they share their nodes
Physical Surface("fibre") = {2};
Physical Surface("resin") = {3};
e = 1e-3;  // Opposite sides must be meshed alike.
Periodic Curve{ Curve In BoundingBox{1-e, -e, -e, 1+e, 1+e, e} } =
    { Curve In BoundingBox{-e, -e, -e, e, 1+e, e} } Translate{1, 0, 0};
Periodic Curve{ Curve In BoundingBox{-e, 1-e, -e, 1+e, 1+e, e} } =
    { Curve In BoundingBox{-e, -e, -e, 1+e, e, e} } Translate{0, 1, 0};
"""
PLATE = """
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 2, 1};
Disk(2) = {0.6, 0.5, 0, 0.2};
BooleanDifference(3) = { Surface{1}; Delete; }{ Surface{2}; Delete; };
Physical Surface("plate") = {3};
Physical Curve("bore") = Curve In BoundingBox{0.3, 0.2, -1, 0.9, 0.8, 1};
Physical Curve("outlet") = Curve In BoundingBox{1.9, -1, -1, 2.1, 2, 1};
"""

if comm.rank == 0:
    folder.mkdir(parents=True, exist_ok=True)
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    for name, geometry in (("cell", CELL), ("plate", PLATE)):
        (folder / f"{name}.geo").write_text(f"{geometry}Mesh.MeshSizeMax = {h};\n")
        gmsh.open(str(folder / f"{name}.geo"))
        gmsh.model.mesh.generate(2)
        gmsh.write(str(folder / f"{name}.msh"))
    gmsh.finalize()
comm.barrier()

medium = fh.Medium.from_mesh(
    folder / "cell.msh", {"resin": 1.0, "fibre": {"kappa": 0.05, "capacity": 3.0}}
)
cell = fh.homogenize(medium)

problem = fh.Problem(
    domain=fh.MeshDomain(folder / "plate.msh"),
    medium=medium,
    alpha=0.8,
    boundary={"bore": fh.Dirichlet(1.0), "outlet": fh.Dirichlet(0.0), "rest": fh.Flux(0.0)},
)
macro = fh.solve_homogenized(problem, cell, fh.TimeGrid(end=10, save=[0.1, 1, 10]), accuracy=1e-3)
macro.write_xdmf(folder / "homogenized.xdmf")

uptake = macro.mass
if comm.rank == 0:
    print(f"κ* = {cell.tensor[0, 0]:.4f}, ⟨c⟩ = {cell.capacity:.4f}")
    print(f"Uptake at t = {macro.times}: {uptake.round(4)}")
