"""Everything that a fit is asked to do, whether by a case or from Python."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ..exceptions import FracdiffError
from ..fitting import Measurement, Values, Variable
from ..plumbing.parallel import Comm
from ..plumbing.types import Array
from ..workflow.plan import OutputOptions
from .explanations import Explanation
from .simulation import Simulation

type GroupData = Sequence[Measurement | None] | FracdiffError
"""A group's data in each of the sets, or why they cannot be used."""


@dataclass(frozen=True, kw_only=True)
class FitPlan:
    """How to fit any data. The fits of one plan share their models, so they must run in turn."""

    simulation: Callable[[int, Measurement], Simulation]
    """From the number of a set, and its data."""
    variables: Sequence[Variable]
    forecast_times: Callable[[Values], Array] | None
    """The times to forecast, in increasing order, for given values of the parameters. Without it,
    the forecast ends with the data."""
    accuracy: float
    derived: Mapping[str, Any]
    """Quantities to report, each a formula or a function of the `parameters`."""
    parameters: Callable[[Values], Values]
    """Gives the values of all parameters that the sets share, from those that vary."""
    fitted_case: Callable[[Values, float, Explanation | None], str] | None = None
    """If the fit came from a case file: its text with these values, this end, and any rival."""
    has_rivals: bool = True


@dataclass(frozen=True)
class FitRequest:
    name: str
    data: Sequence[Measurement | None] | Mapping[str, GroupData]
    """The sets, or those of each group."""
    planner: Callable[[Comm], FitPlan]
    """It is called in the process that fits, since a plan's meshes cannot be sent there."""
    output: OutputOptions = field(default_factory=OutputOptions)
