"""Which work two problems can share: those that differ only in α and in the scale of κ."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..cell import AnyCell, CellSolution, GradedSolution
from ..cell.samples import ACCURACY
from ..media import Bulk, Graded, Medium, Microstructure, conductivity
from ..media.layouts import FunctionLayout, MeshLayout
from ..meshes.quadrature import Quadrature
from ..plumbing.parallel import Comm, holding_warnings, together, warn
from ..plumbing.types import Array, PetscOptions
from ..problem import Problem, Transfer
from ..problem.data import is_zero
from .effective import CellMesh, Solved, Varying, solve_cells
from .scales import Homogenized, Scale
from .trial import Trial


def speed(trial: Trial, other: Scale) -> float | None:
    """s, if the other problem is the trial's with κ made s times as large, or with another α.

    Collective.
    """
    ours, theirs = trial.scale.problem, other.problem
    keys = ("domain", "initial", "source", "reaction", "boundary")
    if any(getattr(ours, key) != getattr(theirs, key) for key in keys):
        return None
    zones = [[(z.name, z.eps, z.bounds.tolist()) for z in p.body.zones] for p in (ours, theirs)]
    if zones[0] != zones[1]:
        return None
    with together(trial.setting.comm):
        (kappa, rest), (new_kappa, new_rest) = (_values(s, trial) for s in (trial.scale, other))
    found = trial.setting.comm.allgather(_factor(kappa, new_kappa, rest, new_rest))
    factors = [factor for factor in found if factor != 0]
    if None in factors or not factors or np.ptp(np.array(factors)) > 1e-13 * factors[0]:
        return None
    if abs(factors[0] - 1) < 1e-15:
        return 1.0
    # A load, a film or a reaction keeps its own pace.
    paced = any(isinstance(condition, Transfer) for condition in ours.boundary.values())
    return (
        None if paced or trial.equations[0].supplies or not is_zero(ours.reaction) else factors[0]
    )


def _values(scale: Scale, trial: Trial) -> tuple[Array, Array]:
    """κ and the other coefficients, wherever the trial's matrices look at them."""
    kappas, others, space = [np.empty(0)], [np.empty(0)], trial.model.space
    for k, zone in enumerate(scale.problem.body.zones):
        if isinstance(scale, Homogenized) and (own := scale.effective.get(zone.name)):
            kappa, rest = own.tensor, np.array([own.capacity, own.porosity])
            if memory := (scale.memories or {}).get(zone.name):
                kappa = np.r_[kappa.ravel(), memory.rates * memory.eps**2]
                rest = np.r_[rest, memory.capacities]
        else:
            cells = np.flatnonzero(trial.zone_of_cells == k)
            medium = scale.of_x.get(zone.name, zone.medium)
            x = np.r_[
                space.geometry.map(Quadrature(space).places, cells), space.geometry.centres[cells]
            ]
            kappa, rest = (
                medium.sample(x)
                if isinstance(medium, Bulk | Varying)
                else medium.tiled(zone.period).sample(x)
            )
            if isinstance(medium, Varying):
                rest = np.r_[rest, medium.porosity(x)]
            kappa = conductivity.as_matrices(kappa, space.dim)
        kappas.append(kappa.ravel())
        others.append(rest)
    return np.concatenate(kappas), np.concatenate(others)


def _factor(kappa: Array, new_kappa: Array, rest: Array, new_rest: Array) -> float | None:
    """The s with new κ = s κ if all else is the same; 0 if there is no κ to tell it by."""
    if (kappa.shape, rest.shape) != (new_kappa.shape, new_rest.shape):
        return None
    if not np.allclose(rest, new_rest, rtol=1e-13, atol=0):
        return None
    if not kappa.any():
        return None if new_kappa.any() else 0.0
    factor = float(np.abs(new_kappa).max() / np.abs(kappa).max())
    return factor if factor and np.allclose(new_kappa, factor * kappa, 1e-13, 0) else None


class CellCache:
    """Solves a zone's cell problem again only if more than the scale of its κ has changed."""

    def __init__(
        self,
        asked: Mapping[str, CellMesh | AnyCell],
        comm: Comm,
        petsc_options: PetscOptions,
        accuracy: float | None,
    ) -> None:
        self._accuracy = accuracy or ACCURACY
        self._asked, self._comm, self._options = asked, comm, petsc_options
        self._known: dict[str, tuple[Microstructure, AnyCell]] = {}
        self._warnings: list[str] = []

    def __call__(self, problem: Problem) -> Solved:
        media = problem.body.media
        scaled = {name: self._scaled(name, medium) for name, medium in media.items()}
        asked = {name: given for name, given in self._asked.items() if isinstance(given, CellMesh)}
        for name, given in self._asked.items():  # A saved solution serves while it is the medium's.
            if isinstance(given, CellSolution) and name in media and name not in self._known:
                given.interior.require_medium(media[name])
                self._known[name], scaled[name] = (media[name], given), given
        with holding_warnings() as held:
            found = {name: cell for name, cell in scaled.items() if cell is not None}
            solved = solve_cells(
                problem, {**asked, **found}, self._comm, self._options, self._accuracy
            )
        if fresh := solved.keys() - found.keys():
            self._known |= {name: (media[name], solved[name]) for name in fresh}
            self._warnings = held
        for message in self._warnings:
            warn(message, self._comm)
        return solved

    def _scaled(self, name: str, medium: Microstructure) -> AnyCell | None:
        if name not in self._known:
            return None
        old, cell = self._known[name]
        if old is medium:
            return cell
        if isinstance(cell, GradedSolution) and isinstance(medium, Graded):
            with together(self._comm):
                return cell.reused_for(medium)
        if not (
            isinstance(old, Medium)
            and isinstance(medium, Medium)
            and isinstance(cell, CellSolution)
        ):
            return None
        if old.period != medium.period or type(old.layout) is not type(medium.layout):
            return None
        with together(self._comm):
            factor = _factor(*(part for pair in zip(_marks(old), _marks(medium)) for part in pair))
        if not factor:
            return None
        names = ("tensor", "estimate", "uncertainty")
        return replace(cell, **{name: factor * getattr(cell, name) for name in names})


def _marks(medium: Medium) -> tuple[Array, Array]:
    """Numbers that scale with κ, and numbers that must stay."""
    y = np.outer(np.arange(1, 5001), np.sqrt([2, 3, 5])[: medium.dim]) % 1 * medium.period.size
    kappa, capacity = medium.layout.sample(y)
    if isinstance(medium.layout, FunctionLayout):
        return kappa.ravel(), capacity
    # Scattered points would miss a small change of shape.
    parts = medium.layout.discrete((8,) * medium.dim)
    points = parts.mesh().points.ravel() if isinstance(parts, MeshLayout) else np.empty(0)
    return np.r_[kappa.ravel(), parts.phases.kappa.ravel()], np.r_[
        capacity, parts.phases.capacity, points
    ]
