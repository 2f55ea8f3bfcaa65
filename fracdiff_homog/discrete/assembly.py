"""What terms add their parts to, on one mesh."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import ufl

from ..fields.curves import Output
from ..fractional import TimeGrid
from ..meshes import facets
from ..meshes.quadrature import Quadrature
from ..plumbing import jit
from ..plumbing.parallel import Comm
from ..plumbing.types import Array, PetscOptions
from ..problem.domains import Resolution
from . import sides
from .coefficients import StoreRates
from .equation import Equation
from .fixed_nodes import FixedNodes, SideValue
from .loads import Assemble, FeatureCache, InputCache, Load, VolumeLoad
from .matrices import MediumForm, vector
from .nonlinear import Mirror, NonlinearForm
from .probes import Probes
from .stores import StoreLayers
from .time_scales import shortest_time
from .unknowns import ReservoirNodes


@dataclass(frozen=True)
class Setup:
    """What all the discretizations of one solve share."""

    times: TimeGrid
    """Data that vary in time are looked at on some of these."""
    comm: Comm
    petsc_options: PetscOptions
    features: FeatureCache | None
    """Without it, data are sampled at the Gauss points and not integrated adaptively."""
    probes: Probes
    inputs: InputCache = field(default_factory=InputCache)


@dataclass(frozen=True)
class Sink:
    """A part of K that takes mass out of the body, at the rate `uptake`·u."""

    name: str
    """For messages."""
    output: Output
    """The amount that it has taken."""
    uptake: Array
    """The sums of its columns, on the owned nodes."""
    on_stores: Array | None = None
    """The same for the stores, where it is diagonal: a row for each."""


class Assembly:
    """A term reads the mesh and the coefficients here, and appends to the lists. Collective."""

    def __init__(self, equation: Equation, resolution: Resolution, setup: Setup) -> None:
        domain = equation.domain
        self.alpha, self.resolution, self.setup = equation.alpha, resolution, setup
        self._equation = equation
        self.space = space = domain.mesher.space(resolution, setup.comm)
        self.coefficients = equation.coefficients(space, resolution).in_coordinates(
            domain.coordinates, space
        )
        self.sample_times = setup.times.samples(equation.alpha)
        self.facets = self._locate_sides(equation, resolution)
        """Those of each side that has any on this mesh."""

        self.mass_forms: list[MediumForm] = []
        self.stiffness_forms: list[MediumForm] = []
        self.stiffness_additions: list[Any] = []
        self.nonlinear_forms: list[NonlinearForm] = []
        self.nonlinear_initial: list[Callable[[Any], Array]] = []
        """From an initial datum, what each of those that are storage holds at t = 0."""
        self.mirrors: list[tuple[str, Array, Mirror]] = []
        """Each law by name, with the mask of its cells and the values of u for which it holds."""
        self.sinks: list[Sink] = []
        self.loads: list[Load] = []
        self.side_values: list[SideValue] = []
        self.fixed_nodes: FixedNodes | None = None
        """Given instead of `side_values`, by conditions that are stated node by node."""
        self.reservoirs: list[ReservoirNodes] = []
        self.stores: StoreLayers | None = None
        self.decay = 0.0
        """The rate that tempers the derivative in time."""
        self.outputs: list[Output] = []
        """The curves, in the order in which they are reported."""
        self.resolution_warnings: list[str] = []
        """Signs that the mesh is too coarse. They do not count if it was graded for the fronts."""
        self.time_span = 0.0, math.inf
        """The time scales for which what has been assembled is valid."""

    def _locate_sides(
        self, equation: Equation, resolution: Resolution
    ) -> dict[sides.Side, sides.SideFacets]:
        if not equation.sides:
            return {}
        exterior, named = equation.domain.mesher.sides(self.space, resolution)
        if equation.problem is not None and equation.problem.has_axis:
            exterior = exterior & ~facets.box_sides(self.space)["x1_min"]
        return sides.locate(equation.sides, self.space, self.coefficients, exterior, named)

    def add_sink(
        self,
        name: str,
        output: Output,
        form: Callable[[Any, Any], ufl.Form],
        on_stores: Array | None = None,
    ) -> None:
        """Add form(u, v) to K, and report form(u, 1) as a loss of mass."""
        u, v = ufl.TrialFunction(self.space.V), ufl.TestFunction(self.space.V)
        self.stiffness_additions.append(form(u, v))
        uptake = vector(self.space, jit.form(form(v, 1.0), self.space.comm))
        self.sinks.append(Sink(name, output, uptake, on_stores))
        self.outputs.append(output)

    def add_stores(self, cells: Array, stores: Sequence[StoreRates]) -> None:
        """On the cells of this mask."""
        if self.stores is None:
            features = self.setup.features
            self.stores = StoreLayers(self.space, self.coefficients, features, self.sample_times)
        self.stores.add(cells, stores)

    def rely_on_time_span(self) -> tuple[float, float]:
        """The shortest and the longest time that matter, for a term that is valid only there."""
        shortest = shortest_time(self._equation, self.setup)
        self.time_span = shortest / (1 + self.decay * shortest), self.setup.times.end
        return self.time_span

    def source_load(self) -> Assemble:
        """f ↦ (φ f, v), and each store's share of f."""
        on_mesh = self.volume_load(self.coefficients.porosity, self.sample_times)
        return on_mesh if self.stores is None else self.stores.with_sources(on_mesh)

    def initial_load(self) -> Assemble:
        """a ↦ (c a, v). The stores start at the same value."""
        on_mesh = self.volume_load(self.coefficients.capacity, [])
        return on_mesh if self.stores is None else self.stores.with_capacities(on_mesh)

    def volume_load(self, factor: Any, times: list[float]) -> VolumeLoad:
        weight = self.coefficients.weight * factor
        return VolumeLoad(Quadrature(self.space), weight, self.setup.features, times)
