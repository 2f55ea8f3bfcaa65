"""The small systems of `modal.py`, exactly in time, by way of the Laplace domain.

This serves where Mittag-Leffler functions do not: for a K that is not symmetric, and with decay.
Decay at the rate d puts S = s + d for s in the derivative, so that

    (S^α + K) ŷ = S^(α−1) y(0) + b/s + Σ_i (b_i − m_i S^α) ĝ_i.

The ĝ_i are never formed, since a delay in one would spoil the inversion. The response to an impulse
is inverted instead, and convolved with g_i in time.
"""

from typing import NamedTuple

import numpy as np

from ..exceptions import NoReducedModel
from ..plumbing.types import Array
from .contour import Hyperbola, hyperbola, window_ends
from .convolution import ExactInputs
from .kernel import Kernel
from .modal import Modes, exact_response

# The narrowest contour has some 30,000 points, and serves Péclet numbers of about a million.
_MOST_HALVINGS = 8


class ExactResponse(NamedTuple):
    """Each array has a row for each time and a column for each mode, just before that time."""

    y: Array
    slopes: Array
    lost: Array
    """What the kernel has lost of y since t = 0."""
    size: float
    """About the largest norm that y has had, if the error is relative to that; otherwise 0."""


def solve_exactly(
    kernel: Kernel, inputs: ExactInputs, modes: Modes, y_alone: bool = False
) -> ExactResponse:
    """By Mittag-Leffler functions where they serve, since they are several times quicker."""
    if kernel.keeps_constants and modes.is_diagonal:
        y, slopes = exact_response(kernel.alpha, inputs, modes)
        return ExactResponse(y, slopes, np.zeros_like(y), 0.0)
    response = LaplaceResponse(kernel, inputs, modes)
    orders = (0,) if y_alone else (0, 1) if kernel.keeps_constants else (0, 1, -1)
    found = np.pad(response.inverted(*orders), ((0, 3 - len(orders)), (0, 0), (0, 0)))
    return ExactResponse(found[0], found[1], kernel.loss_rate(found[2]), response.size)


class _Transforms(NamedTuple):
    """On one contour. Each array has a row for each of its points, and a column for each mode."""

    contour: Hyperbola
    free: Array
    """That of the response to y(0), without its factor e^(−d t)."""
    of_loads: list[Array]
    """Those of the responses to an impulse of b, and of each input."""
    size: float


class LaplaceResponse:
    """Its arrays have a row for each time and a column for each mode, just before that time."""

    def __init__(self, kernel: Kernel, inputs: ExactInputs, modes: Modes) -> None:
        self._kernel, self._inputs = kernel, inputs
        self._system = _TransformedSystem(kernel, modes, inputs.largest)
        self._shape = len(inputs.times), len(modes.data)

    @property
    def size(self) -> float:
        """About the largest norm that y has had, for inputs at their largest. The error of the
        inversion is relative to this.
        """
        return self._system.size

    def inverted(self, *orders: int) -> Array:
        """For each order: y for 0, its derivative for 1, and its integral from t = 0 for −1."""
        found = np.zeros((len(orders), *self._shape))
        self._add_constant_data(found, orders)
        # A kernel that needs a narrow contour has a front, and so is smooth only on short panels.
        contours = [self._system.in_window(last).contour for last in self._inputs.windows]
        fineness = 2 ** max((contour.halvings for contour in contours), default=0)
        for number, batch, rule in self._inputs.convolutions(fineness):
            for last in rule.windows:
                contour, _, (_, *of_inputs), _ = self._system.in_window(last)
                weights, rate_weights = rule.on_contour(contour)
                for values, order in zip(found, orders):
                    transform = of_inputs[number] * contour.points[:, None] ** min(order, 0)
                    values[batch] += _imaginary(rate_weights if order > 0 else weights, transform)
        return found

    def _add_constant_data(self, found: Array, orders: tuple[int, ...]) -> None:
        times, decay = self._inputs.times, self._kernel.decay
        for last in window_ends(times, times[-1]):
            contour, free, (steady, *_), _ = self._system.in_window(last)
            if not (free.any() or steady.any()):
                continue
            s, rows = contour.points[:, None], contour.serves(times)
            weights = contour.weights(times[rows])
            for values, order in zip(found, orders):
                values[rows] = _imaginary(weights, steady * s ** (order - 1))
                if order < 0:
                    values[rows] += _imaginary(weights, self._system.free(s[:, 0] + decay) / s)
                else:  # Kept apart, the factor keeps its digits after many half-lives.
                    left = self._kernel.survival(times[rows, None])
                    values[rows] += left * _imaginary(weights, (s - decay) ** order * free)


def impulse_transforms(kernel: Kernel, modes: Modes, s: Array) -> list[Array]:
    """Those of the responses to an impulse of b, and of each input: a row for each s."""
    transforms = [modes.of_steady_load(z := kernel.symbol(s))]
    for load, lift in zip(*(columns.T for columns in modes.input_columns())):
        transforms.append(modes.resolvent(z, load))
        if lift.any():
            transforms[-1] -= z[:, None] * modes.resolvent(z, lift)
    return transforms


def _imaginary(a: Array, b: Array) -> Array:
    """Im(a @ b), at half the cost."""
    return a.view(float) @ np.stack([b.imag, b.real], axis=1).reshape(2 * len(b), -1)


class _TransformedSystem:
    """It finds, for each window of times, the widest contour that inverts its transforms."""

    def __init__(self, kernel: Kernel, modes: Modes, largest_inputs: Array) -> None:
        self._kernel, self._modes, alpha = kernel, modes, kernel.alpha
        self._amplitudes = np.r_[1.0, 1.0, largest_inputs]
        # s^α = −λ has a root on the principal sheet only if λ is far enough from the real axis.
        opposite = -modes.eigenvalues.astype(complex)
        self._poles = opposite[np.abs(np.angle(opposite)) < alpha * np.pi] ** (1 / alpha)
        self._found: dict[float, _Transforms] = {}

    @property
    def size(self) -> float:
        return max(each.size for each in self._found.values())

    def free(self, s: Array) -> Array:
        z = s**self._kernel.alpha
        return self._modes.resolvent(z, self._modes.data[:, 0]) * (z / s)[:, None]

    def in_window(self, last: float) -> _Transforms:
        if last not in self._found:
            self._found[last] = self._on_widest_contour(last)
        return self._found[last]

    def _on_widest_contour(self, last: float) -> _Transforms:
        for halvings in range(_MOST_HALVINGS + 1):
            if not (contour := hyperbola(last, halvings)).encloses(self._poles):
                continue
            s = contour.points
            free, of_loads = self.free(s), impulse_transforms(self._kernel, self._modes, s)
            after_steps = [free, *(each / s[:, None] for each in of_loads)]
            if all(contour.inverts(each) for each in after_steps if each.any()):
                sizes = [contour.size_of(each) for each in after_steps]
                return _Transforms(contour, free, of_loads, float(self._amplitudes @ sizes))
        raise NoReducedModel(
            "The solution oscillates too fast in time to be found exactly: the flow is too strong "
            "beside the diffusion. Raise kappa or the dispersivity, or use the method 'compressed'."
        )
