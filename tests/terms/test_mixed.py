"""Seeded mixtures of layers, coordinates, sides, pulses, stores and decay, in any units.

The reference solves each layer in closed form in the Laplace domain, and shares no code with the
package.
"""

import warnings
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import special

import fracdiff_homog as fh

import closed_forms

COORDINATES = ["cartesian", "cylindrical", "spherical"]


@dataclass
class Body:
    """Hollow and closed inside. The outer side's value is 1 until `switch`, and then `after`."""

    power: int
    edges: np.ndarray
    layers: list
    alpha: float
    decay: float
    initial: float
    transfer: float | None
    switch: float
    after: float
    times: np.ndarray

    @classmethod
    def random(cls, seed):
        rng = np.random.default_rng(seed)

        def decades(low, high):
            return 10 ** rng.uniform(low, high)

        alpha, length, time = rng.choice([1, rng.uniform(0.3, 1)]), decades(-5, 1), decades(-1, 8)
        layers = []
        for _ in range(rng.integers(1, 4)):
            order = alpha * rng.uniform(0.1, 0.95)
            stores = [
                fh.Store(decades(-1, 1.5), rate=decades(-1, 2) / time**alpha),
                fh.Store(decades(-1, 0.5) * time ** (order - alpha), order=order),
            ]
            kappa = decades(-1, 1) * length**2 / time**alpha
            layers.append((kappa, decades(-1, 0), [s for s in stores if rng.random() < 0.4]))
        return cls(
            power=int(rng.integers(3)),
            edges=length * np.cumsum(rng.uniform(0.1, 1, len(layers) + 1)),
            layers=layers,
            alpha=alpha,
            decay=rng.choice([0, decades(-2, 1) / time]),
            initial=rng.choice([0, 0.3]),
            transfer=decades(-1, 2) * length / time**alpha if rng.random() < 0.5 else None,
            switch=time * decades(-2, 0),
            after=rng.choice([0, 0.6]),
            times=time * np.sort([decades(-3, 1) for _ in range(4)]),
        )

    def problem(self):
        value = fh.Signal([0, self.switch], [1, self.after], "hold")
        outside = fh.Transfer(self.transfer, value) if self.transfer else fh.Dirichlet(value)
        widths = np.diff(self.edges)
        return fh.Problem(
            domain=fh.Box([widths.sum()], [self.edges[0]], COORDINATES[self.power]),
            medium=fh.Layers([(w, fh.Bulk(k, c)) for w, (k, c, _) in zip(widths, self.layers)]),
            alpha=self.alpha,
            decay=self.decay,
            initial=self.initial,
            stores={f"layer {k}": stores for k, (*_, stores) in enumerate(self.layers, 1)},
            boundary={"x1_min": fh.Flux(), "x1_max": outside},
        )

    def _admittance(self, s):
        """The flux into the body for a unit value outside it, with s + λ for s."""
        z, admittance = s**self.alpha, 0.0
        for low, high, (kappa, c, stores) in zip(self.edges, self.edges[1:], self.layers):
            storage = c * z + sum(
                each.capacity * (s**each.order if each.order else each.rate * z / (z + each.rate))
                for each in stores
            )
            q, nu = np.sqrt(storage / kappa), (self.power - 1) / 2
            # u = r^(−ν) (I_ν(q r) + B K_ν(q r)), with the exponentials taken out of both.
            inner, x, y = admittance / (kappa * q), q * low, q * high
            b = (special.ive(nu + 1, x) - inner * special.ive(nu, x)) / (
                special.kve(nu + 1, x) + inner * special.kve(nu, x)
            )
            b = b * np.exp((x - y) + (x - y).real)
            slope = special.ive(nu + 1, y) - b * special.kve(nu + 1, y)
            admittance = kappa * q * slope / (special.ive(nu, y) + b * special.kve(nu, y))
        if self.transfer:
            admittance = 1 / (1 / admittance + 1 / self.transfer)
        return admittance * [1, 2 * np.pi, 4 * np.pi][self.power] * self.edges[-1] ** self.power

    def entered(self):
        """The amount that has come in through the outer side."""

        def after_step(times, level=1.0, initial=0.0):
            def transform(s):
                shifted = s + self.decay
                drive = level / s - initial / shifted
                return shifted ** (1 - self.alpha) * self._admittance(shifted) * drive

            return closed_forms.inverse(transform, 1, times)

        amounts, later = after_step(self.times, 1.0, self.initial), self.times > self.switch
        amounts[later] += after_step(self.times[later] - self.switch, self.after - 1)
        return amounts


@pytest.mark.slow
def test_each_is_right_or_warns_and_few_warn():
    warned = 0
    for seed in range(30):
        body = Body.random(seed)
        with warnings.catch_warnings(record=True, action="always") as caught:
            u = fh.solve(body.problem(), fh.TimeGrid(body.times[-1], save=body.times))
        right = body.entered()
        so_far = np.maximum.accumulate(np.abs(right))
        error = (np.abs(u.curves["out_x1_max"] + right) / so_far).max()
        warned += bool(caught)
        assert caught or error < 2e-3, seed
    assert warned < 3
