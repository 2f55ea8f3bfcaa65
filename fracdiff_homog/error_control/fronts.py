"""Where the data, the sides and the medium make u change within a short distance, in a box."""

import math
from typing import Any

import numpy as np

from ..discrete.equation import ScaledEquation
from ..discrete.setup import Setup, face_of
from ..discrete.sides import Side
from ..discrete.term import Drift, TermScales
from ..discrete.time_scales import shortest_time
from ..exceptions import InputError
from ..meshes.data import midpoints
from ..meshes.features import Features
from ..plumbing import callables
from ..plumbing.types import Array
from ..problem.data import TimeSplit
from . import tuning

# The medium beside a plane is looked up this far from it, as a share of the coordinates. It is
# further than planes that a grid takes for the same.
_BESIDE = 2e-8


def retardation(equation: ScaledEquation, t: float) -> float:
    """The capacity that a front meets at the time t, at most, as a multiple of the medium's."""
    added = [term.scales(equation.domain).added_capacity for term in equation.terms]
    return 1 + max((at(t**-equation.alpha) for at in added if at), default=0.0)


def kappa_factor(equation: ScaledEquation, t: float) -> float:
    """The least κ that a front meets until the time t, as a multiple of the medium's."""
    factors = [term.scales(equation.domain).kappa_factor for term in equation.terms]
    return math.prod(at(t) for at in factors if at)


def spreading_time(equation: ScaledEquation, t: float) -> float:
    """The τ for which a front has the depth √(τ κ/c) at the time t.

    It is t^α at first, divided by the retardation. A term that takes matter away at some
    rate keeps it below 1/rate.
    """
    rate = sum(term.scales(equation.domain).rate for term in equation.terms)
    return float(1 / (t**-equation.alpha + rate) / retardation(equation, t))


def local_depths(equation: ScaledEquation, t: float) -> list[Array]:
    """Along each axis, the least depth of a front at the time t between each two breaks."""
    time, factor = spreading_time(equation, t), kappa_factor(equation, t)
    local = [factor * each for each in equation.medium_scales.local_diffusivity]
    return [np.sqrt((own + more) * time) for own, more in zip(local, _added_diffusivity(equation))]


def layer_widths(equation: ScaledEquation, end: float) -> Array:
    """ℓ = diffusivity/speed: a row for each axis, with a column for the way down it and one for up.

    A front that has drifted the distance x has the depth √(ℓ x). One that is pressed against a side
    or an interface has the depth ℓ. Where nothing drifts that way, ℓ is infinite.
    """
    widths = np.full((equation.domain.dim, 2), np.inf)
    for drift in _drifts(equation):
        own = kappa_factor(equation, 0.0) * equation.medium_scales.diffusivity
        for pace in [1.0] if drift.pace is None else drift.pace(end):
            diffusivity = (own + abs(pace) * drift.diffusivity)[..., None]
            speeds = pace * drift.speeds[..., None] * [-1, 1]
            found = np.divide(
                diffusivity, speeds, out=np.full(speeds.shape, np.inf), where=speeds > 0
            )
            widths = np.minimum(widths, found.min(axis=0))
    return widths


def _drifts(equation: ScaledEquation) -> list[Drift]:
    drifts = [term.scales(equation.domain).drift for term in equation.terms]
    return [drift for drift in drifts if drift is not None and len(drift.speeds)]


def _added_diffusivity(equation: ScaledEquation) -> Array:
    """That of the flows which never stop."""
    least = [drift.diffusivity.min(axis=0) for drift in _drifts(equation) if drift.pace is None]
    return sum(least, np.zeros(equation.domain.dim))


class Fronts:
    """The thinnest ones at any save time after 0. Collective."""

    def __init__(self, equation: ScaledEquation, setup: Setup, accuracy: float) -> None:
        assert setup.features is not None
        self._medium, self._features = equation.medium_scales, setup.features
        self._bounds, dim = equation.domain.bounds, equation.domain.dim
        self._domain, self._times = equation.domain, setup.times
        self.widths = np.full(dim, np.inf)
        """Along each axis, how wide an element may be anywhere, for the sake of data that move."""
        self._tightening = accuracy / tuning.GRADING_ACCURACY
        first = shortest_time(equation, setup)
        own = kappa_factor(equation, first) * self._medium.diffusivity
        diffusivity = own + _added_diffusivity(equation)
        self._depths = np.sqrt(diffusivity * spreading_time(equation, first))
        self.layer_widths = layer_widths(equation, setup.times.end)
        self._local_depths = local_depths(equation, first)
        self.planes: list[list[float]] = [[] for _ in range(dim)]
        """Along each axis, where the data jump."""
        self._fronts: list[list[tuple[float, float, float]]] = [[] for _ in range(dim)]
        self._varies = np.array([len(planes) > 0 for planes in self._medium.interfaces])
        self._varies |= self._medium.couples_axes
        self._varies |= any(np.ptp(drift.speeds, axis=0).any() for drift in _drifts(equation))
        terms = [term.scales(equation.domain) for term in equation.terms]
        in_volume = [datum for term in terms if term.side is None for datum in term.data]
        for datum in (equation.initial, *in_volume, *self._medium.profiles):
            self._add_datum(datum)
        for axis, end in np.ndindex(dim, 2):
            self._add_face(axis, end, equation.domain.side_names[2 * axis + end], terms)

    def along(self, axis: int, at_interfaces: bool) -> Array:
        """Rows (position, depth below, depth above); if asked, for the medium's interfaces too."""
        fronts, planes = self._fronts[axis], self._medium.interfaces[axis]
        if at_interfaces and len(planes) <= tuning.MOST_FRONTS**2:
            fronts = fronts + [self._front(axis, plane) for plane in planes]
        return np.reshape(fronts, (-1, 3))

    def is_constant(self, axis: int) -> bool:
        """Whether nothing makes u vary along an axis."""
        return not (self._varies[axis] or self._fronts[axis] or self.planes[axis])

    def _front(self, axis: int, position: float, factor: float = 1.0) -> tuple[float, float, float]:
        """On each side of its plane, a front has the depth of the medium there. Elements that are
        far thinner than a quick medium needs would only add rounding.
        """
        breaks = self._medium.breaks[axis]
        beside = position + _BESIDE * np.abs(breaks).max() * np.array([-1, 1])
        below, above = self._local_depths[axis][np.searchsorted(breaks[1:-1], beside)]
        down, up = self.layer_widths[axis]
        return position, factor * min(below, up), factor * min(above, down)

    def _add_datum(self, datum: Any, side: Side | None = None, face: Array | None = None) -> None:
        """One in the volume, or one of a side on one of its faces."""
        split = TimeSplit.of("a datum", datum)
        for _, f in split.steady + split.products:
            self._add_features(self._features(f, face))
        if split.general is None:
            return
        timeline = self._features.in_time(split.general, self._times, face_of(side, self._domain))
        # What moves has no place to be graded to. But the nodes of a side must not miss it.
        looks = timeline.at_looks(face)
        self._add_features(found := Features.joined(looks, 2 if timeline.survey.moves else 1))
        if timeline.survey.moves and side is not None:
            narrowest = [rows[:, 1].min(initial=np.inf) for rows in found.narrow]
            self.widths = np.minimum(self.widths, narrowest)

    def _add_features(self, found: Features) -> None:
        self._varies |= found.varies
        for axis, depth in enumerate(self._depths):
            new = np.setdiff1d(found.planes[axis], self.planes[axis]).tolist()
            self.planes[axis] += new
            if len(new) <= tuning.MOST_FRONTS:
                self._fronts[axis] += [self._front(axis, plane) for plane in new]
            for position, width in found.peaks[axis]:
                self._fronts[axis].append((position, max(width, depth), max(width, depth)))

    def _add_face(self, axis: int, end: int, name: str, terms: list[TermScales]) -> None:
        face = self._bounds.copy()
        face[:, axis] = face[end, axis]
        on_face = [term for term in terms if term.side and name in term.side.names]
        if not on_face:  # It is the axis of a cylinder or a sphere.
            return
        for term in terms:
            if term.side and term.side.marker and self._add_marked_part(term.side.marker, face):
                on_face.append(term)
        has_corners = len(self._depths) > 1
        factor = min(1.0, self._tightening) ** tuning.CORNER_EXPONENT if has_corners else 1.0
        for term in on_face:
            if term.starts_front:
                self._fronts[axis].append(self._front(axis, face[0, axis], factor))
            for datum in term.data:
                self._add_datum(datum, term.side, face)

    def _add_marked_part(self, marker: Any, face: Array) -> bool:
        """Grade toward the edges of the part of a face that is marked. Says if any part is."""
        lengths, found = np.ptp(self._bounds, axis=0), self._features(marker, face)
        size = tuning.JUNCTION_SIZE * self._tightening * min(self._depths.min(), lengths.min())
        has_edges = False
        for axis, planes in enumerate(found.planes):
            # The marker of a neighbouring face may reach round the corner, by its own tolerance.
            from_corner = np.abs(planes[:, None] - face[:, axis]).min(axis=1)
            inner = planes[from_corner > 1e-4 * lengths[axis]]
            self.planes[axis] += inner.tolist()
            self._fronts[axis] += [(plane, size, size) for plane in inner]
            has_edges |= bool(len(inner))
        if has_edges or found.oblique:
            across, depth = int(np.argmin(face[1] - face[0])), size if has_edges else np.inf
            self._fronts[across].append((face[0, across], depth, depth))
            self._varies[:] = True
            return True
        try:
            points = face[0] + midpoints(face[1] - face[0], [3] * len(lengths))
            return bool(callables.sample("a side", marker, points).any())
        except InputError:  # The solve reports it.
            return True
