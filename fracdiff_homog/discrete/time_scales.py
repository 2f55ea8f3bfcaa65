"""When the data act: the time scales that a mesh has to resolve, the times that steps must not pass
over, and those at which the data show what they can do.
"""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from ..fractional.inputs import Input
from ..meshes.facets import side_names
from ..plumbing.types import Array
from ..problem import Box
from ..problem.data import TimeSplit
from ..problem.domains import Domain
from .equation import Equation, ScaledEquation
from .features import Timeline
from .sides import Side

if TYPE_CHECKING:
    from .assembly import Setup

# A share of the whole time at which nothing special is likely to happen.
_ANY_TIME = 0.4142


def face_of(side: Side | None, domain: Domain) -> Array | None:
    """The corners of the face of a box that a side is, if it is just one."""
    if side is None or len(side.names) != 1 or not isinstance(domain, Box):
        return None
    axis, end = divmod(side_names(domain.dim).index(side.names[0]), 2)
    face = domain.bounds.copy()
    face[:, axis] = face[end, axis]
    return face


def courses(
    name: str, datum: Any, face: Array | None, setup: "Setup", between_steps: bool = False
) -> Iterator[Input | Timeline]:
    """The parts of a datum that vary in time: each factor g(t), or else the whole. Collective."""
    split = TimeSplit.of(name, datum)
    yield from (setup.inputs(name, g) for g, _ in split.products)
    if split.general is not None and setup.features is not None:
        yield setup.features.in_time(split.general, setup.times, face, between_steps)


def all_courses(
    equation: Equation, setup: "Setup", between_steps: bool = False
) -> Iterator[tuple[str, Input | Timeline]]:
    """Those of all terms, each with the name of its term."""
    for term in equation.terms if isinstance(equation, ScaledEquation) else []:
        face = face_of(term.scales(equation.domain).side, equation.domain)
        for datum in term.in_time(equation.domain):
            for course in courses(term.name, datum, face, setup, between_steps):
                yield term.name, course


def time_scales(equation: Equation, setup: "Setup") -> Array:
    """For each save time after 0, the age of the youngest front: t, unless data have changed."""
    saved = setup.times.save_times(equation.alpha)
    times = saved[saved > 0]
    scales = [course.time_scales(times) for _, course in all_courses(equation, setup)]
    return np.min([times, *scales], axis=0)


def shortest_time(equation: Equation, setup: "Setup") -> float:
    return float(time_scales(equation, setup).min(initial=setup.times.end))


def stops_for_steps(equation: Equation, setup: "Setup") -> Array:
    """The times at which data switch or peak. Steps that end on each of them miss no pulse."""
    found = [course.landmarks(setup.times.end) for _, course in all_courses(equation, setup)]
    return setup.comm.bcast(np.concatenate([np.empty(0), *found]))


def telling_times(found: Iterable[Input | Timeline], end: float) -> list[float]:
    """Those at which these data are least and greatest, or take a new shape; and two others."""
    times = [end * np.array([_ANY_TIME, 1]), *(course.telling_times(end) for course in found)]
    return np.unique(np.concatenate(times)).tolist()


def unseen_in_time(equation: Equation, setup: "Setup") -> list[str]:
    """The names of the terms with a function that was 0 whenever it was tried."""
    found = all_courses(equation, setup)
    return list(dict.fromkeys(name for name, each in found if each.is_unseen(setup.times.end)))
