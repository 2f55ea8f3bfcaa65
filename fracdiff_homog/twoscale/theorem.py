"""The norms in which Hu and Li's theorem measures the error."""

from dataclasses import asdict, dataclass

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ..discrete.coefficients import Coefficients
from ..discrete.matrices import matrices
from ..exceptions import InputError
from ..fields import Solution
from ..fractional import TimeGrid, l1
from ..meshes import facets
from ..meshes.quadrature import Quadrature, fill
from ..plumbing import checks
from ..plumbing.linear import Product, solver_for
from ..plumbing.parallel import total
from ..plumbing.types import Array, PetscOptions
from ..terms.diffusion import diffusion_form, storage_form
from .approximation import Approximation
from .error_norms import difference

# The L1 derivative at all saved times takes work that grows as the square of their number.
_MOST_TIMES = 4096


@dataclass(frozen=True)
class SpaceTimeErrors:
    p: float
    start: float
    h1: float
    """‖e‖ in L^p(s, T; H¹), with the full norm (‖e‖² + ‖∇e‖²)^½."""
    caputo_h_minus1: float
    """‖∂^α e‖ in L^p(s, T; H⁻¹), the dual of H¹₀ with the norm ‖∇v‖."""

    @property
    def total(self) -> float:
        """The sum that the theorem bounds."""
        return self.h1 + self.caputo_h_minus1

    def as_dict(self) -> dict[str, float]:
        return asdict(self) | {"total": self.total}


def space_time_errors(
    fine: Solution,
    approximation: Solution | Approximation,
    *,
    start: float,
    p: float = 1.0,
    alpha: float | None = None,
    petsc_options: PetscOptions = None,
) -> SpaceTimeErrors:
    """The norms of e = u − U in L^p(s, T; H¹), and of ∂^α e in L^p(s, T; H⁻¹), with s = `start`.

    For U1 and 1 ≤ p < 1/α, the theorem bounds their sum by O(ε^½), or O(ε^⅙) in 3-D.

    The Caputo derivative needs the whole past, so save densely and from 0: `save="all"`, say.
    It is the L1 derivative on the saved times, and the integral in time is the trapezoidal rule.
    `alpha` is by default the problem's. Collective.
    """
    error, times = difference(fine, approximation), fine.times
    if "coordinates" in fine.info:
        raise InputError("The theorem's norms are for Cartesian coordinates. Use errors instead.")
    if alpha is None and fine.problem is not None:
        alpha = fine.problem.alpha
    alpha = checks.order(alpha)
    check_exponent_and_start(p, start, times[-1])
    if times[0] != 0 or not 3 <= len(times) <= _MOST_TIMES:
        raise InputError(
            f"The Caputo derivative needs the whole past. Save 0 and from 2 to {_MOST_TIMES - 1} "
            "later times, with save = 'all' for one."
        )
    derivative = _h_minus1(error, l1.caputo(alpha, times, error.nodal.values), petsc_options)
    return SpaceTimeErrors(
        float(p),
        float(start),
        _lp(times, np.hypot(error.l2, error.h1_semi), start, p),
        _lp(times[1:], derivative, start, p),
    )


def check_exponent_and_start(p: float, start: float, end: float) -> None:
    if checks.number("p", p) < 1:
        raise InputError(f"p must be at least 1, not {p}. The theorem covers 1 ≤ p < 1/α.")
    if checks.positive("start", start) >= end:
        raise InputError(f"start = {start:g} must come before the last time, {end:g}.")


def dense_times(times: TimeGrid, alpha: float, samples: int) -> Array:
    """The times to save for these norms: all steps, or `samples` of them, denser toward t = 0."""
    fractions = np.linspace(0, 1, samples + 1) ** 2
    if times.steps is None:
        return times.end * fractions
    nodes = times.nodes(alpha)
    if times.steps <= samples:
        return nodes
    return nodes[np.unique(np.rint(fractions * times.steps).astype(int))]


def _lp(times: Array, norms: Array, start: float, p: float) -> float:
    """The norm in L^p(start, T). The values are scaled so that their powers cannot underflow."""
    later = np.r_[start, times[times > start]]
    values, scale = np.interp(later, times, norms), norms.max() or 1.0
    return float(scale * np.trapezoid((values / scale) ** p, later) ** (1 / p))


def _h_minus1(field: Solution, rows: Array, petsc_options: PetscOptions) -> Array:
    """The H⁻¹ norm of each row g: ‖g‖² = (g, w), where −Δw = g and w = 0 on ∂D.

    g counts as 0 in the solid.
    """
    space, open_cells = field.nodal.space, field.nodal.open_cells
    cells = Quadrature(space, centres=True)
    is_open = cells.coefficient()
    fill(is_open, slice(space.cell_count), 1.0 if open_cells is None else open_cells)
    laplace = Coefficients(fem.Constant(space.mesh, 1.0), is_open, is_open, cells.dx, cells.dx)
    on_boundary = facets.nodes_on(space, facets.exterior(space))[: space.owned]
    mass, stiffness = matrices(space, laplace, [storage_form], [diffusion_form])
    boundary_rows = space.global_numbers()[: space.owned][on_boundary]
    stiffness.zeroRowsColumns(boundary_rows.astype(PETSc.IntType))
    solver = solver_for(stiffness, space.dim, "the H⁻¹ norm", petsc_options)
    times_mass = Product(mass)
    loads = (np.where(on_boundary, 0.0, times_mass(row[: space.owned])) for row in rows)
    squares = np.array([load @ solver.solve(load) for load in loads])
    solver.destroy()
    return np.sqrt(total(space.comm, squares))
