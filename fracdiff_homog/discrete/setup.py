"""What all the discretizations of one solve share: its times, and what is known of its data."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..fractional import TimeGrid
from ..fractional.inputs import Input
from ..meshes.facets import side_names
from ..plumbing.parallel import Comm
from ..plumbing.types import Array, PetscOptions
from ..problem import Box
from ..problem.data import TimeSplit
from ..problem.domains import Domain
from .features import FeatureCache, Timeline
from .loads import InputCache
from .probes import Probes
from .sides import Side

# A share of the whole time at which nothing special is likely to happen.
_ANY_TIME = 0.4142


@dataclass(frozen=True)
class Setup:
    times: TimeGrid
    comm: Comm
    petsc_options: PetscOptions
    features: FeatureCache | None
    """Without it, data are sampled at the Gauss points and not integrated adaptively."""
    probes: Probes
    inputs: InputCache = field(default_factory=InputCache)

    def courses(
        self, name: str, datum: Any, face: Array | None, between_steps: bool = False
    ) -> Iterator[Input | Timeline]:
        """The parts of a datum that vary in time: each factor g(t), or the whole. Collective."""
        split = TimeSplit.of(name, datum)
        yield from (self.inputs(name, g) for g, _ in split.products)
        if split.general is not None and self.features is not None:
            yield self.features.in_time(split.general, self.times, face, between_steps)

    def telling_times(self, courses: Iterable[Input | Timeline]) -> list[float]:
        """Those at which these data are least and greatest, or take a new shape; and two others."""
        end = self.times.end
        times = [end * np.array([_ANY_TIME, 1]), *(each.telling_times(end) for each in courses)]
        return self.comm.bcast(np.unique(np.concatenate(times)).tolist())


def face_of(side: Side | None, domain: Domain) -> Array | None:
    """The corners of the face of a box that a side is, if it is just one."""
    if side is None or len(side.names) != 1 or not isinstance(domain, Box):
        return None
    axis, end = divmod(side_names(domain.dim).index(side.names[0]), 2)
    face = domain.bounds.copy()
    face[:, axis] = face[end, axis]
    return face
