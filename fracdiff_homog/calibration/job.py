"""One fit, from its plan to its folder. The steps, with the modules that take them:

1. Choose the rows that can be used (rows), and find which variables set α (orders).
2. Minimize the sum of squares and find the intervals, also at α = 1 (fitting.estimate).
3. Widen them for the solver's own errors (errors).
4. Forecast each set of data, with its band (forecast).
5. Fit the ordinary explanations at α = 1 (explanations, rivals).
6. Judge the fit, and α < 1 (fitting.goodness, fitting.diagnosis, fitting.verdict).
7. Write the folder (report).
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .. import fitting
from ..exceptions import InputError
from ..fitting import Estimate, FittedData, Measurement, Parameter, Values, Verdict
from ..fitting.estimate import weighed_against_priors
from ..output.folder import Destination
from ..plumbing import progress
from ..plumbing.parallel import Comm, holding_warnings, together, warn
from ..plumbing.types import Array
from ..workflow.journal import Journal
from .errors import large_errors, numerical_objections
from .explanations import NAMES
from .forecast import SetForecast, fitted_sets
from .formulas import function_of
from .orders import at_alpha_one, sets_alpha
from .plan import FitPlan, FitRequest
from .report import folder as report
from .report import tables
from .report.figures import draw_fit
from .rivals import FittedRival, fit_rivals, how_to_tell
from .rows import prepare_rows
from .simulation import Simulation, all_measured


@dataclass(frozen=True, repr=False)
class Fit:
    """The results of a fit. `print` shows its tables."""

    summary: dict[str, Any]
    """What `fit --json` prints."""
    best: Estimate
    """The least-squares estimate, with all parameters free."""
    fickian: Estimate | None
    """The fit at α = 1, if α varies."""
    verdict: Verdict | None
    """Whether the data support α < 1 against ordinary diffusion, if α varies."""
    sets: list[FittedData]
    """Each set of data, with its fitted curve and its forecast."""

    @property
    def values(self) -> dict[str, float]:
        """The best value of each parameter that varies, by name."""
        return self.best.values

    @property
    def parameters(self) -> dict[str, Parameter]:
        """Each parameter that varies, with its `value`, `stderr` and 95% `interval`."""
        return self.best.parameters

    @property
    def derived(self) -> dict[str, dict[str, Any]]:
        """The `value` and the 95% `interval` of each derived quantity, and of t50 and t90."""
        return self.summary["derived"]

    @property
    def rivals(self) -> dict[str, dict[str, Any]]:
        """For each ordinary explanation: its `parameters`, `squares`, `aic` and `forecast`."""
        return self.summary.get("rivals", {})

    def __repr__(self) -> str:
        return repr(self.best).replace("Estimate", "Fit", 1)

    def __str__(self) -> str:
        return "\n".join(table.text() for table in tables.fit_tables(self.summary, self.sets, 6))

    def _repr_html_(self) -> str:
        return "".join(table.html() for table in tables.fit_tables(self.summary, self.sets, 12))


def fit_once(
    request: FitRequest, destination: Destination | None, journal: Journal, comm: Comm
) -> Fit:
    assert not isinstance(request.data, Mapping)
    plan = request.planner(comm)
    with journal.timing("fit"):
        job = FitJob(plan, request.data, comm)
    products = [report.FITTED_CASE, *map(report.rival_case, NAMES)] if plan.fitted_case else []
    with report.claim(destination, products, comm) as folder:
        with journal.timing("fit"):
            fit = job.run()
        fit = replace(fit, summary=journal.summary(fit.summary))
        if folder is not None:
            report.write_results(folder, fit.summary, {None: fit.sets})
            if plan.fitted_case is not None:
                end = float(job.forecast_times(fit.values)[-1])
                folder.write(report.FITTED_CASE, plan.fitted_case(fit.values, end, None))
                for rival in job.rivals:
                    text = plan.fitted_case(rival.values, end, rival.explanation)
                    folder.write(report.rival_case(rival.explanation.name), text)
            draw, lead = partial(draw_fit, sets=fit.sets), tables.lead(fit.summary)
            shown = tables.fit_tables(fit.summary, fit.sets, 12)
            report.finish(folder, request, journal, fit.summary, draw, lead, shown)
        return fit


class FitJob:
    """Carries out a plan. The constructor checks it, before any search and any file is written."""

    def __init__(self, plan: FitPlan, data: Sequence[Measurement | None], comm: Comm) -> None:
        simulations = [plan.simulation(k, each) for k, each in enumerate(data) if each]
        self._plan, self._comm, self._simulations = plan, comm, simulations
        self.rivals: list[FittedRival] = []
        self._formulas = {k: function_of(f, f"The derived {k}") for k, f in plan.derived.items()}
        start = {variable.name: variable.start for variable in plan.variables}
        self.forecast_times(start)
        for name in plan.derived:
            self._derived_value(name, start)
        self._rough = [simulation.rough() for simulation in simulations]
        self._earlier_bases = self._bases
        pairs = list(zip(simulations, self._rough))
        prepared = [prepare_rows(*pair, plan.variables) for pair in pairs]
        is_constant, constant = map(np.concatenate, zip(*prepared))
        self._forecasts = [SetForecast(*pair, self.forecast_times) for pair in pairs]
        sets = [simulation.data for simulation in simulations]
        observed = np.concatenate([each.values for each in sets])
        unknown = [variable for variable in plan.variables if variable.prior is None]
        if (count := len(observed) - len(constant)) <= len(unknown):
            besides = (
                f", besides {len(constant)} that no parameter changes" if len(constant) else ""
            )
            raise InputError(
                f"A fit of {len(unknown)} parameters needs more than that many data, and "
                f"there are {count}{besides}. Vary fewer, or add data."
            )
        self._orders = [
            v for v in plan.variables if v.is_asked and sets_alpha(v, simulations, start)
        ]
        self._fickian_orders = at_alpha_one(self._orders, simulations, start)
        # The data determine ln κ + α ln t best. The valley of the sum of squares is therefore
        # straight in (ln κ, α), so α is never searched on a logarithmic scale.
        variables = [
            replace(v, logarithmic=False, physical_limit=self._fickian_orders.get(v.name))
            if v in self._orders
            else v
            for v in plan.variables
        ]
        sigma = np.concatenate([each.sigma for each in sets])
        model, rough = partial(all_measured, simulations), partial(all_measured, self._rough)
        sequencings = fitting.sequencings(sets, is_constant)
        self._squares = fitting.SumOfSquares(
            variables, model, observed, sigma, rough, constant, sequencings
        )

    def run(self) -> Fit:
        fickian = verdict = None
        self._squares = weighed_against_priors(self._squares)
        if self._fickian_orders:
            best, fickian = fitting.estimate_nested(
                self._squares, self._fickian_orders, self._warm_up
            )
        else:
            best = fitting.estimate(self._squares, warm_up=self._warm_up)
        at_one = None if fickian is None else fickian.values | self._fickian_orders
        accuracy, tested = self._plan.accuracy, best
        with progress.stage("error bar"), holding_warnings() as of_run:
            shifts = large_errors(self._simulations, best, accuracy)
            numerical = list(numerical_objections(shifts, self._comm))
            if shift := sum(shifts.values()):
                best, fickian = best.allowing_for(shift), fickian and fickian.allowing_for(shift)
        with progress.stage("forecast"):
            sets = fitted_sets(self._forecasts, best, at_one)
        goodness = fitting.Goodness.of(best, sets)
        objections = fitting.objections(sets, accuracy, bool(self._orders) and len(best.values) > 1)
        objections += numerical
        gravest = [*goodness.warnings(best, sets), *(each.warning for each in objections)]
        self._warn(best, [*gravest, *fitting.parameter_warnings(best), *of_run])

        summary = best.as_dict() | goodness.as_dict() | {"derived": self._derived(best)}
        if len(sets) == 1 and (empirical := self._forecasts[0].empirical(best)):
            summary["empirical"] = empirical
        if fickian is not None:
            if self._plan.has_rivals:
                sets = self._with_rivals(sets, best, fickian)
            verdict = self._verdict(tested, fickian, objections, goodness.poor)
            warnings = list(fitting.parameter_warnings(fickian))
            summary["fickian"] = fickian.as_dict() | {"warnings": warnings}
            summary["verdict"] = asdict(verdict)
        solvers = [(each.model, each.problem(best.values)) for each in self._simulations]
        if memories := [each.has_memory for each, problem in solvers if each.homogenizes(problem)]:
            summary["model"] = "memory" if any(memories) else "classical"
        summary["sets"] = [
            self._set_summary(*each, best.values) for each in zip(sets, self._simulations)
        ]
        if fickian is not None and self._plan.has_rivals:
            summary["rivals"] = {
                each.explanation.name: self._rival_summary(each, sets, best.values)
                for each in self.rivals
            }
        summary["solves"] = sum(each.solves for each in (*self._simulations, *self._rough))
        summary["bases"] = self._bases - self._earlier_bases
        return Fit(summary, best, fickian, verdict, sets)

    def _with_rivals(
        self, sets: list[FittedData], best: Estimate, fickian: Estimate
    ) -> list[FittedData]:
        self.rivals = fit_rivals(self._simulations, self._rough, fickian, self._fickian_orders)
        return [
            forecast.with_rivals(fitted, best.values, self.rivals, number)
            for number, (forecast, fitted) in enumerate(zip(self._forecasts, sets))
        ]

    def _verdict(
        self, best: Estimate, fickian: Estimate, against: list[fitting.Objection], is_poor: bool
    ) -> Verdict:
        by_name = {each.explanation.name: each for each in self.rivals}
        rivals = [each.judged() for each in self.rivals] if self._plan.has_rivals else None

        def advice(name: str) -> str:
            return how_to_tell(by_name[name], self._simulations, best)

        return fitting.verdict(best, fickian, against, is_poor, rivals, advice)

    def _rival_summary(
        self, rival: FittedRival, sets: list[FittedData], values: Values
    ) -> dict[str, Any]:
        lines = [
            {"set": fitted.data.name}
            | {key: part for key, part in line.as_dict().items() if key in ("times", "positions")}
            | {"value": line.rivals[rival.explanation.name].tolist()}
            for fitted in sets
            for line in self._listed(fitted, values)
        ]
        return rival.as_dict() | {"forecast": lines}

    def forecast_times(self, values: Values) -> Array:
        if self._plan.forecast_times is not None:
            return self._plan.forecast_times(values)
        times = np.concatenate([simulation.times(values) for simulation in self._simulations])
        is_spectrum = any(simulation.data.part for simulation in self._simulations)
        return np.unique(times) if is_spectrum else times.max(keepdims=True)

    @property
    def _bases(self) -> int:
        return sum(each.model.cache.bases_built for each in (*self._simulations, *self._rough))

    def _warm_up(self, values: Values) -> None:
        for forecast in self._forecasts:
            forecast.warm_up(values)

    def _warn(self, best: Estimate, messages: list[str]) -> None:
        """Give these warnings, and then those of the plan and of the solves at the optimum."""
        if self._orders and not self._fickian_orders:
            messages.append('There is no fit at α = 1. For one, let alpha be a parameter: "order".')
        for simulation in self._simulations:
            simulation.measured(best.values)
            messages += simulation.warnings
        for message in dict.fromkeys(messages):
            warn(message, self._comm)

    def _derived_value(self, name: str, values: Values) -> float:
        parameters = self._plan.parameters(values)
        with together(self._comm), np.errstate(all="ignore"):
            return float(self._formulas[name](parameters))

    def _derived(self, best: Estimate) -> dict[str, dict[str, Any]]:
        """The user's own quantities, and each set's times to 50% and 90%."""
        found = {}
        for name in self._plan.derived:
            with progress.stage(f"interval of {name}"):
                interval = fitting.derived_interval(best, partial(self._derived_value, name))
            found[name] = {"value": self._derived_value(name, best.values), "interval": [*interval]}
        for forecast, simulation in zip(self._forecasts, self._simulations):
            suffix = f" of {simulation.data.name}" if len(self._simulations) > 1 else ""
            for name, time in forecast.milestones.items():
                found.setdefault(name + suffix, time)
            for name in simulation.own(simulation.parameters(best.values)).thresholds:
                with progress.stage(f"interval of {name}"):
                    found[name + suffix] = self._threshold(name, simulation, best)
        return found

    def _threshold(self, name: str, simulation: Simulation, best: Estimate) -> dict[str, Any]:
        """Its time and its interval. Beyond the forecast either is infinite."""
        end = float(self.forecast_times(best.values)[-1])

        def time(values: Values) -> float:
            return min(simulation.threshold(name, end, values), end)

        value, *interval = time(best.values), *fitting.derived_interval(best, time)
        value, *interval = (t if t < end else np.inf for t in (value, *interval))
        return {"value": value, "interval": interval}

    def _listed(self, fitted: FittedData, values: Values) -> list[fitting.Forecast]:
        """The forecasts that a summary lists."""
        wanted, lines = self.forecast_times(values), fitted.forecasts
        if fitted.data.is_profiles:
            return [line for line in lines if line.times[0] == wanted[-1]]
        return [line.at(np.isin(line.times, wanted)) for line in lines]

    def _set_summary(
        self, fitted: FittedData, simulation: Simulation, values: Values
    ) -> dict[str, Any]:
        return {
            "name": fitted.data.name,
            "column": fitted.data.source.value,
            "points": len(fitted.value),
            "rms": float(np.sqrt(np.mean((fitted.data.values - fitted.value) ** 2))),
            "time_zero": simulation.zero(values) / fitted.data.source.time_scale,
            "forecast": [line.as_dict() for line in self._listed(fitted, values)],
        }
