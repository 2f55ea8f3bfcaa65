"""Errors against the fine solution, at each saved time."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ..exceptions import InputError
from ..fields import Solution, display
from ..fields.exact import norms_against
from ..fields.solution import MixedSolution
from ..meshes import reference
from ..plumbing import checks
from ..plumbing.parallel import total, warn
from ..plumbing.types import Array
from . import flux
from .approximation import Approximation
from .first_order import FirstOrder, kappa_times


@dataclass(frozen=True, eq=False, repr=False)
class _Table:
    """Arrays with an entry for each of `times`, which print as a table."""

    times: Array

    def as_dict(self) -> dict[str, list[float]]:
        return {f.name: getattr(self, f.name).tolist() for f in fields(self)[1:]}

    def __getitem__(self, name: str) -> Array:
        return vars(self)[name]

    def __repr__(self) -> str:
        columns = self.as_dict()
        lines = [f"{'t':>10}" + "".join(f"{name:>13}" for name in columns)]
        for t, *row in zip(self.times, *columns.values()):
            lines.append(f"{t:10.4g}" + "".join(f"{value:13.4e}" for value in row))
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return display.series(type(self).__name__, [("t", self.times), *self.as_dict().items()])


@dataclass(frozen=True, eq=False, repr=False)
class FluxErrors(_Table):
    """Relative errors are NaN where the fine solution's own norm is 0."""

    l2: Array
    rel_l2: Array


@dataclass(frozen=True, eq=False, repr=False)
class Errors(FluxErrors):
    h1_semi: Array
    rel_h1_semi: Array


def errors(fine: Solution, approximation: Any, *, t: Any = None) -> Errors:
    """‖u − U‖ and ‖∇(u − U)‖ in L², absolute and relative to u, at each of u's times.

    U is u0, U1 or any other solution; it is taken at the nodes of u's mesh.

    U may also be an exact solution: a function of x or of (x, t), or UFL. It is then integrated
    accurately, and the errors are relative to it. In UFL, time is the Constant `t`; that of
    `solve_form` is known without being given. Collective.
    """
    if callable(approximation):
        checks.kind("The solution", fine, Solution, "a solve")
        l2, h1_semi, size, slope = norms_against(fine, approximation, t)
        return Errors(fine.times, l2, _ratio(l2, size), h1_semi, _ratio(h1_semi, slope))
    if isinstance(fine, MixedSolution) or isinstance(approximation, MixedSolution):
        raise InputError("Two solutions with components are compared by their components[k].")
    error = difference(fine, approximation)
    _warn_of_another_tensor(fine, approximation)
    return Errors(
        fine.times,
        l2=error.l2,
        rel_l2=_ratio(error.l2, fine.l2),
        h1_semi=error.h1_semi,
        rel_h1_semi=_ratio(error.h1_semi, fine.h1_semi),
    )


def _warn_of_another_tensor(fine: Solution, approximation: Solution | Approximation) -> None:
    macro = approximation if isinstance(approximation, Solution) else approximation.macro
    used = macro.info.get("tensor", "q1")
    tensors = set(used.values() if isinstance(used, dict) else [used])
    if "model" not in fine.info and tensors - {"q1"}:
        warn(
            "u0 does not have the κ* of the finite elements, to which the fine solution tends, so "
            "these errors stop falling with ε. To compare the two, give the image tensor='q1'.",
            fine.nodal.space.comm,
        )


def difference(fine: Solution, approximation: Solution | Approximation) -> Solution:
    """u − U, on the mesh and at the times of u. Collective."""
    checks.kind("fine", fine, Solution, "solve_fine")
    if not isinstance(approximation, Solution | Approximation):
        raise InputError(
            "The approximation must come from first_order or a solve, or be a function."
        )
    if isinstance(approximation, Solution):
        base, values_on = approximation.nodal, approximation.nodal.on
    else:
        base, values_on = approximation.macro.nodal, approximation._on
    needed, covered = fine.nodal.space.bounds, base.space.bounds
    slack = 0.02 * np.ptp(needed, axis=0)  # Meshes of one curved domain differ a little.
    if (
        needed.shape != covered.shape
        or np.any(covered[0] - needed[0] > slack)
        or np.any(needed[1] - covered[1] > slack)
    ):
        raise InputError("The approximation does not cover the fine solution's domain.")
    values = values_on(fine.nodal.space, [base.index(t) for t in fine.times])
    error = Solution(
        fine.nodal.space, fine.times, fine.nodal.values - values, open_cells=fine.nodal.open_cells
    )
    error.nodal.norms = fine.nodal.norms
    return error


def flux_errors(fine: Solution, approximation: FirstOrder) -> FluxErrors:
    """‖σ − σ1‖ in L², for σ = −κ(x/ε) ∇u and σ1 = −κ(x/ε) (I + ∇χ) ∇u0. Collective."""
    checks.kind("fine", fine, Solution, "solve_fine")
    checks.kind("approximation", approximation, FirstOrder, "first_order")
    return compare_fluxes(fine, approximation, lambda batch: None)


def compare_fluxes(
    fine: Solution, approximation: FirstOrder, visit: Callable[[flux.FluxBatch], object]
) -> FluxErrors:
    """As `flux_errors`. Each batch of the two-scale flux also goes to `visit`, for output."""
    space, squares = fine.nodal.space, np.zeros((2, len(fine.times)))
    gradients = space.gradients_at(flux.gauss_places(fine)[0])
    for batch in flux.batches(approximation, fine):
        slopes = np.array([gradients(values, batch.cells) for values in fine.nodal.values])
        exact = -kappa_times(batch.kappa, slopes.reshape(batch.flux.shape))
        if approximation.problem.kappa_factor is not None:
            basis = reference.basis(space.element, batch.places)
            u = fine.nodal.values[:, space.dofmap[batch.cells]] @ basis.T
            exact = approximation.with_factor(exact, fine.times, u.reshape(exact.shape[:2]))
        for into, part in zip(squares, (exact - batch.flux, exact)):
            into += np.einsum("tnd,tnd->tn", part, part) @ batch.weights.ravel()
        visit(batch)
    error, norm = np.sqrt(total(space.comm, squares))
    return FluxErrors(fine.times, error, _ratio(error, norm))


def _ratio(errors: Array, norms: Array) -> Array:
    return np.divide(errors, norms, out=np.full(len(errors), np.nan), where=norms > 0)
