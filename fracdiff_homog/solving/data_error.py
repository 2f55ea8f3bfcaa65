"""Data that could not be integrated, or were never seen to act: a refusal, or a part of the bar."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..discrete.sampling import Sampler
from ..discrete.time_scales import unseen_in_time
from ..exceptions import InputError
from ..fields import Solution
from ..plumbing.parallel import warn
from ..plumbing.types import Array
from .plan import SolvePlan


def require_intake(samplers: Sequence[Sampler]) -> None:
    """Refuse data of which the solve has taken in less than their search saw."""
    for name, share in (item for each in samplers for item in each.lost.items()):
        raise InputError(
            f"{name} has more narrow parts than can be followed: the solve lost {share:.0%} of it "
            "or more. Give cells that are as small as those parts, or smooth them."
        )


def add_data_error(plan: SolvePlan, solution: Solution, doubts: Sequence[float]) -> None:
    """The totals of some data may be off by the shares `doubts`. Collective."""
    unseen = unseen_in_time(plan.equation, plan.setup)
    for name in unseen:
        warn(
            f"At every point and time that was tried, {name} is 0. If it acts very briefly, put a "
            "save time within that pulse; if it is meant to be 0, give the number 0.",
            plan.setup.comm,
        )
    if (bar := solution.error) is None or not (share := np.inf if unseen else sum(doubts)):
        return

    def error_of(name: str) -> Array:
        """Where the share is unknown, a curve at 0 has no bar, and the others' leave it out."""
        size = np.nan_to_num(np.abs(solution.curves.unchecked[name])).max()
        error = share * size if share < np.inf else 0.0 if size else np.nan
        return np.full(len(solution.times), error)

    curves = {name: error + error_of(name) for name, error in bar.curves.items()}
    if (of_mass := error_of("mass")).any():
        solution.error = replace(bar, parts={**bar.parts, "data": of_mass}, curves=curves)
    else:
        solution.error = replace(bar, curves=curves, unknown=(*bar.unknown, "data"))
