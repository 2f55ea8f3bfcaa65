"""The coefficients of the fine and of the homogenized problem."""

from collections.abc import Callable
from functools import reduce

import numpy as np
from dolfinx import fem

from .. import checks
from .._types import Array
from ..exceptions import InputError
from ..media import Medium
from ..meshes.quadrature import Quadrature, fill
from ..meshes.space import Space
from ..parallel import anywhere, together
from .forms import Material

Sampler = Callable[[Array], tuple[Array, Array]]


def sampled(
    quadrature: Quadrature, sample: Sampler, for_capacity: Quadrature
) -> tuple[fem.Function, fem.Function, Array]:
    """κ and c at the points of their quadratures, and the mask of the cells that conduct.

    The second quadrature is the first, or one of centres if c is constant on each cell.
    """
    space, stride = quadrature.space, len(quadrature.places) // len(for_capacity.places)
    with together(space.comm):
        shape = sample(np.full((1, space.dim), 0.4142))[0].shape[1:]
    kappa, capacity = quadrature.coefficient(shape), for_capacity.coefficient()
    conducts = np.empty(space.cell_count, dtype=bool)
    with together(space.comm):
        for cells, points in quadrature.batches():
            values, held = sample(points)
            fill(kappa, cells, values)
            fill(capacity, cells, reduce(np.maximum, held.reshape(-1, stride).T))
            conducts[cells] = (held > 0).reshape(-1, len(quadrature.places)).any(axis=1)
        if not (quadrature.centres or conducts.all()):
            place = checks.point(space.geometry.centres[conducts.argmin()])
            raise InputError(
                f"kappa is 0 in a small region near {place}. "
                "Give the medium sampling = 'centre', which treats such regions as impermeable."
            )
    return kappa, capacity, conducts


def oscillating(space: Space, medium: Medium, eps: float) -> Material:
    """κ(x/ε) and c(x/ε). Sealed pores count as solid, as they do in ⟨c⟩."""
    sample = medium._open_sampler(eps, space.widest)
    centres = Quadrature(space, centres=True)
    quadrature = centres if medium.layout.piecewise else Quadrature(space)
    for_capacity = quadrature if medium.layout.capacity_varies else centres
    kappa, capacity, conducts = sampled(quadrature, sample, for_capacity)
    if not anywhere(space.comm, conducts.any()):
        raise InputError(
            "No element of the fine mesh lies in a pore that percolates, so nothing can diffuse. "
            "Check the phases, or refine the mesh."
        )
    porosity = centres.coefficient()
    fill(porosity, slice(space.cell_count), conducts)
    perforated = anywhere(space.comm, not conducts.all())
    open_cells = conducts if perforated else None
    return Material(
        kappa,
        capacity,
        quadrature.dx,
        porosity,
        open_cells,
        mass_dx=for_capacity.dx,
        diffusivity=_extremes(space, kappa, capacity),
    )


def _extremes(space: Space, kappa: fem.Function, capacity: fem.Function) -> tuple[float, float]:
    """Bounds on κ/c where it is not 0, from the diagonal of κ."""
    along = kappa.x.array
    if kappa.ufl_shape:
        along = along.reshape(-1, space.dim**2)[:, :: space.dim + 1]
    ends = [
        (values.min(initial=np.inf, where=values > 0), values.max(initial=0.0))
        for values in (along, capacity.x.array)
    ]
    found = np.array(space.comm.allgather(ends))
    least, most = found[:, :, 0].min(axis=0), found[:, :, 1].max(axis=0)
    return float(least[0] / most[1]), float(most[0] / least[1])


def uniform(space: Space, tensor: Array, capacity: float, porosity: float) -> Material:
    """κ* and ⟨c⟩. κ* is singular if some direction does not percolate."""
    # With a unit diagonal, a slow direction is not mistaken for one that is blocked.
    roots = np.sqrt(np.diag(tensor))
    scales = np.where(roots > 0, roots, 1.0)
    rates, axes = np.linalg.eigh(tensor / np.outer(scales, scales))
    conducting = np.linalg.qr(scales[:, None] * axes[:, rates > 1e-14])[0]
    principal = np.linalg.eigvalsh(tensor)[-conducting.shape[1] :] / capacity
    return Material(
        fem.Constant(space.mesh, tensor),
        fem.Constant(space.mesh, capacity),
        Quadrature(space, centres=True).dx,
        fem.Constant(space.mesh, porosity),
        span=conducting @ conducting.T if conducting.shape[1] < space.dim else None,
        diffusivity=(float(principal[0]), float(principal[-1])),
    )
