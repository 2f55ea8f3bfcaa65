import runpy
import sys
from pathlib import Path

import dolfinx
import pytest
import ufl
from dolfinx import fem

from fracdiff_homog.meshes.distribute import box_space
from fracdiff_homog.plumbing import jit
from fracdiff_homog.plumbing.parallel import WORLD

from support import launch

KERNEL = """
from fracdiff_homog.plumbing import jit

@jit.compiled
def scaled(x):
    return 1234.5 * x
"""


def test_a_form_seen_before_takes_its_new_mesh_and_data_without_the_compiler(monkeypatch):
    def integral(length, factor):
        space = box_space([0], [length], (3,), 1, WORLD)
        x, c = space.function(space.points[:, 0]), fem.Constant(space.mesh, factor)
        return jit.integrate(jit.form(c * x * ufl.dx, WORLD), WORLD)

    compiler = dolfinx.jit.ffcx_jit
    assert integral(1.0, 1.0) == pytest.approx(1 / 2)
    assert dolfinx.jit.ffcx_jit is compiler
    monkeypatch.setattr(dolfinx.jit, "ffcx_jit", lambda *a, **k: pytest.fail("compiled"))
    assert integral(2.0, 3.0) == pytest.approx(6)


@pytest.fixture
def load_kernel(tmp_path, monkeypatch):
    """Gives the kernel as a new process would have it: with only the cache on disk."""
    monkeypatch.setattr(jit, "_cache_folder", lambda: tmp_path)
    Path("kernel.py").write_text(KERNEL)
    return lambda: runpy.run_path(str(tmp_path / "kernel.py"), run_name="builtins")["scaled"]


def write_times():
    return {file: file.stat().st_mtime_ns for file in Path().rglob("*.nb[ic]")}


def test_a_kernel_of_numba_is_compiled_once(load_kernel):
    assert load_kernel()(2.0) == 2469
    assert (compiled := write_times())
    assert load_kernel()(2.0) == 2469
    assert write_times() == compiled


@pytest.mark.slow
def test_two_ranks_fill_and_then_share_the_cache_of_numba(tmp_path):
    Path("kernel.py").write_text(KERNEL + "assert scaled(2.0) == 2469")
    command, cache = [sys.executable, "kernel.py"], {"XDG_CACHE_HOME": str(tmp_path)}
    launch(2, command, **cache)
    assert (compiled := write_times())
    launch(2, command, **cache)
    assert write_times() == compiled
