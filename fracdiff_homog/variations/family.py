"""A problem for any values of its parameters: from a case, or from a user's function.

A family can be sent to another process, and each of its runs takes one rank.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from ..calibration.model.forward import ForwardModel, Instrumented
from ..calibration.planning.of_case import forward_model
from ..case.build import Case
from ..fitting import Uncertain, Values
from ..fractional import TimeGrid
from ..plumbing import checks
from ..plumbing.callables import arguments
from ..plumbing.types import Array
from ..problem import Problem
from ..solving import solve
from ..solving.own_curves import OwnCurves
from ..solving.plan import MeshRequest, SolveOptions
from ..workflow.journal import Journal
from ..workflow.pipeline import Pipeline, solution_summary
from ..workflow.spectrum import SpectrumPipeline

type Outcome = dict[str, Any]
"""`times` or `hertz`, `curves`, and any `error`, `thresholds` and `lags`, as a summary has them."""

_KEPT = ("curves", "error", "errors", "thresholds", "threshold_errors", "lags", "lag_errors")
# A sample's thresholds are looked for this many times beyond the end, so that they are smooth in
# the parameters until there.
BEYOND_THE_END = 10.0


class _Member(NamedTuple):
    built: Instrumented
    times: TimeGrid
    own: OwnCurves


class Family(ABC):
    @abstractmethod
    def run(self, values: Values, estimate: bool) -> Outcome:
        """With an error bar, if that is asked for here and by the user."""

    @abstractmethod
    def uncertain(self, values: Values) -> dict[str, Uncertain]:
        """The parameters that are uncertain, if some have these values."""

    @abstractmethod
    def _quick(self) -> tuple[ForwardModel, Callable[[Values], _Member]] | None:
        """None if a fit's model cannot give its curves."""

    def sampler(self) -> Callable[[Values], Outcome]:
        """Like `run` with no error bar, but its calls share their meshes and bases."""
        if (quick := self._quick()) is None:
            return lambda values: _with_thresholds_at_the_end(self.run(values, estimate=False))
        return lambda values: _sampled(quick[0], quick[1](values))


def _with_thresholds_at_the_end(outcome: Outcome) -> Outcome:
    """One that is not reached comes just after the end, since a jump cannot be interpolated."""
    times = np.array(outcome.get("times", []))
    after = 1.1 * times[np.isfinite(times)].max(initial=0.0) or np.inf
    found = outcome.get("thresholds", {})
    return outcome | {
        "thresholds": {k: after if t in (None, np.inf) else t for k, t in found.items()}
    }


def _sampled(model: ForwardModel, member: _Member) -> Outcome:
    def curves_at(times: Array) -> dict[str, Array]:
        return model(lambda: member.built, times, smooth=False)

    times, own = member.times.save_times(member.built.problem.alpha), member.own
    curves = own.with_values(curves_at(times) | {"t": times})
    looks = np.r_[times, member.times.end * np.geomspace(1, BEYOND_THE_END, 4)]
    thresholds = {
        k: own.crossing(k, own.bracket(k, curves_at, np.unique(looks))) for k in own.thresholds
    }
    return {"times": curves.pop("t"), "curves": curves, "thresholds": thresholds}


def _has_plain_times(times: TimeGrid) -> bool:
    return not times.steady and times.steps is None and max(times.save_times(1.0)) > 0


@dataclass(frozen=True)
class OfCase(Family):
    document: dict[str, Any]

    @property
    def _case(self) -> Case:
        return Case(self.document, Path(), "")

    def run(self, values: Values, estimate: bool) -> Outcome:
        plan = self._case.with_parameters(values).plan(MPI.COMM_SELF)
        output = replace(plan.output, estimate=estimate and plan.output.estimate)
        plan = replace(plan, output=output, theorem=None, boundary_layers=False)
        plan = replace(plan, fine=None) if plan.homogenized else plan
        kind = SpectrumPipeline if plan.hertz else Pipeline
        summary = kind(plan, MPI.COMM_SELF, Journal(MPI.COMM_SELF)).compute(None).summary
        part, axis = (
            summary.get("homogenized") or summary["fine"],
            "hertz" if plan.hertz else "times",
        )
        return {axis: summary[axis]} | {key: part[key] for key in _KEPT if key in part}

    def uncertain(self, values: Values) -> dict[str, Uncertain]:
        table = self.document.get("parameters", {})
        moved = {
            k: table[k] | {"value": v} if isinstance(table[k], dict) else v
            for k, v in values.items()
        }
        return self._case.with_parameters(moved).uncertain

    def _quick(self) -> tuple[ForwardModel, Callable[[Values], _Member]] | None:
        if (case := self._case).hertz or not _has_plain_times(case.times):
            return None
        case.problem  # noqa: B018 - build it now, so that all variants share its parts

        def member(values: Values) -> _Member:
            own = case.with_parameters(values)
            return _Member(
                Instrumented(own.problem, own.probes, own.means), own.times, own.own_curves
            )

        return forward_model(case, MPI.COMM_SELF), member


@dataclass(frozen=True)
class OfFunction(Family):
    model: Callable[..., Problem]
    times: TimeGrid
    parameters: Mapping[str, float | Uncertain]
    """Those that are not swept."""
    options: Mapping[str, Any]
    """`accuracy`, `probes`, `means`, `curves` and `thresholds`, as for `solve`."""

    def _problem(self, values: Values) -> Problem:
        known = {k: v.value if isinstance(v, Uncertain) else v for k, v in self.parameters.items()}
        known |= values
        problem = self.model(**{k: known[k] for k in arguments(self.model, "The model", known)})
        checks.kind("The model's result", problem, Problem, "Problem(...)")
        return problem

    def run(self, values: Values, estimate: bool) -> Outcome:
        u = solve(
            self._problem(values), self.times, estimate=estimate, comm=MPI.COMM_SELF, **self.options
        )
        part = solution_summary(u)
        return {"times": u.times.tolist()} | {key: part[key] for key in _KEPT if key in part}

    def uncertain(self, values: Values) -> dict[str, Uncertain]:
        return {k: v for k, v in self.parameters.items() if isinstance(v, Uncertain)}

    def _quick(self) -> tuple[ForwardModel, Callable[[Values], _Member]] | None:
        if not _has_plain_times(self.times):
            return None
        given = self.options
        own = OwnCurves.of_functions(given["curves"], given["thresholds"])
        options = SolveOptions(
            MeshRequest(degree=2, accuracy=given["accuracy"]), comm=MPI.COMM_SELF
        )

        def member(values: Values) -> _Member:
            built = Instrumented(self._problem(values), given["probes"], given["means"])
            return _Member(built, self.times, own)

        return ForwardModel(options, step_accuracy=self.times.accuracy), member
