"""Reference solves of one equation on other meshes, and of equations that are near it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from ..discrete.equation import ScaledEquation
from ..discrete.setup import Setup
from ..discrete.system import discretize
from ..engines.solver import TimeSolver
from ..plumbing import progress
from ..plumbing.parallel import holding_warnings
from ..plumbing.types import Array
from ..problem import Box
from ..problem.meshers import Resolution
from . import tuning
from .mesh_sequence import MeshSequence, graded_sequence
from .reference import ReferenceSolver


class Comparison:
    """It keeps the outputs of each mesh, so that none is solved twice. Collective."""

    def __init__(
        self,
        equation: ScaledEquation,
        setup: Setup,
        reference: ReferenceSolver,
        accuracy: float,
        tolerance: float,
    ) -> None:
        self.equation, self.setup, self.reference = equation, setup, reference
        self.accuracy, self.tolerance = accuracy, tolerance
        self.is_sparing = reference.uses_newton
        self.known: dict[Resolution, Array] = {}

    def of(self, equation: ScaledEquation, tolerance: float | None = None) -> "Comparison":
        """For another equation, with the same outputs and times."""
        tolerance = tolerance or self.tolerance
        return Comparison(equation, self.setup, self.reference, self.accuracy, tolerance)

    @contextmanager
    def solver_on(self, resolution: Resolution) -> Iterator[TimeSolver]:
        with discretize(self.equation, resolution, self.setup) as system:
            yield TimeSolver(system, self.tolerance)

    def outputs_on(self, resolution: Resolution) -> Array:
        if resolution not in self.known:
            nodes = self.equation.domain.mesher.nodes(resolution)
            stage = progress.stage(f"{nodes:,.0f} nodes")
            with stage, holding_warnings(), self.solver_on(resolution) as solver:
                self.known[resolution] = self.reference.sample(solver, is_final=False).values
        return self.known[resolution]

    @property
    def unknown(self) -> Array:
        """An error of which nothing can be said."""
        return np.full((len(self.reference.outputs), len(self.reference.times)), np.nan)

    def meshes(self, degree: int, widths: Array | None = None) -> MeshSequence:
        how = degree, self.accuracy, widths, self.is_sparing
        return graded_sequence(self.equation, self.setup, *how)

    def rough_mesh(self) -> Resolution:
        """A grid that is good to a few parts in 1,000: enough to weigh a change of coefficients."""
        return self.meshes(degree=2).at(2)

    def cheapest_mesh(self) -> Resolution:
        """The smallest that has been solved, unless that is large and a rough grid is smaller."""
        nodes = self.equation.domain.mesher.nodes
        mesh = min(self.known, key=nodes)
        if isinstance(self.equation.domain, Box) and nodes(mesh) > tuning.CHEAP_NODES / 2:
            return min(mesh, self.rough_mesh(), key=nodes)
        return mesh

    def sensitivity(self, variants: Sequence[ScaledEquation]) -> Array:
        """The sum of the changes that these variants of the equation make to the outputs."""
        changes = np.zeros_like(self.unknown)
        for variant in variants:
            mesh = self.cheapest_mesh()
            changes += np.abs(self.of(variant).outputs_on(mesh) - self.outputs_on(mesh))
        return changes
