"""Kirchhoff's potential Φ(u) = ∫ g du, by which (k g(u, t) ∇u, ∇v) is a matrix times nodal Φ.

Φ is finite and continuous even where g is infinite or jumps.
"""

from functools import partial

import numpy as np

from ..discrete.assembly import Assembly
from ..discrete.coefficients import Coefficients
from ..discrete.matrices import matrix_of
from ..discrete.nodal_laws import NodalLaw
from ..discrete.reach import Reach
from ..discrete.tables import JUMP_WIDTH, Knots, summed_from_zero
from ..exceptions import InputError
from ..fractional.evolution import OutOfRange
from ..fractional.krylov import spread
from ..media.state import OfState
from ..plumbing.parallel import together
from ..plumbing.types import Array
from .diffusion import diffusion_form
from .laws import FINEST, evaluated

_GAUSS = (1 + np.array([-1, 1]) / np.sqrt(3)) / 2
# Where a formula cancels, rounding may make it negative, by this share of its integral.
_ROUNDING = 1e-6
# The knots of a g that varies in time suit so many times.
_TIMES = 4


def add_potential(
    assembly: Assembly, medium: Coefficients, cells: Array, g: OfState, reach: Reach
) -> None:
    """For the factor g on the κ of a `medium` that is 0 outside these cells."""
    space, telling = assembly.space, np.array(assembly.data_times.telling())
    times = telling[spread(len(telling), _TIMES)] if g.uses_t else [0.0]

    def rises(knots: Array) -> Array:
        return np.nan_to_num([_integrals(g, t, knots) for t in times], posinf=0.0, neginf=0.0)

    knots, matrix = Knots(reach, rises, FINEST), matrix_of(space, medium, [diffusion_form])
    law = NodalLaw(space, matrix, cells, knots, partial(_potential, g), uses_t=g.uses_t)
    with together(space.comm):
        try:
            law.table(0.0)
        except OutOfRange as fault:
            raise InputError(f"{fault}, which is within the initial and boundary values.") from None
    assembly.nonlinear_parts.append(law)


def _potential(g: OfState, t: float, knots: Array) -> Array:
    rises = _integrals(g, t, knots)
    is_bad = ~np.isfinite(rises)
    if not is_bad.any() and rises.clip(max=0).sum() < -_ROUNDING * np.abs(rises).sum():
        is_bad = rises < 0
    if is_bad.any():
        raise OutOfRange(f"kappa is negative or not finite at u = {knots[is_bad.argmax()]:.4g}")
    return summed_from_zero(knots, rises.clip(min=0))


def _integrals(g: OfState, t: float, knots: Array) -> Array:
    """Between each two knots, by Gauss's rule, which does not ask g at a knot.

    In a sliver at either end g is taken as a power of the distance, since it may be infinite there.
    """
    widths = np.diff(knots)
    values = evaluated("kappa", g, t, knots[:-1] + _GAUSS[:, None] * widths)
    with np.errstate(all="ignore"):
        rises = widths * (values[0] + values[1]) / 2
        for end, (near, far) in ((0, values[:, 0]), (-1, values[::-1, -1])):
            is_sliver = widths[end] < 10 * JUMP_WIDTH * np.abs(knots[[0, -1]]).max()
            power = np.log(near / far) / np.log(_GAUSS[1] / _GAUSS[0])
            if is_sliver and 0 < power < np.inf:
                mean = near * _GAUSS[0] ** power / (1 - power) if power < 0.999 else np.inf
                rises[end] = widths[end] * mean
    return rises
