"""The ordinary explanations of a curve that looks like α < 1: a spread of sizes, a burst, a store.

Each adds variables to the user's model at α = 1, and can write that model as a case.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ..case import parameters as case_parameters
from ..engines.transfer_function import UniformStore
from ..equations.scales import typical_capacity
from ..exceptions import InputError
from ..fields.curves import Kind, Output
from ..fitting import Values, Variable
from ..media import Bulk
from ..plumbing.types import Array
from ..problem import Problem, Reservoir, Sizes, Store
from ..problem.zones import Zone
from ..solving.many_bodies import ManyBodies, by_rescaling, scales_with_time
from .model.forward import Instrumented
from .simulation import Simulation

type Named = dict[str, Array]
type Document = dict[str, Any]

# Beyond this spread, sizes differ a thousandfold, which nobody overlooks.
_WIDEST_SPREAD = 1.5
# A store that is this much slower or quicker than the data's times is at rest, or keeps up.
_BEYOND_THE_DATA = 100.0


class Explanation(ABC):
    """`values` are those of the user's model at α = 1."""

    name: str
    words: str
    test: str
    """An experiment that tells it from α < 1, whatever the times."""
    variables: list[Variable]

    def __init__(self, simulations: Sequence[Simulation], values: Values) -> None:
        self._simulations, self._values = simulations, values

    @property
    def starts(self) -> list[Values]:
        return [{each.name: each.start for each in self.variables}]

    @abstractmethod
    def makes_sense(self) -> bool:
        """Whether it suits the experiment, and the user's model lacks it."""

    @abstractmethod
    def applied(self, simulation: Simulation) -> Simulation: ...

    @abstractmethod
    def written(self, document: Document, values: Values) -> Document:
        """The case with this explanation, whose variables are among its parameters already."""

    def _free(self, name: str) -> str:
        taken = {key for each in self._simulations for key in each.parameters(self._values)}
        return self._free(f"{name}_") if name in taken else name

    @property
    def _problems(self) -> list[Problem]:
        return [each.problem(self._values) for each in self._simulations]

    def _curves(self, simulation: Simulation) -> Named:
        times = simulation.times(self._values)
        return simulation.curves(self._values, times, simulation.data.positions, is_fitted=True)

    def _read(self, simulation: Simulation, curves: Named) -> Array:
        times = simulation.times(self._values)
        return simulation.reading(self._values, curves, times, simulation.data.positions)

    @property
    def _has_curves_in_time(self) -> bool:
        return not any(e.data.part or e.data.positions is not None for e in self._simulations)

    def _with_variables(self, simulation: Simulation, **changes: Any) -> Simulation:
        physical = [*simulation.physical, *(each.name for each in self.variables)]
        return replace(simulation, physical=physical, **changes)

    def _with_problem(
        self, simulation: Simulation, changed: Callable[[Instrumented, Values], Instrumented]
    ) -> Simulation:
        def setup(values: Values) -> Instrumented:
            return changed(simulation.setup(values), values)

        return self._with_variables(simulation, setup=setup, scaling=lambda _: None)


class SpreadOfSizes(Explanation):
    name, words, test = "spread", "a spread of sizes", "measure the sizes, or sieve to one"

    def __init__(self, simulations: Sequence[Simulation], values: Values) -> None:
        super().__init__(simulations, values)
        self._spread = self._free("spread")
        self.variables = [Variable(self._spread, 0.0, _WIDEST_SPREAD, 0.4, logarithmic=False)]

    def makes_sense(self) -> bool:
        if not self._has_curves_in_time or any(map(self._reads_a_place, self._simulations)):
            return False
        for simulation, problem in zip(self._simulations, self._problems):
            if problem.sizes is not None or not simulation.model.takes_sizes(problem):
                return False
            try:
                ManyBodies(replace(problem, sizes=Sizes.lognormal(0.4)))
            except InputError:
                return False
        return True

    def _reads_a_place(self, simulation: Simulation) -> bool:
        curves = self._curves(simulation)
        lost = {k: np.nan * c for k, c in curves.items() if Output.named(k).kind is Kind.PROBE}
        return bool(lost) and bool(np.isnan(self._read(simulation, curves | lost)).any())

    def applied(self, simulation: Simulation) -> Simulation:
        problem = simulation.problem(self._values)
        if _has_reservoir(problem) or not scales_with_time(problem):
            places = [k for k in self._curves(simulation) if Output.named(k).kind is Kind.PROBE]
            many = self._with_problem(
                simulation,
                lambda built, values: Instrumented(
                    replace(built.problem, sizes=Sizes.lognormal(values[self._spread]))
                ),
            )

            def with_places(values: Values, times: Array, *how: Any) -> Named:
                """Curves of the user's own may ask for them."""
                return many.solved(values, times, *how) | dict.fromkeys(places, np.nan * times)

            return replace(many, solver=with_places)

        def solver(values: Values, times: Array, *how: Any) -> Named:
            sizes = Sizes.lognormal(values[self._spread])
            return by_rescaling(lambda at: simulation.solved(values, at, *how), sizes, 1.0, times)

        return self._with_variables(simulation, solver=solver)

    def written(self, document: Document, values: Values) -> Document:
        output = dict(document.get("output", {}))
        gone = output.pop("probes", {}) | output.pop("means", {})
        for key in (key for key in ("curves", "thresholds") if key in output):
            for name, text in output[key].items():
                gone |= {name: None} if case_parameters.mentioned(text, gone) else {}
            output[key] = {k: text for k, text in output[key].items() if k not in gone}
        domain = document.get("domain", {}) | {"spread": self._spread}
        return document | {"domain": domain, "output": output}


class Burst(Explanation):
    """A share of the whole change comes at once."""

    name, words, test = "burst", "a burst", "sample earlier, or rinse the surface first"

    def __init__(self, simulations: Sequence[Simulation], values: Values) -> None:
        super().__init__(simulations, values)
        self._burst = self._free("burst")
        self.variables = [Variable(self._burst, 0.0, 0.95, 0.05, logarithmic=False)]

    def makes_sense(self) -> bool:
        if not self._has_curves_in_time:
            return False
        for simulation in self._simulations:
            if "fraction" not in (curves := self._curves(simulation)):
                return False
            burst = _with_burst(
                curves, [*_final_values(curves)], 0.5, simulation.times(self._values)
            )
            if np.allclose(self._read(simulation, burst), self._read(simulation, curves), 1e-9, 0):
                return False
        return not all(map(self._has_its_own, self._simulations))

    def _has_its_own(self, simulation: Simulation) -> bool:
        """Whether the measured curve uses t to jump at the start, with the parameters a bit off."""
        first = {k: np.full(2, curve[-1]) for k, curve in self._curves(simulation).items()}
        values = {k: v if k in simulation.physical else v + 0.01 for k, v in self._values.items()}
        with suppress(InputError):
            before, after = simulation.reading(values, first, np.array([0, 1e-200]), None)
            return not np.isclose(before, after, 1e-9, 0)
        return False

    def applied(self, simulation: Simulation) -> Simulation:
        names = [*_final_values(self._curves(simulation))]

        def solver(values: Values, times: Array, *how: Any) -> Named:
            curves = simulation.solved(values, times, *how)
            if "fraction" not in curves:
                raise InputError("With these values there is no fraction for a burst.")
            return _with_burst(curves, names, values[self._burst], times)

        return self._with_variables(simulation, solver=solver)

    def written(self, document: Document, values: Values) -> Document:
        """A run's own curves have no burst, so it gets others that do."""
        first = self._simulations[0]
        finals = _final_values(first.curves(values, first.times(values), None))
        output = dict(document.get("output", {}))
        for key in output.keys() & {"curves", "thresholds"}:
            names = rf"\b({'|'.join(map(re.escape, finals))})\b"
            output[key] = {k: re.sub(names, r"burst_\1", text) for k, text in output[key].items()}
        added = {
            f"burst_{name}": f"{name} + {self._burst} * ({final:.10g} - {name}) * (t > 0)"
            for name, final in finals.items()
        }
        return document | {"output": output | {"curves": added | output.get("curves", {})}}


def _final_values(curves: Mapping[str, Array]) -> dict[str, float]:
    """Those of the curves that are a + b · fraction."""
    fraction, found = curves["fraction"], {}
    for name, curve in curves.items():
        if Output.named(name).kind not in (Kind.RATE, Kind.PROBE) and name.isidentifier():
            final = curve + _slope(curve, fraction) * (1 - fraction)
            if np.ptp(final) < 1e-6 * np.ptp(curve):
                found[name] = float(final[0])
    return found


def _slope(curve: Array, fraction: Array) -> float:
    low, high = fraction.argmin(), fraction.argmax()
    return float((curve[high] - curve[low]) / ((fraction[high] - fraction[low]) or 1.0))


def _with_burst(curves: Named, names: Sequence[str], burst: float, times: Array) -> Named:
    added = burst * (1 - curves["fraction"]) * (times > 0)
    return curves | {k: curves[k] + _slope(curves[k], curves["fraction"]) * added for k in names}


class SlowStore(Explanation):
    """A share of the capacity lags. Where a case has no key to lower the rest by, it is added."""

    name, words = "store", "a slow store"
    test = "repeat with a body of another size, which leaves a store's rate as it is"

    def __init__(self, simulations: Sequence[Simulation], values: Values) -> None:
        super().__init__(simulations, values)
        self._share, self._rate = self._free("store_share"), self._free("store_rate")
        paces = [
            2 * np.pi * times if each.data.part else 1 / times[times > 0]
            for each in simulations
            for times in [each.times(values)]
        ]
        self._paces = slow, quick = min(map(np.min, paces)), max(map(np.max, paces))
        self.variables = [
            Variable(self._share, 0.0, 0.99, 0.3, logarithmic=False),
            Variable(self._rate, slow / _BEYOND_THE_DATA, quick * _BEYOND_THE_DATA, slow, True),
        ]

    @property
    def starts(self) -> list[Values]:
        slow, quick = self._paces
        rates = np.geomspace(slow, max(quick / 3, slow), 2 + int(np.log10(quick / slow) / 2))
        return [{self._share: 0.5, self._rate: rate} for rate in np.unique(rates)]

    def makes_sense(self) -> bool:
        return not any(problem.stores_by_zone for problem in self._problems)

    def applied(self, simulation: Simulation) -> Simulation:
        if not self._only_changes_the_symbol(simulation):
            return self._with_problem(
                simulation,
                lambda built, values: Instrumented(self._in(built.problem, values), *built[1:]),
            )

        def solver(values: Values, times: Array, positions: Array | None, smooth: bool) -> Named:
            store = UniformStore(values[self._share], values[self._rate])
            return simulation.solved(values, times, positions, smooth, store)

        return self._with_variables(simulation, solver=solver)

    def _only_changes_the_symbol(self, simulation: Simulation) -> bool:
        problem, outputs = (
            simulation.problem(self._values),
            map(Output.named, self._curves(simulation)),
        )
        loses_inside = any(each.kind is Kind.LOSS and each.side is None for each in outputs)
        is_plain = all(map(_can_split, problem.body.zones)) and problem.sizes is None
        is_plain &= not (loses_inside or _has_reservoir(problem))
        return is_plain and simulation.model.takes_a_uniform_store(problem)

    def _in(self, problem: Problem, values: Values) -> Problem:
        share, zones = values[self._share], problem.body.zones
        stores = {z.name: [Store(share * typical_capacity(z), values[self._rate])] for z in zones}
        mobile = {
            z.name: replace(z.medium, capacity=(1 - share) * z.medium.capacity)
            for z in zones
            if isinstance(z.medium, Bulk) and _can_split(z)
        }
        return replace(
            problem, medium=problem.body.medium_with(mobile), stores=stores.get("", stores)
        )

    def written(self, document: Document, values: Values) -> Document:
        zones = iter(self._simulations[0].problem(values).body.zones)

        def with_store(table: Document) -> Document:
            zone, capacity = next(zones), table.get("capacity", 1)
            held = f"({table['partition']}) * ({capacity})" if "partition" in table else capacity
            if not (_can_split(zone) and table.keys() & {"kappa", "diffusivity"}):
                held = typical_capacity(zone)
            else:
                table = table | {"capacity": f"(1 - {self._share}) * ({capacity})"}
            store = {"capacity": f"{self._share} * ({held})", "rate": self._rate}
            return table | {"stores": [store]}

        medium = document["medium"]
        if "layers" in medium:
            medium = medium | {"layers": [*map(with_store, medium["layers"])]}
        elif "regions" in medium:
            medium = medium | {"regions": {k: with_store(v) for k, v in medium["regions"].items()}}
        else:
            medium = with_store(medium)
        return document | {"medium": medium}


def _can_split(zone: Zone) -> bool:
    return isinstance(zone.medium, Bulk) and not callable(zone.medium.capacity)


def _has_reservoir(problem: Problem) -> bool:
    return any(isinstance(each, Reservoir) for each in problem.boundary.values())


def explanations(simulations: Sequence[Simulation], values: Values) -> Iterator[Explanation]:
    """Those that make sense. Collective."""
    for kind in (SpreadOfSizes, Burst, SlowStore):
        if (explanation := kind(simulations, values)).makes_sense():
            yield explanation


NAMES = tuple(kind.name for kind in (SpreadOfSizes, Burst, SlowStore))
