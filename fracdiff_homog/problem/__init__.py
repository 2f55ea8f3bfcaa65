"""The problem as the user states it, as validated and immutable data."""

from .data import Dirichlet, Flux, Inflow, Outflow, Reservoir, Samples, Separable, Transfer
from .domains import Box, MeshDomain
from .problem import Problem
from .signals import DRIVE, Signal
from .sizes import Sizes
from .stores import Store
from .zones import Layers, Regions

__all__ = [
    "DRIVE",
    "Box",
    "Dirichlet",
    "Flux",
    "Inflow",
    "Layers",
    "MeshDomain",
    "Outflow",
    "Problem",
    "Regions",
    "Reservoir",
    "Samples",
    "Separable",
    "Signal",
    "Sizes",
    "Store",
    "Transfer",
]
