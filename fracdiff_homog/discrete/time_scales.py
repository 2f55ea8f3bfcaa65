"""When the data act: the time scales that a mesh has to resolve, and the times that steps must not
pass over.
"""

from collections.abc import Iterator
from functools import cache, partial

import numpy as np

from ..fractional.inputs import Input
from ..plumbing.types import Array
from .assembly import DataTimes
from .equation import Equation, ScaledEquation
from .features import Timeline
from .setup import Setup, face_of


def all_courses(
    equation: Equation, setup: Setup, between_steps: bool = False
) -> Iterator[tuple[str, Input | Timeline]]:
    """Those of all terms, each with the name of its term."""
    for term in equation.terms if isinstance(equation, ScaledEquation) else []:
        face = face_of(term.scales(equation.domain).side, equation.domain)
        for datum in term.in_time(equation.domain):
            for course in setup.courses(term.name, datum, face, between_steps):
                yield term.name, course


def time_scales(equation: Equation, setup: Setup) -> Array:
    """For each save time after 0, the age of the youngest front: t, unless data have changed."""
    saved = setup.times.save_times(equation.alpha)
    times = saved[saved > 0]
    scales = [course.time_scales(times) for _, course in all_courses(equation, setup)]
    return np.min([times, *scales], axis=0)


def shortest_time(equation: Equation, setup: Setup) -> float:
    return float(time_scales(equation, setup).min(initial=setup.times.end))


def stops_for_steps(equation: Equation, setup: Setup) -> Array:
    """The times at which data switch or peak. Steps that end on each of them miss no pulse."""
    found = [course.landmarks(setup.times.end) for _, course in all_courses(equation, setup)]
    return setup.comm.bcast(np.concatenate([np.empty(0), *found]))


def unseen_in_time(equation: Equation, setup: Setup) -> list[str]:
    """The names of the terms with a function that was 0 whenever it was tried."""
    found = all_courses(equation, setup)
    return list(dict.fromkeys(name for name, each in found if each.is_unseen(setup.times.end)))


def data_times(equation: Equation, setup: Setup) -> DataTimes:
    def telling() -> list[float]:
        return setup.telling_times(course for _, course in all_courses(equation, setup))

    return DataTimes(cache(partial(shortest_time, equation, setup)), cache(telling))
