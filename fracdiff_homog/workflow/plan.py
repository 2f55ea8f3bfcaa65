"""Everything that a run is asked to do."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from ..cell import AnyCell
from ..discrete.probes import Means, Points
from ..engines.methods import DEFAULT_TOLERANCE
from ..equations.zone_cells import CellMesh
from ..fields.units import Units
from ..fractional import TimeGrid
from ..plumbing.types import Array, Cells, PetscOptions
from ..problem import Problem
from ..solving.own_curves import OwnCurves
from ..solving.plan import MeshRequest


@dataclass(frozen=True)
class Theorem:
    """The space-time norms of the paper's theorem: Lᵖ in time, by `samples` time points."""

    p: float = 1.0
    start: float | None = None
    """The time s from which the norms are taken. By default it is the first save time after 0, or
    a tenth of the end time if that is the only one."""
    samples: int = 128


@dataclass(frozen=True)
class OutputOptions:
    """What a job computes and writes besides its summary."""

    fields: bool = True
    figures: bool = True
    checkpoint_seconds: float = 300.0
    window: Array | None = None
    """The corners of the box on which U1 is written when there is no fine mesh."""
    window_cells: Cells | None = None
    estimate: bool = True
    """Whether u and u0 get an error bar."""
    units: Units = field(default_factory=Units)


@dataclass(frozen=True, kw_only=True)
class Plan:
    """One run. A solve whose mesh request, `homogenized` or `fine`, is None is left out."""

    name: str = "run"
    problem: Problem
    times: TimeGrid
    hertz: tuple[float, ...] = ()
    """If there are any, it is a spectrum at these frequencies, and the `times` do not count."""
    method: str = "auto"
    tolerance: float = DEFAULT_TOLERANCE
    petsc_options: PetscOptions = None
    cells: Mapping[str, CellMesh | AnyCell] = field(default_factory=dict)
    """For each zone, the mesh for its cell problem or a stored solution. A sole zone is ""."""
    probes: Points = None
    means: Means = None
    own: OwnCurves = field(default_factory=OwnCurves)
    homogenized: MeshRequest | None = None
    fine: MeshRequest | None = None
    model: str = "auto"
    boundary_layers: bool = False
    theta: float | None = None
    """The time θ in the modified approximation. By default it is the first save time after 0."""
    theorem: Theorem | None = None
    output: OutputOptions = field(default_factory=OutputOptions)
