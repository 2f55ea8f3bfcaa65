"""Every number that error control is tuned by, each with its reason.

tests/error_control/test_calibration.py holds the error bar to closed forms. Run it after a change.
"""

# The first grid.

GRADING = {1: (0.07, 0.1), 2: (0.35, 0.42)}
"""By degree: the size of an element at a front, in depths of the front, and how fast sizes grow
with the distance. Each leaves an error well below 1e-3, so that one refinement mostly suffices."""
GRADING_3D = {1: (0.07, 0.1), 2: (0.5, 0.6)}
"""Coarser, since nodes are dear in 3-D. It leaves about 5e-4."""
GRADING_ACCURACY = 1e-3
"""The accuracy that the first grid is made for."""
JUNCTION_SIZE = 2e-3
"""The element where a value meets a flux on one straight side, in depths of the front. The solution
has a square-root singularity there, so the error is about the size of that element."""
CORNER_EXPONENT = 0.4
"""Where two sides meet, each one's amount converges only like h². So for a tighter accuracy the
element at a side shrinks with this power of it, on top of the refinement."""
MOST_FRONTS = 16
"""A datum with more jumps than this along an axis gets nodes on them, but no grading."""

# Refinement.

ASSUMED_ORDER = {1: 1.5, 2: 2.8}
"""By degree: the order of convergence that is taken until three grids show it. Smooth solutions
reach twice the degree, and those with corners less."""
ORDER_SAFETY = 0.85
"""An observed order is lowered by this factor, since three grids are seldom in the asymptotic
range."""
REFINEMENT_RANGE = (1.3, 4.0)
"""The least and the most by which a grid is refined at once. Grids that are nearer tell too little
about the order, and one that is further may overshoot the accuracy at great cost."""

# The error of a given mesh.

COARSER = {1: 0.7, 2: 0.45}
SLIGHT, SMALL = 3e-6, 20_000

# The error of the steps.

THINNING = 5
"""Data that do not separate are compared with a run on this many times fewer steps."""
EARLY_STEPS = 20
"""Within so many steps a thinned run has too few, so each step is split instead."""
SPLIT_STEPS = (1.25, 0.12)
"""The Richardson factor of steps that are split in four, and its relative uncertainty. It is 4/3 at
order 1, and 16/15 at order 2."""
THINNED_UNCERTAINTY = 0.4
"""That of the factor for thinned steps, whose order is only known to lie from 1 to 2 − α."""
MOST_TIMES = 12
"""Of more save times than this, only some are judged, and the bar is interpolated between."""

# What errors are relative to.

CANCELLED = 0.01
"""Where gains and losses cancel, the mass counts as this share of the two."""
FAINT_AMOUNT = 1e-3
"""An amount counts as at least this share of the largest; otherwise the tail that has crossed a
membrane before the lag time would set the mesh."""
FAINT_VALUE = 0.03
"""Likewise u at a probe or in a reservoir, as a share of the largest u."""
ROUNDING = 1e-12
"""Errors below this share of the most that the body ever holds are rounding."""

# The bar and its warnings.

SIGNED_SAFETY = 1.1
"""The factor on the sum of the errors whose signs are known, so that the bar lies above it."""
LARGE = 1e-2
"""A part of the error above this share of a curve gets a warning."""
