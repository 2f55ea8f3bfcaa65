"""The experiments of Hu and Li (arXiv:1903.08534), and the numbers printed there."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from ..media import Medium
from ..plumbing.types import Array

ALPHA, STEPS, TIMES = 0.9, 100, (0.1, 0.5, 1.0)
NORMS = ("l2", "rel_l2", "h1_semi", "rel_h1_semi")


@dataclass(frozen=True)
class Coefficient:
    """κ = 10 + `strength` times a smooth bump, or times the indicator of a square."""

    smooth: bool
    strength: int

    @property
    def text(self) -> str:
        if self.smooth:
            factor = f"{self.strength}*" if self.strength > 1 else ""
            return f"10 + {factor}sin(2*pi*y1*y2*(1-y1)*(1-y2))"
        return f"{10 + self.strength} in [0.2, 0.8]^2, else 10"

    def __call__(self, y: Array) -> Array:
        if self.smooth:
            return 10 + self.strength * np.sin(2 * np.pi * y[0] * y[1] * (1 - y[0]) * (1 - y[1]))
        return 10 + self.strength * (np.abs(y[:2] - 0.5).max(axis=0) <= 0.3)


@cache
def medium(kappa: Coefficient) -> Medium:
    return Medium.from_function(kappa, sampling="gauss" if kappa.smooth else "centre")


_SMOOTH, _ROUGH = "x1*(1-x1)*x2*(1-x2)", "1 in (0.5, 1)^2, else 0"
INITIAL = {
    _SMOOTH: lambda x: x[0] * (1 - x[0]) * x[1] * (1 - x[1]),
    _ROUGH: lambda x: (x[0] > 0.5) & (x[1] > 0.5),
}


@dataclass(frozen=True)
class Experiment:
    """The data of one of the paper's tables."""

    kappa: Coefficient
    initial: str
    eps: float
    follows: int | None = None
    """The number of the table that has the same data and twice the period, if there is one."""
    remark: str = ""


_MILD = Coefficient(True, 1)
_MISMATCH = "The fine mesh has 16 elements a period, so these errors depend on the cell mesh."
_IMPOSSIBLE = (
    "The printed values cannot be right: they imply ‖u(0.1)‖ = 3.3e-8, where any κ between 10 and "
    "20 gives about 1e-4."
)
EXPERIMENTS = {
    1: Experiment(_MILD, _SMOOTH, 1 / 8),
    2: Experiment(Coefficient(True, 9), _SMOOTH, 1 / 8),
    3: Experiment(_MILD, _SMOOTH, 1 / 16, follows=1),
    4: Experiment(_MILD, _SMOOTH, 1 / 32, follows=3, remark=_MISMATCH),
    5: Experiment(Coefficient(False, 1), _SMOOTH, 1 / 8, remark=_IMPOSSIBLE),
    6: Experiment(Coefficient(False, 10), _SMOOTH, 1 / 8, remark=_IMPOSSIBLE),
    7: Experiment(_MILD, _ROUGH, 1 / 8),
    8: Experiment(_MILD, _ROUGH, 1 / 16, follows=7),
    9: Experiment(_MILD, _ROUGH, 1 / 32, follows=8),
}

# For each table, a row for each of NORMS and a column for each of TIMES.
PRINTED = {
    1: (
        (2.1235e-09, 4.5471e-10, 2.4110e-10),
        (1.3488e-05, 1.3637e-05, 1.3656e-05),
        (1.4463e-07, 3.0813e-08, 1.6325e-08),
        (2.0673e-04, 2.0794e-04, 2.0809e-04),
    ),
    2: (
        (1.6061e-08, 3.4581e-09, 1.8342e-09),
        (1.16596e-04, 1.1753e-04, 1.1765e-04),
        (1.0832e-06, 2.3239e-07, 1.2321e-07),
        (1.7659e-03, 1.7737e-03, 1.7747e-03),
    ),
    3: (
        (5.2208e-10, 1.1117e-10, 5.8895e-11),
        (3.3162e-06, 3.3341e-06, 3.3363e-06),
        (7.1850e-08, 1.5262e-08, 8.0828e-09),
        (1.0270e-04, 1.0300e-04, 1.0303e-04),
    ),
    4: (
        (1.4377e-10, 3.0547e-11, 1.6179e-11),
        (9.1322e-07, 9.1614e-07, 9.1649e-07),
        (3.8067e-08, 8.0778e-09, 4.2776e-09),
        (5.4412e-05, 5.4515e-05, 5.4527e-05),
    ),
    5: (
        (8.3877e-10, 1.8973e-10, 1.0121e-10),
        (2.5129e-02, 2.5130e-02, 2.5130e-02),
        (5.6728e-09, 1.2832e-09, 6.8450e-10),
        (3.8002e-02, 3.8003e-02, 3.8003e-02),
    ),
    6: (
        (5.5466e-09, 1.2546e-09, 6.6929e-10),
        (1.6618e-01, 1.6618e-01, 1.6618e-01),
        (3.6977e-08, 8.3640e-09, 4.4618e-09),
        (2.4771e-01, 2.4772e-01, 2.4772e-01),
    ),
    7: (
        (2.0111e-07, 4.4356e-08, 2.3592e-08),
        (1.8092e-04, 1.8618e-04, 1.8678e-04),
        (5.1832e-06, 1.1545e-06, 6.1475e-07),
        (8.3829e-04, 8.6128e-04, 8.6391e-04),
    ),
    8: (
        (5.3061e-08, 1.1742e-08, 6.24783e-09),
        (4.7739e-05, 4.9292e-05, 4.9471e-05),
        (2.7039e-06, 6.0373e-07, 3.2156e-07),
        (4.3744e-04, 4.5053e-04, 4.5204e-04),
    ),
    9: (
        (1.3154e-08, 2.9144e-09, 1.5510e-09),
        (1.1835e-05, 1.2235e-05, 1.2281e-05),
        (1.3839e-06, 3.0918e-07, 1.6469e-07),
        (2.2390e-04, 2.3074e-04, 2.3153e-04),
    ),
}
