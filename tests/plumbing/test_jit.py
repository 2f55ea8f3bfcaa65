import dolfinx
import pytest
import ufl
from dolfinx import fem

from fracdiff_homog.meshes.distribute import box_space
from fracdiff_homog.plumbing import jit
from fracdiff_homog.plumbing.parallel import WORLD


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
