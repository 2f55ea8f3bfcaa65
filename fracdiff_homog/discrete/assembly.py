"""What terms add their parts to, on one mesh."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import ufl

from ..fields.curves import Output
from ..fractional import TimeGrid
from ..meshes import facets
from ..meshes.adaptive import Elements
from ..meshes.quadrature import Quadrature
from ..plumbing import jit
from ..plumbing.parallel import Comm
from ..plumbing.types import Array, PetscOptions
from ..problem.meshers import Resolution
from . import sides
from .coefficients import StoreRates
from .equation import Equation
from .features import FeatureCache
from .fixed_nodes import FixedNodes, SideValue, fix_sides
from .loads import Assemble, InputCache, Load, VolumeLoad
from .matrices import MediumForm, vector
from .nonlinear import Mirror, NonlinearForm
from .probes import Probes
from .sampling import Sampler
from .stores import StoreLayers
from .time_scales import all_courses, courses, face_of, shortest_time, telling_times
from .unknowns import ReservoirNodes


@dataclass(frozen=True)
class Setup:
    """What all the discretizations of one solve share."""

    times: TimeGrid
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
        cells = Elements.of_cells(Quadrature(space))
        self.sampler = Sampler(cells, setup.features, setup.times)
        """For data in the volume."""
        self.samplers = [self.sampler]
        """With those of the sides."""
        self.has_corrected_flow = False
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
            self.stores = StoreLayers(self.space, self.coefficients, self.sampler)
        self.stores.add(cells, stores)

    def rely_on_time_span(self) -> tuple[float, float]:
        """The shortest and the longest time that matter, for a term that is valid only there."""
        shortest = shortest_time(self._equation, self.setup)
        self.time_span = shortest / (1 + self.decay * shortest), self.setup.times.end
        return self.time_span

    def source_load(self) -> Assemble:
        """f ↦ (φ f, v), and each store's share of f."""
        on_mesh = self.volume_load(self.coefficients.porosity)
        return on_mesh if self.stores is None else self.stores.with_sources(on_mesh)

    def initial_load(self) -> Assemble:
        """a ↦ (c a, v). The stores start at the same value."""
        on_mesh = self.volume_load(self.coefficients.capacity)
        return on_mesh if self.stores is None else self.stores.with_capacities(on_mesh)

    def volume_load(self, factor: Any) -> VolumeLoad:
        return VolumeLoad(Quadrature(self.space), self.coefficients.weight * factor, self.sampler)

    def sampler_on(self, side: sides.Side, mask: Array) -> Sampler | None:
        """For data on these facets of a side. In 1-D a side is a point, and needs none."""
        if self.space.dim == 1:
            return None
        face, elements = face_of(side, self._equation.domain), Elements.of_facets(self.space, mask)
        self.samplers.append(Sampler(elements, self.setup.features, self.setup.times, face))
        return self.samplers[-1]

    @cached_property
    def telling_times(self) -> list[float]:
        """Those at which the equation's data show what they can do."""
        found = [course for _, course in all_courses(self._equation, self.setup)]
        return self.space.comm.bcast(telling_times(found, self.setup.times.end))

    def fixed_sides(self) -> FixedNodes:
        """The nodes and the values of all the `side_values`."""
        setup, found = self.setup, list[Any]()
        for each in self.side_values:
            found += courses(
                each.name, each.value, face_of(each.side, self._equation.domain), setup
            )
        times, coordinates = telling_times(found, setup.times.end), self.coefficients.coordinates
        return fix_sides(self.space, self.side_values, coordinates, times, setup.inputs)
