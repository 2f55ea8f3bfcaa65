"""Choose the path for a medium, solve, and gather the result."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, overload

import numpy as np

from ..exceptions import InputError
from ..media import Graded, Medium, Microstructure, conductivity
from ..media.layouts import Layout, MeshLayout, PhaseLayout, VoxelLayout
from ..plumbing import checks, progress
from ..plumbing.parallel import WORLD, Comm, together, warn
from ..plumbing.types import Array, Cells, PetscOptions
from ..problem.mesh_domains import as_domain
from . import contrast
from .averages import Averages, averages
from .constraints.periodic import resolve_backend
from .corrector_field import CorrectorField, signature
from .graded import sampling
from .graded.solution import GradedSolution
from .request import check_request
from .schemes import Outcome, Solver, choose, snapped
from .solution import CellSolution
from .uncertainty import brackets
from .uncertainty.estimate import Estimator
from .voxels.correctors import VoxelCorrectors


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
    accuracy: float = sampling.ACCURACY,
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
        return sampling.homogenize_graded(placed, solve, accuracy, comm)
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
    with together(comm):
        layout, mark = _discrete(medium.layout, shape, "fv" in schemes), signature(medium)
    means = averages(layout, mirror, shape, int(degree), comm)
    plain = constraints == "auto"
    kind = choose(layout, schemes, int(degree), plain)
    solver = kind(medium.period, shape, int(degree), axes, backend, comm, petsc_options)

    solved: dict[str, Outcome] = {}
    if means.uniform and plain and not petsc_options and not isinstance(layout, PhaseLayout):
        zero = VoxelCorrectors.zero(shape, np.trace(means.voigt) / dim, comm)
        solved["q1"] = Outcome(solver.finished(means.voigt), zero)
    else:
        for name in schemes:
            with progress.stage("cell problem" + f" ({name})" * (len(schemes) > 1)):
                one = solver.solve(layout, name, keep if name == "q1" else fluxes)
            solved[name] = replace(one, tensor=snapped(one.tensor, means.voigt))
    tensors = {name: one.tensor for name, one in solved.items()}
    tensor, chi = tensors[schemes[-1]], solved[schemes[-1]].chi
    lower, upper = tensors.get("fv"), tensors.get("q1") if isinstance(layout, VoxelLayout) else None

    rounding = _rounding(layout, means, solver, tensor, "q1" in schemes)
    if estimate:
        estimator = Estimator(medium.layout, layout, solver, means)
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
        "degree": solver.degree,
        "cells": list(shape),
        "elements": layout.index.size if isinstance(layout, MeshLayout) else math.prod(shape),
        "backend": solver.name,
    }
    kept = {"potentials": solved["fv"].potentials} if "fv" in solved else {}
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
        corrector_field=CorrectorField(
            medium.period, medium.description, mark, chi if keep else None, comm, kept
        ),
    )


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


def _rounding(
    layout: Layout, means: Averages, solver: Solver, tensor: Array, elements: bool
) -> Array:
    """What it may do to κ* along each axis. A contrast that it cannot carry is refused."""
    if means.uniform:
        return np.zeros(layout.dim)
    kappa = layout.phases.kappa if isinstance(layout, PhaseLayout) else means.voigt[None]
    anisotropy = contrast.anisotropy(kappa) if elements else 1.0
    return contrast.rounding(tensor, means.voigt, max(solver.shape) * solver.degree, anisotropy)
