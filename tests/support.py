"""What several test files share: small problems, subprocesses, and gmsh."""

import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
import pytest

import fracdiff_homog as fh

ROOT = Path(__file__).parents[1]
COMMAND = [sys.executable, "-m", "fracdiff_homog"]

CASE = """\
alpha = 0.6
initial = "sin(pi*x1) * x2*(1-x2)"

[medium]
kappa = "2 + sin(2*pi*y1) * cos(2*pi*y2)"
eps = 0.5
cells = 8

[time]
end = 1.0
steps = 20
save = [0.1, 0.5, 1.0]

[homogenized]
cells = 4

[fine]
cells = 16

[output]
figures = false
"""


def write_case(text=CASE, name="case.toml"):
    Path(name).write_text(text, encoding="utf-8")
    return name


def sines(dim):
    return lambda x: np.prod(np.sin(np.pi * x[:dim]), axis=0)


def wavy(dim=2):
    return fh.Medium.from_function(lambda y: 2 + np.prod(np.sin(2 * np.pi * y[:dim]), axis=0), dim)


def plain(dim=1, kappa=1.0, **data):
    """A problem with constant κ on the unit box."""
    medium = fh.Medium.from_function(kappa, dim)
    return fh.Problem(**{"domain": fh.Box([1.0] * dim), "medium": medium, "eps": 100.0} | data)


def orders(errors):
    """Observed orders, for meshes that halve."""
    return -np.diff(np.log2(errors))


def distance(a, b):
    """The largest relative L² distance of two solutions, over their times."""
    return fh.errors(a, b).rel_l2.max()


def environment(**extra):
    """This process has started MPI, which must not rub off on jobs of their own."""
    own = ("OMPI_", "PMIX_", "PMI_", "PRTE_")
    kept = {k: v for k, v in os.environ.items() if not k.startswith(own) or k == "OMPI_MCA_btl"}
    allowed = {
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        # Tests run side by side, so a rank that waits must give up its core.
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "100",
        "OMPI_MCA_mpi_yield_when_idle": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
        "PRTE_MCA_hwloc_default_binding_policy": "none",
    }
    return kept | allowed | extra


def on_ranks(ranks, command):
    own = Path(sys.executable).with_name("mpirun")
    mpirun = [own if own.exists() else shutil.which("mpirun"), "-n", ranks]
    return [str(part) for part in (mpirun if ranks > 1 else []) + list(command)]


def launch(ranks, command, timeout=300, check=True, **variables):
    done = subprocess.run(
        on_ranks(ranks, command),
        env=environment(**variables),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        encoding="utf-8",
        timeout=timeout,
    )
    assert not check or done.returncode == 0, done.stdout + done.stderr
    return done


def stamp(path):
    with suppress(FileNotFoundError):
        return path.stat().st_mtime_ns


def interrupt(ranks, command, number, path, delay=0.0):
    """Start a command, and send a signal some time after it has renewed a file."""
    before = stamp(path)
    with subprocess.Popen(
        on_ranks(ranks, command), env=environment(), stderr=subprocess.PIPE, encoding="utf-8"
    ) as job:
        while stamp(path) == before:
            assert job.poll() is None, job.stderr.read()
            time.sleep(0.001)
        family = [psutil.Process(job.pid), *psutil.Process(job.pid).children(recursive=True)]
        time.sleep(delay)
        for process in family:
            with suppress(psutil.NoSuchProcess):
                if number == signal.SIGKILL or "python" in process.name():
                    process.send_signal(number)
        return job.communicate(timeout=60)[1]


@contextmanager
def gmsh_session():
    try:
        import gmsh
    except (ImportError, OSError) as error:
        pytest.skip(f"gmsh does not load: {error}")
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    try:
        yield gmsh
    finally:
        gmsh.finalize()


def mesh_disc(
    path, h=0.05, radius=0.35, size=1.0, hole=False, periodic=True, version=4.1, **options
):
    """A square with a disc, tagged 1 "matrix" and 2 "disc", and sides "left" and "rim"."""
    with gmsh_session() as gmsh:
        geo, ends = gmsh.model.geo, [(0, 0), (1, 0), (1, 1), (0, 1)]
        sizes = [h, h, h, h if periodic else h / 3]
        p = [geo.addPoint(x, y, 0, each) for (x, y), each in zip(ends, sizes)]
        sides = [geo.addLine(p[a], p[b]) for a, b in ((0, 1), (1, 2), (3, 2), (0, 3))]
        centre, around = (
            geo.addPoint(0.5, 0.5, 0),
            0.5 + radius * np.array([[1, 0], [0, 1], [-1, 0], [0, -1]]),
        )
        q = [geo.addPoint(x, y, 0, h) for x, y in around]
        arcs = [geo.addCircleArc(q[k], centre, q[(k + 1) % 4]) for k in range(4)]
        outer = geo.addCurveLoop([sides[0], sides[1], -sides[2], -sides[3]])
        inner = geo.addCurveLoop(arcs)
        geo.addPhysicalGroup(2, [geo.addPlaneSurface([outer, inner])], 1, "matrix")
        if not hole:
            geo.addPhysicalGroup(2, [geo.addPlaneSurface([inner])], 2, "disc")
        geo.addPhysicalGroup(1, [sides[3]], 11, "left")
        geo.addPhysicalGroup(1, arcs, 12, "rim")
        geo.synchronize()
        for upper, lower, axis in ((1, 3, 0), (2, 0, 1)) if periodic else ():
            shift = np.eye(4)
            shift[axis, 3] = 1
            gmsh.model.mesh.setPeriodic(1, [sides[upper]], [sides[lower]], shift.ravel())
        for name, value in {"MshFileVersion": version, "ScalingFactor": size, **options}.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.model.mesh.generate(2)
        gmsh.write(str(path))
    return Path(path)


def read_with_vtk(path):
    """{t: grid} by VTK's own XDMF reader."""
    import pyvista

    module = pytest.importorskip("vtkmodules.vtkIOXdmf2", reason="Debian's VTK has no XDMF reader")
    reader = module.vtkXdmfReader()
    reader.SetFileName(str(path))
    reader.UpdateInformation()
    times = reader.GetOutputInformation(0).Get(reader.GetExecutive().TIME_STEPS())
    grids = {}
    for t in times or [0.0]:
        reader.UpdateTimeStep(t)
        grids[t] = pyvista.wrap(reader.GetOutputDataObject(0)).copy()
    return grids


def perrins(sigma, f):
    T = (1 + sigma) / (1 - sigma)
    return 1 - 2 * f / (
        T + f - 0.305827 * f**4 * T / (T**2 - 1.402958 * f**8) - 0.013362 * f**8 / T
    )
