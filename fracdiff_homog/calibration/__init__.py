"""Fits: the parameters of a problem from measured data. To follow one, read job.py.

`api` takes a case file or a function, and `planning` makes a `plan` of either. `job` carries that
out, once or for each of the `groups`, and `report` presents the results. A job sees the physics
only as a `simulation` of each set of data, which reads the measured quantity off the curves of its
forward `model`. The statistics are in the layer `fitting`.
"""

from .api import fit

__all__ = ["fit"]
