"""The fine-scale problem, with the medium's own oscillating coefficients:

    c(x/ε) ∂^α u = div(κ(x/ε) ∇u) + f  in D,    u(0) = a.

Its weak form is ∂^α (M u) + K u = F, from the UFL forms in `terms/diffusion.py` and `source.py`:

    M = c * u * v * dx
    K = dot(kappa * grad(u), grad(v)) * dx
    F = f * v * dx

Each boundary condition is one more term. `solve_fine`, in `solving/api.py`, solves it.
"""

from functools import cached_property
from typing import Self

import numpy as np

from ..cell import homogenize
from ..discrete.coefficients import Coefficients, ZoneCoefficients, oscillating
from ..discrete.equation import ScaledEquation
from ..exceptions import InputError
from ..media import Medium, Microstructure
from ..meshes.coordinates import CARTESIAN
from ..meshes.space import Space
from ..plumbing.parallel import Comm, warn
from ..plumbing.types import Array, Cells
from ..problem import Problem
from ..problem.meshers import Resolution
from ..problem.zones import Zone
from . import scales
from .homogenized import HomogenizedEquation
from .of_problem import ProblemEquation

# Fewer steps than this to a period of the medium might take its oscillation for a slow one.
_STEPS_A_PERIOD = 8


class FineEquation(ProblemEquation):
    name = "fine"

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        if problem.column_flows:
            raise InputError(
                "The fine problem has no flow round the grains, so it cannot take dispersivity = "
                '"cell". Solve the homogenized problem alone.'
            )
        self.resolves_periods = bool(problem.body.periodic)
        if problem.eta is not None:
            self.longest_step = problem.eta / _STEPS_A_PERIOD

    def coefficients(self, space: Space, resolution: Resolution) -> Coefficients:
        body = self.problem.body
        for zone in body.periodic:
            _warn_if_coarse(body.media[zone.name], zone.period, space)
        if len(body.zones) == len(body.periodic) == 1:
            return oscillating(space, body.media[body.zones[0].name], body.zones[0].period)
        return super().coefficients(space, resolution)

    def _microstructure(self, zone: Zone, space: Space) -> ZoneCoefficients:
        medium = self.problem.body.media[zone.name]
        sample = medium.tiled(zone.period).open_sampler(space.widest)
        return ZoneCoefficients(sample, medium.piecewise)

    def _microstructure_scales(self, zone: Zone) -> scales.ZoneScales:
        return scales.of_oscillating_zone(self.problem.body.media[zone.name], zone)

    def for_problem(self, problem: Problem) -> Self:
        return type(self)(problem)

    def even_cells(self) -> Cells:
        """The even grid that resolves every period."""
        problem, domain = self.problem, self.domain
        _require_a_fine_mesh_can_follow(problem)
        media = [(problem.body.media[zone.name], zone.period) for zone in problem.body.periodic]
        if domain.coordinates == CARTESIAN and isinstance(problem.medium, Medium) and problem.eps:
            media = [(problem.medium, problem.eps)]  # Even if its κ is constant.
        size = np.ptp(domain.bounds, axis=0)
        counts = [size / m.period.lengths(eps) * scales.usual_elements(m) for m, eps in media]
        return (
            self._with_all_layers(scales.whole_cells(np.max(counts, axis=0)))
            if counts
            else super().even_cells()
        )

    @cached_property
    def has_staircases(self) -> bool:
        media = [(self.problem.body.media[z.name], z.period) for z in self.problem.body.periodic]
        return any(medium.piecewise and medium.has_oblique_interfaces(eps) for medium, eps in media)

    def smooth_surrogate(self, comm: Comm, grid: tuple[Array, int] | None = None) -> ScaledEquation:
        """The homogenized equation: with the best κ*, or with that of the cell on the grid."""
        body = self.problem.body
        if any(medium.varying for medium in body.media.values()):
            raise InputError("A kappa that depends on u or on time has no smooth surrogate.")
        if grid is None:
            cells = {k: homogenize(m, correctors=False, comm=comm) for k, m in body.media.items()}
            return HomogenizedEquation(self.problem, cells).with_best_tensors()
        widths, degree = grid
        cells = {}
        for zone in body.periodic:
            medium = body.media[zone.name]
            sample = medium.period.scale(zone.period) * np.array(medium.period.size)
            shape = np.maximum(np.rint(sample / widths), 1).astype(int).tolist()
            options = {"scheme": "q1", "correctors": False, "estimate": False, "comm": comm}
            cells[zone.name] = homogenize(medium.voxelized(shape), shape, degree=degree, **options)
        return HomogenizedEquation(self.problem, cells)


def _require_a_fine_mesh_can_follow(problem: Problem) -> None:
    coordinates = problem.domain.coordinates
    if coordinates != CARTESIAN and problem.body.periodic:
        raise InputError(
            f"A microstructure has no fine solve in {coordinates} coordinates: a periodic "
            "medium is not symmetric round a radius, though its κ* may be. Solve the homogenized "
            "problem alone; for concentric layers, give kappa as a function of x1."
        )
    if problem.has_extra_axes:
        raise InputError(
            f"A {problem.domain.dim}-D body has no fine solve in an image of more dimensions. "
            "Solve the homogenized problem alone, or give the body a length along each axis."
        )
    if not all(medium.frozen[0].layout.is_box for medium in problem.body.media.values()):
        raise InputError(
            "The fine solve cannot follow a cell that is not a box. Solve the homogenized problem "
            "alone, or mesh a rectangular cell of the same lattice."
        )


def _warn_if_coarse(medium: Microstructure, eps: float, space: Space) -> None:
    have = medium.period.lengths(eps) / space.widest
    need = np.maximum(scales.elements_a_period(medium, 1), scales.FEWEST_NODES / space.degree)
    if (have < need * (1 - 1e-6)).any():
        axis = (have / need).argmin()
        warn(
            f"The fine mesh is too coarse for eps = {eps:g}: it has {have[axis]:.3g} elements "
            f"to a period along x{axis + 1}, and needs {need[axis]:.0f} or more. Refine it.",
            space.comm,
        )
