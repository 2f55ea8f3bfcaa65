"""`homogenize`: choose a solver for the medium's cell problem, solve, and gather the result."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, overload

import numpy as np

from ..exceptions import InputError
from ..media import Graded, Medium, Microstructure, conductivity
from ..media.layouts import Layout, PhaseLayout, VoxelLayout, rasterized
from ..media.state import Pulsing
from ..plumbing import checks, progress
from ..plumbing.parallel import WORLD, Comm, together, warn
from ..plumbing.types import Array, Cells, PetscOptions
from ..problem.domains import as_domain
from . import contrast, electrode
from .averages import CellAverages, averages
from .constraints.periodic import resolve_backend
from .corrector_field import CorrectorField, signature
from .flow.pore_flow import PoreFlow, checked_peclets
from .graded import sampling
from .graded.solution import GradedSolution
from .morphology import Morphology
from .pulsing import homogenize_pulsing
from .request import check_request
from .schemes import VOXELS, CellSolver, SchemeResult, snap_to_exact
from .solution import CellSolution
from .uncertainty import brackets
from .uncertainty.estimate import UncertaintyEstimator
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
    permeability: bool = False,
    peclet: float | Sequence[float] | None = None,
    active: Any = None,
    constraints: str = "auto",
    domain: Any = None,
    accuracy: float = sampling.ACCURACY,
    alpha: float | None = None,
    rho: float | None = None,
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

    `permeability=True` solves for the flow in the pores, and `peclet` for the dispersion in it at
    those Péclet numbers; `fluxes=True` keeps the velocity too. `active` is the label of an
    electrode's active phase, for the `electrode_tortuosity`.

    A `Graded` medium needs the `domain`, and gives a `GradedSolution`: cell problems at as many
    points x as it takes to interpolate κ*(x), ⟨c⟩(x) and χ(x, y) to `accuracy`.

    A `Medium.pulsing` needs the order `alpha` and `rho` = ε²/η^α, which may be 0 or infinite.
    """
    varying = getattr(medium, "varying", None)
    peclets = checked_peclets(peclet)
    flows = permeability or bool(peclets)
    if (flows or active is not None) and (varying is not None or isinstance(medium, Graded)):
        raise InputError(
            "The permeability, the dispersion and the electrode tortuosity are those of one steady "
            "periodic medium, and this one is graded or varies in time. Leave them out."
        )
    if isinstance(varying, Pulsing):
        assert isinstance(medium, Medium)
        if directions is not None or scheme not in ("auto", "q1") or constraints == "mpc":
            raise InputError(
                "A medium that is periodic in time is homogenized in all directions, by finite "
                "elements. Leave out directions, scheme and constraints."
            )
        shape, _, axes = check_request(medium, cells, degree)
        how = shape, int(degree), axes, "prolongation", comm, petsc_options
        return homogenize_pulsing(medium, CellSolver(medium.period, *how), alpha, rho, estimate)
    if alpha is not None or rho is not None:
        raise InputError("alpha and rho are for a Medium.pulsing. No other κ* depends on them.")
    _require_no_state(medium)
    if isinstance(medium, Graded):
        if directions is not None or scheme == "fv":
            raise InputError(
                "A graded medium is homogenized in all directions, and by finite elements. Leave "
                "out directions and scheme."
            )
        bounds = medium.bounds if domain is None else as_domain(domain).bounds
        with together(comm):
            _require_no_state(placed := medium.within(bounds))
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
    # Mirrors pair no nodes, so dolfinx_mpc has nothing to do.
    needs_none = medium.period.mirror and constraints in ("auto", "mpc")
    backend = resolve_backend("prolongation" if needs_none else constraints)
    shape, schemes, axes = check_request(medium, cells, degree, scheme, correctors, directions)
    is_image = isinstance(medium.layout, VoxelLayout)
    if is_image and cells is not None and np.any(np.not_equal(shape, cells)):
        warn(f"cells = {cells} is no multiple of the image's {shape} voxels; it is ignored.", comm)
    with together(comm):
        layout = _discretised(medium.layout, shape, "fv" in schemes)
        medium_signature = signature(medium)
        is_active = None if active is None else electrode.active_phases(medium, active)
    pores: dict[str, Any] = {}
    if flows:
        pores = vars(PoreFlow(medium, shape, comm).solve(axes, peclets, estimate, fluxes))
    if is_active is not None:
        found = electrode.electrode_tortuosity(medium, is_active, axes, estimate, comm)
        pores |= zip(("electrode_tortuosity", "electrode_tortuosity_uncertainty"), found)
    means = averages(layout, medium.period.mirror, shape, int(degree), comm)
    any_backend = constraints == "auto"
    # An image needs a mesh only for degree 2, or if the user has named a kind of constraint.
    if schemes == ["fv"] or (isinstance(layout, VoxelLayout) and degree == 1 and any_backend):
        backend = VOXELS
    solver = CellSolver(medium.period, shape, int(degree), axes, backend, comm, petsc_options)
    solver.check_size(layout, schemes)

    keep_correctors = correctors and len(axes) == medium.dim
    solved: dict[str, SchemeResult] = {}
    if means.uniform and any_backend and not petsc_options and not isinstance(layout, PhaseLayout):
        # For a constant κ, χ = 0 and κ* = κ. It is solved only if the user has chosen how.
        zero = VoxelCorrectors.zero(shape, np.trace(means.voigt) / medium.dim, comm)
        solved["q1"] = SchemeResult(solver.with_known_structure(means.voigt), zero)
    else:
        for name in schemes:
            with progress.stage(f"cell problem ({name})" if len(schemes) > 1 else "cell problem"):
                result = solver.solve(layout, name, keep_correctors if name == "q1" else fluxes)
            solved[name] = replace(result, tensor=snap_to_exact(result.tensor, means.voigt))
    tensors = {name: result.tensor for name, result in solved.items()}
    tensor, chi = tensors[schemes[-1]], solved[schemes[-1]].chi
    lower = tensors.get("fv")
    upper = tensors.get("q1") if isinstance(layout, VoxelLayout) else None

    rounding = _rounding_errors(layout, means, solver, tensor, "q1" in schemes)
    if estimate:
        estimator = UncertaintyEstimator(medium.layout, layout, solver, means)
        best, uncertainty = estimator.estimate(tensors, chi, rounding)
    elif is_image:
        best, uncertainty = brackets.of_bounds(tensor, lower, upper, medium.period.mirror)
    else:  # Bounds on voxels say nothing of the medium that the voxels were sampled from.
        best, uncertainty = tensor.copy(), np.full_like(tensor, np.nan)

    corrector_field = CorrectorField(
        medium.period,
        medium.description,
        medium_signature,
        chi if keep_correctors else None,
        comm,
        solved["fv"].potentials if "fv" in solved else {},
    )
    return CellSolution(
        tensor=tensor,
        estimate=snap_to_exact(best, means.voigt),
        uncertainty=uncertainty,
        lower=lower,
        upper=upper,
        voigt=means.voigt,
        reuss=means.reuss,
        capacity=means.capacity,
        porosity=means.porosity,
        open_porosity=means.open_porosity,
        volume_fractions=means.volume_fractions,
        info=solver.info(medium, layout, schemes),
        corrector_field=corrector_field,
        morphology=Morphology.of(medium, layout, comm),
        **pores,
    )


def _require_no_state(medium: object) -> None:
    if getattr(medium, "varying", None) is not None:
        raise InputError(
            "This kappa depends on u or t, so it has no one κ*. If it has the form k(y) g(u, t), "
            "homogenize k, and give g as the problem's kappa_factor. Any other has only the fine "
            "solve."
        )


def _discretised(layout: Layout, shape: tuple[int, ...], finite_volumes: bool) -> Layout:
    """The medium as it is solved: on voxels, on a mesh that follows its phases, or as it is."""
    if not (finite_volumes or isinstance(layout, VoxelLayout)):
        return layout.discrete(shape) if layout.piecewise else layout
    image = rasterized(layout, shape)
    if finite_volumes:
        conductivity.require_diagonal(image.phases.kappa, "Use the scheme 'q1'.")
    return image


def _rounding_errors(
    layout: Layout, means: CellAverages, solver: CellSolver, tensor: Array, finite_elements: bool
) -> Array:
    """How far rounding may move each κ*_ii. It refuses a contrast for which that is too far."""
    if means.uniform:
        return np.zeros(layout.dim)
    kappa = layout.phases.kappa if isinstance(layout, PhaseLayout) else means.voigt[None]
    anisotropy = contrast.anisotropy(kappa) if finite_elements else 1.0
    nodes_across = max(solver.shape) * solver.degree
    return contrast.rounding_errors(tensor, means.voigt, nodes_across, anisotropy)
