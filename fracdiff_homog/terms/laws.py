"""What the terms share whose coefficients are laws of u or t."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from dolfinx import fem

from ..discrete.assembly import Assembly
from ..discrete.nonlinear import InvalidValue
from ..discrete.reach import Reach
from ..discrete.term import Term, Trait
from ..exceptions import InputError
from ..media.state import OfState
from ..meshes.data import midpoints
from ..meshes.quadrature import Quadrature, fill
from ..meshes.space import Space
from ..plumbing import callables
from ..plumbing.types import Array
from ..problem.value_range import ValueRange
from ..problem.zones import Body

# A mesh is graded for a diffusivity of at least this share of the mean one. Where it is less, as
# where it vanishes, there is a sharp front, which refinement has to find.
LEAST_SHARE = 0.01
# A front is sharp if κ or the slope of an isotherm changes with u by more than this factor.
SHARP_RATIO = 30.0
# Near u = 0 a table follows a root, such as Freundlich's, down to this share of the range.
FINEST = 1e-30


@dataclass(frozen=True)
class StateTerm(Term):
    body: Body = field(compare=False)
    values: Callable[..., ValueRange] = field(compare=False)
    """The range of the data up to some time. Any more times are among those that it looks at."""

    @property
    def traits(self) -> Trait:
        return Trait.HAS_JACOBIAN | Trait.HOMOGENIZABLE

    def lacking(self, trait: Trait) -> str:
        return f"{self.name} depends on u or on time."

    def _reach(self, assembly: Assembly) -> Reach:
        """The same on all ranks, though each may know only its own part of a Function."""
        if assembly.reach is None:
            own = self.values(assembly.setup.times.end, *assembly.data_times.telling())
            lows, highs = zip(*assembly.space.comm.allgather((own.low, own.high)))
            assembly.reach = Reach(
                replace(own, low=min(lows), high=max(highs)), assembly.space.comm
            )
        return assembly.reach

    def _where_it_may_go[T](self, end: float, look: Callable[[Array], T]) -> T:
        """Look at values of u. Those toward 0 are left out if a law raises an error there."""
        try:
            return look(self.values(end).crowded())
        except InputError:
            return look(self.values(end).samples(513))

    def _places(self, zone: int) -> Array:
        """A few points of a zone's box."""
        low, high = self.body.zones[zone].bounds
        return low + midpoints(high - low, [(16, 5, 3)[len(low) - 1]] * len(low))


def evaluated(name: str, law: OfState, t: float, u: Array, *x: Array) -> Array:
    """A scalar law, in the shape of u."""
    values = callables.real(name, callables.call(name, law, *x, np.float64(t), u.ravel()))
    if values.size == u.size:
        return values.reshape(u.shape)
    if values.size != 1:
        raise InputError(f"{name} must give one number for each value of u.")
    return np.full(u.shape, values.item())


def varies_sharply(slopes: Array) -> bool:
    """Along the first axis. What is not a number does not count."""
    return bool((np.fmax.reduce(slopes) > SHARP_RATIO * np.fmin.reduce(slopes)).any())


def indicator(space: Space, cells: Array) -> fem.Function:
    """1 on the cells of this mask, and 0 on the others. Collective."""
    inside = Quadrature(space, centres=True).coefficient()
    fill(inside, slice(space.cell_count), cells)
    return inside


def require_valid(name: str, fault: str, is_good: Array, u: Array) -> None:
    if not is_good.all():
        raise InvalidValue(f"{name} {fault} at u = {u.flat[is_good.argmin()]:.4g}")


@dataclass(frozen=True, eq=False)
class AtTypicalValues:
    """A datum that stands for a law. It has a row for each of a few values of u, since a dose may
    show only at u = 0, a loss only above it, and logistic growth only between the two ends.
    """

    function: Callable[[Array, float, Array], Array]
    """Of x, t and u."""
    law: OfState
    values: ValueRange

    def __call__(self, x: Array, t: float) -> Array:
        u = self.values.spread(np.array([1 / 3, 0, 1][: 1 + 2 * self.law.uses_u]))
        return self.function(np.tile(x, len(u)), t, u.repeat(x.shape[1])).reshape(len(u), -1)

    @property
    def uses_t(self) -> bool:
        return self.law.uses_t

    @property
    def switch_times(self) -> Callable[[float], Array]:
        return self.law.switch_times

    @property
    def landmarks(self) -> Callable[[Array], Array] | None:
        return self.law.landmarks
