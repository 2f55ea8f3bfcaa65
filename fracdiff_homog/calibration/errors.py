"""The solver's own errors at the optimum of a fit, weighed against the residuals.

An error e in the model's curve moves no parameter by more than ‖e‖/s standard errors, where s is
the scatter of one residual. It moves them by less, as far as they cannot make up for it.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ..fitting import Estimate, Objection
from ..plumbing.parallel import Comm, warn
from .simulation import Simulation

# An error counts from this many standard errors on, which is about half of an interval.
_STANDARD_ERRORS = 2.0

# For each cause in an error bar: what it is called, and the cure.
_CAUSES = {
    "mesh": ("the mesh", "Raise cells, or leave it out and lower accuracy"),
    "time": ("the time steps", "Raise steps, or leave it out and lower the accuracy in [time]"),
    "model": ("homogenization", "Fit the fine problem, or try model = 'memory' in [homogenized]"),
    "cell": ("the uncertainty of κ*", "Raise cells for the medium"),
    "sample": ("the scatter between samples", "Scan a larger sample"),
}


def large_errors(
    simulations: Sequence[Simulation], best: Estimate, accuracy: float
) -> dict[str, float]:
    """‖e‖/s for each cause that matters. The warnings of a run at the optimum are given too."""
    squares: dict[str, float] = {}
    for simulation in simulations:
        if _is_plainly_small(simulation, best, accuracy):
            continue
        for cause, error in simulation.errors(best.values).items():
            squares[cause] = squares.get(cause, 0.0) + np.sum((error / simulation.data.sigma) ** 2)
        for message in simulation.warnings:
            warn(message, simulation.comm)
    shifts = {cause: float(np.sqrt(square)) / best.scatter for cause, square in squares.items()}
    return {cause: shift for cause, shift in shifts.items() if shift > _STANDARD_ERRORS}


def numerical_objections(shifts: Mapping[str, float], comm: Comm) -> Iterator[Objection]:
    for cause, shift in shifts.items():
        name, cure = _CAUSES[cause]
        warning = (
            f"The error of {name} is large beside the residuals: it may move the parameters by up "
            f"to {shift:.0f} times what the noise does, and the intervals are wider for it. {cure}."
        )
        if cause in ("cell", "sample"):  # It scales κ, and so cannot pass for α < 1.
            warn(warning, comm)
        else:
            yield Objection(f"the gain may be the error of {name}", warning)


def _is_plainly_small(simulation: Simulation, best: Estimate, accuracy: float) -> bool:
    """Whether the accuracy alone shows that, which saves a run."""
    problem, times = simulation.problem(best.values), simulation.times(best.values)
    size = np.linalg.norm(simulation.measured(best.values) / simulation.data.sigma)
    return bool(accuracy * size < best.scatter) and simulation.model.meets_accuracy(
        problem, times.clip(0)
    )
