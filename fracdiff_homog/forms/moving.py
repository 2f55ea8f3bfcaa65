"""The times at which data peak that are no sum of products f(x) g(t), such as a moving dose.

The integrand is bounded over an interval of time, at each quadrature point. Where the bounds of any
part of it reach beyond its values at the ends, a pulse may hide, and the interval is halved. So a
pulse is found however brief it is.
"""

from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import mesh
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_indices
from ufl.corealg.traversal import unique_post_traversal, unique_pre_traversal

from ..plumbing import jit
from ..plumbing.parallel import anywhere, chunks, warn
from ..plumbing.types import Array
from .enclosure import OPERATORS, Bounds
from .parts import Parts, plain

# A pulse counts if it stands out by this share of the part's size at its point. A weaker one is
# found as a part of its own.
_PROMINENCE = 0.1
# Just off the middle, so that no interval ends on the round time of a switch.
_SPLIT = 0.49317
# No step could be shorter than this share of t, or of this share of the run.
_BRIEFEST = 1e-12
# So many points, and then intervals, are bounded at once, which keeps the arrays in the cache.
_BATCH = 8192
# A sum that is below this share of its terms is rounding.
_CANCELLED = 1e-13
# That follows about a thousand oscillations.
_MOST_INTERVALS_PER_POINT = 10_000

_FACET_TYPES = {
    2: basix.CellType.interval,
    3: basix.CellType.triangle,
    4: basix.CellType.quadrilateral,
}
_NONLINEAR = (
    classes.MathFunction
    | classes.BesselFunction
    | classes.Atan2
    | classes.Power
    | classes.Abs
    | classes.MinValue
    | classes.MaxValue
    | classes.Condition
)


def peak_times(
    integrals: Sequence[Any], parts: Parts, tables: Mapping[Any, tuple[Array, Array]], edges: Array
) -> Array:
    """For integrals that share their measure. Collective.

    `tables` has times and values for each Constant that varies, and each of those is monotonic
    between the `edges`, which run from 0 to the end.
    """
    whole = sum(plain(each.integrand()) for each in integrals)
    if not any(_mixes(node, parts) for node in unique_pre_traversal(whole)):
        return np.empty(0)
    integrand = _Integrand(expand_indices(whole), parts, tables)
    batches = _at_quadrature_points(integrand.known, integrals, parts.mesh)
    found, comm = [np.empty(0)], parts.mesh.comm
    with np.errstate(all="ignore"):
        searches = [_search(integrand, known, edges) for known in batches]
    if anywhere(comm, not all(is_finished for _, is_finished in searches)):
        warn(
            "The form varies too fast in x and t to be searched to the end, so the steps may pass "
            "over a pulse. Give times within its pulses as switches.",
            comm,
        )
    found += [times for times, _ in searches]
    return np.unique(np.concatenate(comm.allgather(np.unique(np.concatenate(found)))))


def _mixes(node: Any, parts: Parts) -> bool:
    """Whether it may peak at times that are no landmarks of a function of t alone."""
    if isinstance(node, classes.Division):
        node = node.ufl_operands[1]
    elif not isinstance(node, _NONLINEAR):
        return False
    kinds = parts.kinds(node)
    return "updated" in kinds or {"t", "x"} <= kinds


class _Integrand:
    """A scalar expression, as the operations that lead from known values and t to it.

    What is unknown and free of t, such as u and the test function, is left out of its operation,
    and the other operands are added. So are those of an operation that has no bounds.
    """

    def __init__(
        self, expression: Any, parts: Parts, tables: Mapping[Any, tuple[Array, Array]]
    ) -> None:
        self._parts, self._tables = parts, tables
        self.known: list[Any] = []
        """The largest parts that do not vary in time."""
        self._operations: list[Any] = []
        for node in unique_post_traversal(expression):
            if parts.varies(node) and not node.ufl_shape:
                self._operations.append(node)
                self.known += filter(self._is_known, node.ufl_operands)
        self.known = list(dict.fromkeys(self.known))

    def _is_known(self, node: Any) -> bool:
        return not isinstance(node, classes.MultiIndex) and self._parts.kinds(node) <= {"x"}

    def bounds(self, known: Array, low: Array, high: Array) -> Iterator[tuple[Any, Bounds]]:
        """Those of each part that varies, after its operands. `known` has a row for each."""
        found = {node: (values, values) for node, values in zip(self.known, known)}
        for node in self._operations:
            found[node] = self._bounds(node, found, low, high)
            yield node, found[node]

    def _bounds(self, node: Any, found: dict[Any, Bounds], low: Array, high: Array) -> Bounds:
        if node is self._parts.t:
            return low, high
        if isinstance(node, classes.Indexed | classes.Constant):
            constant, indices = node.ufl_operands or (node, ())
            times, values = self._tables[constant]
            at = partial(np.interp, xp=times, fp=values.T[tuple(map(int, indices))[::-1]])
            return np.minimum(at(low), at(high)), np.maximum(at(low), at(high))
        operands = [found.get(each) for each in node.ufl_operands]
        given = [each for each in operands if each is not None]
        if len(given) == len(operands) and type(node) in OPERATORS:
            return OPERATORS[type(node)](*given)
        return OPERATORS[classes.Sum](*[*given, (0.0, 0.0)][:2])


def _search(integrand: _Integrand, known: Array, edges: Array) -> tuple[Array, bool]:
    """Times at which some point is in a pulse, and whether those are all."""
    count, found = known.shape[1], [np.empty(0)]
    sizes: dict[Any, Array] = {}
    queue = deque((np.arange(count), *np.full((2, count), [[a], [b]])) for a, b in pairwise(edges))
    budget = (_MOST_INTERVALS_PER_POINT + len(edges)) * count
    while queue and budget > 0:
        points, low, high = queue.popleft()
        budget -= len(points)
        middle = low + _SPLIT * (high - low)
        hides, peaks = np.zeros((2, len(points)), dtype=bool)
        # The rows are the two ends, the middle, and the whole interval.
        times = np.array([low, high, middle, low]), np.array([low, high, middle, high])
        for node, (least, most) in integrand.bounds(known[:, points], *times):
            size = _size(node, sizes, points, most[:3], count)
            margin = _PROMINENCE * size
            bottom, top = most[:2].min(axis=0) - margin, most[:2].max(axis=0) + margin
            hides |= (least[3] < bottom) | (most[3] > top)
            peaks |= (most[2] < bottom) | (most[2] > top)
            if isinstance(node, classes.Sum):
                # Bounds never close on terms that cancel, so what follows gets their values.
                cancels = np.abs(most[:3]).max(axis=0) < _CANCELLED * size
                least[:, cancels] = most[:, cancels] = 0.0
        found.append(np.unique(middle[peaks]))
        hides &= high - low > _BRIEFEST * np.maximum(high, _BRIEFEST * edges[-1])
        points = np.tile(points[hides], 2)
        low, high = np.r_[low[hides], middle[hides]], np.r_[middle[hides], high[hides]]
        queue.extend((points[k], low[k], high[k]) for k in chunks(len(points), _BATCH))
    return np.concatenate(found), not queue


def _size(node: Any, sizes: dict[Any, Array], points: Array, values: Array, count: int) -> Array:
    """The most that has been seen of it at these points. Terms that cancel count as they are."""
    seen = np.where(np.isfinite(values), np.abs(values), 0.0).max(axis=0)
    if isinstance(node, classes.Sum):
        for operand in filter(sizes.__contains__, node.ufl_operands):
            seen = np.maximum(seen, sizes[operand][points])
    np.maximum.at(sizes.setdefault(node, np.zeros(count)), points, seen)
    return sizes[node][points]


def _at_quadrature_points(
    known: list[Any], integrals: Sequence[Any], domain: Any
) -> Iterator[Array]:
    """In batches, a column of the known parts for each of this rank's points. Collective."""
    first, cell = integrals[0], domain.basix_cell()
    estimate = max(estimate_total_polynomial_degree(each.integrand()) for each in integrals)
    degree = first.metadata().get("quadrature_degree", estimate)
    dim = domain.topology.dim
    cells = np.arange(domain.topology.index_map(dim).size_local, dtype=np.int32)
    if first.integral_type() == "cell":
        places = basix.make_quadrature(cell, degree)[0]
    else:
        places = _on_facets(cell, degree)
    numbers = [
        ufl.conditional(n, 1.0, 0.0) if isinstance(n, classes.Condition) else n for n in known
    ]
    # The coordinate ties the expression to the mesh, even if nothing else does.
    listed = ufl.as_vector([ufl.SpatialCoordinate(domain)[0], *numbers])
    compiled = jit.expression(listed, places, domain.comm)
    counts = np.ones((len(cells), len(places)), dtype=bool)
    if first.integral_type() == "exterior_facet":
        domain.topology.create_connectivity(dim - 1, dim)
        per_cell = len(basix.topology(cell)[-2])
        facets = domain.topology.connectivity(dim, dim - 1).array.reshape(-1, per_cell)[cells]
        is_outer = np.isin(facets, mesh.exterior_facet_indices(domain.topology))
        counts = is_outer.repeat(len(places) // per_cell, axis=1)
    cells = cells[counts.any(axis=1)]
    for batch in chunks(len(cells), _BATCH // len(places) + 1):
        values = compiled.eval(domain, cells[batch]).reshape(-1, len(places), len(known) + 1)
        yield np.unique(values[counts[cells[batch]]][:, 1:], axis=0).T


def _on_facets(cell: basix.CellType, degree: int) -> Array:
    """The quadrature points of each facet of a reference cell, in turn."""
    vertices, facets = basix.geometry(cell), basix.topology(cell)[-2]
    if (dim := vertices.shape[1] - 1) == 0:
        return vertices
    own = basix.make_quadrature(_FACET_TYPES[len(facets[0])], degree)[0]
    corners = vertices[np.array(facets)]
    return np.concatenate([each[0] + own @ (each[1 : dim + 1] - each[0]) for each in corners])
