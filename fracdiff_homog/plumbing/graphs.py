"""Connected components, which pores, periodic images and aggregates all come down to."""

import numpy as np
import scipy

from .types import Array


def components(count: int, i: Array, j: Array) -> Array:
    """A label for each of `count` nodes, given edges i–j. Labels run from 0, by first member."""
    graph = scipy.sparse.coo_array((np.ones(len(i)), (i, j)), shape=(count, count))
    return scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
