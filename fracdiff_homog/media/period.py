"""How a sample of material fills space."""

from dataclasses import dataclass

import numpy as np

from ..plumbing import checks
from ..plumbing.types import Array

SIDES = ("periodic", "mirror")


@dataclass(frozen=True)
class Period:
    """A sample of this `size`, whose length along y1 is 1, repeated or reflected in its faces.

    With mirrored sides the period is the sample and its reflections, twice as long each way.
    """

    size: tuple[float, ...]
    sides: str

    def __post_init__(self) -> None:
        checks.choice("sides", self.sides, SIDES)

    @property
    def mirror(self) -> bool:
        return self.sides == "mirror"

    def scale(self, eps: float) -> float:
        """The sample's length along x1, when the period's is ε."""
        return eps / 2 if self.mirror else eps

    def lengths(self, eps: float) -> Array:
        """The period's length along each axis."""
        return eps * np.array(self.size)

    def fold(self, x: Array, eps: float) -> tuple[Array, Array]:
        """Map points x of the domain to points y of the sample. Also the signs of dy_i/dx_i."""
        periods = x / self.lengths(eps)
        within = periods - np.floor(periods)
        if not self.mirror:
            return within * self.size, np.broadcast_to(1.0, x.shape)
        # The first half of the period runs through the sample, and the second half runs back.
        return (1 - np.abs(1 - 2 * within)) * self.size, np.where(within <= 0.5, 1.0, -1.0)
