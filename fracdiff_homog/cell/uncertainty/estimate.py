"""How far the computed κ* is from the medium's own.

Each kind of medium gets two tensors that enclose the exact one, and the estimate is their middle.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...media import conductivity
from ...media.layouts import FunctionLayout, Layout, MeshLayout, PhaseLayout, VoxelLayout
from ...media.shapes import RoundLayout
from ...plumbing.parallel import warn
from ...plumbing.types import Array
from ..averages import Averages, averages
from ..constraints.sides import Gluing
from ..correctors import Correctors, MeshCorrectors
from ..schemes import Solver
from . import brackets, enrichment, subcells
from .brackets import Estimate

RESOLVED = 0.01
"""A cell is resolved if κ* is right to this share along each axis."""

_QUARTER_TURN = np.array([[0.0, -1.0], [1.0, 0.0]])


@dataclass(frozen=True)
class Estimator:
    source: Layout
    """The medium as it was given."""
    layout: Layout
    """The medium as it was solved."""
    solver: Solver
    means: Averages

    def estimate(self, tensors: dict[str, Array], chi: Correctors | None) -> Estimate:
        """From the tensor of each scheme that was used, and the correctors of the elements."""
        source, upper = self.source, tensors.get("q1")
        if source.dim == 1:
            return self._harmonic_mean()
        if isinstance(source, FunctionLayout) and not callable(source.kappa) and self.means.uniform:
            return self.means.voigt, np.zeros_like(self.means.voigt)
        if upper is None:  # Finite volumes alone are asked for when time counts.
            return brackets.unknown(tensors["fv"])
        is_image = isinstance(self.layout, VoxelLayout)
        if isinstance(source, FunctionLayout) or (is_image and not isinstance(source, VoxelLayout)):
            survey = subcells.Survey(source, self.solver.shape, self.solver.comm)
            if (bounds := survey.missed()) is not None:
                return brackets.middle(*bounds)
            if not (survey.constant if is_image else survey.smooth):
                return self._from_means(survey.means())
            if self.means.uniform:
                return self.means.voigt, np.zeros_like(self.means.voigt)
        if is_image:
            lower = tensors["fv"] if "fv" in tensors else self._lower_bound(self.layout)
            return brackets.middle(lower, upper)
        if not isinstance(chi, MeshCorrectors):  # Nothing percolates.
            return brackets.unknown(upper)
        return self._from_residual(upper, chi)

    def _harmonic_mean(self) -> Estimate:
        """κ* in 1-D."""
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

    def _from_means(self, means: subcells.Means) -> Estimate:
        """For a grid that does not follow the medium."""
        upper = self.solver.on_voxels().solve(means.arithmetic, "q1").tensor
        lower = self._lower_bound(means.harmonic)
        return brackets.middle(lower * (1 - means.slack[0]), upper * (1 + means.slack[1]))

    def _from_residual(self, upper: Array, chi: MeshCorrectors) -> Estimate:
        """For elements that follow the medium, whose tensor is therefore an upper bound."""
        solver, diagonal = self.solver, np.diag(upper)
        energies, gains = enrichment.gains(
            chi, self._sampler(chi), Gluing(self.layout, solver.period), solver.axes
        )
        share = _shares(gains, diagonal)
        # The next degree wins all the error of a smooth χ, and less of it the stronger a corner's
        # singularity is. A strong one shows in a large gain.
        error = diagonal * share * (3 + 100 * share)
        # A laminate attains the Reuss bound, which quadrature gave, so leave a margin there.
        reuss = np.diag(self.means.reuss)
        room = np.clip(1.2 * (diagonal - reuss), 0, np.maximum(diagonal - 0.99 * reuss, 0))
        lower = upper - np.diag(np.minimum(error, room))
        if (error > 2 * RESOLVED * diagonal).any() and self._has_dual(self.layout):
            lower = self._dual(self.layout)
        best, uncertainty = brackets.middle(lower, upper)
        widths = np.diag(uncertainty)
        if not isinstance(self.layout, PhaseLayout):  # The error of quadrature.
            widths = widths + np.abs(energies - diagonal)
            if len(widths) == 2:  # There the richer elements have the same rule, so try another.
                mirror, shape = solver.period.mirror, solver.shape
                other = averages(self.layout, mirror, shape, solver.degree - 1, solver.comm).voigt
                widths += diagonal * np.abs(np.diag(other) / np.diag(self.means.voigt) - 1)
        elif self._outline_counts():
            coarse = self._coarse()
            # A polygon in place of a curve costs O(h²) or less, if the mesh resolves the gaps.
            change = np.abs(np.diag(coarse) - diagonal)
            if (change > 0.1 * diagonal).any():
                return brackets.middle(self.means.reuss, self.means.voigt)
            widths = np.maximum(widths, change / 3 * (1 + 100 * _shares(change, diagonal)))
        return best, brackets.spread(widths)

    def _outline_counts(self) -> bool:
        """A polygon of the right area errs less than linear elements, if it resolves the gaps."""
        if not isinstance(self.source, RoundLayout):
            return False
        return self.solver.degree > 1 or self.source.gap * min(self.solver.shape) < 4

    def _coarse(self) -> Array:
        shape = tuple(-(-count // 2) for count in self.solver.shape)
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
        # Finite volumes on the largest multiple of its diagonal that each κ exceeds.
        roots = np.sqrt(np.diagonal(kappa, axis1=1, axis2=2))
        roots = np.where(roots > 0, roots, 1)
        least = np.linalg.eigvalsh(kappa / roots[:, :, None] / roots[:, None])[:, :1, None]
        lower = self.solver.solve(
            _with_kappa(image, least * kappa * np.eye(image.dim)), "fv"
        ).tensor
        if not isinstance(self.source, VoxelLayout):
            return lower
        reuss = self.solver.finished(self.means.reuss)
        return max(lower, reuss, key=lambda bound: np.nansum(np.diag(bound)))

    @staticmethod
    def _has_dual(layout: Layout) -> bool:
        if not isinstance(layout, PhaseLayout):
            return False
        return layout.dim == 2 and not layout.fractions()[~layout.phases.conducts].any()

    def _dual(self, layout: Layout) -> Array:
        """In 2-D a flux is a gradient turned by R, so κ* = R ((R κ⁻¹ Rᵀ)*)⁻¹ Rᵀ, and an upper
        bound for the inner tensor gives a lower bound."""
        assert isinstance(layout, VoxelLayout | MeshLayout)
        kappa, conducts = np.zeros_like(layout.phases.kappa), layout.phases.conducts
        given = layout.phases.kappa[conducts]
        kappa[conducts] = 1 / given if kappa.ndim == 1 else _turned_inverse(given)
        inner = replace(self.solver, axes=[0, 1]).solve(_with_kappa(layout, kappa), "q1").tensor
        return self.solver.finished(_turned_inverse(inner))

    def warn_if_unresolved(self, tensor: Array, found: Estimate) -> None:
        """An image is what it is, and its bracket is no fault."""
        best, uncertainty = (np.diag(part) for part in found)
        errors = _shares(np.maximum(np.abs(np.diag(tensor) - best), uncertainty), best)
        errors[(best == 0) & (np.diag(tensor) > 0)] = np.inf
        if isinstance(self.source, VoxelLayout) or not (errors > RESOLVED).any():
            return
        # The first of equals, on any ranks.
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
