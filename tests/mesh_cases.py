"""Small mesh files, and what a test needs to know of one that has been read."""

from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import fracdiff_homog as fh
from fracdiff_homog.readers.meshes import read_mesh

from support import gmsh_session

ACROSS_X = [20 / 11, 5.5, 5.5]
"""κ* of equal layers of 1 and 10."""


def diagonal(path, phases, **options):
    return np.diag(fh.homogenize(fh.Medium.from_mesh(path, phases, **options)).tensor)


def write(name, content):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return Path(name)


def volumes(path, field=None):
    file = read_mesh(Path(path), field)
    return {name: round(file.mesh.volumes[cells].sum(), 9) for name, cells in file.groups.items()}


def extents(path):
    """For each side: its number of facets, and the lower and upper corners of its box."""
    mesh = read_mesh(Path(path)).mesh
    found = {}
    for name, mask in mesh.sides.items():
        points = mesh.points[mesh.facet_corners(mask).ravel()].round(9)
        found[name] = (mask.sum(), points.min(axis=0).tolist(), points.max(axis=0).tolist())
    return found


@contextmanager
def two_blocks(order=1, bricks=False, **options):
    """gmsh with [0, 2] × [0, 1] × [0, 3] meshed, periodic along x1, in groups that overlap.

    Volumes: 1 "A" for x1 < 0.5, 2 "B" for the rest, 7 for both.
    Surfaces: 10 "left" for x1 = 0, and 20 for x1 = 0 and x1 = 2.
    """
    with gmsh_session() as gmsh:
        model = gmsh.model
        model.occ.addBox(0, 0, 0, 0.5, 1, 3)
        model.occ.addBox(0.5, 0, 0, 1.5, 1, 3)
        model.occ.removeAllDuplicates()
        model.occ.synchronize()
        left, right = (
            model.getEntitiesInBoundingBox(x - 0.1, -1, -1, x + 0.1, 2, 4, 2)[0][1] for x in (0, 2)
        )
        for group in ((3, [1], 1, "A"), (3, [2], 2, "B"), (3, [1, 2], 7), (2, [left], 10, "left")):
            model.addPhysicalGroup(*group)
        model.addPhysicalGroup(2, [-left, right], 20)
        for _, curve in model.getEntities(1):
            model.mesh.setTransfiniteCurve(curve, 2)
        for _, surface in model.getEntities(2):
            model.mesh.setTransfiniteSurface(surface)
            if bricks:
                model.mesh.setRecombine(2, surface)
        for volume in (1, 2):
            model.mesh.setTransfiniteVolume(volume)
        shift = np.eye(4)
        shift[0, 3] = 2
        model.mesh.setPeriodic(2, [right], [left], shift.ravel())
        for name, value in {"ElementOrder": order, **options}.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        model.mesh.generate(3)
        yield gmsh


def save(gmsh, name):
    if name.endswith(".med") and "Med" not in gmsh.option.getString("General.BuildInfo").split():
        pytest.skip("This gmsh, like Debian's, was built without MED.")
    gmsh.write(name)
    return Path(name)


def save_two_blocks(name, **options):
    with two_blocks(**options) as gmsh:
        return save(gmsh, name)


def nodes(xs):
    rows = [(x, y, z) for x in xs for y in (0, 1) for z in (0, 1)]
    return "*Node\n" + "".join(f"{n}, {x}., {y}., {z}.\n" for n, (x, y, z) in enumerate(rows, 1))


def brick(number, place, elset=None):
    """Between two planes of `nodes`. Its faces S6 and S4 are the lower and upper in x1."""
    corners = ", ".join(str(4 * place + 1 + k) for k in (0, 4, 6, 2, 1, 5, 7, 3))
    return f"*Element, type=C3D8{f', elset={elset}' if elset else ''}\n{number}, {corners}\n"


# Two instances of a unit cube. The second is shifted, and then turned to lie in 1 < x1 < 2.
ASSEMBLY = f"""*Heading
 Two cubes, tied
*Part, name=Cube
{nodes([0, 1])}{brick(1, 0)}*Elset, elset=_Picked, internal, generate
 1, 1, 1
*Solid Section, elset=_Picked, material=Resin
,
*Surface, type=ELEMENT, name=Front
_Picked, S4
*End Part
**
*Assembly, name=Assembly
*Instance, name=Cube-1, part=Cube
*End Instance
*Instance, name=Cube-2, part=Cube
 1., -3., 0.
 0., -1., 0., 0., -1., 1., 90.
*End Instance
*Elset, elset=A, instance=Cube-1
 1,
*Elset, elset=B
 Cube-2.1
*Nset, nset=Inlet, instance=Cube-1, generate
 1, 4
*Surface, name=Back
 Cube-2.1, S5
*Surface, name=Outlet
 B, S3
*Tie, name=Glue, adjust=yes
 Back, Cube-1.Front
*End Assembly
*Material, name=Resin
*Conductivity
 1.,
*Step, name=Heat
*Heat Transfer, steady state
*Node Output
 NT
*End Step
"""


def neper():
    """Three grains in a row, with the sections of Neper's manual. Its names have no quotes."""
    places = [(x, y, z) for x in (0, 1, 2, 4) for y in (0, 1) for z in (0, 1)]
    corners = np.array([1, 5, 7, 3, 2, 6, 8, 4])
    sections = {
        "MeshFormat": ["2.2 0 8"],
        "MeshVersion": ["2.2.3"],
        "Domain": ["cube"],
        "Nodes": [16, *(f"{n} {x} {y} {z}" for n, (x, y, z) in enumerate(places, 1))],
        "Elements": [
            3,
            *(f"{n} 5 3 {n} {n} 0 {' '.join(map(str, corners + 4 * n - 4))}" for n in (1, 2, 3)),
        ],
        "Periodicity": [4, *(f"{n + 12} {n} 1 0 0" for n in (1, 2, 3, 4))],
        "NSets": [2, "x1", 4, 13, 14, 15, 16, "x0y0z0", 1, 1],
        "Fasets": [1, "x0", 1, "1 1 2 4 3"],
        "PhysicalNames": [3, "3 1 poly1", "3 2 poly2", "3 3 poly3"],
        "ElsetOrientations": ["3 rodrigues:active", "1 0 0 0", "2 0 0 0", "3 0 0 0"],
        "Groups": ["elset", 3, "1 1", "2 1", "3 2"],
    }
    lines = [line for name, body in sections.items() for line in (f"${name}", *body, f"$End{name}")]
    return "".join(f"{line}\n" for line in lines)
