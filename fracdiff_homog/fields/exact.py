"""The error of a solution against an exact one, which is a Python function or UFL."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..exceptions import InputError
from ..meshes import reference
from ..meshes.data import CHUNK
from ..meshes.facets import extent_of
from ..meshes.quadrature import radial_weight
from ..meshes.ufl_functions import UflFunction, is_ufl
from ..plumbing import callables
from ..plumbing.parallel import chunks, together, total
from ..plumbing.types import Array
from ..problem.data import varies_in_time
from .solution import MixedSolution, Solution

# The exact solution is interpolated on each cell with this many more degrees than the computed one
# has, so that the interpolation's own error does not show.
_MORE_DEGREES = 3


def norms_against(solution: Solution, exact: Any, t: Any = None) -> Array:
    """‖e‖, ‖∇e‖, ‖exact‖ and ‖∇exact‖ as rows, with a column for each time. Collective."""
    nodal, space = solution.nodal, solution.nodal.space
    parts = solution.components if isinstance(solution, MixedSolution) else [solution]
    function = _of_place_and_time(solution, exact, t)
    mesh, degree = space.geometry, space.degree + _MORE_DEGREES - (space.dim == 3)
    element, rule = reference.lagrange(mesh.kind, degree), reference.gauss(mesh.kind, 2 * degree)
    to_nodes = reference.basis(space.element, element.points).T
    basis = reference.basis(element, rule[0]).T
    slopes = reference.basis_gradients(element, rule[0])
    squares = np.zeros((4, len(nodal.times)))
    with together(space.comm):
        for cells in chunks(space.cell_count, 4 * CHUNK // len(rule[1]) + 1):
            weights = mesh.weights(rule, cells)
            radii = mesh.map(rule[0], cells)[:, 0].reshape(weights.shape)
            weights *= radial_weight(nodal.coordinates, radii)
            if nodal.open_cells is not None:
                weights *= nodal.open_cells[cells, None]
            inverses = np.linalg.inv(mesh.jacobians(rule[0], cells))
            points = mesh.map(element.points, cells)
            for k, time in enumerate(nodal.times):
                true = _components(function, points, float(time), len(parts))
                for values, part in zip(true.reshape(len(parts), len(weights), -1), parts):
                    error = values - part.nodal.values[k][space.dofmap[cells]] @ to_nodes
                    for row, field in ((0, error), (2, values)):
                        gradient = np.tensordot(field, slopes, (1, 1))[..., None, :] @ inverses
                        squares[row, k] += np.sum(weights * (field @ basis) ** 2)
                        squares[row + 1, k] += np.sum(weights * np.sum(gradient**2, axis=(2, 3)))
    return np.sqrt(total(space.comm, squares))


def _of_place_and_time(solution: Solution, exact: Any, t: Any) -> Callable[[Array, float], Any]:
    if is_ufl(exact):
        nodal = solution.nodal
        time = nodal.time if t is None else t
        return UflFunction("exact", exact, extent_of(nodal.space), time).at
    return exact if varies_in_time(exact) else lambda x, _: exact(x)


def _components(function: Callable[..., Any], points: Array, t: float, count: int) -> Array:
    found = callables.call("exact", function, callables.padded(points), t)
    if isinstance(found, np.ndarray) and found.ndim > 1:
        rows = list(found.reshape(-1, found.shape[-1]))
    else:
        rows = list(found) if isinstance(found, list | tuple) else [found]
    if len(rows) != count:
        raise InputError(f"exact has {len(rows)} components, and the solution {count}.")
    return np.array([callables.scalars("exact", row, points, f" and t = {t:g}") for row in rows])
