"""The boundary conditions, from the section [boundary]."""

from collections.abc import Mapping

from ..exceptions import InputError
from ..problem import Dirichlet, Flux, Inflow, Outflow, Reservoir, Signal, Transfer
from ..problem.data import Condition
from . import functions, schema
from .signals import build_samples

_OF_RESERVOIRS = {"samples", "flush", "fresh"}


def build_condition(
    side: str, given: schema.ConditionSection, dim: int, signals: Mapping[str, Signal]
) -> Condition:
    keys = set(given.model_dump(exclude_none=True))
    if (of_reservoirs := keys & _OF_RESERVOIRS) and "reservoir" not in keys:
        raise InputError(
            f"In [boundary], {side} has {min(of_reservoirs)}, which goes with a reservoir. Add its "
            "volume, as in reservoir = 5."
        )
    keys -= _OF_RESERVOIRS
    if keys >= {"reservoir", "transfer"}:
        raise InputError(
            f"In [boundary], {side} has a reservoir and a transfer, which are not supported "
            "together. Replace the transfer by a thin layer, with kappa = transfer × its "
            "thickness and a small capacity."
        )
    if keys == {"inflow"}:
        return Inflow(functions.of_domain(given.inflow, dim, f"the inflow on {side}", signals))
    if keys == {"outflow"} and given.outflow:
        return Outflow()
    if keys & {"inflow", "outflow"}:
        raise InputError(
            f"In [boundary], an inflow or an outflow stands alone. Give {side} either "
            "{ inflow = 1 }, with the value of what flows in, or { outflow = true }."
        )
    if keys not in ({"value"}, {"flux"}) and keys - {"value"} not in ({"transfer"}, {"reservoir"}):
        raise InputError(
            f"In [boundary], {side} needs exactly one of value and flux, or a transfer or a "
            "reservoir with its value."
        )
    if given.flux is not None:
        return Flux(functions.of_domain(given.flux, dim, f"the flux on {side}", signals))
    value = 0.0 if given.value is None else given.value
    if given.reservoir is not None:
        try:
            samples = None if given.samples is None else build_samples(given.samples)
        except InputError as error:
            raise InputError(f"In [boundary], the samples of {side}: {error}") from None
        value = schema.number(value, f"the reservoir's value on {side}")
        return Reservoir(given.reservoir, value, samples, given.flush or 0.0, given.fresh or 0.0)
    value = functions.of_domain(value, dim, f"the value on {side}", signals)
    if given.transfer is None:
        return Dirichlet(value)
    name = f"the transfer on {side}"
    return Transfer(functions.of_domain(given.transfer, dim, name, signals), value)
