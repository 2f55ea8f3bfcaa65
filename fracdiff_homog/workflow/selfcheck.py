"""Two small solves with known answers, for `fracdiff-homog info`."""

import math

import numpy as np
import scipy

from ..cell import homogenize
from ..exceptions import SolverError
from ..fractional import TimeGrid
from ..media import Medium
from ..plumbing.parallel import Comm
from ..problem import Box, Problem
from ..solving import solve_homogenized


def self_check(comm: Comm) -> dict[str, float]:
    """The relative errors of a laminate's κ* and of a Mittag-Leffler decay. Raises if too large."""
    medium = Medium.laminate([1.0, 3.0])
    cell = homogenize(medium, 8, comm=comm)
    problem = Problem(
        domain=Box([1.0, 1.0]),
        medium=medium,
        alpha=0.5,
        initial=lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]),
    )
    norm = solve_homogenized(problem, cell, TimeGrid(1.0), 16, comm=comm).l2[0]
    # The exact κ* is diag(1.5, 2): the harmonic and the arithmetic mean. The mode then decays as
    # E_½(−3.5 π² √t), with E_½(−z) = erfcx(z), from the norm 1/2.
    exact_norm = scipy.special.erfcx(3.5 * math.pi**2) / 2
    found = {
        "laminate": float(np.abs(np.diag(cell.tensor) / [1.5, 2.0] - 1).max()),
        "decay": float(abs(norm / exact_norm - 1)),
    }
    if not (found["laminate"] < 1e-10 and found["decay"] < 1e-5):
        raise SolverError(f"The self-check failed, with the errors {found}. Reinstall DOLFINx.")
    return found
