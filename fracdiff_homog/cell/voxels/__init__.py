"""The cell problem on an image, by Q1 elements (an upper bound) or finite volumes (a lower one).

Start with `lattice.py`, which explains the words *slab* and *kind*, and `network.py`, which writes
both schemes as conductances. `solve.py` chooses between the assembled and the matrix-free solver.
"""
