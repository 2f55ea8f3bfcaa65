"""A few items that stand for many, in a table or a figure."""

import numpy as np

from .types import Array


def evenly_chosen(items: Array, most: int) -> Array:
    """At most `most` evenly spaced items, which include the first and the last."""
    return items[np.rint(np.linspace(0, len(items) - 1, min(len(items), most))).astype(int)]
