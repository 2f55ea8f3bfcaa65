"""Whether cells keep up with u0: the share 1 − c*(z)/⟨c⟩ of their capacity that lags behind it."""

from functools import partial

import numpy as np

from ..cell import CellSolution, GradedSolution
from ..cell.memory.dual_porosity import memory_of
from ..cell.solution import cell_shape
from ..discrete.assembly import Setup
from ..discrete.time_scales import shortest_time
from ..equations.homogenized import HomogenizedEquation
from ..error_control.fronts import kappa_factor, layer_widths, spreading_time
from ..media import Medium, conductivity
from ..meshes.data import midpoints
from ..plumbing.parallel import holding_warnings, on_root, together
from ..problem.zones import Zone
from . import gradients
from .graded import frozen_cell
from .periodic import ROUGH_MEMORY


def lagging_share(
    equation: HomogenizedEquation, setup: Setup, negligible: float, periods: float = 0.0
) -> float:
    """At the quickest change of u0, in the zone where it is largest. Collective.

    It is 0, and costs no solve, if the contrast and the period show it to be `negligible`. With
    `periods`, changes count as no quicker than that of a front which is so many periods deep.
    """
    first, shares = shortest_time(equation, setup), [0.0]
    spreading = spreading_time(equation, first) * kappa_factor(equation, first)
    for zone in equation.zones_with_period:
        cell, lengths = equation.cells[zone.name], np.ptp(zone.bounds, axis=0)
        if isinstance(cell, GradedSolution):
            places = on_root(setup.comm, partial(gradients.extremes, cell))
            cells = [frozen_cell(cell, x, setup.comm) for x in places]
            mean = partial(gradients.lagging_share, cell, zone, np.array([spreading]))
            weight = on_root(setup.comm, mean)[0]
        else:
            cells, weight = [(equation.problem.body.media[zone.name].frozen[0], cell)], 1.0
        # A flow sharpens a front, so that the same lag spreads it by the Péclet number more.
        peclet = max((lengths / layer_widths(equation, setup.times.end).min(axis=1)).max(), 1.0)
        for medium, solved in cells:
            diffusivity = np.diag(solved.estimate)[: len(lengths)] / solved.capacity
            rate = peclet * max(1 / spreading, np.pi**2 * diffusivity @ lengths**-2.0)
            if periods:
                rate = min(rate, diffusivity.max() / (periods * zone.period) ** 2)
            shares.append(weight * _of_cell(medium, solved, zone, rate, negligible))
    return max(shares)


def _of_cell(
    medium: Medium, cell: CellSolution, zone: Zone, rate: float, negligible: float
) -> float:
    with together(cell.corrector_field.comm):
        if rate * _longest_time(medium, cell, zone.period) < negligible:
            return 0.0
    with holding_warnings():
        memory = memory_of(medium, cell, ROUGH_MEMORY, rough=True).for_period(zone.period)
    return float(memory.capacities @ (rate / (rate + memory.rates)) / cell.capacity)


def _longest_time(medium: Medium, cell: CellSolution, eps: float) -> float:
    """About the t^α in which a cell evens out, at most: Poincaré's (L/2π)² c/κ, with the largest c
    and the least κ. Pores are longer than L, which their tortuosity stands for.
    """
    layout = medium.layout
    if (phases := getattr(layout, "phases", None)) is not None:
        kappa, capacity = phases.kappa, phases.capacity
    else:
        kappa, capacity = layout.sample(midpoints(layout.size, cell_shape(cell)))
    least = np.linalg.eigvalsh(conductivity.as_matrices(kappa, medium.dim))[:, 0]
    tortuosity = cell.tortuosity.max() if cell.porosity < 1 else 1.0
    length = medium.period.lengths(eps).max() / (2 * np.pi)
    return float(tortuosity * length**2 * capacity.max() / least[least > 0].min())
