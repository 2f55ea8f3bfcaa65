import numpy as np
import pytest

import fracdiff_homog as fh

from support import distance, plain, sines

TIMES = fh.TimeGrid(1.0, 5)


@pytest.mark.long
@pytest.mark.parametrize("method", ["full", "krylov"])
def test_3d_takes_multigrid_and_options_override_it(method):
    problem = plain(3, alpha=0.5, initial=1.0)
    default = fh.solve_fine(problem, TIMES, 30, method=method)
    direct = fh.solve_fine(problem, TIMES, 30, method=method, petsc_options={"pc_type": "cholesky"})
    assert (default.info["solver"], direct.info["solver"]) == ("cg + gamg", "preonly + cholesky")
    assert distance(direct, default) < 1e-9


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"pc_type": "none", "ksp_max_it": 1}, fh.SolverError, "DIVERGED_(MAX_IT|ITS)"),
        ({"pc_type": "jacobi", "ksp_type": "preonly"}, fh.SolverError, "backward error"),
        ({"pc_type": "nonesuch"}, fh.InputError, "nonesuch"),
    ],
)
def test_a_solver_that_does_not_solve_is_an_error(options, error, words):
    with pytest.raises(error, match=words):
        fh.solve_fine(plain(2, alpha=0.5, initial=1.0), TIMES, 16, petsc_options=options)


def test_rough_initial_data_are_projected():
    # The interpolant of this step would hold 9/16 or 7/16.
    problem = plain(alpha=0.5, initial=lambda x: x[0] >= 0.5, boundary={"rest": fh.Flux(0)})
    start = fh.solve_fine(problem, fh.TimeGrid(1.0, save=0), 8)
    assert start.mass[0] == pytest.approx(0.5, rel=1e-13)
    assert start.at(0).x.array.max() > 1.1


def test_new_numbers_compile_nothing(monkeypatch):
    import ffcx.codegeneration.jit

    def solve(alpha, eps, steps, number):
        medium = fh.Medium.from_function(lambda y: number + np.sin(2 * np.pi * y[0]))
        problem = plain(2, medium=medium, eps=eps, alpha=alpha, initial=sines(2), source=number)
        cell, times = fh.homogenize(medium, 8), fh.TimeGrid(1.0, steps)
        macro, fine = (
            fh.solve_homogenized(problem, cell, times, 4),
            fh.solve_fine(problem, times, round(8 / eps)),
        )
        return fh.errors(fine, fh.first_order(macro, cell)).l2

    before = solve(0.5, 0.5, 10, 2.0)
    monkeypatch.setattr(
        ffcx.codegeneration.jit, "_compile_objects", lambda *a, **k: pytest.fail("compiled")
    )
    assert (
        solve(
            *np.random.default_rng().uniform(0.3, 0.9, 1),
            0.25,
            17,
            3 + np.random.default_rng().random(),
        )
        != before
    )
