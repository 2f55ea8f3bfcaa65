"""A function of (x, t) that was written as one of (x, u) is pointed out."""

import warnings

from mpi4py import MPI

import pytest
from dolfinx import fem, mesh

import fracdiff_homog as fh

from support import plain


def said(caught):
    return [str(each.message) for each in caught if each.category is fh.FracdiffWarning]


@pytest.mark.parametrize(
    "function",
    [
        lambda x, u: -u,
        lambda x, c: -c,
        lambda x, conc: -conc,
        lambda x, concentration: -concentration,
        lambda x, U: -U,
        lambda x, u_old: -u_old,
    ],
)
@pytest.mark.parametrize("role", ["source", fh.Flux, fh.Dirichlet])
def test_an_argument_named_like_the_solution_gets_one_warning(function, role, recwarn):
    data = {"source": function} if role == "source" else {"boundary": {"x1_min": role(function)}}
    fh.solve_fine(plain(alpha=1, **data), fh.TimeGrid(1, steps=2), 4)
    (message,) = said(recwarn)
    assert all(word in message for word in ("receives the time t", "reaction", "transfer"))


def test_initial_data_of_u_is_explained_and_refused():
    with pytest.warns(fh.FracdiffWarning, match="initial"), pytest.raises(fh.InputError):
        plain(alpha=1, initial=lambda x, u: u)


def test_a_source_on_the_users_own_space_gets_the_warning(recwarn):
    V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 4), ("Lagrange", 1))
    fh.solve_subdiffusion(V, 1.0, 1, fh.TimeGrid(1, steps=2), source=lambda x, u: -u)
    (message,) = said(recwarn)
    assert "source is called 'u'" in message


@pytest.mark.parametrize(
    "function", [lambda x, t: t, lambda x, tau: tau, lambda x, clock: clock, lambda x, c=2: c]
)
def test_a_time_or_a_bound_constant_gets_no_warning(function):
    with warnings.catch_warnings(record=True, action="always") as caught:
        plain(alpha=1, source=function)
    assert not said(caught)
