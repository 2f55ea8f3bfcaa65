"""Launchers, builds of PETSc, and the order of imports. Slurm is played by its variables."""

import sys
from pathlib import Path

from mpi4py import MPI

import pytest

from fracdiff_homog.plumbing.launch import launched, start

from support import COMMAND, launch, write_case

SIZE = "import fracdiff_homog as fh; fh.Box; from mpi4py import MPI; print(MPI.COMM_WORLD.size)"
STEP = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}


def python(script, ranks=1, **options):
    return launch(ranks, [sys.executable, "-c", script], timeout=90, **options)


@pytest.mark.long
@pytest.mark.parametrize(
    "then",
    [
        "import dolfinx",
        "from dolfinx import fem",
        "from petsc4py import PETSc",
        "fh.Medium; import petsc4py; petsc4py.init(['x', '-answer', '42']); "
        "from petsc4py import PETSc; assert PETSc.Options().getInt('answer') == 42",
    ],
)
def test_dolfinx_and_petsc_can_be_imported_after_us(then):
    assert python(f"import fracdiff_homog as fh; {then}; fh.homogenize; print(1)").stdout == "1\n"


@pytest.mark.long
def test_dolfinx_imported_after_us_joins_the_job():
    assert python(f"import fracdiff_homog, dolfinx; {SIZE}", ranks=2).stdout.count("2") == 2


def test_our_import_and_the_help_start_no_mpi():
    script = (
        "import atexit, importlib.util, sys, fracdiff_homog; importlib.util.find_spec('dolfinx');"
        "atexit.register(lambda: print('mpi4py.MPI' in sys.modules));"
        "from fracdiff_homog.cli import main; sys.argv[1:] = ['--help']; main()"
    )
    assert python(script).stdout.endswith("False\n")


def test_a_foreign_mpirun_is_explained_at_the_import_of_dolfinx_too():
    variables = {"OMPI_COMM_WORLD_SIZE": "2", "PMIX_RANK": "0", "PMIX_NAMESPACE": "job"}
    if MPI.get_vendor()[0] == "Open MPI":
        variables = {"PMI_SIZE": "2"}
    done = python("import fracdiff_homog, dolfinx", check=False, **variables)
    assert done.returncode == 1 and "2 separate copies" in done.stderr


@pytest.mark.long
def test_the_separate_copies_of_a_plain_srun_get_one_message():
    command = [*COMMAND, "run", write_case()]
    first, other = (launch(1, command, check=False, **STEP | {"SLURM_PROCID": k}) for k in "03")
    assert first.returncode == other.returncode == 2
    assert first.stderr.count("srun started 4 separate copies") == 1 and "--mpi=" in first.stderr
    assert "Error" not in other.stderr and "Traceback" not in first.stderr
    assert not Path("case-results").exists()


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({"SLURM_NTASKS": "4", "SLURM_PROCID": "0"}, (0, 1)),
        (STEP | {"SLURM_STEP_ID": "4294967290"}, (0, 1)),
        (STEP | {"SLURM_STEP_ID": "0", "SLURM_PTY_PORT": "1"}, (0, 1)),
        (STEP | {"SLURM_STEP_ID": "0", "SLURM_PROCID": "3"}, (3, 4)),
        (STEP | {"PMI_SIZE": "8", "PMI_RANK": "5"}, (5, 8)),
        (STEP | {"OMPI_COMM_WORLD_SIZE": "1", "OMPI_COMM_WORLD_RANK": "0"}, (0, 1)),
    ],
    ids=["sbatch", "salloc", "srun --pty", "srun", "Hydra in Slurm", "Open MPI in Slurm"],
)
def test_only_the_tasks_of_srun_itself_count(variables, expected, monkeypatch):
    monkeypatch.setattr("os.environ", variables)
    assert launched() == expected


@pytest.mark.long
def test_an_mpirun_in_a_step_works():
    assert python(SIZE, ranks=2, **STEP).stdout.count("2") == 2


@pytest.mark.long
def test_an_srun_that_connects_to_mpi_works():
    # As under PMIx: MPI has all ranks, and only Slurm's variables say how many there are.
    script = (
        "import os; from mpi4py import MPI;"
        "[os.environ.pop(name, None) for name in ('PMI_SIZE', 'OMPI_COMM_WORLD_SIZE')];"
        "os.environ.update(SLURM_STEP_NUM_TASKS='2', SLURM_PROCID=str(MPI.COMM_WORLD.rank));"
    )
    assert python(script + SIZE, ranks=2).stdout.count("2") == 2


@pytest.mark.parametrize("target", ["petsc4py.PETSc.ScalarType", "dolfinx.default_scalar_type"])
@pytest.mark.parametrize(("dtype", "word"), [("complex128", "complex"), ("float32", "single")])
def test_a_command_refuses_another_kind_of_number(target, dtype, word, cli, monkeypatch):
    start()  # DOLFINx 0.9 cannot be imported once PETSc pretends: it looks for another library.
    monkeypatch.setattr(target, dtype)
    cli("run", write_case()).refuses(f"built for {word}", "double precision", status=1)


@pytest.mark.long
def test_a_script_is_refused_a_complex_petsc_before_it_solves():
    script = (
        "import fracdiff_homog as fh, dolfinx\n"
        "from petsc4py import PETSc; PETSc.ScalarType = complex\n"
        "try: fh.homogenize\nexcept fh.SolverError as error: print(error)"
    )
    assert "PETSc was built for complex numbers" in python(script).stdout


either_order = pytest.mark.parametrize(
    "imports",
    ["fracdiff_homog, dolfinx.fem.petsc", "mpi4py.MPI, dolfinx.fem.petsc, fracdiff_homog"],
)


@pytest.mark.long
@either_order
def test_h5py_works_after_dolfinx_has_loaded_petsc_for_numba(imports):
    code = (
        f"import {imports}, h5py; h5py.File('a.h5', 'w')['x'] = [7]; print(*h5py.File('a.h5')['x'])"
    )
    assert launch(1, [sys.executable, "-c", code]).stdout.strip() == "7"


@pytest.mark.long
@either_order
def test_pyvista_reads_our_xdmf_after_a_solve(imports):
    pytest.importorskip("vtkmodules.vtkIOXdmf2", reason="Debian's VTK has no XDMF reader")
    script = (
        f"import {imports}; import fracdiff_homog as fh;"
        "closed = {'rest': fh.Flux(0.0)};"
        "problem = fh.Problem(domain=fh.Box([1]), medium=1, alpha=1, initial=7, boundary=closed);"
        "fh.solve(problem, fh.TimeGrid(1.0), cells=4).write_xdmf('u.xdmf');"
        "import pyvista; print(*pyvista.read('u.xdmf')['u'])"
    )
    assert [float(u) for u in python(script).stdout.split()] == pytest.approx([7] * 9)


@pytest.mark.long
@either_order
def test_the_libxml2_of_vtks_wheel_is_loaded_early_but_not_vtk_itself(imports):
    import vtkmodules

    bundled = [path.name for path in Path(vtkmodules.__file__).parent.glob("libvtklibxml2*")]
    script = f"import {imports}, psutil; print(*(m.path for m in psutil.Process().memory_maps()))"
    loaded = [Path(path).name for path in python(script).stdout.split()]
    assert [name for name in loaded if name.startswith("libvtklibxml2")] == bundled
    assert not [name for name in loaded if name.startswith("libvtkCommon")]


@pytest.mark.long
@pytest.mark.skipif(not Path(sys.prefix, "conda-meta").is_dir(), reason="needs conda's compiler")
def test_a_conda_environment_compiles_forms_with_nothing_on_path(monkeypatch):
    monkeypatch.delenv("CC", raising=False)
    script = (
        "import fracdiff_homog as fh;"
        "print(fh.homogenize(fh.Medium.laminate([1, 3], dim=1), cells=2).tensor[0, 0])"
    )
    done = python(script, PATH="/nowhere", XDG_CACHE_HOME=str(Path("cold").resolve()))
    assert float(done.stdout) == pytest.approx(1.5)
    assert list(Path("cold").rglob("*.so"))
