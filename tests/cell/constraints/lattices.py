"""Meshes of periodic cells of several shapes. As a script, it prints the κ* of a mesh file."""

import json
import sys

from mpi4py import MPI

import numpy as np

import fracdiff_homog as fh

ROOT3 = np.sqrt(3)
HEXAGONAL = np.array([[1, 0], [0.5, ROOT3 / 2]])
SHAPES = {
    "hexagon": [(np.cos(a) / ROOT3, np.sin(a) / ROOT3) for a in np.pi / 6 * np.arange(1, 12, 2)],
    "rhombus": [(0, 0), (1, 0), (1.5, ROOT3 / 2), (0.5, ROOT3 / 2)],
    "rectangle": [(0, 0), (1, 0), (1, ROOT3), (0, ROOT3)],
    "square": [(0, 0), (1, 0), (1, 1), (0, 1)],
}


def mesh_cell(gmsh, path, shape, h, lattice=HEXAGONAL, centre=(0, 0), radius=0.3, **options):
    """Discs on a lattice, in a polygon. With `skew`, no two sides are meshed alike."""
    skew, order, scale = options.get("skew", 0), options.get("order", 1), options.get("scale", 1)
    gmsh.clear()
    occ, corners = gmsh.model.occ, np.array(SHAPES[shape])
    points = [occ.addPoint(*corner, 0) for corner in corners]
    lines = [occ.addLine(a, b) for a, b in zip(points, np.roll(points, -1))]
    cell = [(2, occ.addPlaneSurface([occ.addCurveLoop(lines)]))]
    sites = centre + np.array(list(np.ndindex(5, 5))) @ lattice - 2 * np.sum(lattice, axis=0)
    discs = [(2, occ.addDisk(*site, 0, radius, radius)) for site in sites]
    inside = occ.intersect(discs, cell, removeTool=False)[0]
    held = [tag for part in occ.fragment(cell, inside)[1][1:] for _, tag in part]
    occ.synchronize()
    gmsh.model.addPhysicalGroup(2, held, name="disc")
    gmsh.model.addPhysicalGroup(
        2, [t for _, t in occ.getEntities(2) if t not in held], name="matrix"
    )
    if options.get("declared"):
        sides = [abs(tag) for _, tag in gmsh.model.getBoundary(occ.getEntities(2))]
        middles = {tag: np.array(occ.getCenterOfMass(1, tag)[:2]) for tag in sides}
        for a, b in ((a, b) for a in sides for b in sides if a < b):
            steps = (middles[b] - middles[a]) @ np.linalg.inv(lattice)
            if np.allclose(steps, np.rint(steps), atol=1e-7):
                move = np.eye(4)
                move[:2, 3] = np.rint(steps) @ lattice
                gmsh.model.mesh.setPeriodic(1, [b], [a], move.ravel().tolist())
    gmsh.model.mesh.setSizeCallback(lambda _, __, x, y, z, size: h * (1 + skew * (x + 0.7 * y)))
    for name, value in {
        "ElementOrder": order,
        "ScalingFactor": scale,
        "MeshSizeMax": 3 * h,
    }.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.model.mesh.generate(2)
    gmsh.write(path)
    return path


if __name__ == "__main__":
    medium = fh.Medium.from_mesh(sys.argv[1], {"disc": 10, "matrix": 1}, **json.loads(sys.argv[2]))
    cell = fh.homogenize(medium)
    rate = fh.cell_memory(medium, cell).capacity(100.0)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps([*cell.tensor.ravel(), *cell.uncertainty.ravel(), rate]))
