"""The warnings for an error that is large, each with the key that cures it."""

from collections.abc import Callable, Mapping

import numpy as np

from ..plumbing.parallel import Comm, warn
from ..plumbing.types import Array
from .modelling import WORTH_A_WARNING
from .parts import Part
from .pilot import Pilot, Reading

LARGE = 1e-2
"""A part of the error above this share of a curve, or of the change in mass, gets a warning."""

_CAUSES = {
    "mesh": "the mesh",
    "time": "the time steps",
    "cell": "the uncertainty of κ* and the cell's mesh",
}
CURES = {
    "time": "Raise steps, set grading = 'optimal', or leave steps out if the data allow that.",
    "cell": "Raise cells for the medium: for an image, to a multiple of its voxels.",
}


def report_model(
    error: Array, reading: Reading, times: Array, cure: Callable[[int], str], comm: Comm
) -> None:
    """By the mass alone: the other curves have only a rough share of this part."""
    shares = reading.relative(error)[0]
    if shares[worst := int(shares.argmax())] > WORTH_A_WARNING:
        of_mass = error[0] / np.maximum(np.abs(reading.mass), np.finfo(float).tiny)
        worst = int(of_mass.argmax()) if of_mass.max() > WORTH_A_WARNING else worst
        warn(
            "Through the model, the mass of the homogenized solution or its change since t = 0 "
            f"may be off by {_percent(shares[worst])} at t = {times[worst]:.4g}. {cure(worst)}",
            comm,
        )


def _percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.995 else "100% or more"


def report(
    name: str,
    parts: Mapping[str, Part],
    reading: Reading,
    pilot: Pilot,
    promised: float | None,
    cures: Mapping[str, str],
    comm: Comm,
) -> None:
    """`name` is the solution's, in words. `promised` is the accuracy that the mesh is held to, if
    any. Only that covers the rates.
    """
    for part, error in parts.items():
        shares, limit = reading.relative(error.size), LARGE
        if part == "mesh" and promised is not None:
            limit = promised
        else:
            shares[[curve.startswith("rate_") for curve in pilot.names]] = 0.0
        if part == "mesh" and np.isnan(shares).any():
            warn(
                f"The error that the mesh leaves in the {name} is unknown: no other mesh "
                "to compare with could be afforded. Compare with a run on another mesh.",
                comm,
            )
        elif shares.max() > limit:
            row = 0 if shares[0].max() > limit else shares.max(axis=1).argmax()
            what = f"the curve {pilot.names[row]} of the {name}"
            if row == 0:
                what = f"the mass of the {name} or its change since t = 0"
            warn(
                f"Through {_CAUSES[part]}, {what} may be off by {_percent(shares[row].max())} at "
                f"t = {pilot.times[shares[row].argmax()]:.4g}. {cures[part]}",
                comm,
            )
