"""The cell problem on an image, by Q1 elements (an upper bound) or finite volumes (a lower one).

Start with `network.py`, which writes both schemes as a network of conductances and explains the
words *slab* and *kind*. `solve.py` chooses between the assembled and the matrix-free solver.
"""
