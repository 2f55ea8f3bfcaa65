"""What the user asks, as validated immutable data."""

from .data import Dirichlet, Flux, Separable
from .domains import Box, MeshDomain
from .problem import Problem

__all__ = ["Box", "Dirichlet", "Flux", "MeshDomain", "Problem", "Separable"]
