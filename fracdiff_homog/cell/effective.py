"""Choose the path for a medium, solve, and gather the result."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, overload

import numpy as np

from .. import checks, limits, progress
from .._types import Array, Cells, PetscOptions
from ..exceptions import InputError
from ..media import Graded, Medium, Microstructure, conductivity
from ..media.layouts import Layout, MeshLayout, PhaseLayout, VoxelLayout
from ..parallel import WORLD, Comm, together, warn
from ..problem.domains import as_domain
from . import brackets, contrast, enrichment, samples
from .averages import averages
from .constraints import resolve_backend
from .correctors import Correctors
from .estimate import Estimator
from .graded import GradedSolution
from .schemes import Solver, snapped
from .solution import CellSolution, signature
from .voxels.correctors import VoxelCorrectors
from .voxels.solve import Potential

SCHEMES = ("auto", "q1", "fv", "both")
DEFAULT_CELLS = {1: 256, 2: 64, 3: 24}
# For each element of a mesh as arrays, with what finds its connected parts.
_MESH_BYTES = {1: 100, 2: 200, 3: 350}
# For each voxel, and for each open one.
_VOXEL_BYTES = {"fv": (35, 40), "q1": (35, 110)}


@overload
def homogenize(medium: Medium, cells: Cells | None = None, **options: Any) -> CellSolution: ...
@overload
def homogenize(medium: Graded, cells: Cells | None = None, **options: Any) -> GradedSolution: ...
def homogenize(  # type: ignore[misc]
    medium: Microstructure,
    cells: Cells | None = None,
    *,
    degree: int = 1,
    scheme: str = "auto",
    directions: int | Sequence[int] | None = None,
    correctors: bool = True,
    estimate: bool = True,
    fluxes: bool = False,
    constraints: str = "auto",
    domain: Any = None,
    accuracy: float = samples.ACCURACY,
    comm: Comm = WORLD,
    petsc_options: PetscOptions = None,
) -> CellSolution | GradedSolution:
    """Find periodic χ_j of mean zero with ∫ κ (e_j + ∇χ_j)·∇v = 0 for all periodic v, and κ*.

    `cells` is the number of elements along each side of the sample. An image has one for each
    voxel, or a multiple of that; a mesh has its own.

    `scheme` is "q1" for finite elements of this `degree`, "fv" for finite volumes, or "both",
    which brackets the exact κ* of the voxels; "auto" is "both" for images of scalar or diagonal κ.
    Finite volumes turn any medium into voxels first.

    The result has an `estimate` of the medium's exact κ* with its `uncertainty`, and there is a
    warning if that shows the cell not to be resolved. `estimate=False` saves this work.

    `directions`, counted from 1, limits the work to some directions. `correctors=False` saves the
    memory of χ on a large image, and `fluxes=True` keeps that of finite volumes for `write_flux`.
    `constraints` imposes periodicity by "mpc" (dolfinx_mpc) or by
    "prolongation"; "auto" takes the first where it imports.

    A `Graded` medium needs the `domain`, and gives a `GradedSolution`: cell problems at as many
    points x as it takes to interpolate κ*(x), ⟨c⟩(x) and χ(x, y) to `accuracy`.
    """
    if isinstance(medium, Graded):
        if directions is not None or scheme == "fv":
            raise InputError(
                "A graded medium is homogenized in all directions, and by finite elements. Leave "
                "out directions and scheme."
            )
        bounds = medium.bounds if domain is None else as_domain(domain).bounds
        with together(comm):
            placed = medium.within(bounds)
            check_request(placed.frozen[0], cells, degree, scheme, correctors)
        solve = partial(
            homogenize,
            cells=cells,
            degree=degree,
            scheme=scheme,
            correctors=correctors,
            estimate=estimate,
            constraints=constraints,
            petsc_options=petsc_options,
        )
        return samples.homogenize_graded(placed, solve, accuracy, comm)
    checks.kind("medium", medium, Medium, "Medium.from_function, from_image or the like")
    dim, mirror = medium.dim, medium.period.mirror
    backend = resolve_backend(constraints)
    backend = "prolongation" if mirror else backend
    shape, schemes, axes = check_request(medium, cells, degree, scheme, correctors, directions)
    keep = correctors and len(axes) == dim
    if (
        isinstance(medium.layout, VoxelLayout)
        and cells is not None
        and np.any(np.not_equal(shape, cells))
    ):
        warn(f"cells = {cells} is no multiple of the image's {shape} voxels; it is ignored.", comm)
    degree = int(degree)
    with together(comm):
        layout, mark = _discrete(medium.layout, shape, "fv" in schemes), signature(medium)
    means = averages(layout, mirror, shape, degree, comm)

    on_voxels, plain = isinstance(layout, VoxelLayout), constraints == "auto"
    on_lattice = on_voxels and degree == 1 and plain
    potentials: dict[int, Potential] | None = {} if fluxes else None
    solver = Solver(
        medium.period, shape, degree, axes, backend, on_lattice, comm, petsc_options, potentials
    )
    tensors: dict[str, Array] = {}
    chi: Correctors | None = None
    if means.uniform and plain and not petsc_options and not isinstance(layout, PhaseLayout):
        tensors["q1"] = solver.finished(means.voigt)
        chi = VoxelCorrectors.zero(shape, np.trace(means.voigt) / dim, comm)
    else:
        for name in schemes:
            with progress.stage("cell problem" + f" ({name})" * (len(schemes) > 1)):
                tensor, chi = solver.solve(layout, name, keep)
            tensors[name] = snapped(tensor, means.voigt)

    tensor, lower = tensors[schemes[-1]], tensors.get("fv")
    upper = tensors.get("q1") if on_voxels else None
    rounding = np.zeros(dim)
    if not means.uniform:
        kappa = layout.phases.kappa if isinstance(layout, PhaseLayout) else means.voigt[None]
        anisotropy = contrast.anisotropy(kappa) if "q1" in schemes else 1.0
        rounding = contrast.rounding(tensor, means.voigt, max(shape) * degree, anisotropy)
    if estimate:
        estimator = Estimator(medium.layout, layout, replace(solver, potentials=None), means)
        with progress.stage("uncertainty of κ*"):
            best, uncertainty = estimator.estimate(tensors, chi)
        widths = np.diag(uncertainty)  # One that is below rounding is mere noise.
        uncertainty = brackets.spread(np.where(widths < rounding, 0.0, widths) + rounding)
        found = brackets.with_known_entries((best, uncertainty), tensor, mirror)
        estimator.warn_if_unresolved(tensor, found)
    elif isinstance(medium.layout, VoxelLayout):
        found = brackets.of_bounds(tensor, lower, upper, mirror)
    else:  # Bounds on voxels say nothing of the medium that they were sampled from.
        found = tensor.copy(), np.full_like(tensor, np.nan)

    info = {
        "medium": medium.description,
        "sides": medium.sides,
        "scheme": "both" if len(schemes) > 1 else schemes[0],
        "degree": degree,
        "cells": list(shape),
        "elements": layout.index.size if isinstance(layout, MeshLayout) else math.prod(shape),
        "backend": "voxels" if on_lattice or schemes == ["fv"] else backend,
    }
    return CellSolution(
        tensor=tensor,
        estimate=found[0],
        uncertainty=found[1],
        lower=lower,
        upper=upper,
        voigt=means.voigt,
        reuss=means.reuss,
        capacity=means.capacity,
        porosity=means.porosity,
        open_porosity=means.open_porosity,
        volume_fractions=means.volume_fractions,
        info=info,
        _period=medium.period,
        _signature=mark,
        _chi=chi if keep else None,
        _comm=comm,
        _kept={"potentials": dict(potentials or {})},
    )


def check_request(
    medium: Medium,
    cells: Cells | None,
    degree: int,
    scheme: str = "q1",
    correctors: bool = True,
    directions: int | Sequence[int] | None = None,
) -> tuple[tuple[int, ...], list[str], list[int]]:
    """The elements along each side, the schemes and the axes, if valid and within memory."""
    checks.choice("degree", degree, (1, 2))
    every = range(1, medium.dim + 1)
    core = medium.layout.core
    possible = every if core is None else [axis + 1 for axis in core.along]
    asked = possible if directions is None else checks.several(directions)
    axes = sorted({int(checks.choice("direction", j, every)) - 1 for j in asked})
    if not axes:
        raise InputError("directions is empty. Name some, or leave it out for all.")
    for axis in set(axes) - {j - 1 for j in possible}:
        raise InputError(
            f"The core has no one cross-section along x{axis + 1}, so κ* is not defined there. "
            "For that direction, crop a box that lies inside the core."
        )
    shape, schemes = _shape(medium.layout, cells), _schemes(medium.layout, scheme)
    _require_memory(
        medium.layout, shape, degree, schemes, len(axes) * correctors, medium.period.mirror
    )
    return shape, schemes, axes


def _shape(layout: Layout, cells: Cells | None) -> tuple[int, ...]:
    dim = layout.dim
    shape = checks.counts("cells", DEFAULT_CELLS[dim] if cells is None else cells, dim)
    if isinstance(layout, VoxelLayout):
        own = layout.shape
        return own if cells is None or any(n % count for n, count in zip(shape, own)) else shape
    if isinstance(layout, MeshLayout) and not np.iterable(
        cells
    ):  # For cubic voxels, if any are made.
        return tuple(max(1, round(count * length)) for count, length in zip(shape, layout.size))
    return shape


def _schemes(layout: Layout, scheme: str) -> list[str]:
    if checks.choice("scheme", scheme, SCHEMES) == "auto":
        bracket = isinstance(layout, VoxelLayout) and conductivity.is_diagonal(layout.phases.kappa)
        scheme = "both" if bracket else "q1"
    return ["fv", "q1"] if scheme == "both" else [scheme]


def _discrete(layout: Layout, shape: tuple[int, ...], volumes: bool) -> Layout:
    if not (volumes or isinstance(layout, VoxelLayout)):
        return layout.discrete(shape) if layout.piecewise else layout
    image = layout.voxels(shape)
    if volumes and not conductivity.is_diagonal(image.phases.kappa):
        raise InputError(
            "Finite volumes need a scalar or diagonal kappa, and this one has entries off the "
            "diagonal. Use the scheme 'q1'."
        )
    return image


def _require_memory(
    layout: Layout, shape: tuple[int, ...], degree: int, schemes: list[str], kept: int, mirror: bool
) -> None:
    dim, count = layout.dim, math.prod(map(float, shape))
    elements = count
    if isinstance(layout, MeshLayout) and "fv" not in schemes:
        count, elements = len(layout.mesh().points), layout.index.size
    if isinstance(layout, VoxelLayout) and degree == 1:
        porosity, whole = layout.fractions() @ layout.phases.conducts, 0.0
        each, each_open = _VOXEL_BYTES[schemes[-1]]
        # Periodic directions share a network, and are held together.
        shared = count * (each + each_open * porosity + 12 * max(kept, dim * (not mirror) / 3))
    else:
        nodes, whole = count * degree**dim, elements * _MESH_BYTES[dim]  # Every rank has the mesh.
        shared = max(limits.solve_bytes(nodes, dim, degree), nodes * enrichment.PEAK_BYTES[dim])
    limits.require_memory(
        f"The cell problem on {count:,.0f} elements",
        shared,
        "Use fewer cells, or crop the image.",
        whole=whole,
    )
