"""How far the computed κ* is from the medium's exact one.

Two tensors are found that enclose the exact one, and the estimate is their middle:

- for an image, those of finite volumes and of Q1 elements;
- for a mesh that follows the medium, the computed tensor, and that less an estimate of its error
  from elements of the next degree (`enrichment.py`);
- for a grid that does not follow it, those of each element's harmonic and arithmetic mean of κ
  (`subcells.py`).
"""

from dataclasses import dataclass, replace

import numpy as np

from ...media import conductivity
from ...media.layouts import FunctionLayout, Layout, MeshLayout, PhaseLayout, VoxelLayout
from ...media.shapes import ShapeLayout
from ...plumbing import progress
from ...plumbing.parallel import warn
from ...plumbing.types import Array
from ..averages import CellAverages, averages
from ..constraints.sides import CellSides
from ..correctors import MeshCorrectors
from ..schemes import VOXELS, CellSolver
from ..voxels.correctors import Correctors
from . import brackets, enrichment, subcells
from .brackets import TensorEstimate

RESOLVED = 0.01
"""A cell is resolved if κ* is right to this share along each axis."""

# If the next degree lowers κ* by the share s, the error is taken to be at most s (3 + 100 s). The
# next degree removes all the error of a smooth χ, but only a part of it at a singular corner. The
# stronger the singularity, the larger s is and the smaller that part.
_SAFETY, _SAFETY_GROWTH = 3, 100
# The error is at most the distance to the Reuss bound. A laminate attains that bound, and we know
# it only by quadrature, so the distance is stretched by a factor, down to a share of the bound.
_REUSS_STRETCH, _REUSS_SHARE = 1.2, 0.99
# If halving the mesh changes κ* by more than this share, the error does not yet fall as h².
_ASYMPTOTIC_CHANGE = 0.1
# The fewest elements that resolve the gap between two round inclusions.
_ELEMENTS_IN_GAP = 4

_QUARTER_TURN = np.array([[0.0, -1.0], [1.0, 0.0]])


@dataclass(frozen=True)
class UncertaintyEstimator:
    source: Layout
    """The medium as it was given."""
    layout: Layout
    """The medium as it was solved."""
    solver: CellSolver
    means: CellAverages

    def estimate(
        self, tensors: dict[str, Array], chi: Correctors | None, rounding: Array
    ) -> TensorEstimate:
        """The estimate, with a warning if the cell is not resolved. Collective.

        `tensors` has κ* by each scheme that was used, `chi` the finite element correctors, and
        `rounding` the rounding error of each κ*_ii.
        """
        tensor = tensors["q1"] if "q1" in tensors else tensors["fv"]
        with progress.stage("uncertainty of κ*"):
            best, uncertainty = self._from_discretisation(tensors, chi)
        # A width below the rounding error is itself rounding, and is not counted twice.
        widths = np.diag(uncertainty)
        uncertainty = brackets.entrywise(np.where(widths < rounding, 0.0, widths) + rounding)
        found = brackets.with_known_entries((best, uncertainty), tensor, self.solver.period.mirror)
        self._warn_if_unresolved(tensor, found)
        return found

    def _from_discretisation(
        self, tensors: dict[str, Array], chi: Correctors | None
    ) -> TensorEstimate:
        source, upper = self.source, tensors.get("q1")
        if source.dim == 1:
            return self._harmonic_mean()
        if isinstance(source, FunctionLayout) and not callable(source.kappa) and self.means.uniform:
            return self.means.voigt, np.zeros_like(self.means.voigt)
        if upper is None:  # Who asks for finite volumes alone wants no Q1 solve.
            return brackets.unknown(tensors["fv"])
        is_image = isinstance(self.layout, VoxelLayout)
        if isinstance(source, FunctionLayout) or (is_image and not isinstance(source, VoxelLayout)):
            samples = subcells.SubcellSamples(source, self.solver.shape, self.solver.comm)
            wide_bounds = samples.bounds_if_features_missed()
            if wide_bounds is not None:
                return brackets.middle(*wide_bounds)
            grid_follows_medium = samples.is_constant if is_image else samples.is_smooth
            if not grid_follows_medium:
                return self._from_means(samples.means())
            if self.means.uniform:
                return self.means.voigt, np.zeros_like(self.means.voigt)
        if is_image:
            lower = tensors["fv"] if "fv" in tensors else self._lower_bound(self.layout)
            return brackets.middle(lower, upper)
        if not isinstance(chi, MeshCorrectors):  # Nothing percolates.
            return brackets.unknown(upper)
        return self._from_residual(upper, chi)

    def _harmonic_mean(self) -> TensorEstimate:
        """In 1-D the exact κ* is the harmonic mean of κ."""
        source, error = self.source, 0.0
        if isinstance(source, FunctionLayout) and callable(source.kappa):
            value, error = subcells.harmonic_mean(source, self.solver.comm)
        elif isinstance(source, FunctionLayout):
            value = self.means.reuss[0, 0]
        else:
            fitted = source.discrete(self.solver.shape)
            shares, kappa = fitted.fractions(), conductivity.magnitude(fitted.phases.kappa)
            with np.errstate(divide="ignore"):
                value = 1 / (shares[shares > 0] / kappa[shares > 0]).sum()
        return np.array([[value]]), np.array([[error]])

    def _from_means(self, means: subcells.MeanImages) -> TensorEstimate:
        """For a grid that does not follow the medium."""
        upper = replace(self.solver, backend=VOXELS).solve(means.arithmetic, "q1").tensor
        lower = self._lower_bound(means.harmonic)
        return brackets.middle(lower * (1 - means.lower_error), upper * (1 + means.upper_error))

    def _from_residual(self, upper: Array, chi: MeshCorrectors) -> TensorEstimate:
        """For elements that follow the medium, whose tensor is therefore an upper bound."""
        solver, diagonal = self.solver, np.diag(upper)
        sides = CellSides(self.layout, solver.period)
        energies, decreases = enrichment.decreases(chi, self._sampler(chi), sides, solver.axes)
        share = _shares(decreases, diagonal)
        error = diagonal * share * (_SAFETY + _SAFETY_GROWTH * share)
        reuss = np.diag(self.means.reuss)
        largest_error = np.clip(
            _REUSS_STRETCH * (diagonal - reuss), 0, np.maximum(diagonal - _REUSS_SHARE * reuss, 0)
        )
        lower = upper - np.diag(np.minimum(error, largest_error))
        # Before a warning is given, a true lower bound is worth a second solve.
        if (error > 2 * RESOLVED * diagonal).any() and self._has_dual(self.layout):
            lower = self._dual(self.layout)
        best, uncertainty = brackets.middle(lower, upper)
        widths = np.diag(uncertainty)
        if not isinstance(self.layout, PhaseLayout):
            widths = widths + self._quadrature_error(energies, diagonal)
        elif self._polygon_error_matters():
            change = np.abs(np.diag(self._on_half_the_cells()) - diagonal)
            if (change > _ASYMPTOTIC_CHANGE * diagonal).any():
                return brackets.middle(self.means.reuss, self.means.voigt)
            # A polygon in place of a curve costs O(h²), so by Richardson's rule the error is a
            # third of the change.
            safety = 1 + _SAFETY_GROWTH * _shares(change, diagonal)
            widths = np.maximum(widths, change / 3 * safety)
        return best, brackets.entrywise(widths)

    def _quadrature_error(self, energies: Array, diagonal: Array) -> Array:
        """That of each κ*_jj, from the `energies` of χ_j under the next degree's Gauss rule."""
        solver, error = self.solver, np.abs(energies - diagonal)
        if len(diagonal) == 2:  # In 2-D both degrees have the same rule, so try ⟨κ⟩ with a lower.
            mirror, degree = solver.period.mirror, solver.degree - 1
            other = averages(self.layout, mirror, solver.shape, degree, solver.comm).voigt
            error += diagonal * np.abs(np.diag(other) / np.diag(self.means.voigt) - 1)
        return error

    def _polygon_error_matters(self) -> bool:
        """Whether it matters that a disc or a sphere is meshed as a polygon of the same volume.

        That error is below the error of linear elements, as long as the mesh resolves the gaps.
        """
        if not isinstance(self.source, ShapeLayout) or self.source.gap is None:
            return False
        elements_in_gap = self.source.gap * min(self.solver.shape)
        return self.solver.degree > 1 or elements_in_gap < _ELEMENTS_IN_GAP

    def _on_half_the_cells(self) -> Array:
        shape = tuple((count + 1) // 2 for count in self.solver.shape)
        return replace(self.solver, shape=shape).solve(self.source.discrete(shape), "q1").tensor

    def _sampler(self, chi: MeshCorrectors) -> enrichment.Sampler:
        layout, geometry = self.layout, chi.space.geometry
        if isinstance(layout, PhaseLayout):
            is_open = layout.pores(self.solver.period.mirror).open
            phase = layout.index[is_open][chi.space.cell_ids]
            return lambda cells, _: layout.phases.kappa[phase[cells], None]

        def sample(cells: slice, places: Array) -> Array:
            kappa = layout.sample(geometry.map(places, cells))[0]
            return kappa.reshape(-1, len(places), *kappa.shape[1:])

        return sample

    def _lower_bound(self, image: Layout) -> Array:
        assert isinstance(image, VoxelLayout)
        kappa = image.phases.kappa
        if conductivity.is_diagonal(kappa):
            return self.solver.solve(image, "fv").tensor
        if self._has_dual(image):
            return self._dual(image)
        # Finite volumes need a diagonal κ. A smaller κ still gives a lower bound, so each phase
        # takes the largest multiple of its own diagonal that is ≤ κ as a quadratic form.
        roots = np.sqrt(np.diagonal(kappa, axis1=1, axis2=2))
        roots = np.where(roots > 0, roots, 1)
        multiples = np.linalg.eigvalsh(kappa / roots[:, :, None] / roots[:, None])[:, :1, None]
        smaller = _with_kappa(image, multiples * kappa * np.eye(image.dim))
        lower = self.solver.solve(smaller, "fv").tensor
        if not isinstance(self.source, VoxelLayout):
            return lower
        reuss = self.solver.with_known_structure(self.means.reuss)
        return max(lower, reuss, key=lambda bound: np.nansum(np.diag(bound)))

    @staticmethod
    def _has_dual(layout: Layout) -> bool:
        """The dual problem needs two dimensions, and a κ that can be inverted everywhere."""
        if not isinstance(layout, PhaseLayout):
            return False
        return layout.dim == 2 and not layout.fractions()[~layout.phases.conducts].any()

    def _dual(self, layout: Layout) -> Array:
        """A lower bound by Keller's duality.

        In 2-D a divergence-free flux is a gradient turned by the quarter turn R, and so
        κ* = R ((R κ⁻¹ Rᵀ)*)⁻¹ Rᵀ. Finite elements bound the inner tensor from above.
        """
        assert isinstance(layout, VoxelLayout | MeshLayout)
        kappa, conducts = np.zeros_like(layout.phases.kappa), layout.phases.conducts
        given = layout.phases.kappa[conducts]
        kappa[conducts] = 1 / given if kappa.ndim == 1 else _turned_inverse(given)
        inner = replace(self.solver, axes=[0, 1]).solve(_with_kappa(layout, kappa), "q1").tensor
        return self.solver.with_known_structure(_turned_inverse(inner))

    def _warn_if_unresolved(self, tensor: Array, found: TensorEstimate) -> None:
        """An image gets no warning: its voxels are the data, and its bracket is reported."""
        best, uncertainty = (np.diag(part) for part in found)
        errors = _shares(np.maximum(np.abs(np.diag(tensor) - best), uncertainty), best)
        errors[(best == 0) & (np.diag(tensor) > 0)] = np.inf
        if isinstance(self.source, VoxelLayout) or not (errors > RESOLVED).any():
            return
        # Among axes with nearly equal errors the first is named, whatever the rounding.
        j = int(np.argmax(errors >= 0.999 * np.nanmax(errors)))
        if isinstance(self.source, MeshLayout) and self.layout is self.source:
            cure = "Refine the mesh, most of all at corners and narrow gaps, or set degree = 2."
        else:
            cells = " × ".join(map(str, self.solver.shape))
            cure = f"Raise the medium's cells from {cells}, or set degree = 2 if kappa is smooth."
        if isinstance(self.source, FunctionLayout):
            cure += " If it jumps, choose cells so that the jumps lie between elements."
        warn(
            f"The cell is not resolved: along x{j + 1}, kappa_eff is {tensor[j, j]:.4g}, and the "
            f"exact κ* is {best[j]:.4g} ± {uncertainty[j]:.2g}. {cure}",
            self.solver.comm,
        )


def _shares(parts: Array, wholes: Array) -> Array:
    return np.divide(parts, wholes, out=np.zeros_like(parts), where=wholes > 0)


def _turned_inverse(kappa: Array) -> Array:
    return _QUARTER_TURN @ np.linalg.inv(kappa) @ _QUARTER_TURN.T


def _with_kappa(layout: VoxelLayout | MeshLayout, kappa: Array) -> Layout:
    return layout.with_phases(replace(layout.phases, kappa=kappa))
