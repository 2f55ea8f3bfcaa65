"""The response to a datum that oscillates: the reduced model's transforms at s = iω."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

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
    peaks: Array
    """The largest |u| in the body."""


def response(model: ReducedModel, times: Array, points: Array) -> Response:
    """At the frequencies ω = 1/t, for increasing times. All inputs are the drive. Collective."""
    system, basis, s = model.system, model.basis, 1j / times

    def transform(modes: Modes) -> Array:
        return np.sum(impulse_transforms(system.kernel, modes, s)[1:], axis=0)

    def parts(modes: Modes) -> Array:
        return np.vstack([(y := transform(modes)).real, y.imag])

    if system.pencil.size:
        nodes, wanted = np.r_[0, times], 1 + np.arange(len(times))
        basis.solve(system.separated, nodes, wanted, stepped=False, responses=[parts])
        model.serve_removals(system.kernel, times)
    coefficients, surviving = model.read(transform(model.closed_loop(system.kernel)))
    lost = system.kernel.loss_rate(surviving) / s[:, None]
    balance = model.balance

    def curves_of(part: Callable[[Array], Array]) -> dict[str, Array]:
        """With a loss of 1 nothing is left of the initial values."""
        amounts = balance.table(part(surviving), part(lost), 1.0)
        return balance.curves(
            amounts, balance.table(part(s[:, None] * (surviving + lost)), 0.0, 0.0)
        )

    real, imaginary, steady = (curves_of(part) for part in (np.real, np.imag, _nothing))
    curves = {k: real[k] - steady[k] + 1j * (imaginary[k] - steady[k]) for k in real}
    shapes = [shape for _, shape in system.separated_values.inputs]
    values = np.c_[np.ones((len(s), len(shapes))), coefficients] @ model.output_matrix(points)[1:]
    means = dict(zip(["mass", *system.means], values.T))
    on_sides = largest(system.space.comm, np.sum(shapes, axis=0))
    inside = [largest(system.space.comm, y @ basis.space.basis) for y in coefficients]
    return Response(
        {"mass": means["mass"]} | curves | means,
        values[:, len(means) :],
        np.maximum(inside, on_sides),
    )


def _nothing(values: Array) -> Array:
    return np.zeros(values.shape)
