"""The response to a datum that oscillates: the reduced model's transforms at s = iω."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..fractional.kernel import Kernel
from ..fractional.laplace import impulse_transforms
from ..fractional.modal import Modes
from ..plumbing.parallel import largest
from ..plumbing.types import Array
from .reduced_model import ReducedModel


class Response(NamedTuple):
    """Complex amplitudes for a drive of 1, with a row for each frequency."""

    curves: dict[str, Array]
    at_points: Array
    """u, with a column for each of some points."""
    coefficients: Array
    """Those of u in the basis."""


def grow_for_waves(model: ReducedModel, alpha: float, times: Array, enough: float = 0.0) -> None:
    """Make the basis serve the frequencies ω = 1/t, for increasing times. Collective."""
    kernel = model.system.kernel.of_order(alpha)

    def parts(modes: Modes) -> Array:
        return np.vstack([(y := _transform(kernel, modes, times)).real, y.imag])

    if model.system.pencil.size:
        system, wanted = replace(model.system.separated, kernel=kernel), 1 + np.arange(len(times))
        model.basis.solve(system, np.r_[0, times], wanted, False, enough, [parts])
        model.serve_removals(kernel, times, enough)


def response(model: ReducedModel, alpha: float, times: Array, points: Array) -> Response:
    """On the basis as it stands. All inputs are the drive. Collective."""
    system, kernel, s = model.system, model.system.kernel.of_order(alpha), 1j / times
    coefficients, surviving = model.read(_transform(kernel, model.closed_loop(kernel), times))
    lost = kernel.loss_rate(surviving) / s[:, None]
    balance = model.balance

    def curves_of(part: Callable[[Array], Array]) -> dict[str, Array]:
        """With a loss of 1 nothing is left of the initial values."""
        amounts = balance.table(part(surviving), part(lost), 1.0)
        return balance.curves(
            amounts, balance.table(part(s[:, None] * (surviving + lost)), 0.0, 0.0)
        )

    real, imaginary, steady = (curves_of(part) for part in (np.real, np.imag, _nothing))
    curves = {k: real[k] - steady[k] + 1j * (imaginary[k] - steady[k]) for k in real}
    drives = np.ones((len(s), len(system.separated_values.inputs)))
    values = np.c_[drives, coefficients] @ model.output_matrix(points)[1:]
    means = dict(zip(["mass", *system.means], values.T))
    curves = {"mass": means["mass"]} | curves | means
    return Response(curves, values[:, len(means) :], coefficients)


def peaks(model: ReducedModel, found: Response) -> Array:
    """The largest |u| in the body, at each frequency. Collective."""
    comm, shapes = model.system.space.comm, [f for _, f in model.system.separated_values.inputs]
    inside = [largest(comm, y @ model.basis.space.basis) for y in found.coefficients]
    return np.maximum(inside, largest(comm, np.sum(shapes, axis=0)))


def _transform(kernel: Kernel, modes: Modes, times: Array) -> Array:
    return np.sum(impulse_transforms(kernel, modes, 1j / times)[1:], axis=0)


def _nothing(values: Array) -> Array:
    return np.zeros(values.shape)
