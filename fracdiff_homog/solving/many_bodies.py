"""The curves of bodies of many sizes, from those of single bodies. Runs and fits share this.

Where κ alone sets the pace, a size only rescales time, and one solve serves all. Otherwise each
class of size has its own. A reservoir couples them, through their response to its value.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..discrete.sides import conditions_of
from ..discrete.term import Trait
from ..equations.homogenized import HomogenizedEquation
from ..exceptions import InputError
from ..fields.curves import MASS, Kind, Output
from ..fractional.bath import bath_responses, in_log_time, log_grid
from ..fractional.grid import SAME_TIME
from ..media import Bulk, Graded
from ..meshes.coordinates import volume_dimensions
from ..plumbing import progress
from ..plumbing.parallel import holding_warnings
from ..plumbing.types import Array
from ..problem import Box, Dirichlet, Layers, Problem, Reservoir, Separable, Sizes
from ..problem.data import is_closed, is_zero
from ..problem.nonlinear import source_law
from ..problem.problem import VOLUME_DATA
from ..terms.isotherm import Isotherm
from ..terms.varying_diffusion import VaryingDiffusion

type Named = dict[str, Array]
type OneBody = Callable[[Problem, Array], Named]
"""The curves of a problem with a single body, at any times from 0 on."""

# Times stay within floating point, however small α is.
_LARGEST_EXPONENT = 300.0
# More times than this to a decade are interpolated, which leaves about 1e-8.
_TIMES_A_DECADE = 24


def scales_with_time(problem: Problem) -> bool:
    """Whether a body's size, like its κ, only rescales time. Laws of u alone leave that so."""
    with holding_warnings():
        terms = HomogenizedEquation(problem).terms
    others = [term for term in terms if not isinstance(term, Isotherm | VaryingDiffusion)]
    has_period = any(zone.eps for zone in problem.body.periodic) or problem.eta is not None
    has_clock = has_period or any(law.uses_t for law in problem.laws)
    return not has_clock and all(Trait.SCALES_WITH_KAPPA in term.traits for term in others)


def smooth_grid(times: Array) -> Array:
    """Times after 0 from which a curve that is smooth in ln t can be interpolated to these."""
    first, last = times[times > 0].min(), times.max() * 1.001
    return np.geomspace(first, last, 6 + int(_TIMES_A_DECADE * np.log10(last / first)))


def interpolated(curves: Named, grid: Array, times: Array) -> Named:
    """From a `grid` that begins at 0."""
    table, logs = np.transpose([*curves.values()]), np.log(np.maximum(times, grid[1]))
    found = np.where(times[:, None] > 0, in_log_time(grid[1:], table[1:])(logs), table[0])
    return dict(zip(curves, found.T))


def by_rescaling(
    curves_at: Callable[[Array], Named], sizes: Sizes, alpha: float, times: Array
) -> Named:
    """From the curves of the one body, for which `scales_with_time` holds."""
    if 2 * len(grid := smooth_grid(times)) < len(times):
        return interpolated(
            by_rescaling(curves_at, sizes, alpha, grid := np.r_[0, grid]), grid, times
        )
    exponents = -2 / alpha * np.log(sizes.scales)
    paces = np.exp(exponents.clip(-_LARGEST_EXPONENT, _LARGEST_EXPONENT))
    curves, shares = curves_at(np.outer(paces, times).ravel()), np.array(sizes.shares)
    return {
        name: (shares * paces if Output.named(name).kind is Kind.RATE else shares)
        @ curve.reshape(len(shares), -1)
        for name, curve in curves.items()
    }


@dataclass(frozen=True)
class ManyBodies:
    """It refuses, by name, a problem that it does not serve."""

    problem: Problem

    def __post_init__(self) -> None:
        problem = self.problem
        if problem.velocity is not None:
            raise _refusal("a flow", "The beads of a column are its stores")
        if (bath := self.bath) is not None:
            others = [each for _, each in conditions_of(problem) if each is not bath[2]]
            if not all(map(is_closed, others)) or not is_zero(problem.source):
                raise _refusal("a reservoir and a source or another open side", "Close the others")
            if problem.is_nonlinear or problem.decay:
                raise _refusal("a reservoir and decay, or a law in u or t", "Give the side a value")
        if not scales_with_time(self.one_body()) and (what := _fixed_in_space(problem)):
            raise _refusal(
                f"{what}, unless kappa alone sets the pace", "Use a box, with layers for its parts"
            )

    @property
    def bath(self) -> tuple[Any, str, Reservoir] | None:
        """The key of the reservoir in the boundary, the name of its side, and the reservoir."""
        found = [(side, k) for side, k in conditions_of(self.problem) if isinstance(k, Reservoir)]
        if not found:
            return None
        side, reservoir = found[0]
        return side.marker or side.key, side.key, reservoir

    def one_body(self, bath_value: Any = None) -> Problem:
        """That of the domain's own size, with a value in place of any reservoir."""
        boundary = dict(self.problem.boundary)
        if (bath := self.bath) is not None:
            boundary[bath[0]] = Dirichlet(bath[2].value if bath_value is None else bath_value)
        return replace(self.problem, sizes=None, boundary=boundary)

    def curves(self, solve: OneBody, times: Array, extrapolate: bool = True) -> Named:
        """At any times from 0 on."""
        if self.bath is None:
            return self._apart(solve, self.one_body(), times)
        return self._in_one_bath(solve, times, extrapolate)

    def _apart(self, solve: OneBody, body: Problem, times: Array) -> Named:
        sizes = self.problem.sizes
        assert sizes is not None
        if scales_with_time(body):
            return by_rescaling(lambda at: solve(body, at), sizes, body.alpha, times)
        power, classes = volume_dimensions(body.domain.coordinates, body.domain.dim), []
        for scale, share in zip(sizes.scales, sizes.shares):
            with progress.stage(f"{scale:.3g} times the size"):
                own = solve(_at_size(body, scale), np.r_[0.0, times])
            if "fraction" in own:  # As an amount, and with the whole of which it is a share.
                whole = np.full(len(times) + 1, _final_change(own))
                own = own | {"fraction": own["fraction"] * whole, "whole": whole}
            classes.append({k: share / scale**power * curve[1:] for k, curve in own.items()})
        names = [name for name in classes[0] if all(name in each for each in classes)]
        total = {name: np.sum([each[name] for each in classes], axis=0) for name in names}
        if "whole" in total:
            total["fraction"] /= total.pop("whole")
        return total

    def _in_one_bath(self, solve: OneBody, times: Array, extrapolate: bool) -> Named:
        assert self.bath is not None
        (_, side, bath), later = self.bath, times > 0
        samples = _samples_before(bath, times.max())
        wanted = np.r_[times[later], [t for t, _ in samples if t]]
        lags = (wanted[:, None] - np.r_[0, [t for t, _ in samples]]).ravel()
        grid = log_grid(
            lags[lags > SAME_TIME * np.repeat(wanted, 1 + len(samples))].min(), wanted.max()
        )
        held = self._apart(solve, self.one_body(), np.r_[0, grid])
        unit = self._apart(solve, replace(self.one_body(1.0), initial=0.0), np.r_[0, grid])
        out, rate = (Output.of_side(kind, side).name for kind in (Kind.LOSS, Kind.RATE))
        kinds = {name: Output.named(name).kind for name in held}
        names = [out, *(k for k in held if kinds[k] in (Kind.MASS, Kind.LOSS) and k != out)]
        stepped, excess = np.column_stack([unit[k][1:] for k in names]), bath.value - bath.fresh
        found = bath_responses(
            grid, held[out][1:], stepped, bath.volume, bath.flush, excess, extrapolate
        )
        found[:, 0, 2:] += np.column_stack([held[k][1:] - held[k][0] for k in names])
        spline = in_log_time(grid, found)

        def after(start: float, which: int, t: Array) -> Array:
            """Columns for the bath's change and its integral, the amounts, the rate, and 1."""
            rows, is_after = np.zeros((len(t), len(names) + 4)), t - start > SAME_TIME * t
            lag = np.log(t[is_after] - start)
            slope = spline(lag, 1)[:, which, 2] / np.exp(lag)
            rows[is_after] = np.c_[spline(lag)[:, which], slope, np.full(len(lag), which)]
            return rows

        everywhen = np.r_[times, [t for t, _ in samples]]
        table = after(0.0, 0, everywhen)
        for row, (t, volume) in enumerate(samples, len(times)):
            table -= volume * (excess + table[row, 0]) * after(t, 1, everywhen)
        change, integral, *amounts, rates, sampled = table[: len(times)].T
        curves = {k: np.where(later, 0.0, np.nan) for k in held if kinds[k] is Kind.RATE}
        curves |= {k: held[k][0] + amount for k, amount in zip(names, amounts)}
        curves[rate] += rates
        curves[Output.of_side(Kind.SIDE_VALUE, side).name] = bath.value + change
        if bath.is_emptied:
            flushed = bath.flush * (excess * times + integral)
            curves[Output.of_side(Kind.TAKEN, side).name] = flushed - sampled
        elif "fraction" in held and all(Output.named(k).side for k in names if k != MASS.name):
            whole = _final_change(held) * bath.volume / (bath.volume + _final_change(unit))
            curves["fraction"] = (curves[MASS.name] - held[MASS.name][0]) / whole + 0.0
        return {k: curves[k] for k in held if k in curves} | curves


def _samples_before(bath: Reservoir, end: float) -> list[tuple[float, float]]:
    taken = zip(bath.samples.times, bath.samples.volumes) if bath.samples else ()
    return [(t, volume) for t, volume in taken if t < end * (1 - SAME_TIME)]


def _final_change(curves: Named) -> float:
    """That of the mass, from curves that begin at t = 0."""
    k = np.abs(curves["fraction"]).argmax()
    return float((curves[MASS.name][k] - curves[MASS.name][0]) / curves["fraction"][k])


def _refusal(what: str, cure: str) -> InputError:
    return InputError(f"A spread of sizes is not supported with {what}. {cure}, or use one size.")


def _at_size(problem: Problem, scale: float) -> Problem:
    box, body = problem.domain, problem.body
    domain = Box(np.multiply(scale, box.size), np.multiply(scale, box.origin), box.coordinates)
    if body.axis is None:
        return replace(problem, domain=domain)
    layers = [(None if d is None else scale * d, *rest) for d, *rest in problem.medium.layers]
    return replace(problem, domain=domain, medium=Layers(layers, problem.medium.axis))


def _fixed_in_space(problem: Problem) -> str | None:
    """What keeps a problem from being stated for another size."""
    if not isinstance(problem.domain, Box):
        return "a mesh"
    media = [zone.medium for zone in problem.body.zones]
    bulks = [each for each in media if isinstance(each, Bulk)]
    data: Iterable[Any] = [
        *problem.initial_parts,
        *(getattr(problem, name) for name in VOLUME_DATA),
        *(each.capacity for each in bulks),
        *(each.kappa for each in bulks if each.varying is None),
        *problem.boundary,
        *(datum for each in problem.boundary.values() for datum in vars(each).values()),
    ]
    is_graded = any(isinstance(each, Graded) for each in media)
    return "a function of x" if is_graded or any(map(_uses_x, data)) else None


def _uses_x(datum: Any) -> bool:
    if isinstance(datum, Separable):
        return any(callable(f) for _, f in datum.terms)
    return callable(datum) and source_law(datum) is None
