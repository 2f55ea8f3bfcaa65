"""The median and the 95% band of each output, and each uncertain parameter's share of its variance.

A few dozen runs at quasi-random values are interpolated by radial basis functions, and thousands
of samples are taken of that. The runs are doubled until the band has settled.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy

from ..exceptions import FracdiffError, SolverError
from ..fitting import Uncertain, Values
from ..plumbing import progress, workers
from ..plumbing.parallel import Comm, holding_warnings, warn
from ..plumbing.types import Array
from .family import BEYOND_THE_END, Family, Outcome

QUANTILES = {"lower": 0.025, "median": 0.5, "upper": 0.975}

# The runs of a batch share their meshes. Batches are the same however many processes there are.
_BATCH, _MOST_RUNS, _SAMPLES = 16, 1024, 4096
# The runs are spread wider than the parameters, so that the edges of the band lie among them; but
# no further than so many standard deviations.
_WIDER, _FURTHEST = 1.3, 3.5
# The band has settled if that of half the runs differs by less than this. Its own error is several
# times smaller.
_SETTLED = 0.02
# Below this share of a curve's largest value, differences count against that share.
_SMALL = 0.15
# Below this share, a curve is interpolated as it is, and not by its logarithm.
_FAINT = 0.02
# So small a share of the parameters' values may fail without a word.
_FEW_FAILURES = 1e-3


def bands(family: Family, values: Values, nominal: Outcome, comm: Comm) -> dict[str, Any]:
    """The key `uncertain` of a summary. The `nominal` run is that at these `values`. Collective."""
    priors, layout = family.uncertain(values), _Layout(nominal)
    dim, runs = len(priors), list[tuple[Outcome | str, list[str]]]()
    scores = _WIDER * _normal_points(dim, _MOST_RUNS, _FURTHEST / _WIDER)
    samples = np.hsplit(_normal_points(2 * dim, _SAMPLES), 2)
    count = max(2 * _BATCH, 2 ** int(np.ceil(np.log2(3 * (dim + 1) * (dim + 2)))))
    with progress.stage("uncertain parameters"):
        while True:
            count = min(count, _MOST_RUNS)
            wanted = [{**values, **_values(priors, row)} for row in scores[len(runs) : count]]
            batches = [wanted[k : k + _BATCH] for k in range(0, len(wanted), _BATCH)]
            for batch in workers.shared(partial(_run_batch, family), batches, comm):
                runs += batch
            table = np.array([layout.row(outcome) for outcome, _ in runs])
            is_solved = np.array([not isinstance(outcome, str) for outcome, _ in runs])
            if is_solved.mean() < 0.5:
                raise SolverError(f"Most values of the uncertain parameters fail. {_failure(runs)}")
            half, whole = (
                _Surrogate(scores[:n], table[:n], is_solved[:n], layout)
                for n in (count // 2, count)
            )
            found, floors = whole.quantiles(samples[0]), _SMALL * layout.sizes(table[is_solved])
            change = layout.change(found, half.quantiles(samples[0]), floors)
            if change <= _SETTLED or count == _MOST_RUNS:
                break
            count *= 2
    _warn(runs, 1 - whole.is_valid(samples[0]).mean(), change, comm)
    return layout.summary(found, dict(zip(priors, whole.shares(*samples)))) | {
        "parameters": {
            k: {key: v for key, v in vars(p).items() if v is not None} for k, p in priors.items()
        },
        "runs": count,
    }


def _normal_points(dim: int, count: int, furthest: float = np.inf) -> Array:
    tail, points = scipy.special.ndtr(-furthest), scipy.stats.qmc.Sobol(dim, seed=0).random(count)
    return scipy.special.ndtri(tail + (1 - 2 * tail) * points)


def _values(priors: Mapping[str, Uncertain], scores: Array) -> dict[str, float]:
    return {name: prior.at(float(score)) for (name, prior), score in zip(priors.items(), scores)}


def _run_batch(family: Family, batch: Sequence[Values]) -> list[tuple[Outcome | str, list[str]]]:
    """For each run, its outcome or why it failed; and its warnings."""
    with holding_warnings():
        sample = family.sampler()
    return [attempted(partial(sample, values)) for values in batch]


def attempted(run: Callable[[], Outcome]) -> tuple[Outcome | str, list[str]]:
    """Whatever stops one run must not stop the others."""
    with holding_warnings() as held, progress.muted():
        try:
            return run(), held
        except Exception as error:
            return (str(error) if isinstance(error, FracdiffError) else repr(error)), held


def _failure(runs: Sequence[tuple[Outcome | str, list[str]]]) -> str:
    return next(outcome for outcome, _ in runs if isinstance(outcome, str))


def _warn(
    runs: Sequence[tuple[Outcome | str, list[str]]], failing: float, change: float, comm: Comm
) -> None:
    if failing > _FEW_FAILURES:
        warn(
            f"The bands leave out {failing:.1%} of the uncertain parameters' values, which fail. "
            f"{_failure(runs)} To keep a parameter positive, give factor in place of sd.",
            comm,
        )
    if change > _SETTLED:
        warn(
            f"After {len(runs)} runs the bands still change by {change:.0%}, so their edges are "
            "that rough. Make fewer parameters uncertain, or keep them from values that fail.",
            comm,
        )
    # Their numbers differ from run to run, so each kind goes by its first words.
    kinds = Counter(kind for _, held in runs for kind in {each[:20] for each in held})
    for kind, count in kinds.items():
        first = next(each for _, held in runs for each in held if each.startswith(kind))
        warn(f"In {count} of {len(runs)} runs for the bands: {first}", comm)


class _Layout:
    """The outputs of a run as one row: each curve at each time, then the thresholds and lags."""

    def __init__(self, nominal: Outcome) -> None:
        self._parts: dict[tuple[str, str], slice] = {}
        self._size = 0
        for kind in ("curves", "thresholds", "lags"):
            for name, value in nominal.get(kind, {}).items():
                self._parts[kind, name] = slice(self._size, self._size + np.size(value))
                self._size += np.size(value)
        times = np.array(nominal.get("times", [1.0]))
        self._end = times[np.isfinite(times)].max(initial=0.0) or np.inf

    def row(self, outcome: Outcome | str) -> Array:
        row = np.full(self._size, np.nan)
        for (kind, name), part in self._parts.items() if isinstance(outcome, dict) else ():
            assert isinstance(outcome, dict)
            if np.size(value := outcome.get(kind, {}).get(name, np.nan)) in (1, len(row[part])):
                row[part] = value
            if kind == "thresholds":  # One that is not reached has to be a number too.
                row[part] = np.minimum(row[part], BEYOND_THE_END * self._end)
        return row

    def sizes(self, table: Array) -> Array:
        """For each column, what its curve reaches; or the least of a single number."""
        values, sizes = np.abs(np.nan_to_num(table, posinf=0.0, neginf=0.0)), np.ones(self._size)
        for (kind, _), part in self._parts.items():
            own = values[:, part]
            sizes[part] = (
                (np.median(own, axis=0).max() or own.max()) if kind == "curves" else own.min()
            )
        return np.where(sizes > 0, sizes, 1.0)

    def change(self, found: Array, other: Array, floors: Array) -> float:
        """The largest relative difference of two tables of quantiles, within the run."""
        a, b = self._until_the_end(found), self._until_the_end(other)
        with np.errstate(invalid="ignore"):
            differences = np.abs(a - b) / np.maximum(np.abs(a), floors)
        return float(differences[np.isfinite(differences)].max(initial=0.0))

    def _until_the_end(self, quantiles: Array) -> Array:
        found = quantiles.copy()
        for part in (part for (kind, _), part in self._parts.items() if kind == "thresholds"):
            found[:, part] = np.where(found[:, part] > self._end, np.inf, found[:, part])
        return found

    def summary(self, quantiles: Array, shares: Mapping[str, Array]) -> dict[str, Any]:
        found: dict[str, Any] = {"curves": {}, "thresholds": {}}
        rows = self._until_the_end(quantiles)
        for (kind, name), part in self._parts.items():
            where = part if kind == "curves" else part.start
            entry = {key: row[where].tolist() for key, row in zip(QUANTILES, rows)}
            entry["shares"] = {key: row[where].tolist() for key, row in shares.items()}
            found.setdefault(kind, {})[name] = entry
        varies = ~np.isnan(next(iter(shares.values())))
        overall = {
            k: float(row[varies].mean()) if varies.any() else 0.0 for k, row in shares.items()
        }
        return found | {"shares": overall}


class _Surrogate:
    """The outputs as functions of the parameters' scores.

    It interpolates their asinh, which is a logarithm for all but the faintest values.
    """

    def __init__(self, scores: Array, table: Array, is_solved: Array, layout: _Layout) -> None:
        self._runs, self._is_solved = scipy.spatial.KDTree(scores), is_solved
        table = table[is_solved]
        self._unit = _FAINT * layout.sizes(table)
        with np.errstate(invalid="ignore"):
            self._varies = np.ptp(table, axis=0) > 1e-5 * self._unit
        self._varies &= np.isfinite(table).all(axis=0)
        # A column that is infinite in some runs only, or missing in them, has no band.
        self._others = np.where(
            np.isfinite(table).all(0) | (table == table[0]).all(0), np.median(table, 0), np.nan
        )
        logs = np.arcsinh(table / self._unit)[:, self._varies]
        self._range = logs.min(axis=0), logs.max(axis=0)
        self._at = scipy.interpolate.RBFInterpolator(scores[is_solved], logs, kernel="quintic")

    def is_valid(self, scores: Array) -> Array:
        """Whether the nearest run was solved."""
        return self._is_solved[self._runs.query(scores)[1]]

    def _values(self, scores: Array) -> Array:
        return np.sinh(self._at(scores).clip(*self._range)) * self._unit[self._varies]

    def quantiles(self, scores: Array) -> Array:
        found = np.tile(self._others, (len(QUANTILES), 1))
        if self._varies.any():
            values = self._values(scores[self.is_valid(scores)])
            found[:, self._varies] = np.quantile(values, [*QUANTILES.values()], axis=0)
        return found

    def shares(self, first: Array, second: Array) -> Array:
        """Sobol's indices of the first order by Saltelli's estimator, with a row for each."""
        found = np.full((first.shape[1], len(self._varies)), np.nan)
        if not self._varies.any():
            return found
        a, b = self._values(first), self._values(second)
        mean, variance = np.mean([a, b], axis=(0, 1)), np.var([a, b], axis=(0, 1))
        for k, is_own in enumerate(np.eye(first.shape[1], dtype=bool)):
            mixed = self._values(np.where(is_own, second, first))
            found[k, self._varies] = np.mean((b - mean) * (mixed - a), axis=0) / variance
        return found.clip(0, 1)
