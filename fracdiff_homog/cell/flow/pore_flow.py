"""The flow in a medium's pores. With w_j = 0 on their walls, Stokes's cell problem is

    −Δw_j + ∇p_j = e_j,    div w_j = 0,    and the permeability is k_ij = ⟨w_j·e_i⟩.

Let v be such a flow, scaled to the Darcy flux V = ⟨v⟩. Brenner's cell problem is

    v·(e_j + ∇χ_j) − div(κ (e_j + ∇χ_j)) = c V_j/⟨c⟩,    D*_ij = ⟨κ (e_j + ∇χ_j)·(e_i + ∇χ_i)⟩,

and then ⟨c⟩ ∂^α u0 + V·∇u0 = div(D* ∇u0). So D* includes κ*, and does not depend on α.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from ...exceptions import InputError
from ...media import Medium, conductivity
from ...media.layouts import MeshLayout, Shape, VoxelLayout, rasterized
from ...media.shapes import ShapeLayout
from ...plumbing import checks, progress
from ...plumbing.parallel import Comm, together, warn
from ...plumbing.types import Array
from .. import fluxes
from ..uncertainty import brackets
from .fluid import fluid_phases, only_fluid
from .on_image import ImageFlow
from .results import Dispersion, Drive, Permeability
from .taylor_hood import MeshFlow

# On a mesh, the error of k_jj is at most this multiple of ⟨(div w_j)²⟩.
_PER_DIVERGENCE = 3.0
# Beyond this, what the Stokes solve leaves of div w shows in D*.
_MOST_PECLET = 1e5

type _Found = tuple[Array, Array, Array, Callable[[Path], None] | None]
"""k and then each D*: as computed, as estimated, and their uncertainties. And what writes w."""


@dataclass(frozen=True)
class FlowResults:
    permeability: Permeability
    dispersion: list[Dispersion]
    velocity_writer: Callable[[Path], None] | None


class PoreFlow:
    """It refuses a medium that has no flow. `shape` has the cells along each side. Collective."""

    def __init__(self, medium: Medium, shape: Shape, comm: Comm) -> None:
        self._medium, self._comm, self._mirror = medium, comm, medium.period.mirror
        self._shape = shape
        with together(comm):
            layout = medium.layout.discrete(shape) if medium.layout.piecewise else medium.layout
        if medium.dim == 1 or not isinstance(layout, VoxelLayout | MeshLayout):
            raise InputError(
                "A flow needs pores with walls, in 2-D or 3-D. Give the medium as an image, a mesh "
                "or a shape."
            )
        self._layout, self._is_fluid = layout, fluid_phases(layout)
        shares, phases = layout.fractions(), layout.phases
        if shares[self._is_fluid].sum() > 1 - 1e-12:
            raise InputError(
                "The medium has no solid, so its permeability is infinite. The fluid is the phase "
                "that conducts best: give the others a smaller kappa, or 0."
            )
        if (phases.conducts & ~self._is_fluid & (shares > 0)).any():
            names = [name for name, fluid in zip(phases.names, self._is_fluid) if fluid]
            which = f"phase {' and '.join(names)}" if names else "the voxels of the largest κ"
            warn(
                f"Several phases conduct. The fluid is {which}; the flow takes the rest as solid.",
                comm,
            )
        self._span = only_fluid(layout, self._is_fluid).span(self._mirror, comm)
        of_fluid = conductivity.as_matrices(phases.kappa[self._is_fluid], medium.dim)
        self.fluid_kappa = np.diag(of_fluid[0]) if len(of_fluid) else np.zeros(medium.dim)

    def solve(
        self,
        axes: Sequence[int],
        peclets: Sequence[float] = (),
        estimate: bool = True,
        keep: bool = False,
    ) -> FlowResults:
        """D* is for each Péclet number along each of the axes that percolates."""
        flowing = [j for j in axes if self._span[j, j]]
        if peclets and not flowing:
            raise self._blocked(axes)
        asked = [(peclet, j) for j in flowing for peclet in peclets]
        return self._solved(axes, asked, False, estimate, keep)

    def in_column(self, axis: int, peclet: float) -> Dispersion:
        """D* for a Darcy flux that runs along the axis, whatever force that takes."""
        if not self._span[axis, axis]:
            raise self._blocked([axis])
        if self._span[axis, axis] < 1 - 1e-9:
            raise InputError(
                f"The pores lead through only obliquely, so no flux can run straight along "
                f"x{axis + 1}. Turn the sample so that they follow an axis, or mirror its sides."
            )
        checked_peclets(peclet)
        axes = [axis] if self._mirror else range(self._medium.dim)
        return self._solved(axes, [(peclet, axis)], not self._mirror, True, False).dispersion[0]

    def _blocked(self, axes: Sequence[int]) -> InputError:
        return InputError(
            f"Nothing can flow along {' or '.join(f'x{j + 1}' for j in axes)}, since no pore "
            "of the fluid leads through that way. Check the phases, the sides and the direction; "
            "an image's axes count as `along` has turned them."
        )

    def _solved(
        self,
        axes: Sequence[int],
        asked: list[tuple[float, int]],
        straight: bool,
        estimate: bool,
        keep: bool,
    ) -> FlowResults:
        layout, image = self._layout, self._medium.image
        drives = [Drive(j, pe * self.fluid_kappa[j] / layout.size[j], straight) for pe, j in asked]
        drives += [Drive(drive.axis, 0.0) for drive in drives[:1]]  # The last is at rest.
        is_image = isinstance(layout, VoxelLayout)
        solve = partial(self._on_image, estimate) if is_image else self._on_mesh
        plain, best, errors, write = solve(axes, drives, keep)
        area = 1.0
        if image is not None and isinstance(layout, VoxelLayout):
            area = (image.voxel.sides[0] * layout.shape[0]) ** 2
        is_asked = np.isin(range(layout.dim), axes)
        known = np.where(np.outer(is_asked, is_asked), area, np.nan)
        flows = np.outer(*[np.diag(self._span) > 0] * 2)
        k, on_voxels = ((each[0] + each[0].T) / 2 * flows * known + 0.0 for each in (best, plain))
        error = self._entrywise(errors[0]) * known
        dispersion, conducts = [], np.diag(layout.span(self._mirror, self._comm)) > 0
        for (peclet, j), tensor, own in zip(asked, best[1:], errors[1:]):
            # The flow adds in proportion to v², whose error may cancel the grid's by chance.
            doubt = own + 2 * errors[0, j, j] / best[0, j, j] * np.abs(tensor - best[-1])
            tensor, doubt = (each * np.outer(conducts, conducts) + 0.0 for each in (tensor, doubt))
            dispersion.append(Dispersion(peclet, j + 1, tensor, self._entrywise(doubt)))
        permeability = Permeability(k, error, on_voxels if is_image else None)
        return FlowResults(permeability, dispersion, write if keep else None)

    def _entrywise(self, errors: Array) -> Array:
        """With mirrors, the entries off the diagonal are exactly 0."""
        return np.diag(np.diag(errors)) if self._mirror else brackets.entrywise(np.diag(errors))

    def _on_image(
        self, estimate: bool, axes: Sequence[int], drives: list[Drive], keep: bool
    ) -> _Found:
        layout, comm = self._layout, self._comm
        assert isinstance(layout, VoxelLayout)
        if drives:
            conductivity.require_diagonal(layout.phases.kappa, "Leave the dispersion out.")
        flow = ImageFlow(self._is_fluid, self._mirror, axes, drives, keep)
        flow.require_memory(layout)
        plain, slabs = flow.tensors(layout, comm), layout.slab(comm)[0]
        best, errors = plain, plain * np.nan
        if estimate and (cells := rasterized(layout, self._shape)) is not layout:
            (finer := replace(flow, keep=False)).require_memory(cells)
            best, errors = finer.limits(cells, finer.tensors(cells, comm), comm)
        elif estimate:
            best, errors = flow.limits(layout, plain, comm)

        def write(path: Path) -> None:
            fields = (flow.velocity(j) / flow.flows[j].flux[j] for j in flow.flows)
            fluxes.write_on_voxels(path, layout.size, slabs, _names(list(flow.flows)), fields)

        return plain, best, errors, write if flow.flows else None

    def _on_mesh(self, axes: Sequence[int], drives: list[Drive], _: bool) -> _Found:
        layout, dim = self._layout, self._layout.dim
        assert isinstance(layout, MeshLayout)
        if not (flowing := [j for j in axes if self._span[j, j]]):
            nothing = np.zeros((1, dim, dim))
            return nothing, nothing, nothing, None
        with progress.stage("flow in the pores"):
            flow = MeshFlow(layout, self._is_fluid, self._medium.period, self._comm)
            permeability, divergences = flow.permeability(flowing)
        tensors, errors = [permeability], [np.diag(_PER_DIVERGENCE * divergences)]
        if isinstance(shape := self._medium.layout, ShapeLayout) and shape.gap is not None:
            # The elements' flat sides leave an error of order h², which half this change bounds.
            halved = shape.discrete(tuple(max(n // 2, 1) for n in self._shape))
            coarse = MeshFlow(halved, self._is_fluid, self._medium.period, self._comm)
            errors[0] += np.abs(coarse.permeability(flowing)[0] - permeability) / 2
        for drive in drives:
            with progress.stage("dispersion"):
                force = drive.force(permeability)
                rough, fine = (flow.dispersion(force, drive.axis, degree) for degree in (1, 2))
            tensors.append(fine)
            errors.append(np.abs(fine - rough))

        def write(path: Path) -> None:
            fields = (flow.velocity(j) / permeability[j, j] for j in flowing)
            fluxes.write_on_cells(path, flow.space, _names(flowing), fields)

        return np.array(tensors), np.array(tensors), np.array(errors), write


def _names(axes: Sequence[int]) -> list[str]:
    return [f"velocity_{j + 1}" for j in axes]


def checked_peclets(given: float | Sequence[float] | None) -> list[float]:
    values = [] if given is None else checks.several(given)
    peclets = [checks.positive("each Péclet number", value) for value in values]
    if max(peclets, default=0) > _MOST_PECLET:
        raise InputError(
            f"The Péclet number {max(peclets):.3g} is past the limit of {_MOST_PECLET:g}, where "
            "rounding spoils the dispersion. Check the units of the velocity, kappa and the length."
        )
    return peclets
