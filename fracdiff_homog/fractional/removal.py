"""Reservoirs from which something is taken, in clock time: by samples, or by a steady flush.

What has been taken, T, stays under the derivative, so the small system of `modal.py` becomes

    ∂^α (y + E T) + K y = …,    T′ = Q (u − fresh),    u = offset + Eᵀ y.

A sample makes T jump. The system is linear, so that adds the response to one jump, shifted in time.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import scipy

from ..plumbing.types import Array
from .grid import SAME_TIME
from .modal import Modes

# The response to a jump is interpolated from this many lags to a decade, by quintic splines.
_LAGS_A_DECADE = 64


@dataclass(frozen=True, eq=False)
class Removal:
    """What is done to one reservoir."""

    place: Array
    """1 at its unknown, and 0 at all others."""
    start: float
    """Its u at t = 0."""
    times: Array
    volumes: Array
    """Those of its samples."""
    flush: float
    fresh: float


class Sample(NamedTuple):
    time: float
    reservoir: int
    volume: float


def samples_before(end: float, removals: Sequence[Removal]) -> list[Sample]:
    """In order. At its own time a sample has not been taken yet."""
    listed = (
        Sample(float(t), k, float(volume))
        for k, each in enumerate(removals)
        for t, volume in zip(each.times, each.volumes)
    )
    return sorted(each for each in listed if each.time < end * (1 - SAME_TIME))


@dataclass(frozen=True)
class RemovalModes(Modes):
    """The modes of `inner`, followed by the T of each reservoir."""

    inner: Modes
    places: Array
    """E, with a column for each reservoir."""
    flushes: Array
    alpha: float
    is_diagonal = False

    @classmethod
    def of(
        cls, inner: Modes, places: Array, removals: Sequence[Removal], offset: float, alpha: float
    ) -> Self:
        flushes = np.array([each.flush for each in removals])
        data = np.zeros((len(removals), inner.data.shape[1]))
        data[:, 1] = flushes * [offset - each.fresh for each in removals]
        places = np.pad(places, ((0, len(inner.data) - len(places)), (0, 0)))
        return cls(inner.rates, np.r_[inner.data, data], inner, places, flushes, alpha)

    def after_jump(self, reservoir: int) -> Self:
        """With no data but that this T starts at 1."""
        data = np.zeros((len(self.data), 2))
        data[len(self.inner.data) + reservoir, 0] = 1.0
        return replace(self, data=data)

    @property
    def eigenvalues(self) -> Array:
        return self.inner.eigenvalues

    def resolvent(self, z: Array, load: Array) -> Array:
        """The rows of T are taken as z T − z^(1 − 1/α) Q Eᵀy, so that their load is T(0)."""
        on_modes, on_taken = np.split(load, [len(self.inner.data)])
        return self._solved(z, on_modes, on_taken / z[:, None])

    def of_steady_load(self, z: Array) -> Array:
        on_modes, on_taken = np.split(self.data[:, 1], [len(self.inner.data)])
        return self._solved(z, on_modes, on_taken / z[:, None] ** (1 / self.alpha))

    def _solved(self, z: Array, load: Array, unflushed: Array) -> Array:
        """By Woodbury's identity. `unflushed` is what T would be if Eᵀy were 0."""
        y = self.inner.resolvent(z, load)
        drops = z[:, None, None] * np.stack([self.inner.resolvent(z, e) for e in self.places.T], 2)
        gains = self.flushes / z[:, None] ** (1 / self.alpha)
        matrix = np.eye(len(self.flushes)) + gains[..., None] * (self.places.T @ drops)
        taken = np.linalg.solve(matrix, (unflushed + gains * (y @ self.places))[..., None])
        return np.hstack([y - (drops @ taken)[..., 0], taken[..., 0]])


def lag_grid(samples: Sequence[Sample], times: Array) -> Array:
    """Lags that span those from any sample to any later one of these increasing times."""
    starts = np.array([each.time for each in samples])
    shortest = (times[np.searchsorted(times, starts * (1 + SAME_TIME), "right")] - starts).min()
    longest = max(times[-1] - starts[0], 1.2 * shortest)
    return np.geomspace(shortest, longest, 6 + int(_LAGS_A_DECADE * np.log10(longest / shortest)))


def interpolant(lags: Array, table: Array) -> Callable[[Array], Array]:
    spline = scipy.interpolate.make_interp_spline(np.log(lags), table, k=5)
    return lambda at: spline(np.log(at))


def with_samples(
    table: Array,
    times: Array,
    samples: Sequence[Sample],
    removals: Sequence[Removal],
    responses: Sequence[Callable[[Array], Array]],
) -> Array:
    """A `table` with a row for each time, once the samples have been taken one after another.

    Its first columns are u in each reservoir, and the `times` include those of the samples after 0.
    The `responses` give the same columns at any lags after a unit is taken from each reservoir.
    """
    table = table.copy()
    for time, k, volume in samples:
        later = int(np.searchsorted(times, time * (1 + SAME_TIME), "right"))
        u = table[later - 1, k] if time else removals[k].start
        table[later:] += volume * (u - removals[k].fresh) * responses[k](times[later:] - time)
    return table
