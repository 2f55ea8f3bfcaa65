"""The homogenized problem, with the effective coefficients of the cell problem:

    ⟨c⟩ ∂^α u0 = div(κ* ∇u0) + φ f  in D,    u0(0) = a.

Its weak form is ∂^α (M u0) + K u0 = F, from the UFL forms in `terms/diffusion.py` and `source.py`:

    M = mean_c * u * v * dx
    K = dot(kappa_star * grad(u), grad(v)) * dx
    F = porosity * f * v * dx

The model with memory, or dual porosity, moves a part of ⟨c⟩ into stores that lag behind u0:

    c_m ∂^α u0 + Σ β_k ∂^α v_k = div(κ* ∇u0) + φ f,    ∂^α v_k = λ_k (u0 − v_k) + (s_k/β_k) f.

`solve_homogenized`, in `solving/api.py`, solves both.
"""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np

from ..cell import AnyCell, CellSolution, Memory
from ..cell.memory.dual_porosity import memory_of
from ..discrete.coefficients import StoreRates, ZoneCoefficients
from ..discrete.term import Term, Trait
from ..exceptions import InputError
from ..media import Medium
from ..media.state import Pulsing
from ..meshes.space import Space
from ..plumbing import checks
from ..plumbing.types import Array
from ..problem import Problem
from ..problem.nonlinear import law_of, source_law
from ..problem.zones import Zone
from ..terms.diffusion import SkewDiffusion
from ..terms.dual_porosity import DualPorosity
from . import scales
from .effective import effective_coefficients, furthest_coefficients
from .of_problem import ProblemEquation
from .zone_cells import (
    ZoneCells,
    has_pulse,
    in_flow,
    other_samples,
    pulse_of,
    tensor_choice,
    with_tensor,
)

MODELS = ("auto", "classical", "memory")


class HomogenizedEquation(ProblemEquation):
    """All three mappings go by the names of the zones that have a microstructure.

    Without `cells` it can be checked, but not solved. `effective` follows from them unless it is
    given. Without `memories` it is the classical model. `image_tensor` is the κ* to take of an
    image that names none: that of the finite elements, or the "estimate".
    """

    name = "homogenized"

    def __init__(
        self,
        problem: Problem,
        cells: ZoneCells | None = None,
        effective: Mapping[str, ZoneCoefficients] | None = None,
        memories: Mapping[str, Memory] | None = None,
        image_tensor: str = "q1",
    ) -> None:
        self.store_count = sum(len(memory.rates) for memory in (memories or {}).values())
        checks.kind("problem", problem, Problem, "Problem(...)")
        pulsing = _pulsing_zones(problem)
        own = [DualPorosity()] if self.store_count else _skew_terms(problem, cells or {}, pulsing)
        super().__init__(problem, own, pulsing)
        for name in problem.column_flows:
            if law_of("kappa_factor", problem.kappa_factor, name) is not None:
                raise InputError(
                    'dispersivity = "cell" cannot have a kappa_factor, since the Péclet number '
                    "would then vary. Give a dispersivity that is a length."
                )
        if problem.body.periodic:
            self.require(Trait.HOMOGENIZABLE, "Homogenization")
        self.cells, self.memories = cells or {}, memories
        self.image_tensor = image_tensor
        self._choices = {
            name: tensor_choice(medium, self.cells[name], image_tensor)
            for name, medium in problem.body.media.items()
            if cells
        }
        self.effective: Mapping[str, ZoneCoefficients] = effective or {
            name: effective_coefficients(self._as_used(name), self.domain) for name in self._choices
        }
        zones = [*self._bulk.values(), *self.effective.values()]
        if self.effective and all(zone.is_impermeable for zone in zones):
            raise InputError(
                "No pore of the medium percolates, so κ* = 0 and nothing can diffuse. Check the "
                "phases; a sample that is not periodic needs mirrored sides."
            )

    def _as_used(self, zone: str) -> AnyCell:
        cell, problem = self.cells[zone], self.problem
        axis, speed = problem.column_flows.get(zone, (0, 0.0))
        if speed and isinstance(cell, CellSolution):
            return in_flow(cell, next(z for z in problem.body.zones if z.name == zone), axis, speed)
        return with_tensor(cell, self._choices[zone])

    def _microstructure(self, zone: Zone, space: Space) -> ZoneCoefficients:
        own, memory = self.effective[zone.name], (self.memories or {}).get(zone.name)
        if memory is None or own.constants is None:
            return own
        tensor, _, porosity = own.constants
        mobile = ZoneCoefficients.constant(tensor, memory.mobile, porosity - memory.sources.sum())
        stores = StoreRates(memory.rates, memory.capacities, memory.sources)
        return replace(mobile, stores=stores if len(memory.rates) else None)

    def _microstructure_scales(self, zone: Zone) -> scales.ZoneScales:
        return scales.of_smooth_zone(self.effective[zone.name], zone, self.domain)

    @property
    def info(self) -> dict[str, Any]:
        choices = {name: choice for name, choice in self._choices.items() if choice}
        info = {"tensor": choices.get("", choices)} if choices else {}
        flowing = [z for z in self.problem.body.zones if z.name in self.problem.column_flows]
        if flowing and self.cells:
            tensors = {zone.name: self.constants(zone)[0].tolist() for zone in flowing}
            info["dispersion"] = tensors.get("", tensors)
        if self.memories is None:
            return info | {"model": "classical"}
        found = {name: memory.as_dict() for name, memory in self.memories.items()}
        return info | {"model": "memory", "memory": found.get("", found)}

    @property
    def conducting_zones(self) -> list[Zone]:
        """Those with a microstructure that percolates."""
        return [z for z in self.problem.body.periodic if not self.effective[z.name].is_impermeable]

    @property
    def zones_with_period(self) -> list[Zone]:
        """The conducting ones whose ε is known, which sets the rates of a memory."""
        return [zone for zone in self.conducting_zones if zone.eps is not None]

    def for_problem(self, problem: Problem) -> Self:
        effective = self.effective if problem.column_flows == self.problem.column_flows else None
        return type(self)(problem, self.cells, effective, self.memories, self.image_tensor)

    def with_memory(self, tolerance: float, earliest: float, **how: bool) -> Self:
        """For times from t^α = `earliest` on. `how` goes to `memory_of`. Collective."""
        memories = {}
        for zone in self.zones_with_period:
            medium, cell = self.problem.body.media[zone.name].frozen[0], self.cells[zone.name]
            assert isinstance(cell, CellSolution)
            matched = {"matched": (self._choices[zone.name] or self.image_tensor) == "q1"}
            found = memory_of(medium, cell, tolerance, **matched | how).for_period(zone.period)
            memories[zone.name] = found.slower_than(self.quickest_rate(zone, earliest))
        return type(self)(self.problem, self.cells, self.effective, memories, self.image_tensor)

    def quickest_rate(self, zone: Zone, earliest: float) -> float:
        """The largest z = s^α that matters: from the first time, the time to cross the zone, or
        the decay.
        """
        tensor, capacity, _ = self.constants(zone)
        crossing = np.ptp(zone.bounds, axis=0).min() ** 2 * capacity / tensor.max()
        return float(max(1 / min(earliest, crossing / 100), self.problem.decay**self.alpha))

    def constants(self, zone: Zone) -> tuple[Array, float, float]:
        """κ*, ⟨c⟩ and φ of a periodic zone."""
        constants = self.effective[zone.name].constants
        assert constants is not None
        return constants

    def with_best_tensors(self) -> Self:
        """With each periodic cell's `estimate` for κ*, and not that of its finite elements."""
        best = {
            name: effective_coefficients(with_tensor(cell, "estimate"), self.domain)
            for name, cell in self.cells.items()
            if isinstance(cell, CellSolution) and name not in self.problem.column_flows
        }
        return self._with_effective(best)

    def uncertain_variants(self, earliest: float) -> list[Self] | None:
        """The equation with each uncertain coefficient in turn as far off as it may be.

        They are for times from t^α = `earliest` on. None if the uncertainty is unknown. Collective.
        """
        variants = []
        for name in self.effective:
            if (furthest := furthest_coefficients(self._as_used(name), self.domain)) is None:
                return None
            variants += [self._with_effective({name: each}) for each in furthest]
        if self.memories:
            tolerance = max(1e-4, *(memory.tolerance for memory in self.memories.values()))
            variants.append(self.with_memory(tolerance, earliest, other=True))
        return variants

    def sample_variants(self) -> list[Self]:
        """The equation for other samples of each image that asks for that. Collective."""
        variants = []
        for name, medium in self.problem.body.media.items():
            if isinstance(medium, Medium) and medium.image is not None and medium.image.subvolumes:
                cell = self._as_used(name)
                assert isinstance(cell, CellSolution)
                for other in other_samples(cell, medium):
                    changed = {name: effective_coefficients(other, self.domain)}
                    variants.append(self._with_effective(changed))
        return variants

    def _with_effective(self, changed: Mapping[str, ZoneCoefficients]) -> Self:
        effective = {**self.effective, **changed}
        return type(self)(self.problem, self.cells, effective, self.memories, self.image_tensor)


def _pulsing_zones(problem: Problem) -> list[str]:
    """Those whose medium is periodic in time."""
    names = [k for k, medium in problem.body.media.items() if isinstance(medium.varying, Pulsing)]
    for zone in problem.body.periodic:
        pulse_of(problem, zone)  # It needs eps.
    for law, name in itertools.product(("kappa_factor", "isotherm"), names):
        if law_of(law, getattr(problem, law), name) is not None:
            raise InputError(
                f"A medium that is periodic in time cannot be homogenized with {law}, since its "
                "cell problem would then depend on u or t. Solve the fine problem alone."
            )
    return names


def _skew_terms(problem: Problem, cells: ZoneCells, pulsing: list[str]) -> list[Term]:
    zones, dim = problem.body.zones, problem.domain.dim
    tensors = np.zeros((len(zones), dim, dim))
    for tensor, zone in zip(tensors, zones):
        cell = cells.get(zone.name)
        if zone.name not in pulsing or not isinstance(cell, CellSolution):
            continue
        if not has_pulse(cell, pulse := pulse_of(problem, zone)):
            raise InputError(
                "The cell solution is for another alpha or rho than the problem's, which are "
                f"{pulse['alpha']:g} and {pulse['rho']:.9g}. Leave it out, to have it solved."
            )
        if len(cell.tensor) == dim:
            tensor[:] = (cell.tensor - cell.tensor.T) / 2
    return [SkewDiffusion(tensors, problem.body)] if tensors.any() else []


def check_model(problem: Problem, model: str) -> None:
    if checks.choice("model", model, MODELS) != "memory":
        return
    if (reason := why_no_memory(problem)) is not None:
        raise InputError(f"{reason} If no phase is slow, leave model out.")
    if any(zone.eps is None for zone in problem.body.periodic):
        raise InputError("The model with memory needs eps, which sets its rates. Give it.")


def why_no_memory(problem: Problem) -> str | None:
    """With the cure; None if the model serves. A zone with no microstructure may have any law."""
    laws: list[object] = [source_law(problem.source)]
    for zone in problem.body.periodic:
        laws += [law_of(k, getattr(problem, k), zone.name) for k in ("kappa_factor", "isotherm")]
        laws.append(zone.medium.varying)
    if any(law is not None for law in laws):
        return (
            "The model with memory is linear, and here a coefficient depends on u or on time. "
            "Solve the fine problem, or give κ* as kappa and the slow phase as stores."
        )
    if problem.column_flows:
        return (
            'With dispersivity = "cell", the dispersion already has the hold-up in slow phases. '
            "For a memory, give a dispersivity that is a length."
        )
    if problem.body.is_graded:
        return (
            "The model with memory is for periodic media, and this one is graded. Solve the fine "
            "problem, or divide the body into layers that each have a periodic medium."
        )
    return None
