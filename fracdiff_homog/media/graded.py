"""A locally periodic medium: a microstructure that changes from place to place."""

import inspect
import itertools
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..exceptions import InputError
from ..meshes import features
from ..meshes.data import kronecker_points
from ..plumbing import callables, checks
from ..plumbing.types import Array, Cells
from . import conductivity, state
from .medium import Medium
from .oscillating import OscillatingCoefficients
from .period import SIDES, Period
from .variation import NUDGE, Variation

# The fine-scale coefficients are searched for interfaces so many periods at a time. The number is
# not whole, so that the ends of the slices do not all fall on the faces of cells.
_PERIODS_A_SCAN = 15.618
# By dimension: the voxels along each axis of the grid on which sealed pores are sought.
_PERCOLATION_GRID = {1: 256, 2: 64, 3: 24}


@dataclass(frozen=True, eq=False, repr=False)
class Graded:
    """The conductivity κ(x, y) and the capacity c(x, y), with x in the domain and y = x/ε.

    Each is a constant, or a function of x and of y in [0, 1)^dim, both of shape (3, n). They must
    be valid in the whole box around the domain, or in their layer. κ may be a matrix, and 0 in
    solid parts of the cell. `sampling` and `sides` are those of `Medium.from_function`. A κ that
    also takes t or u has only the fine solve.
    """

    kappa: Any
    dim: int = 2
    _: KW_ONLY
    capacity: Any = 1.0
    sampling: str = "gauss"
    sides: str = "periodic"
    _bounds: Array | None = None
    _by_bounds: dict[bytes, "Graded"] = field(default_factory=dict, init=False)
    _scans_by_axis_and_eps: dict[tuple[int, float], list[features.Features]] = field(
        default_factory=dict, init=False
    )

    def __post_init__(self) -> None:
        self.__dict__.update(dim=int(checks.choice("dim", self.dim, (1, 2, 3))))
        checks.choice("sampling", self.sampling, ("gauss", "centre", "center"))
        checks.choice("sides", self.sides, SIDES)
        if len(state.required_arguments(self.kappa)) <= 2:
            _require_two_arguments("kappa", self.kappa)
        state.require_steady_capacity(self.capacity, 2)
        _require_two_arguments("capacity", self.capacity)

    @property
    def description(self) -> str:
        mirrored = "; mirrored sides" if self.period.mirror else ""
        return conductivity.in_words(self.kappa, "x and y") + mirrored

    def at(self, x: Any) -> Medium:
        """The periodic medium that lies around one point x."""
        place = np.array([[checks.number("x", each) for each in checks.several(x)]])
        if not 1 <= place.size <= 3:
            raise InputError(f"x must be one point, with 1 to 3 coordinates, not {place.size}.")

        def at_place(given: Any) -> Any:
            if not callable(given):
                return given
            return lambda y: given(callables.padded(place).repeat(y.shape[1], axis=1), y)

        centres = self._bounds is not None and self.piecewise
        medium = Medium.from_function(
            at_place(self.kappa),
            self.dim,
            capacity=at_place(self.capacity),
            sampling="centre" if centres else self.sampling,
            sides=self.sides,
        )
        in_words = conductivity.in_words(self.kappa, "x and y")
        medium.layout.description = f"{in_words} at x = {self.place(place[0])}"
        return medium

    def __repr__(self) -> str:
        return f"<Graded medium, {self.dim}-D: {self.description}>"

    # What follows is for use within the package. Much of it has a counterpart in `Medium`, so that
    # the solvers can treat both alike.

    def within(self, bounds: Array) -> "Graded":
        """The medium for x in the box between two corners. The methods below need that box."""
        if self._bounds is not None and np.array_equal(bounds, self._bounds):
            return self
        if self.dim < bounds.shape[1]:
            raise InputError(
                f"The domain is {bounds.shape[1]}-D but the medium is {self.dim}-D. "
                "Give them the same dimension."
            )
        key = bounds.tobytes()
        if key not in self._by_bounds:
            kappa = self.kappa
            if (varying := state.of_state("kappa", kappa, 2)) is not None:
                y = kronecker_points(199, self.dim)
                x = bounds[0] + y[::-1, : bounds.shape[1]] * np.ptp(bounds, axis=0)
                kappa = state.frozen(varying, x, y)
            placed = replace(self, kappa=kappa, _bounds=bounds.copy())
            placed._require_open_pores()
            self._by_bounds[key] = placed
        return self._by_bounds[key]

    @property
    def bounds(self) -> Array:
        if self._bounds is None:
            raise InputError(
                "κ* of a graded medium depends on x. Give homogenize the domain too, or take the "
                "medium at one point with at(x)."
            )
        return self._bounds

    @property
    def period(self) -> Period:
        return Period((1.0,) * self.dim, self.sides)

    @cached_property
    def variation(self) -> Variation:
        return Variation(self.values, self.bounds, self.dim)

    @property
    def varying(self) -> state.Frozen | None:
        return self.kappa if isinstance(self.kappa, state.Frozen) else None

    @property
    def porous(self) -> bool:
        return self.variation.porous

    @property
    def piecewise(self) -> bool:
        return self.sampling != "gauss" or self.porous

    @property
    def capacity_varies(self) -> bool:
        return callable(self.capacity)

    @cached_property
    def frozen(self) -> list[Medium]:
        """The periodic media with x frozen at the middle of the box, and then at its corners."""
        corners = self.inside(np.array([*itertools.product(*self.bounds.T)]))
        return [self.at(x) for x in (self.bounds.mean(axis=0), *corners)]

    def voxelized(self, cells: Cells) -> "Graded":
        """The medium in which each element takes the value at its centre, on any grid."""
        return replace(self, sampling="centre")

    def inside(self, x: Array) -> Array:
        """The points, moved to just inside the box, since a formula may jump on its faces."""
        gap = NUDGE * np.ptp(self.bounds, axis=0)
        return np.clip(x, self.bounds[0] + gap, self.bounds[1] - gap)

    def place(self, x: Any) -> str:
        """A point as text for a message. A coordinate that `inside` moved off 0 is shown as 0."""
        if self._bounds is not None and len(x) == self._bounds.shape[1]:
            x = np.where(np.abs(x) < 2 * NUDGE * np.ptp(self._bounds, axis=0), 0.0, x)
        return checks.point(x)

    def values(self, x: Array, y: Array) -> tuple[Array, Array]:
        """κ(x, y) and c(x, y), for pairs of points and their values along the first axis."""

        def of_x(given: Any) -> Any:
            return (lambda place: given(place, callables.padded(y))) if callable(given) else given

        places = callables.padded(self.inside(x))[: self.dim].T
        return conductivity.sampled(of_x(self.kappa), of_x(self.capacity), places, "x")

    def tiled(self, eps: float) -> OscillatingCoefficients:
        return OscillatingCoefficients(self.period, eps, self.values)

    def planes(self, axis: int, eps: float, low: float, high: float) -> Array:
        """The positions from `low` to `high` of the interfaces that are normal to an axis."""
        found = [each.planes[axis] for each in self._scans(axis, eps)]
        if not self.variation.moves:
            # The scans follow only a few lines, and may miss a small inclusion. One cell shows it.
            found.append(self.frozen[0].planes(axis, eps, low, high))
        planes = features.distinct(np.concatenate(found), NUDGE * (high - low))
        return planes[(planes >= low) & (planes <= high)]

    def has_oblique_interfaces(self, eps: float) -> bool:
        """Whether there are slanted or curved interfaces, which no tensor grid can follow."""
        return any(each.oblique for axis in range(self.dim) for each in self._scans(axis, eps))

    def _scans(self, axis: int, eps: float) -> list[features.Features]:
        """The features of κ(x, x/ε) and c(x, x/ε), in slices along an axis that fill the box."""

        def indicator(x: Array) -> Array:
            return self.variation.jump_indicator(*self.tiled(eps).sample(x))

        known = self._scans_by_axis_and_eps
        if (axis, eps) not in known:
            low, high = self.bounds[:, axis]
            cuts = np.arange(low, high - eps / 2, _PERIODS_A_SCAN * eps)[1:]
            slices = np.tile(self.bounds, (len(cuts) + 1, 1, 1))
            slices[1:, 0, axis] = cuts
            slices[:-1, 1, axis] = cuts
            known[axis, eps] = [features.scan(indicator, bounds) for bounds in slices]
        return known[axis, eps]

    def _require_open_pores(self) -> None:
        """Refuse sealed pores. Which are sealed could change with x, unseen by the fine solve."""
        if not self.porous:
            return
        for medium in self.frozen:
            voxels = medium.layout.discrete((_PERCOLATION_GRID[self.dim],) * self.dim)
            if voxels.sealed(self.period.mirror).any():
                raise InputError(
                    f"A graded medium must have no sealed pores, and {medium.description} has "
                    "some. Make kappa 0 in them, and split the body into layers where the pores "
                    "close."
                )


Microstructure = Medium | Graded


def _require_two_arguments(name: str, given: Any) -> None:
    if hasattr(given, "ufl_shape"):
        raise InputError(f"In a graded medium, {name} cannot be UFL. Give lambda x, y: ….")
    try:
        signature = inspect.signature(given)
    except (TypeError, ValueError):  # It is a constant, or a built-in without a signature.
        return
    try:
        signature.bind(None, None)
    except TypeError:
        raise InputError(
            f"In a graded medium, {name} is a function of two arguments, as in lambda x, y: …, "
            "even if it uses only one."
        ) from None
