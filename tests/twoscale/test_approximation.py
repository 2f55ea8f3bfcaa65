from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.special import erfcx

import fracdiff_homog as fh
from fracdiff_homog.twoscale import cutoffs

from support import mesh_disc, orders, plain, sines, wavy

COSINE = fh.Medium.from_function(lambda y: 1 / (2 + np.cos(2 * np.pi * y[0])))
POINTS = np.random.default_rng(0).uniform(0.05, 0.95, (3, 200))


def test_u1_and_its_flux_have_their_closed_form_for_a_tiny_period():
    eps, (x, y, _) = 2.0**-20, POINTS
    problem = plain(2, medium=COSINE, eps=eps, alpha=0.5, initial=sines(2))
    cell = fh.homogenize(COSINE, [128, 1], degree=2)
    macro = fh.solve_homogenized(problem, cell, fh.TimeGrid(1.0), 64)
    corrected, decay = fh.first_order(macro, cell), erfcx(np.pi**2 * (0.5 + 3**-0.5))
    slope = (
        np.pi
        * decay
        * np.array([np.cos(np.pi * x) * np.sin(np.pi * y), np.sin(np.pi * x) * np.cos(np.pi * y)])
    )
    correction = (corrected.evaluate(POINTS) - macro.evaluate(POINTS)) / eps
    assert_allclose(
        correction, np.sin(2 * np.pi * x / eps) / (4 * np.pi) * slope[0], atol=3e-4 * decay
    )
    flux = -slope * [0.5 + 0 * x, COSINE.kappa(POINTS / eps)]
    assert_allclose(corrected.flux(POINTS), flux, atol=2e-3 * decay)

    window = corrected.window([0.25, 0.5], [0.25 + 2 * eps, 0.5 + eps])
    assert window.function_space.dofmap.index_map.size_global == 33 * 17
    nodes = window.function_space.tabulate_dof_coordinates().T
    assert_allclose(window.at().x.array, corrected.evaluate(nodes), rtol=1e-13)
    with pytest.raises(fh.InputError, match="window"):
        corrected.at()


def test_errors_are_the_norms_of_the_difference():
    times, a = fh.TimeGrid(1.0), plain(2, alpha=0.5, initial=sines(2))
    fine = fh.solve_fine(a, times, 32, degree=2)
    other = fh.solve_fine(replace(a, initial=lambda x: 0.75 * sines(2)(x)), times, 24, degree=2)
    errors, size = fh.errors(fine, other), erfcx(2 * np.pi**2) / 4
    expected = [size / 2, size * np.pi / np.sqrt(2), 0.25, 0.25]
    assert_allclose(
        np.ravel([errors.l2, errors.h1_semi, errors.rel_l2, errors["rel_h1_semi"]]), expected, 1e-4
    )


@pytest.mark.long
def test_the_corrector_gives_first_order_in_h1_and_in_the_flux_where_u0_gives_none():
    medium = fh.Medium.square({"kappa": [[10, 0], [0, 4]], "capacity": 3}, 1)
    cell, times, found = fh.homogenize(medium, 8), fh.TimeGrid(0.1), []
    for periods in (4, 8, 16):
        problem = plain(2, medium=medium, eps=1 / periods, alpha=0.7, initial=sines(2))
        fine, macro = (
            fh.solve_fine(problem, times, 8 * periods),
            fh.solve_homogenized(problem, cell, times),
        )
        corrected = fh.first_order(macro, cell)
        h1 = [fh.errors(fine, other).h1_semi[0] for other in (macro, corrected)]
        found.append([*h1, fh.flux_errors(fine, corrected).l2[0]])
    assert_allclose([orders(errors)[-1] for errors in np.transpose(found)], [0, 1, 1], atol=0.1)


@pytest.mark.parametrize("domain", ["box", "mesh"])
def test_the_modified_approximation_is_zero_on_the_boundary_and_u0_at_first(domain):
    from fracdiff_homog.meshes import facets

    shape = fh.Box([1, 1]) if domain == "box" else mesh_disc("a.msh", 0.04, 0.1, hole=True)
    problem = plain(2, domain=shape, medium=wavy(), eps=1 / 8, alpha=0.5, initial=1.0)
    cell, times = fh.homogenize(wavy(), 16), fh.TimeGrid(1.0, save=[0, 0.1, 0.2, 0.3, 0.4, 1])
    macro = fh.solve_homogenized(problem, cell, times, degree=1)
    usual, modified = (fh.first_order(macro, cell, theta=theta).on(macro) for theta in (None, 0.4))
    wall = facets.nodes_on(macro.nodal.space, facets.exterior(macro.nodal.space))
    x = macro.nodal.space.points
    far = (np.abs(x - 0.5).max(axis=1) < 3 / 8) & (np.linalg.norm(x - 0.5, axis=1) > 0.1 + 1 / 8)
    for t, eta in zip(times.save, (0, 0, 0, 0.5, 1, 1)):
        u0, u1, v1 = (field.at(t).x.array for field in (macro, usual, modified))
        assert not v1[wall].any() and np.abs(u1[wall]).max() > 1e-3 * u0.max()
        assert_allclose((v1 - u0)[far], eta * (u1 - u0)[far], atol=1e-14)
        assert eta > 0 or (v1 == u0).all()


def test_zeta_has_two_bounded_derivatives():
    for n in (2000, 4000):
        zeta = cutoffs.zeta(np.linspace(-0.1, 1.1, n)[:, None], 0.1, fh.Box([1.0]), None)
        second = np.diff(zeta, 2) * (n / 1.2 * 0.1) ** 2
        assert np.abs(second).max() < 6 and np.abs(np.diff(second)).max() < 800 / n


@pytest.mark.long
@pytest.mark.parametrize("p", [1, 1.7])
def test_the_space_time_norms_of_a_mittag_leffler_mode(p):
    # e = E_½(−λ√t) sin πx sin πy has ∂^½ e = −λ e, and its H⁻¹ norm is ‖e‖/√(2π²).
    laplace, times = 2 * np.pi**2, fh.TimeGrid(1.0, save=np.linspace(0, 1, 400) ** 3)
    problem = plain(2, 0.1, alpha=0.5, initial=sines(2))
    fine, zero = (
        fh.solve_fine(replace(problem, initial=a), times, 12, degree=2) for a in (sines(2), 0)
    )
    norms = fh.space_time_errors(fine, zero, start=0.2, p=p)
    size = quad(lambda t: erfcx(0.1 * laplace * np.sqrt(t)) ** p, 0.2, 1)[0] ** (1 / p) / 2
    assert norms.h1 == pytest.approx(size * np.sqrt(1 + laplace), rel=1e-4)
    assert norms.caputo_h_minus1 == pytest.approx(size * 0.1 * np.sqrt(laplace), rel=1e-3)
    assert norms.total == norms.h1 + norms.caputo_h_minus1


def test_the_space_time_norms_ask_for_the_whole_past():
    fine = fh.solve_fine(plain(alpha=0.5), fh.TimeGrid(1.0, save=[0.5, 0.7, 1]), 4)
    with pytest.raises(fh.InputError, match="whole past"):
        fh.space_time_errors(fine, fine, start=0.5)


def test_the_cell_of_another_medium_is_refused():
    with pytest.raises(fh.InputError, match="another medium"):
        fh.solve_homogenized(plain(2, alpha=0.5), fh.homogenize(COSINE, 4), fh.TimeGrid(1.0))


def test_a_mesh_too_coarse_for_the_period_gets_a_warning():
    with pytest.warns(fh.FracdiffWarning, match="too coarse for eps = 0.125"):
        fh.solve_fine(plain(2, medium=COSINE, eps=1 / 8, alpha=0.5), fh.TimeGrid(1.0), 16)
