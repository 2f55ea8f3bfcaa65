"""Where the mass goes: the amounts that have left by each side, reacted, or been produced.

A sink is a side with a value or a film, or the reaction. Let w be the chance that what lies at x
leaves by a given sink: K w is what the sink draws, and w is 1 on its own fixed nodes and 0 on the
others. Testing the discrete equation with w gives the amount that the sink has taken,

    w·(z(0) − z(t)) + I^α[w·F − (K w)·g],

which needs u at the time t alone. Any other w with those fixed values serves too, if I^α of its
residual times u is added. Steps take w = 0 inside, and so need no solve. All sinks together have
w = 1, so the amounts balance the mass.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..fractional.system import Signal
from ..plumbing.parallel import total
from ..plumbing.types import Array
from ..problem import Reservoir
from .equation import Equation, Supply

REACTED, PRODUCED = "reacted", "produced"
_ALL_SINKS = "all sinks"


@dataclass(frozen=True)
class _Account:
    """A rank's part of `start` − `row`·x − `holds`·g + I^α[`drive` + `pulls`·(g − level)]."""

    start: float
    row: Array
    holds: Array
    pulls: Array
    drive: float = 0.0
    chance: Array | None = None
    """w on the owned nodes."""
    residual: Array | None = None


class Ledger:
    """Each amount is `start` − `rows` x(t) + I^α[`drive` + Σ g_i(t) `terms`], and what `varying`
    adds. `solve` is the Galerkin K⁻¹ in the basis that x lies in; without it, x has to be followed.
    """

    def __init__(self, equation: Equation, solve: Callable[[Array], Array] | None = None) -> None:
        self._equation, self._model = equation, (model := equation.model)
        self._level, boundary = equation.system.offset[0], model.boundary
        accounts = {f"out_{key}": self._reservoir(key) for key in boundary.sides}
        none, nowhere = np.zeros(len(model.fixed)), np.zeros(len(model.weights))
        sinks = {f"out_{key}": (share, nowhere) for key, share in boundary.fixed.shares.items()}
        sinks |= {
            f"out_{key}": (none, model.padded(film.draw)) for key, film in boundary.films.items()
        }
        if model.reacting is not None:
            sinks[REACTED] = (none, model.reacting)
        self._sinks = list(sinks)
        if len(sinks) > 1:
            accounts |= {name: self._sink(*sink, solve) for name, sink in sinks.items()}
        if sinks:
            accounts[_ALL_SINKS] = self._account(
                none + 1, np.ones(model.pencil.local_size), model.draw, whole=True
            )
        if boundary.sides and any(supply.side is None for supply in equation.supplies):
            accounts[PRODUCED] = self._reservoir("")
        self._accounts, self.size = accounts, len(accounts)

        self.rows = np.reshape(
            [a.row for a in accounts.values()], (self.size, model.pencil.local_size)
        )
        start = np.array([account.start for account in accounts.values()])
        drive = np.array([account.drive for account in accounts.values()])
        drive += sum(self._booked(supply, supply.steady) for supply in equation.supplies)
        if not boundary.fixed.varies:
            held, pull = self._of_values(0.0)
            start, drive = start - held, drive + pull
        comm = model.space.comm
        self.start, self.drive = total(comm, start), total(comm, drive)
        self.terms: list[tuple[Signal, Array]] = [
            (g, total(comm, self._booked(supply, load)))
            for supply in equation.supplies
            for g, load in supply.terms
        ]
        unseparated = boundary.fixed.varies or any(s.general for s in equation.supplies)
        followed = solve is None and len(sinks) > 1
        self.varies = (unseparated or followed) and self.size > 0

    def _reservoir(self, key: str) -> _Account:
        """V (u − value) if the side has a reservoir, and otherwise an account of loads alone."""
        model = self._model
        row, none, start = np.zeros(model.pencil.local_size), np.zeros(len(model.fixed)), 0.0
        if bath := model.boundary.baths.get(key):
            row[model.unknowns.of_bath[key]] = -bath.reservoir.volume
            start = row.sum() * bath.reservoir.value
        return _Account(start, row, none, none)

    def _sink(self, share: Array, draw: Array, solve: Callable[[Array], Array] | None) -> _Account:
        model = self._model
        pull = model.unknowns.restrict(draw) - model.coupling(share)[1]
        if solve is None:
            return replace(self._account(share, 0 * pull, draw), residual=pull)
        return self._account(share, solve(pull), draw)

    def _account(self, share: Array, free: Array, draw: Array, whole: bool = False) -> _Account:
        """For w = `share` on the fixed nodes, and `free` on the others."""
        model, equation = self._model, self._equation
        chance = model.unknowns.expand(free)
        chance[model.fixed] = share
        holds, pull = model.on_fixed(chance)
        return _Account(
            start=free @ equation.on_unknowns + share @ equation.on_fixed,
            row=model.pencil.M(free) + model.coupling(share)[0],
            holds=holds,
            pulls=0 * share if whole else draw[model.fixed] - pull,
            drive=self._level * (draw.sum() - chance @ model.draw),
            chance=chance,
        )

    def _booked(self, supply: Supply, load: Array) -> Array:
        """This rank's part of what a load drives into each account."""
        own = PRODUCED if supply.side is None else f"out_{supply.side}"
        booked = np.zeros(self.size)
        for k, (name, account) in enumerate(self._accounts.items()):
            if account.chance is not None:
                booked[k] = account.chance @ load
            if name == own or (name == _ALL_SINKS and own in self._sinks):
                booked[k] += load.sum() if name == PRODUCED else -load.sum()
        return booked

    def _of_values(self, t: float) -> Array:
        g = self._model.held(t)
        parts = [(a.holds @ g, a.pulls @ (g - self._level)) for a in self._accounts.values()]
        return np.reshape(parts, (self.size, 2)).T

    def varying(self, t: float, x: Array) -> Array:
        """This rank's part of what else each step adds to `rows` x and to the drive."""
        parts = (
            self._of_values(t) if self._model.boundary.fixed.varies else np.zeros((2, self.size))
        )
        x = x - self._level
        parts[1] += [0.0 if a.residual is None else a.residual @ x for a in self._accounts.values()]
        for supply in self._equation.supplies:
            if supply.general is not None and t > 0:
                parts[1] += self._booked(supply, supply.general(t))
        return parts

    def curves(self, amounts: Array, rates: Array) -> dict[str, Array]:
        """By name, from a column for each account."""
        amount, rate = self._balanced(amounts), self._balanced(rates)
        curves: dict[str, Array] = {}
        for key, condition in self._model.boundary.sides.items():
            curves |= {f"out_{key}": amount[f"out_{key}"], f"rate_{key}": rate[f"out_{key}"]}
            if isinstance(condition, Reservoir):
                curves[f"reservoir_{key}"] = (
                    condition.value + curves[f"out_{key}"] / condition.volume
                )
        return curves | {name: amount[name] for name in (REACTED, PRODUCED) if name in amount}

    def _balanced(self, table: Array) -> dict[str, Array]:
        """The sinks share out the little by which the tolerance lets their sum miss the whole."""
        columns = dict(zip(self._accounts, table.T + 0.0))
        if len(self._sinks) == 1:
            columns[self._sinks[0]] = columns[_ALL_SINKS]
        elif self._sinks:
            parts = np.array([columns[name] for name in self._sinks])
            sizes = np.abs(parts) + np.finfo(float).tiny
            parts += (columns[_ALL_SINKS] - parts.sum(axis=0)) * (sizes / sizes.sum(axis=0))
            columns |= zip(self._sinks, parts)
        return columns
