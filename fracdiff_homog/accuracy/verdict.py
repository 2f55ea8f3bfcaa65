"""The warnings for an error that is large, each with the key that cures it."""

from collections.abc import Mapping

import numpy as np

from .._types import Array
from ..parallel import Comm, warn
from .parts import Part
from .pilot import Reading

LARGE = 1e-2
"""A part of the error above this share of the mass, or of its change, gets a warning."""

_CAUSES = {"mesh": "the mesh", "time": "the time steps", "cell": "the uncertainty of κ*"}
CURES = {
    "time": "Raise steps, set grading = 'optimal', or leave steps out if the data allow that.",
    "cell": "Raise cells for the medium: for an image, to a multiple of its voxels.",
}


def report(
    name: str,
    parts: Mapping[str, Part],
    reading: Reading,
    times: Array,
    limits: Mapping[str, float],
    cures: Mapping[str, str],
    comm: Comm,
) -> None:
    for part, error in parts.items():
        shares = reading.relative(error.size)
        if part == "mesh" and np.isnan(shares).any():
            warn(
                f"The error that the mesh leaves in the {name} solution is unknown: no other mesh "
                "to compare with could be afforded. Compare with a run on another mesh.",
                comm,
            )
        elif shares.max() > limits.get(part, LARGE):
            worst = shares.argmax()
            size = f"{100 * shares[worst]:.2g}%" if shares[worst] < 0.995 else "100% or more"
            warn(
                f"Through {_CAUSES[part]}, the mass of the {name} solution or its change since "
                f"t = 0 may be off by {size} at t = {times[worst]:.4g}. {cures[part]}",
                comm,
            )
