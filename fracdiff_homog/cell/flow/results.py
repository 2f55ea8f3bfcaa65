"""What is asked of the flow in the pores, and what is found."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from ...exceptions import InputError
from ...plumbing.types import Array

# Networks of pores whose speeds differ by less than this share move together.
_SAME_SPEED = 1e-3


@dataclass(frozen=True, eq=False)
class Permeability:
    """k_ij = ⟨w_j·e_i⟩. Entries for directions that were not asked for are NaN."""

    estimate: Array
    uncertainty: Array
    """How far each entry for the exact geometry may lie from `estimate`."""
    on_voxels: Array | None = None
    """For an image, the value with one cell to a voxel."""

    def as_dict(self) -> dict[str, Any]:
        return {name: value.tolist() for name, value in vars(self).items() if value is not None}

    @classmethod
    def from_dict(cls, found: dict[str, Any]) -> Self:
        return cls(**{name: np.array(value, float) for name, value in found.items()})


@dataclass(frozen=True, eq=False)
class Dispersion:
    """D*, which takes the place of κ* in a flow along `direction`, counted from 1."""

    peclet: float
    direction: int
    tensor: Array
    uncertainty: Array

    def as_dict(self) -> dict[str, Any]:
        return {name: np.asarray(value).tolist() for name, value in vars(self).items()}

    @classmethod
    def from_dict(cls, found: dict[str, Any]) -> Self:
        tensors = (np.array(found[name], float) for name in ("tensor", "uncertainty"))
        return cls(found["peclet"], found["direction"], *tensors)


class Drive(NamedTuple):
    """A flow whose Darcy flux along `axis` is `speed`, in the units of κ and the layout's size."""

    axis: int
    speed: float
    straight: bool = False
    """Whether the flux runs along the axis, as in a column. Otherwise the force does."""

    def force(self, permeability: Array) -> Array:
        along = np.eye(len(permeability))[self.axis]
        if not self.straight:
            return along * self.speed / permeability[self.axis, self.axis]
        return np.linalg.pinv(permeability, 1e-6) @ along * self.speed


class SeparateNetworks(InputError):
    """Pores that never mix have no dispersion tensor."""


def require_one_speed(fluxes: Array, capacities: Array) -> None:
    """A row of `fluxes` is ∫ v over a connected network of pores, and its capacity is ∫ c."""
    speeds = fluxes / capacities[:, None]
    if np.ptp(speeds, axis=0).max() > _SAME_SPEED * np.abs(speeds).max():
        raise SeparateNetworks(
            f"The pores form {len(speeds)} networks that never mix and move at different speeds, "
            "so a front splits, and has no dispersion tensor. Take a larger sample, in which they "
            "join, or one that holds only one of them."
        )
