"""The mass balance: the amounts that have left by each side or sink, or that sources have added.

A flux taken from the gradient of u does not balance the mass. One taken from the residual of the
discrete equation does, and the adjoint weight w of a sink gives it without any history of u.

w(x) is the share of a unit mass at x that in the end leaves by that sink. It solves Kᵀw = the
sink's uptake; it is 1 on the sink's own fixed nodes, and 0 on all others. Testing the discrete
equation with w gives the amount that the sink has taken,

    w·(z(0) − z(t)) + I^α[w·F − (Kᵀw)·g],    z = M u + M_b g,

with I^α the fractional integral. Any other w with those fixed values serves too, if I^α of its
residual times u is added. The stepper takes w = 0 inside, and so needs no solve. All sinks together
have w = 1, so the amounts balance the mass.

With decay, z(0) has the factor e^(−λt) and I^α is tempered. The formula then gives only what has
left and has not yet decayed, as if it were kept in a reservoir. λ times its integral is the rest.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..fields.curves import DECAYED, Kind, Output
from ..fractional.inputs import Input
from ..plumbing.parallel import total
from ..plumbing.types import Array
from .system import DiscreteSystem

SteadySolve = Callable[[Array], Array]

_ALL_SINKS = Output("all sinks", Kind.LOSS)


@dataclass(frozen=True)
class _Account:
    """A rank's part of one amount, which is

    `start` − `row`·u − `mass_lift`·g + I^α[`drive` + `stiffness_lift`·(g − offset)].
    """

    start: float
    row: Array
    mass_lift: Array
    stiffness_lift: Array
    drive: float = 0.0
    adjoint_weight: Array | None = None
    """w on the owned nodes."""
    residual: Array | None = None
    """That of w on the unknowns, if w was not solved for."""


class InputAmounts(NamedTuple):
    """What one input adds to each amount:  I^α[g `drive`] − g `mass_lift`."""

    signal: Input
    drive: Array
    mass_lift: Array


class MassBalance:
    """Each amount is `start` − `rows` u(t) + I^α[`drive`], and what its `inputs` add. Collective.

    For the stepper, `varying` gives the rest at each step. For a reduced model it is `separated`:
    then Dirichlet values are among the inputs, and `solve` is the Galerkin K⁻ᵀ in its basis.
    """

    def __init__(
        self, system: DiscreteSystem, separated: bool = False, solve: SteadySolve | None = None
    ) -> None:
        algebraic = system.separated if separated else system.algebraic
        self._system, self._offset = system, algebraic.offset[0]
        self._accounts = accounts = self._open_accounts(solve)
        self.size = len(accounts)
        self.columns = 2 * self.size + 1
        """How many a table of amounts has."""
        rows = [account.row for account in accounts.values()]
        self.rows = np.reshape(rows, (self.size, system.pencil.local_size))
        start = np.array([account.start for account in accounts.values()])
        drive = np.array([account.drive for account in accounts.values()])
        drive += sum(self.shares_of(load.output, load.steady) for load in system.loads)
        if separated or not system.fixed.varies:
            mass_lift, stiffness_lift = self._of_fixed_values(system.separated_values.steady)
            start, drive = start - mass_lift, drive + stiffness_lift
        comm = system.space.comm
        self.removal_shares = self._removal_shares()
        """For each reservoir that is emptied, how each amount falls by what is taken there."""
        self.start, self.drive = total(comm, start), total(comm, drive)
        self.inputs = [
            InputAmounts(g, total(comm, self.shares_of(load.output, vector)), np.zeros(self.size))
            for load in system.loads
            for g, vector in load.inputs
        ]
        for g, shape in system.separated_values.inputs if separated else []:
            mass_lift, stiffness_lift = total(comm, self._lifts(shape, shape))
            self.inputs.append(InputAmounts(g, stiffness_lift, mass_lift))
        has_general_data = system.fixed.varies or any(load.general for load in system.loads)
        has_residuals = any(account.residual is not None for account in accounts.values())
        self.varies = self.size > 0 and (has_general_data or has_residuals)

    def _open_accounts(self, solve: SteadySolve | None) -> dict[Output, _Account]:
        """Checkpoints hold a column for each, so their order is part of the stored format."""
        system = self._system
        no_share, no_uptake = np.zeros(len(system.fixed_nodes)), np.zeros(len(system.weights))
        sinks = {
            Output.of_side(Kind.LOSS, side): (share, no_uptake)
            for side, share in system.fixed.shares.items()
        }
        sinks |= {sink.output: (no_share, system.uptake_of(sink)) for sink in system.sinks}
        self._sinks = list(sinks)
        losses = [output for output in system.outputs if output.kind is Kind.LOSS]
        accounts = {loss: self._of_loads(loss) for loss in losses if loss.side is not None}
        if len(sinks) > 1:  # A lone sink takes the total, and needs no account of its own.
            accounts |= {output: self._of_sink(*sink, solve) for output, sink in sinks.items()}
        if sinks:
            everywhere = np.ones(system.pencil.local_size)
            whole = self._tested_with(no_share + 1, everywhere, system.uptake)
            accounts[_ALL_SINKS] = replace(whole, stiffness_lift=no_share)  # Kᵀ·1 is the uptake.
        others = [each for each in system.outputs if each.kind in (Kind.GAIN, Kind.TAKEN)]
        return accounts | {output: self._of_loads(output) for output in others}

    def _removal_shares(self) -> Array:
        """What is taken stays in z. It has passed the reservoir's side too."""
        system, removals = self._system, self._system.algebraic.removals
        sides = [each.side for each in system.reservoirs if each.stated.is_emptied]
        shares = np.zeros((2, len(removals), self.size))
        for (row, removal), (k, (output, account)) in itertools.product(
            enumerate(removals), enumerate(self._accounts.items())
        ):
            if account.adjoint_weight is not None:
                shares[0, row, k] = account.adjoint_weight[system.unknowns.nodes] @ removal.place
            shares[1, row, k] = output.side == sides[row]
        return total(system.space.comm, shares[0]) - shares[1]

    def _of_loads(self, output: Output) -> _Account:
        """An account of its loads alone; for a side with a reservoir, V (u − value)."""
        system = self._system
        side = output.side if output.kind is Kind.LOSS else None
        own = [each for each in system.reservoirs if each.side == side]
        volumes = [each.volume if each.side == side else 0.0 for each in system.reservoirs]
        row, no_lift = -system.unknowns.at_reservoirs(volumes), np.zeros(len(system.fixed_nodes))
        return _Account(row.sum() * own[0].value if own else 0.0, row, no_lift, no_lift)

    def _of_sink(self, share: Array, uptake: Array, solve: SteadySolve | None) -> _Account:
        system = self._system
        load = system.unknowns.restrict(uptake) - system.lift(share, adjoint=True)[1]
        if solve is None:
            return replace(self._tested_with(share, np.zeros_like(load), uptake), residual=load)
        return self._tested_with(share, solve(load), uptake)

    def _tested_with(self, on_fixed: Array, on_unknowns: Array, uptake: Array) -> _Account:
        """For the w that has these values."""
        system = self._system
        weight = system.unknowns.expand(on_unknowns)
        weight[system.fixed_nodes] = on_fixed
        mass_rows, stiffness_rows = system.fixed_rows(weight)
        return _Account(
            start=on_unknowns @ system.initial_on_unknowns + on_fixed @ system.initial_on_fixed,
            row=system.pencil.M(on_unknowns) + system.lift(on_fixed)[0],
            mass_lift=mass_rows,
            stiffness_lift=uptake[system.fixed_nodes] - stiffness_rows,
            drive=self._offset * (uptake.sum() - weight @ system.uptake),
            adjoint_weight=weight,
        )

    def shares_of(self, counted_as: Output | None, vector: Array) -> Array:
        """This rank's part of what a load, with this curve of its own, drives into each account."""
        shares = np.zeros(self.size)
        for k, (output, account) in enumerate(self._accounts.items()):
            if account.adjoint_weight is not None:
                shares[k] = account.adjoint_weight @ vector
            if output == counted_as or (output is _ALL_SINKS and counted_as in self._sinks):
                shares[k] += vector.sum() if output.kind is Kind.GAIN else -vector.sum()
        return shares

    def _of_fixed_values(self, g: Array) -> Array:
        return self._lifts(g, g - self._offset)

    def _lifts(self, for_mass: Array, for_stiffness: Array) -> Array:
        parts = [
            (account.mass_lift @ for_mass, account.stiffness_lift @ for_stiffness)
            for account in self._accounts.values()
        ]
        return np.reshape(parts, (self.size, 2)).T

    def needs(self, wanted: Array, count: int) -> Array:
        """The mask of the nodes in time at which `of_steps` needs the formula, for those wanted."""
        return np.isin(np.arange(count), wanted) | (not self._system.kernel.keeps_constants)

    def of_steps(self, amounts: Array, nodes: Array) -> Array:
        """The L1 scheme's table, from the formula at the nodes without the factor on z(0)."""
        kernel = self._system.kernel
        surviving = amounts - np.outer(kernel.loss(nodes), self.start)
        lost = kernel.steps(nodes).lost(np.r_[np.zeros((1, self.size)), surviving[1:]])
        return self.table(surviving, lost, kernel.loss(nodes))

    def exactly(
        self, times: Array, start: Array, change: Array, slopes: Array, lost: Array
    ) -> tuple[Array, Array]:
        """The tables of the amounts and of their rates, where the formula is `start` times the
        survival, and a `change`. That has these `slopes`, and so much has been `lost` of it.
        """
        kernel = self._system.kernel
        left, gone = np.outer(kernel.survival(times), start), kernel.loss(times)
        amounts = self.table(left + change, np.outer(gone, start) + lost, gone)
        return amounts, self.table(slopes, kernel.loss_rate(change), 0.0)

    def varying(self, t: float, u: Array) -> Array:
        """This rank's part of what else a step adds to `rows` u, and to the drive."""
        parts = np.zeros((2, self.size))
        if self._system.fixed.varies:
            parts = self._of_fixed_values(self._system.fixed_values(t))
        u = u - self._offset
        parts[1] += [0.0 if a.residual is None else a.residual @ u for a in self._accounts.values()]
        for load in self._system.loads:
            if load.general is not None and t > 0:
                parts[1] += self.shares_of(load.output, load.general(t))
        return parts

    def table(self, surviving: Array, lost: Array | float, lost_share: Array | float) -> Array:
        """A row for each time: the whole amounts, what has been lost of each, and the kernel's
        loss. Of rates, only the first count.
        """
        nothing = np.zeros_like(surviving)
        return np.c_[surviving + lost, nothing + lost, np.zeros(len(nothing)) + lost_share]

    def curves(self, amounts: Array, rates: Array) -> dict[str, Array]:
        """By name, from two `table`s."""
        amount, rate = (self._balanced(each[:, : self.size]) for each in (amounts, rates))
        decayed, share = dict.fromkeys(amount, np.zeros(1)), amounts[:, -1]
        if DECAYED in self._system.outputs:
            decayed = self._balanced(amounts[:, self.size : -1])
            amount[DECAYED] = self._system.initial_mass * share + sum(
                decayed[each] if each.kind is Kind.GAIN else -decayed[each]
                for each in decayed
                if each is not _ALL_SINKS and each.kind is not Kind.TAKEN
            )
        reservoirs = {reservoir.side: reservoir for reservoir in self._system.reservoirs}
        curves = {}
        for output in self._system.outputs:
            if output.kind in (Kind.LOSS, Kind.GAIN, Kind.TAKEN):
                curves[output.name] = amount[output]
            elif output.side is not None:
                loss = Output.of_side(Kind.LOSS, output.side)
                if output.kind is Kind.RATE:
                    curves[output.name] = rate[loss]
                else:
                    reservoir = reservoirs[output.side]
                    gained = amount[loss] - decayed[loss]
                    if (taken := Output.of_side(Kind.TAKEN, output.side)) in amount:
                        gained = gained - (amount[taken] - decayed[taken])
                    curves[output.name] = reservoir.value * (1 - share) + gained / reservoir.volume
        return curves

    def _balanced(self, table: Array) -> dict[Output, Array]:
        """The sinks' amounts miss their sum by the solver's tolerance, and share that gap out."""
        columns = dict(zip(self._accounts, table.T + 0.0))
        if len(self._sinks) == 1:
            columns[self._sinks[0]] = columns[_ALL_SINKS]
        elif self._sinks:
            parts = np.array([columns[sink] for sink in self._sinks])
            sizes = np.abs(parts) + np.finfo(float).tiny
            parts += (columns[_ALL_SINKS] - parts.sum(axis=0)) * (sizes / sizes.sum(axis=0))
            columns |= zip(self._sinks, parts)
        return columns
