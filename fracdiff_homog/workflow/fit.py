"""One fit: the estimates, their intervals, the test of α = 1, the forecasts, and the files."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .. import fitting
from ..exceptions import InputError
from ..fitting import (
    Estimate,
    FittedData,
    Forecast,
    Parameter,
    SumOfSquares,
    Values,
    Variable,
    Verdict,
)
from ..output import fit_tables
from ..output.figures import Gallery
from ..output.fit_figures import draw_fit
from ..output.folder import SUMMARY, Destination, Folder
from ..output.report import write_report
from ..plumbing import progress
from ..plumbing.parallel import Comm, warn
from ..plumbing.types import Array
from .journal import Journal
from .orders import at_alpha_one, sets_alpha
from .simulation import Simulation

FITTED_CASE, RESIDUALS, FORECAST = "fitted.toml", "residuals.csv", "forecast.csv"


@dataclass(frozen=True, kw_only=True)
class FitPlan:
    """Everything that a fit is asked to do."""

    name: str
    simulations: Sequence[Simulation]
    variables: Sequence[Variable]
    forecast_times: Callable[[Values], Array]
    """The times to forecast, in increasing order, for given values of the parameters."""
    accuracy: float
    figures: bool = True
    fitted_case: Callable[[Values], str] | None = None
    """The text of the case file with these values, if the fit came from one."""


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

    def __repr__(self) -> str:
        return repr(self.best).replace("Estimate", "Fit", 1)

    def __str__(self) -> str:
        return "\n".join(
            table.text() for table in fit_tables.fit_tables(self.summary, self.sets, 6)
        )

    def _repr_html_(self) -> str:
        return "".join(table.html() for table in fit_tables.fit_tables(self.summary, self.sets, 12))


def fit(plan: FitPlan, destination: Destination | None, comm: Comm) -> Fit:
    journal = Journal(comm)
    with journal.timing("fit"):
        job = _FitJob(plan, comm)
    if destination is not None:
        products = [RESIDUALS, FORECAST] + ([FITTED_CASE] if plan.fitted_case else [])
        destination = replace(destination, products=products)
    with Folder.claim(destination, comm) as folder:
        with journal.timing("fit"):
            result = job.run()
        result = replace(result, summary=journal.summary(result.summary))
        return result if folder is None else _write(result, plan, folder, journal)


def _write(result: Fit, plan: FitPlan, folder: Folder, journal: Journal) -> Fit:
    folder.write(SUMMARY, result.summary)  # First, so that a failure in drawing cannot lose it.
    folder.write(RESIDUALS, fit_tables.residuals_csv(result.sets))
    folder.write(FORECAST, fit_tables.forecast_csv(result.sets))
    if plan.fitted_case is not None:
        folder.write(FITTED_CASE, plan.fitted_case(result.values))
    gallery = Gallery(folder)
    if plan.figures:
        with journal.timing("figures"), progress.stage("figures"):
            draw_fit(gallery, result.sets)
    folder.write(SUMMARY, summary := journal.summary(result.summary))
    names = ", ".join(fitted.data.name for fitted in result.sets)
    lead = f"A least-squares fit of {', '.join(result.values)} to {names}."
    if result.verdict is not None:
        lead += f" {result.verdict.text}"
    tables = fit_tables.fit_tables(summary, result.sets, 12)
    write_report(folder, plan.name, lead, tables, gallery.figures, summary)
    folder.finish()
    return replace(result, summary=summary)


class _FitJob:
    """Carries out a plan. The constructor checks it, before any search and any file is written."""

    def __init__(self, plan: FitPlan, comm: Comm) -> None:
        self._plan, self._comm, self._simulations = plan, comm, plan.simulations
        start = {variable.name: variable.start for variable in plan.variables}
        plan.forecast_times(start)
        self._coarse = [simulation.rough() for simulation in plan.simulations]
        for simulation, coarse in zip(plan.simulations, self._coarse):
            simulation.data = coarse.data = coarse.usable_data(start)
        sets = [simulation.data for simulation in plan.simulations]
        observed = np.concatenate([data.values for data in sets])
        if len(observed) <= len(plan.variables):
            raise InputError(
                f"A fit of {len(plan.variables)} parameters needs more than that many data, and "
                f"there are {len(observed)}. Vary fewer, or add data."
            )
        self._orders = [v for v in plan.variables if sets_alpha(v, plan.simulations, start)]
        # The data determine ln κ + α ln t best. The valley of the sum of squares is therefore
        # straight in (ln κ, α), so α is never searched on a logarithmic scale.
        variables = [
            replace(v, logarithmic=False) if v in self._orders else v for v in plan.variables
        ]
        self._fickian_orders = at_alpha_one(self._orders, plan.simulations, start)
        sigma = np.concatenate([data.sigma for data in sets])
        model, rough = partial(_measured, plan.simulations), partial(_measured, self._coarse)
        self._squares = SumOfSquares(variables, model, observed, sigma, rough)

    def run(self) -> Fit:
        fickian = verdict = None
        if self._fickian_orders:
            best, fickian = fitting.estimate_nested(
                self._squares, self._fickian_orders, self._solve_forecasts
            )
        else:
            best = fitting.estimate(self._squares, warm_up=self._solve_forecasts)
        at_one = None if fickian is None else fickian.values | self._fickian_orders
        with progress.stage("forecast"):
            sets = [self._fitted(simulation, best, at_one) for simulation in self._simulations]

        alpha_and_more = bool(self._orders) and len(best.values) > 1
        objections = fitting.objections(sets, self._plan.accuracy, alpha_and_more)
        messages = [*(each.warning for each in objections), *fitting.parameter_warnings(best)]
        if self._orders and fickian is None:
            messages.append('There is no fit at α = 1. For one, let alpha be a parameter: "order".')
        for simulation in self._simulations:
            simulation.measured(best.values)
            messages += simulation.warnings
        for message in dict.fromkeys(messages):
            warn(message, self._comm)

        summary = best.as_dict()
        if fickian is not None:
            verdict = fitting.verdict(best, fickian, objections)
            summary["fickian"] = fickian.as_dict() | {
                "warnings": list(fitting.parameter_warnings(fickian))
            }
            summary["verdict"] = asdict(verdict)
        summary["sets"] = [self._set_summary(fitted, best.values) for fitted in sets]
        simulations = [*self._simulations, *self._coarse]
        summary["solves"] = sum(simulation.solves for simulation in simulations)
        summary["bases"] = sum(simulation.forecaster.rebuilds for simulation in simulations)
        return Fit(summary, best, fickian, verdict, sets)

    def _forecast_lines(
        self, simulation: Simulation, values: Values
    ) -> list[tuple[Array, Array | None]]:
        bounds = simulation.problem(values).domain.bounds
        return simulation.data.forecast_lines(self._plan.forecast_times(values), bounds)

    def _solve_forecasts(self, values: Values) -> None:
        """Solve for the forecast times too, so that the mesh is chosen to suit them as well."""
        for simulation in self._simulations:
            simulation(values, *_joined(self._forecast_lines(simulation, values)))

    def _fitted(self, simulation: Simulation, best: Estimate, at_one: Values | None) -> FittedData:
        lines = self._forecast_lines(simulation, best.values)
        times, positions = _joined(lines)
        band = fitting.band(best, lambda values: simulation(values, times, positions))
        fickian = None if at_one is None else simulation(at_one, times, positions)
        whole = Forecast(times, positions, *band, fickian)
        parts = np.split(np.arange(len(times)), np.cumsum([len(line[0]) for line in lines])[:-1])
        return FittedData(
            simulation.data,
            simulation.measured(best.values),
            None if at_one is None else simulation.measured(at_one),
            [whole.at(part) for part in parts],
        )

    def _set_summary(self, fitted: FittedData, values: Values) -> dict[str, Any]:
        wanted, lines = self._plan.forecast_times(values), fitted.forecasts
        if fitted.data.is_profiles:
            shown = [line for line in lines if line.times[0] == wanted[-1]]
        else:
            shown = [line.at(np.isin(line.times, wanted)) for line in lines]
        return {
            "name": fitted.data.name,
            "column": fitted.data.source.value,
            "points": len(fitted.value),
            "rms": float(np.sqrt(np.mean((fitted.data.values - fitted.value) ** 2))),
            "forecast": [line.as_dict() for line in shown],
        }


def _measured(simulations: Sequence[Simulation], values: Values) -> Array:
    return np.concatenate([simulation.measured(values) for simulation in simulations])


def _joined(lines: Sequence[tuple[Array, Array | None]]) -> tuple[Array, Array | None]:
    times, positions = zip(*lines)
    return np.concatenate(times), None if positions[0] is None else np.concatenate(positions)
