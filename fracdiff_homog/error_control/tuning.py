"""Every number that error control is tuned by, each with its reason.

tests/error_control/test_calibration.py holds the error bar to closed forms. Run it after a change.
"""

# The first grid.

GRADING = {1: (0.07, 0.1), 2: (0.35, 0.42)}
"""By degree: the size of an element at a front, in depths of the front, and how fast sizes grow
with the distance. Each leaves an error well below 1e-3, so that one refinement mostly suffices."""
GRADING_3D = {1: (0.07, 0.1), 2: (0.5, 0.6)}
"""Coarser, since nodes are dear in 3-D. It leaves about 5e-4."""
SLIGHT_STEP_ERROR = 0.2
"""Steps whose error is below this share of the accuracy need no companion on the next mesh."""
SPARING = 4
"""For Newton's stepper a line's elements start this much wider, away from fronts."""
GRADING_ACCURACY = 1e-3
"""The accuracy that the first grid is made for."""
JUNCTION_SIZE = 2e-3
"""The element where a value meets a flux on one straight side, in depths of the front. The solution
has a square-root singularity there, so the error is about the size of that element."""
CORNER_EXPONENT = 0.4
"""Where two sides meet, each one's amount converges only like h². So for a tighter accuracy the
element at a side shrinks with this power of it, on top of the refinement."""
STILL_GRADED = 2.0
"""A grid whose elements had to be this many times as large, to fit the budget, may lose a front."""
MOST_FRONTS = 16
"""A datum with more jumps than this along an axis gets nodes on them, but no grading."""

# Richardson's estimate.

ORDER_SAFETY = 0.85
"""An order that is observed, or known from theory, may be too high by this factor, since the solves
are seldom in the asymptotic range."""
ASSUMED_ORDER = {1: 1.5, 2: 2.8}
"""By degree, for graded grids, until three of them show the order. Smooth solutions reach twice the
degree, and those with corners less."""
LEAST_ORDER = 1.5
"""The order that is assumed for a given mesh of either degree, which may not resolve the fronts."""
COMPANION_ERROR = 0.25
"""The error of the companion on chosen steps, as a share of its distance from the solution."""
SURROGATE_UNCERTAINTY = 0.3
"""How far a smooth surrogate may understate the error of a grid in an oscillating medium."""

# The cost of the estimate.

CHEAP_NODES = 20_000
"""A mesh of this size solves in a fraction of a second, so it may be finer than the user's."""
SLIGHT = 3e-6
"""An error below this share of the mass is not worth a second comparison."""
OVERSHOOT = 1.5
"""A refinement aims at an error this much below the accuracy, so that no other is needed."""
REFINEMENT_RANGE = (1.3, 4.0)
"""The least and the most by which a grid is refined at once. Grids that are nearer tell too little
about the order, and one that is further may cost far more than the accuracy needs."""
THINNING = 5
"""Steps for data that do not separate are compared with this many times fewer."""
EARLY_STEPS, SPLITTING = 20, 4
"""Within the first steps that would be too few, so each is split into several instead."""
BESIDE_GIVEN_STEPS = (1e-5, 1e-3)
"""The range of the accuracy of the chosen steps with which given ones are compared."""
UNSEEN_DATA = 0.05
"""Steps have missed something in the data if those stray by this share of their size from a
straight line between the nodes. Fewer steps then say nothing, and more are taken throughout."""
DATA_SAMPLES = 2000
"""At about so many times the data are looked at for that. It costs a tenth of a second."""
MOST_TIMES = 12
"""Of more save times than this, only some are judged, and the bar is interpolated between."""
MOST_TIMES_WITH_DRIFT = 200
"""The same where fronts travel, as they may in a nonlinear problem too. An error then shows only
while one passes a probe or a side."""

# What errors are relative to.

CANCELLED = 0.01
"""Where gains and losses cancel, the mass counts as this share of the two."""
FAINT_AMOUNT = 1e-3
"""An amount counts as at least this share of the largest; otherwise the tail that has crossed a
membrane before the lag time would set the mesh."""
FAINT_RATE = 0.3
"""On chosen steps a rate counts as at least this share of that amount over the time. Each mesh has
its own steps, and their errors in a rate that has died down would pass for the mesh's."""
RATE_AT_FRONTS = 10
"""A rate wavers as a sharp front passes each node, and converges only like h where its amount does
like h². So it may be off by this many times the accuracy."""
FAINT_VALUE = 0.03
"""u at a probe or in a reservoir counts as at least this share of the largest u."""
ROUNDING = 1e-12
"""Errors below this share of the most that the body ever holds are rounding."""

# The bar and its warnings.

SIGNED_SAFETY = 1.1
"""The factor on the sum of the errors whose signs are known, so that the bar lies above it."""
LARGE = 1e-2
"""A part of the error above this share of a curve gets a warning."""
