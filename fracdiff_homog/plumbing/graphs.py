"""The connected components of a graph, as needed for pores, periodic nodes and aggregates."""

import numpy as np
import scipy

from .types import Array


def components(count: int, i: Array, j: Array) -> Array:
    """The component of each of `count` nodes, given the edges from i[k] to j[k].

    Components are numbered from 0, in the order of their first nodes.
    """
    graph = scipy.sparse.coo_array((np.ones(len(i)), (i, j)), shape=(count, count))
    return scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
