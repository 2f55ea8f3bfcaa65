"""How much less certain a least-squares fit is if its noise drifts, or differs between its sets.

The noise of a series has the covariance σ² Σ, with Σ = (1 − f) I + f exp(−distance / ℓ): a share f
of it drifts over a length ℓ. A few residuals fix f and ℓ badly, and a fit absorbs just the slow
part that matters most. So many Σ are weighed by their restricted likelihood (REML), which allows
for that. With J = U R, each multiplies the variance along a unit vector u by σ² uᵀ Uᵀ Σ U u / s².
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import scipy

from ..plumbing.types import Array
from .measurement import Measurement

# The shares f. The last stays below 1, so that rows of one time may differ.
_SHARES = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 0.6, 0.9, 0.999)
# A drift multiplies a variance by at most 1 + 2 f ℓ, with ℓ in rows. Below this f ℓ it is left out.
_WEAKEST_DRIFT = 0.25
# The data span at least so many ℓ. The fit would absorb a slower drift whole, so that no residuals
# could rule it out, and it would make every interval wide.
_FEWEST_LENGTHS = 4
# The prior odds of independent noise. With even ones, one in five fits of 15 such data would have
# its intervals widened.
_ODDS_OF_INDEPENDENCE = 2.0
# Sets have one kind of noise, unless chance would make them differ so much less often than this.
_CHANCE = 0.01
# It keeps Uᵀ Σ⁻¹ U regular if a variable has no effect.
_RIDGE = 1e-12
# The degrees of freedom of a variance that is known.
_KNOWN = 1e6


class Sequencing(NamedTuple):
    """One way in which the rows may follow each other."""

    rows: Array
    gaps: Array
    """The distance of each row from the one before, in mean gaps; ∞ where a series begins."""
    sets: Array
    """The number of each row's set."""

    def of_set(self, number: int) -> "Sequencing":
        return Sequencing(*(each[self.sets == number] for each in self))


def sequencings(sets: Sequence[Measurement], is_constant: Array) -> list[Sequencing]:
    """Noise may drift from row to row, or with the time or the depth; and replicates may share it.

    The rows of the sets are numbered on, and those that are constant are left out.
    """
    pooled = [replace(data, source=replace(data.source, columns=None)) for data in sets]
    found: list[Sequencing] = []
    for each, by_row in ((sets, True), (sets, False), (pooled, False)):
        new = Sequencing(*map(np.concatenate, zip(*_series(each, is_constant, by_row))))
        if not any(np.allclose(new, known, rtol=0, atol=0.01) for known in found):
            found.append(new)
    return found


def _series(sets: Sequence[Measurement], is_constant: Array, by_row: bool) -> Iterator[Sequencing]:
    first = 0
    for number, data in enumerate(sets):
        along = data.positions if data.is_profiles else data.times[:, None]
        for rows in data.series():
            if len(rows := rows[~is_constant[first + rows]]):
                gaps = np.linalg.norm(np.diff(along[rows], axis=0), axis=1)
                if by_row:
                    gaps = np.sign(gaps)
                gaps = np.r_[np.inf, gaps * len(gaps) / (gaps.sum() or 1)]
                yield Sequencing(first + rows, gaps, np.full(len(rows), number))
        first += len(data.values)


class _Part(NamedTuple):
    """Rows that have the same noise, and the kinds of noise that their residuals leave possible."""

    probabilities: Array
    inflations: Array
    """For each kind, the matrix σ² Uᵀ Σ U / s² of these rows."""
    freedom: float


@dataclass(frozen=True)
class Noise:
    parts: Sequence[_Part]
    least: Array | None = None
    """The inflation that independent noise would have, unless that is the identity."""

    @classmethod
    def plain(cls, variables: int, freedom: int) -> Self:
        """Independent, and the same in all rows."""
        return cls([_Part(np.ones(1), np.eye(variables)[None], freedom)])

    @classmethod
    def of(cls, residuals: Array, basis: Array, orders: Sequence[Sequencing]) -> Self:
        """From the residuals in units of s. `basis` is U."""
        columns = np.column_stack([basis, residuals])
        by_set = [[order.of_set(k) for order in orders] for k in np.unique(orders[0].sets)]
        differ = _differ([columns[own[0].rows] for own in by_set])
        return cls([_part(columns, own) for own in (by_set if differ else [orders])])

    def with_priors(self, rows: Array, variance: float) -> Self:
        """`rows` are those of U for the priors, whose variance is known, in units of s²."""
        gram = rows.T @ rows
        parts = [*self.parts, _Part(np.ones(1), variance * gram[None], _KNOWN)]
        return replace(self, parts=parts, least=np.eye(len(gram)) + (variance - 1) * gram)

    def plus(self, variance: float) -> Self:
        """With an error of so many s² more, in every direction."""
        more = variance * np.eye(len(self.mean_inflation))[None]
        return replace(self, parts=[*self.parts, _Part(np.ones(1), more, np.inf)])

    @property
    def mean_inflation(self) -> Array:
        return np.sum([np.tensordot(p, inflations, 1) for p, inflations, _ in self.parts], axis=0)

    def widening(self, direction: Array) -> tuple[float, float]:
        """The factor on the standard error along a unit vector, and its degrees of freedom.

        With ν of them, the logarithm of a variance itself has the variance 2/ν. The doubt about
        the kind of noise adds to that. The parts add up as in Satterthwaite's approximation.
        """
        variance, doubt = 0.0, 0.0
        for probabilities, inflations, freedom in self.parts:
            logs = np.log(np.maximum(inflations @ direction @ direction, _RIDGE))
            mean = probabilities @ logs
            variance += np.exp(mean)
            doubt += np.exp(2 * mean) * (2 / freedom + probabilities @ (logs - mean) ** 2)
        least = 1.0 if self.least is None else direction @ self.least @ direction
        return float(np.sqrt(max(variance, least))), float(2 * variance**2 / doubt)


def _freedom(columns: Array) -> float:
    """The number of these rows of U and the residuals, less their leverage."""
    return len(columns) - float(np.sum(columns[:, :-1] ** 2))


def _differ(sets: Sequence[Array]) -> bool:
    """Bartlett's test of the residuals of each set, and of their steps from row to row."""
    freedoms = np.array([*map(_freedom, sets)])
    if len(sets) == 1 or freedoms.min() <= 1:
        return False
    for order in (0, 1):
        variances = np.array([np.mean(np.diff(each[:, -1], order) ** 2) for each in sets]) + _RIDGE
        statistic = freedoms @ np.log(np.average(variances, weights=freedoms) / variances)
        if scipy.special.chdtrc(len(sets) - 1, statistic) < _CHANCE:
            return True
    return False


def _part(columns: Array, orders: Sequence[Sequencing]) -> _Part:
    """Its noise is independent, unless drift is the likelier."""
    own = columns[orders[0].rows]
    plain, freedom = own.T @ own, _freedom(own)
    independent = _Part(np.ones(1), plain[None, :-1, :-1] * plain[-1, -1] / freedom, freedom)
    kinds = [kind for order in orders for kind in _drifts(columns[order.rows], order.gaps)]
    if not kinds:
        return independent
    odds = _ODDS_OF_INDEPENDENCE * sum(kind.prior for kind in kinds)
    priors, log_dets, grams, spreads = map(np.array, zip((odds, 0, plain, plain[:-1, :-1]), *kinds))
    of_other_rows = (1 + _RIDGE) * np.eye(len(plain) - 1) - plain[:-1, :-1]
    normal, right = grams[:, :-1, :-1] + of_other_rows, grams[:, :-1, -1:]
    squares = grams[:, -1, -1] - np.sum(right * np.linalg.solve(normal, right), axis=(1, 2))
    variances = np.maximum(squares / freedom, _RIDGE)
    deviances = log_dets + np.linalg.slogdet(normal)[1] + freedom * np.log(variances)
    probabilities = scipy.special.softmax(np.log(priors) - deviances / 2)
    if probabilities[0] >= 0.5:
        return independent
    return _Part(probabilities, spreads * variances[:, None, None], freedom)


class _Drift(NamedTuple):
    prior: float
    log_det: float
    """ln det Σ."""
    gram: Array
    """Zᵀ Σ⁻¹ Z, where Z has the columns of U, and then the residuals."""
    spread: Array
    """Uᵀ Σ U."""


def _drifts(columns: Array, gaps: Array) -> Iterator[_Drift]:
    """Each in O(n): with (B z)_k = z_k − ρ_k z_(k−1) and ρ = exp(−gap / ℓ), B Σ Bᵀ is tridiagonal.

    The prior of ℓ is Jeffreys's for ρ, which gives each step in ln ℓ the weight 1/√ℓ.
    """
    basis, length = columns[:, :-1], len(gaps) / _FEWEST_LENGTHS
    plain = basis.T @ basis
    while length >= 1:
        rho = np.exp(-gaps / length)
        differences = columns - rho[:, None] * np.roll(columns, 1, axis=0)
        bands = np.array([np.ones(len(rho)), -np.roll(rho, -1)])
        # B⁻¹ is the lower triangle of exp(−distance / ℓ), with its diagonal.
        half = basis.T @ scipy.linalg.lapack.dtbtrs(bands, basis, uplo="L")[0]
        for share in (share for share in _SHARES if share * length >= _WEAKEST_DRIFT):
            pivots, _, solved, _ = scipy.linalg.lapack.dptsv(
                1 + (1 - 2 * share) * rho**2, (share - 1) * rho[1:], differences
            )
            spread = (1 - 2 * share) * plain + share * (half + half.T)
            yield _Drift(length**-0.5, np.log(pivots).sum(), differences.T @ solved, spread)
        length /= 2**0.5
