"""Everything that a fit is asked to do."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from ..fields.units import Units
from ..fitting import Values, Variable
from ..plumbing.types import Array
from .simulation import Curve, Simulation


@dataclass(frozen=True, kw_only=True)
class FitPlan:
    name: str
    simulations: Sequence[Simulation]
    variables: Sequence[Variable]
    forecast_times: Callable[[Values], Array] | None
    """The times to forecast, in increasing order, for given values of the parameters. Without it,
    the forecast ends with the data."""
    accuracy: float
    derived: Mapping[str, Curve] = field(default_factory=dict)
    """Quantities to report, each computed from the `parameters`."""
    parameters: Callable[[Values], Values] = dict
    """Gives the values of all parameters that the sets share, from those that vary."""
    figures: bool = True
    units: Units | None = None
    fitted_case: Callable[[Values, float], str] | None = None
    """The text of the case file with these values and this end, if the fit came from one."""
