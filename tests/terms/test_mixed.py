"""Seeded mixtures of layers, coordinates, sides, pulses, stores, decay and flow, in any units.

The reference shares no code with the package. It takes finite volumes in the Laplace domain,
extrapolates them, and inverts by a filtered Fourier series.
"""

import warnings
from dataclasses import dataclass

import numpy as np
import pytest

import fracdiff_homog as fh

import closed_forms

COORDINATES = ["cartesian", "cylindrical", "spherical"]
SEEDS = range(40)


@dataclass
class Body:
    """It is hollow. The value at its inner side is 1 until `switch`, and then `after`."""

    power: int
    edges: np.ndarray
    layers: list
    """Each with κ, c, the stores and the dispersivity."""
    alpha: float
    decay: float
    initial: float
    discharge: float
    """The velocity times the radius to the power."""
    inner: str
    outer: str
    transfer: float
    switch: float
    after: float
    times: np.ndarray

    @classmethod
    def random(cls, seed):
        rng = np.random.default_rng(seed)

        def decades(low, high):
            return 10 ** rng.uniform(low, high)

        alpha, length, time = rng.choice([1, rng.uniform(0.3, 1)]), decades(-5, 1), decades(-1, 8)
        power, flows = int(rng.integers(3)), rng.random() < 0.75
        edges = np.cumsum(rng.uniform(0.1, 1, rng.integers(2, 5)))
        edges *= length / np.ptp(edges)
        peclet = min(decades(0, 3.3), 1000) if flows else decades(-1, 1)
        layers = []
        for _ in edges[1:]:
            order = alpha * rng.uniform(0.1, 0.95)
            stores = [
                fh.Store(decades(-1, 1), rate=decades(-1, 2) / time**alpha),
                fh.Store(decades(-2, 0) * time ** (order - alpha), order=order),
            ]
            mixing, disperses = decades(0, 0.7) * length / peclet, flows and rng.random() < 0.5
            kappa = mixing * length / time**alpha * (1e-4 if disperses else 1)
            stores = [store for store in stores if rng.random() < 0.3]
            layers.append((kappa, decades(-0.7, 0), stores, mixing * disperses))
        return cls(
            power=power,
            edges=edges,
            layers=layers,
            alpha=alpha,
            decay=rng.choice([0, decades(-2, 0.5) / time]),
            initial=rng.choice([0, 0.3]),
            discharge=flows * length / time**alpha * edges.mean() ** power,
            inner=rng.choice(["value", "inflow" if flows else "transfer"]),
            outer=rng.choice(["value", "outflow", "outflow"] if flows else ["value", "closed"]),
            transfer=decades(-1, 2) * length / time**alpha,
            switch=time * decades(-2, 0),
            after=rng.choice([0, 0.6]),
            times=time * np.sort([decades(-2, 1), *(decades(-0.6, 0.4) for _ in range(3))]),
        )

    def problem(self):
        value, widths = fh.Signal([0, self.switch], [1, self.after], "hold"), np.diff(self.edges)
        inner = {
            "value": fh.Dirichlet(value),
            "inflow": fh.Inflow(value),
            "transfer": fh.Transfer(self.transfer, value),
        }
        outer = {"value": fh.Dirichlet(), "outflow": fh.Outflow(), "closed": fh.Flux()}
        by_name = {f"layer {k}": layer for k, layer in enumerate(self.layers, 1)}
        return fh.Problem(
            domain=fh.Box([widths.sum()], [self.edges[0]], COORDINATES[self.power]),
            medium=fh.Layers([(w, fh.Bulk(*layer[:2])) for w, layer in zip(widths, self.layers)]),
            alpha=self.alpha,
            decay=self.decay,
            initial=self.initial,
            stores={name: layer[2] for name, layer in by_name.items()},
            velocity=(lambda x: self.discharge / x[0] ** self.power) if self.discharge else None,
            dispersivity={name: layer[3] for name, layer in by_name.items()},
            boundary={"x1_min": inner[self.inner], "x1_max": outer[self.outer]},
        )

    def solve(self, **stepping):
        """The solution, and whether it came with a warning."""
        times = fh.TimeGrid(self.times[-1], save=self.times, **stepping)
        with warnings.catch_warnings(record=True, action="always") as caught:
            u = fh.solve(self.problem(), times, probes={"outlet": self.edges[-1]}, estimate=True)
        return u, [str(each.message) for each in caught]

    def _sweep(self, s, inner_value, outer_value, count, outer_transfer=0):
        """The fluxes at both sides and u at the outlet, from no initial value, with s + λ for s.

        From the outlet inwards, each of the three is a linear function of u at the present node.
        """
        z, q = s**self.alpha, self.discharge
        kappa, *_, dispersivity = self.layers[-1]
        huge = 1e8 * (kappa * self.edges[-1] ** self.power + dispersivity * q) / np.ptp(self.edges)
        h = huge * np.full_like(s, self.outer == "value") + outer_transfer
        slopes = np.array([h + q, h + q, np.ones_like(s)])
        constants = np.array([-h * outer_value, -h * outer_value, 0 * s])
        for k, (kappa, c, stores, dispersivity) in reversed([*enumerate(self.layers)]):
            storage = c * z + sum(
                each.capacity * (s**each.order if each.order else each.rate * z / (z + each.rate))
                for each in stores
            )
            x = np.interp(np.cos(np.linspace(0, np.pi, count + 1)), [-1, 1], self.edges[k : k + 2])
            for width, area in zip(-np.diff(x), ((x[1:] + x[:-1]) / 2) ** self.power):
                # The flux is (conductance + q/2) u, less (conductance − q/2) times the next u.
                conductance = (kappa * area + dispersivity * q) / width
                half_cell = storage * (area * width / 2)
                slopes[0] += half_cell
                slopes /= slopes[0] + conductance - q / 2
                constants -= slopes * constants[0]
                slopes *= conductance + q / 2
                slopes[0] += half_cell
        h = self.transfer * self.edges[0] ** self.power
        u = {
            "value": inner_value,
            "inflow": (q * inner_value - constants[0]) / slopes[0],
            "transfer": (h * inner_value - constants[0]) / (slopes[0] + h),
        }[self.inner]
        return slopes * u + constants

    def curves(self):
        area = [1, 2 * np.pi, 4 * np.pi][self.power]

        def after_step(times, level, initial):
            def transform(s):
                shifted = s + self.decay
                uniform = initial / shifted  # It solves the equation, and is carried along.
                coarse, fine = (
                    self._sweep(shifted, level / s - uniform, -uniform, n) for n in (400, 800)
                )
                *fluxes, u = (4 * fine - coarse) / 3
                into, out = (fluxes + self.discharge * uniform) * shifted ** (1 - self.alpha) / s
                return np.array([-area * into, area * out, (u + uniform) * (self.outer != "value")])

            return closed_forms.bromwich(transform, times)

        found, later = after_step(self.times, 1.0, self.initial), self.times > self.switch
        if later.any():
            found[:, later] += after_step(self.times[later] - self.switch, self.after - 1, 0.0)
        return dict(zip(["out_x1_min", "out_x1_max", "outlet"], found))


def sizes_of(right):
    """What the accuracy is relative to: the curve itself, unless it is faint."""
    amounts = np.maximum(np.abs(right["out_x1_min"]), np.abs(right["out_x1_max"]))
    floors = {"out_x1_min": 1e-3 * amounts, "out_x1_max": 1e-3 * amounts, "outlet": 0.03}
    return {name: np.maximum(np.abs(right[name]), floor) for name, floor in floors.items()}


@pytest.mark.exhaustive
def test_each_is_right_or_warns_and_few_warn():
    warned = 0
    for seed in SEEDS:
        body = Body.random(seed)
        (u, messages), right = body.solve(), body.curves()
        sizes = sizes_of(right)
        error = max((np.abs(u.curves[k] - right[k]) / sizes[k]).max() for k in right)
        warned += bool(messages)
        assert messages or error < 2e-3, seed
    assert warned < len(SEEDS) / 10


@pytest.mark.slow
@pytest.mark.exhaustive(but=[0, 2])
@pytest.mark.parametrize("seed", SEEDS[:14])
def test_with_given_steps_no_error_bar_is_below_a_third_of_the_error(seed):
    body = Body.random(seed)
    (u, _), right = body.solve(steps=[20, 300][seed % 2]), body.curves()
    for name, size in sizes_of(right).items():
        error = np.abs(u.curves[name] - right[name]) - 2e-5 * size  # Less the reference's own.
        assert np.all(u.error.curves[name] >= error / 3), name
