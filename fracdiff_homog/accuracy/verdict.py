"""The warnings for an error that is large, each with the key that cures it."""

from collections.abc import Mapping

import numpy as np

from ..parallel import Comm, warn
from .parts import Part
from .pilot import Pilot, Reading

LARGE = 1e-2
"""A part of the error above this share of a curve, or of the change in mass, gets a warning."""

_CAUSES = {"mesh": "the mesh", "time": "the time steps", "cell": "the uncertainty of κ*"}
CURES = {
    "time": "Raise steps, set grading = 'optimal', or leave steps out if the data allow that.",
    "cell": "Raise cells for the medium: for an image, to a multiple of its voxels.",
}


def report(
    name: str,
    parts: Mapping[str, Part],
    reading: Reading,
    pilot: Pilot,
    promised: float | None,
    cures: Mapping[str, str],
    comm: Comm,
) -> None:
    """`promised` is the accuracy that the mesh is held to, if any. Only that covers the rates."""
    for part, error in parts.items():
        shares, limit = reading.relative(error.size), LARGE
        if part == "mesh" and promised is not None:
            limit = promised
        else:
            shares[[curve.startswith("rate_") for curve in pilot.names]] = 0.0
        if part == "mesh" and np.isnan(shares).any():
            warn(
                f"The error that the mesh leaves in the {name} solution is unknown: no other mesh "
                "to compare with could be afforded. Compare with a run on another mesh.",
                comm,
            )
        elif shares.max() > limit:
            row = 0 if shares[0].max() > limit else shares.max(axis=1).argmax()
            what = f"the curve {pilot.names[row]} of the {name} solution"
            if row == 0:
                what = f"the mass of the {name} solution or its change since t = 0"
            worst = shares[row].max()
            size = f"{100 * worst:.2g}%" if worst < 0.995 else "100% or more"
            warn(
                f"Through {_CAUSES[part]}, {what} may be off by {size} at "
                f"t = {pilot.times[shares[row].argmax()]:.4g}. {cures[part]}",
                comm,
            )
