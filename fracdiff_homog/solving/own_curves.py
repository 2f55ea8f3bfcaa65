"""Curves of the user's own, as functions of the solver's; and when limits are passed."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np

from ..exceptions import InputError
from ..fields import Solution
from ..fields.curves import MASS, Curves, Kind, Output
from ..plumbing import callables, checks
from ..plumbing.parallel import together
from ..plumbing.types import Array

type Named = Mapping[str, Array]
type Formula = Callable[[Named], Any]
"""It takes t, the solver's curves and the user's earlier ones, by name."""

# A limit is looked for at so many even times, and again between the two on either side of it, until
# those differ by this share. Straight lines between them then leave about 1e-5.
_LOOKS, _NARROW = 33, 0.02
_MOST_ZOOMS, _BISECTIONS = 9, 45


@dataclass(frozen=True)
class OwnCurves:
    curves: Mapping[str, Formula] = field(default_factory=dict)
    thresholds: Mapping[str, Formula] = field(default_factory=dict)
    """Conditions."""

    @classmethod
    def of_functions(cls, curves: Any, thresholds: Any) -> Self:
        """From functions whose arguments are named after the curves and t."""

        def formulas(what: str, given: Any) -> dict[str, Formula]:
            checks.kind(what, given or {}, Mapping, "a dictionary of names and functions")
            for name, function in (given or {}).items():
                if not callable(function):
                    raise InputError(
                        f"In {what}, {name} must be a function, as lambda mass: 2*mass."
                    )
            return {k: callables.by_names(f, f"In {what}, {k}") for k, f in (given or {}).items()}

        return cls(formulas("curves", curves), formulas("thresholds", thresholds))

    def require_free_names(self, probes: list[Output]) -> None:
        for name in self.curves:
            if (
                name in ("t", "u")
                or Output.named(name).kind is not Kind.PROBE
                or Output.named(name) in probes
            ):
                raise InputError(f"A curve of your own cannot be called {name}. Rename it.")

    def with_values(self, known: Named) -> dict[str, Array]:
        """`known` has t and the solver's curves."""
        found = dict(known)
        for name, formula in self.curves.items():
            found[name] = _evaluated(formula, found)
        return found

    def crossing(self, name: str, known: Named) -> float:
        """The first time at which a threshold holds, along straight lines between increasing
        times. It is infinite if there is none.
        """
        holds = self._holds(name, known)
        if not holds.any() or holds[0]:
            return float(known["t"][0]) if holds[0] else np.inf
        k, low, high = int(holds.argmax()), 0.0, 1.0
        for _ in range(_BISECTIONS):
            share = (low + high) / 2
            between = {
                key: v[k - 1 : k] + share * np.diff(v[k - 1 : k + 1]) for key, v in known.items()
            }
            low, high = (low, share) if self._holds(name, between)[0] else (share, high)
        return float(known["t"][k - 1] + high * (known["t"][k] - known["t"][k - 1]))

    def _holds(self, name: str, known: Named) -> Array:
        holds = _evaluated(self.thresholds[name], self.with_values(known))
        if not np.isin(holds[~np.isnan(holds)], (0, 1)).all():
            raise InputError(f"The threshold {name} must be a condition, as in dose > 10.")
        return holds == 1

    def bracket(self, name: str, curves_at: Callable[[Array], Named], times: Array) -> Named:
        """Curves at two near times, between which the threshold begins to hold; or else at all.

        It may hold at any of the `times`, and is looked for until the last.
        """
        grid = np.union1d(np.linspace(0, times[-1], _LOOKS), times)
        for _ in range(_MOST_ZOOMS):
            known = {**curves_at(grid), "t": grid}
            if not (k := int(self._holds(name, known).argmax())):
                break
            known = {key: curve[k - 1 : k + 1] for key, curve in known.items()}
            if grid[k] - grid[k - 1] < _NARROW * grid[k]:
                break
            grid = np.linspace(grid[k - 1], grid[k], _LOOKS)
        return known

    def add_to(self, solution: Solution) -> None:
        """The curves with their error bars, and the thresholds' times. Collective."""
        known, bar = {**solution.curves.unchecked, "t": solution.times}, solution.error
        errors = {MASS.name: bar.mass, **bar.curves} if bar else {}
        with together(solution.nodal.space.comm):
            curves = {k: v for k, v in self.with_values(known).items() if k != "t"}
            solution.curves = Curves(curves, solution.curves.unbounded)
            if self.thresholds:
                solution.info["thresholds"] = {k: self.crossing(k, known) for k in self.thresholds}
            if bar is None:
                return
            solution.error = replace(
                bar, curves={**bar.curves, **self.errors_of_curves(known, errors)}
            )
            if self.thresholds:
                solution.info["threshold_errors"] = {
                    k: float(_error(partial(self.crossing, k), known, errors))
                    + self._error_of_lines(k, known)
                    for k in self.thresholds
                }

    def _error_of_lines(self, name: str, known: Named) -> float:
        """How far the crossing moves if its straight line runs on to the next time."""
        after = int(self._holds(name, known).argmax())
        fewer = {key: np.delete(curve, after) for key, curve in known.items()}
        shift = abs(self.crossing(name, fewer) - self.crossing(name, known)) if after else 0.0
        return shift if np.isfinite(shift) else 0.0

    def errors_of_curves(self, known: Named, errors: Named) -> dict[str, Array]:
        """From the `errors` of the solver's curves."""

        def all_curves(known: Named) -> Array:
            found = self.with_values(known)
            return np.array([found[name] for name in self.curves])

        return dict(zip(self.curves, _error(all_curves, known, errors))) if self.curves else {}


def _error(of: Callable[[Named], Any], known: Named, errors: Named) -> Array:
    """An error in one curve at a time, either way. Their effects add up."""
    value, effects = of(known), []
    with np.errstate(invalid="ignore"):
        for name in errors.keys() & known.keys():
            moved = (of({**known, name: known[name] + sign * errors[name]}) for sign in (-1, 1))
            effects.append(np.fmax(*(np.abs(each - value) for each in moved)))
    return np.nansum(np.sort(effects, axis=0), axis=0)


def _evaluated(formula: Formula, known: Named) -> Array:
    with np.errstate(all="ignore"):
        return formula(known) + np.zeros(known[MASS.name].shape)
