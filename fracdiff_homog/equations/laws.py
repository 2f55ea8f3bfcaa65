"""The terms of a `Problem` whose coefficients depend on u or on time."""

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..discrete.term import Term
from ..media import Bulk, Graded, conductivity
from ..media.oscillating import OscillatingCoefficients
from ..media.state import Frozen, OfState, Pulsing
from ..plumbing import callables
from ..plumbing.types import Array
from ..problem import Problem
from ..problem.nonlinear import law_of
from ..problem.value_range import ValueRange
from ..problem.zones import Zone
from ..terms.diffusion import Diffusion
from ..terms.isotherm import Isotherm
from ..terms.varying_diffusion import VaryingDiffusion, ZoneKappa

Ranges = Callable[..., ValueRange]


def diffusion_term(problem: Problem, ranges: Ranges, averaged: Collection[str] = ()) -> Term:
    """In the `averaged` zones, a medium that is periodic in time has been homogenized."""
    zones = [zone_kappa(problem, zone, zone.name in averaged) for zone in problem.body.zones]
    if not any(zone.laws for zone in zones):
        return Diffusion()
    return VaryingDiffusion(problem.body, ranges, tuple(zones))


def isotherm_terms(problem: Problem, ranges: Ranges) -> list[Isotherm]:
    return [
        Isotherm(problem.body, ranges, theta, k, problem.alpha)
        for k, zone in enumerate(problem.body.zones)
        if (theta := law_of("isotherm", problem.isotherm, zone.name)) is not None
    ]


def zone_kappa(problem: Problem, zone: Zone, is_averaged: bool = False) -> ZoneKappa:
    medium, factor = zone.medium, law_of("kappa_factor", problem.kappa_factor, zone.name)
    if (varying := medium.varying) is None or is_averaged:
        return ZoneKappa(None, factor)
    if isinstance(medium, Bulk) and (g := _as_factor(varying, factor)) is not None:
        return ZoneKappa(None, g)
    if isinstance(varying, Frozen):
        law = varying.kappa
    else:
        law = OfState(
            lambda y, t, u: varying.at(y, t / problem.eta), uses_u=False, is_periodic=True
        )
    whole = replace(law, function=partial(_in_domain, zone, law))
    if isinstance(medium, Bulk):
        return ZoneKappa(whole, factor, lambda x: medium.sample_unchecked(x)[0])
    return ZoneKappa(
        whole, factor, lambda x: medium.tiled(zone.period).sample(x)[0], medium.piecewise
    )


def _as_factor(frozen: Frozen | Pulsing, other: OfState | None) -> OfState | None:
    """A scalar κ that can do without its points is its frozen value times a factor g(u, t)."""
    if not isinstance(frozen, Frozen):
        return None
    try:
        with np.errstate(all="ignore"):
            (value,) = np.ravel(frozen.kappa(None, frozen.t, np.array([frozen.u]))).astype(float)
    except Exception:  # It uses them, or is a matrix.
        return None
    laws = [frozen.kappa, *([other] if other else [])]

    def factor(t: float, u: Array) -> Array:
        return frozen.kappa(None, t, u) / value * (other(t, u) if other else 1.0)

    uses_t, uses_u = any(law.uses_t for law in laws), any(law.uses_u for law in laws)
    return replace(laws[-1], function=factor, uses_t=uses_t, uses_u=uses_u) if value > 0 else None


def _in_domain(zone: Zone, law: OfState, x: Array, t: float, u: Array) -> Array:
    """A medium's law at points of the domain, with both along the first axis."""
    medium = zone.medium

    def values(x: Array, y: Array) -> tuple[Array, Any]:
        places = [x, y] if isinstance(medium, Graded) else [y]
        found = callables.call("kappa", law, *map(callables.padded, places), t, u)
        return conductivity.shaped("kappa", found, *y.shape), None

    if isinstance(medium, Bulk):
        return medium.partition * values(x, x)[0]
    return OscillatingCoefficients(medium.period, zone.period, values).sample(x)[0]
