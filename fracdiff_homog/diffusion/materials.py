"""The coefficients of the fine and of the homogenized problem."""

from collections.abc import Callable
from functools import reduce

import numpy as np
from dolfinx import fem

from .. import checks
from .._types import Array
from ..exceptions import InputError
from ..media import Medium, conductivity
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
    return Material(kappa, capacity, quadrature.dx, porosity, open_cells, mass_dx=for_capacity.dx)


def uniform(space: Space, tensor: Array, capacity: float, porosity: float) -> Material:
    """κ* and ⟨c⟩. κ* is singular if some direction does not percolate."""
    rates, axes = np.linalg.eigh(tensor)
    conducting = axes[:, rates > 1e-14 * conductivity.magnitude(tensor[None])[0]]
    return Material(
        fem.Constant(space.mesh, tensor),
        fem.Constant(space.mesh, capacity),
        Quadrature(space, centres=True).dx,
        fem.Constant(space.mesh, porosity),
        span=conducting @ conducting.T if conducting.shape[1] < space.dim else None,
    )
