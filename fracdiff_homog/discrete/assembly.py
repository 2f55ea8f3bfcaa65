"""What terms add their parts to, on one mesh."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum, auto
from typing import Any

import numpy as np
import scipy
import ufl

from ..exceptions import InputError
from ..fields.curves import Output
from ..fractional.kernel import Kernel
from ..meshes.adaptive import Elements
from ..meshes.quadrature import Quadrature
from ..meshes.space import Space
from ..plumbing import jit
from ..plumbing.types import Array
from ..problem.domains import Domain
from ..problem.meshers import Resolution
from .coefficients import Coefficients, StoreRates
from .fixed_nodes import FixedNodes, SideValue, fix_sides
from .loads import Assemble, Load, VolumeLoad
from .matrices import MediumForm, vector
from .nonlinear import NonlinearPart
from .reach import Reach
from .sampling import Sampler
from .setup import Setup, face_of
from .sides import Side, SideFacets
from .stores import StoreLayers
from .unknowns import ReservoirNodes


class Phase(IntEnum):
    """Terms are assembled phase by phase, so that their order in the list cannot matter."""

    KERNEL = auto()
    """The derivative in time."""
    STORAGE = auto()
    """The unknowns, and what they hold."""
    DIFFUSION = auto()
    FLOW = auto()
    """These two say how quickly the medium conducts."""
    ACTION = auto()
    """All that acts on those: sinks, sources and sides."""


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


@dataclass(frozen=True)
class DataTimes:
    """What the data of all terms do in time. Each is found only if a term asks. Collective."""

    shortest: Callable[[], float]
    """The age of the youngest front at any save time."""
    telling: Callable[[], list[float]]
    """The times at which they show what they can do."""


class Assembly:
    """A term reads the mesh and the coefficients here, and appends to the lists. Collective."""

    def __init__(
        self,
        domain: Domain,
        resolution: Resolution,
        space: Space,
        coefficients: Coefficients,
        side_facets: Mapping[Side, SideFacets],
        alpha: float,
        setup: Setup,
        data_times: DataTimes,
    ) -> None:
        self._domain, self.resolution, self.space = domain, resolution, space
        self.coefficients, self.setup, self.data_times = coefficients, setup, data_times
        self.facets = side_facets
        """Those of each side that has any on this mesh."""
        self.kernel, self.phase = Kernel(alpha), Phase.KERNEL
        cells = Elements.of_cells(Quadrature(space))
        self.sampler = Sampler(cells, setup.features, setup.times)
        """For data in the volume."""
        self.samplers = [self.sampler]
        """With those of the sides."""
        self.has_corrected_flow = False

        self.mass_forms: list[MediumForm] = []
        self.stiffness_forms: list[MediumForm] = []
        self.stiffness_additions: list[Any] = []
        self.nonlinear_parts: list[NonlinearPart] = []
        self.nonlinear_initial: list[Callable[[Any], Array]] = []
        """From an initial datum, what each of those that are storage holds at t = 0."""
        self.reach: Reach | None = None
        """That of all the laws of u."""
        self.is_lumped = False
        """Whether storage, sinks and sources in u act at the nodes, which keeps u within its data
        at a sharp front."""
        self.sinks: list[Sink] = []
        self.loads: list[Load] = []
        self.side_values: list[SideValue] = []
        self.fixed_nodes: FixedNodes | None = None
        """Given instead of `side_values`, by conditions that are stated node by node."""
        self.reservoirs: list[ReservoirNodes] = []
        self.stores: StoreLayers | None = None
        self.outputs: list[Output] = []
        """The curves, in the order in which they are reported."""
        self.resolution_warnings: list[str] = []
        """Signs that the mesh is too coarse. They do not count if it was graded for the fronts."""
        self.time_span = 0.0, math.inf
        """The time scales for which what has been assembled is valid."""

    def add_sink(
        self,
        name: str,
        output: Output,
        form: Callable[[Any, Any], ufl.Form],
        on_stores: Array | None = None,
    ) -> None:
        """Add form(u, v) to K, and report form(u, 1) as a loss of mass."""
        u, v = ufl.TrialFunction(self.space.V), ufl.TestFunction(self.space.V)
        uptake = vector(self.space, jit.form(form(v, 1.0), self.space.comm))
        self.add_assembled_sink(Sink(name, output, uptake, on_stores), form(u, v))
        self.outputs.append(output)

    def add_assembled_sink(self, sink: Sink, addition: Any) -> None:
        """`addition` is its part of K: a form, or a CSR matrix on this rank."""
        if self.is_lumped:
            diagonal = np.pad(sink.uptake, (0, self.space.local - self.space.owned))
            addition = scipy.sparse.diags_array(diagonal, format="csr")
        self.stiffness_additions.append(addition)
        self.sinks.append(sink)

    def add_stores(self, cells: Array, stores: Sequence[StoreRates]) -> None:
        """On the cells of this mask."""
        if self.phase != Phase.STORAGE:
            raise InputError("A term that adds stores must have phase = Phase.STORAGE.")
        if self.stores is None:
            self.stores = StoreLayers(self.space, self.coefficients, self.sampler)
        self.stores.add(cells, stores)

    def rely_on_time_span(self) -> tuple[float, float]:
        """The shortest and the longest time that matter, for a term that is valid only there."""
        shortest = self.data_times.shortest()
        self.time_span = shortest / (1 + self.kernel.decay * shortest), self.setup.times.end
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

    def sampler_on(self, side: Side, mask: Array) -> Sampler | None:
        """For data on these facets of a side. In 1-D a side is a point, and needs none."""
        if self.space.dim == 1:
            return None
        face, elements = face_of(side, self._domain), Elements.of_facets(self.space, mask)
        self.samplers.append(Sampler(elements, self.setup.features, self.setup.times, face))
        return self.samplers[-1]

    def fixed_sides(self) -> FixedNodes:
        """The nodes and the values of all the `side_values`. At a corner the later side holds."""
        setup, order = self.setup, list(self.facets)
        sides = sorted(self.side_values, key=lambda each: order.index(each.side))
        found = (setup.courses(s.name, s.value, face_of(s.side, self._domain)) for s in sides)
        times = setup.telling_times(itertools.chain.from_iterable(found))
        return fix_sides(self.space, sides, self.coefficients.coordinates, times, setup.inputs)
