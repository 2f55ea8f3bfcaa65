"""Data at the Gauss points of cells or facets, with the values that give their right integrals."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..exceptions import InputError
from ..fractional import TimeGrid
from ..meshes import adaptive
from ..meshes.features import Features, Function
from ..plumbing import callables, checks
from ..plumbing.parallel import together, total, warn
from ..plumbing.types import Array
from .features import FeatureCache, Timeline

# A total that is uncertain by more than this share of ∫ |f| gets a warning.
_TRUSTED = 5e-4
# The samples of the search may overstate a total by this share, beyond their standard errors.
_SLACK = 0.02


class Sampler:
    """For one set of elements, which lie in the box `side` if that is given. Collective.

    Without `features`, data are only sampled at the Gauss points.
    """

    def __init__(
        self,
        elements: adaptive.Elements,
        features: FeatureCache | None,
        times: TimeGrid,
        side: Array | None = None,
    ) -> None:
        self._elements, self._features, self._times, self._side = elements, features, times, side
        self._is_rough: dict[int, bool] = {}
        self._latest: dict[int, adaptive.Subdivision] = {}
        self.doubts: dict[str, float] = {}
        """For each datum that is not trusted, the share by which its total may be off."""
        self.lost: dict[str, float] = {}
        """For each datum of which the search saw more than was integrated, the share that lacks."""
        self.has_corrected = False
        """Whether any values differ from those at the Gauss points."""

    def of_space(self, name: str, f: Callable[[Array], Any]) -> Array:
        found = self._once(name, f, partial(callables.sample_integrand, name, f))
        if found.size == 0 and self._features is not None and not self._features(f).varies.any():
            self.doubts[name] = np.inf
            warn(
                f"{name} is 0 at every point that was tried. If it has a very narrow peak, widen "
                "that; if it is meant to be 0, give the number 0.",
                self._elements.space.comm,
            )
        return found.values

    def of_coefficient(self, name: str, k: Callable[[Array], Any]) -> Array:
        """For a coefficient that must not be negative, and may be 0 throughout."""

        def checked(points: Array) -> Array:
            if ((values := callables.sample_integrand(name, k, points)) < 0).any():
                raise InputError(
                    f"{name} is negative at {checks.point(points[values.argmin()])}. It must be 0 "
                    "or more."
                )
            return values

        return self._once(name, k, checked).without_negatives(self._elements.rule[1])

    def _once(self, name: str, f: Any, integrand: Function) -> adaptive.Sampled:
        elements = self._elements
        if self._features is None:
            with together(elements.space.comm):
                values = integrand(elements.mesh.map(elements.rule[0]))
            return adaptive.Sampled(values.reshape(-1, len(elements.rule[1])), np.nan)
        features = self._features(f, self._side)
        found = adaptive.sample(elements, integrand, features)
        self._check(name, found, features.least_mean)
        return found

    def is_rough(self, name: str, f: Any) -> bool:
        """Whether the Gauss points may ever miss part of a function of x and t."""
        if self._features is None:
            return False
        if id(f) not in self._is_rough:
            timeline = self._timeline(f)
            features = Features.joined(timeline.at_looks())
            looks = (partial(timeline.indicator, t=t, name=name) for t in timeline.survey.looks)
            self._is_rough[id(f)] = not features.is_smooth or any(
                adaptive.sample(self._elements, look, features).gain > _TRUSTED / 5
                for look in looks
            )
        return self._is_rough[id(f)]

    def at(self, name: str, f: Any, t: float) -> Array:
        """For a function of x and t."""
        return self._at(name, f, t, lambda x: callables.sample_integrand(name, f, x, t)).values

    def subdivision(self, name: str, law: Any, t: float) -> adaptive.Subdivision | None:
        """One that resolves a law at some values of u, unless the Gauss points do."""
        return self._at(
            name, law, t, partial(self._timeline(law).indicator, t=t, name=name)
        ).subdivision

    def _at(self, name: str, f: Any, t: float, integrand: Function) -> adaptive.Sampled:
        features, earlier = self._timeline(f).features(t), self._latest.get(id(f))
        found = adaptive.sample(self._elements, integrand, features, adaptive.REPEATED, earlier)
        if found.subdivision is not None:
            self._latest[id(f)] = found.subdivision
        self._check(name, found, features.least_mean)
        return found

    def _timeline(self, f: Any) -> Timeline:
        assert self._features is not None
        return self._features.in_time(f, self._times, self._side)

    @cached_property
    def _box_volume(self) -> float:
        """That of the box or face in which data are searched, if the elements fill it; else 0."""
        assert self._features is not None
        mesh, box = self._elements.mesh, self._features.bounds if self._side is None else self._side
        lengths = np.ptp(box, axis=0)[np.ptp(box, axis=0) > 0]
        volume = float(total(self._elements.space.comm, self._elements.volumes.sum()))
        is_filled = len(lengths) == mesh.middle.size and np.isclose(volume / lengths.prod(), 1.0)
        return volume if is_filled else 0.0

    def _check(self, name: str, found: adaptive.Sampled, least_mean: float) -> None:
        if found.size < (1 - _SLACK) * (least := least_mean * self._box_volume):
            self.lost[name] = max(self.lost.get(name, 0.0), 1 - found.size / least)
        self.has_corrected |= found.gain > 0
        if found.singular_share > _TRUSTED:
            raise InputError(
                f"{name} is too singular to be integrated: it must be square-integrable, as "
                "x^(-1/4) is and 1/x is not. Look for a division by zero, or cut the peak off."
            )
        if found.error > _TRUSTED and name not in self.doubts:
            warn(
                f"{name} has jumps or narrow features that cannot be integrated on this mesh, so "
                "its total may be wrong. Use a mesh that follows them, or smooth them.",
                self._elements.space.comm,
            )
        if found.error > _TRUSTED:
            self.doubts[name] = max(self.doubts.get(name, 0.0), found.error)
