"""Reservoirs that dwarf the body. What they gain, V (u − value), is a tiny difference."""

import numpy as np

from ..fractional.system import DominantReservoir
from ..plumbing.parallel import warn
from .model import Model

# As multiples of what the body holds: a volume that needs care, and one that spoils rates without.
_VAST, _RUINOUS = 1e2, 1e6


def vast_reservoir(model: Model) -> DominantReservoir | None:
    """`System.vast`. Counted from that reservoir's value, its change keeps all its digits."""
    baths = {key: bath.reservoir for key, bath in model.boundary.baths.items()}
    largest = max(baths.values(), key=lambda bath: bath.volume, default=None)
    if largest is None or largest.volume < _VAST * model.capacity:
        return None
    for key, bath in baths.items():
        if bath.value != largest.value and bath.volume > _RUINOUS * model.capacity:
            warn(
                f"The reservoir at {key} holds {bath.volume / model.capacity:.0e} times what the "
                "body does, so rounding may spoil the amounts and their rates. If it hardly "
                "changes, give the side its value alone.",
                model.space.comm,
            )
    pull = model.unknowns.restrict(model.draw) - model.coupling(np.ones(len(model.fixed)))[1]
    return DominantReservoir(largest.value, pull)
