"""Least squares and its statistics, for any function of named numbers. It never sees a mesh.

variables → squares → search → optimum → profiles → estimate → band, and diagnosis.
"""

from .band import band
from .diagnosis import Verdict, autocorrelation, doubts, objections, verdict
from .estimate import Estimate, Parameter, estimate, estimate_nested
from .measurement import Fitted, Forecast, Measurement, Source
from .squares import Squares, Values
from .variables import Variable

__all__ = [
    "Estimate",
    "Fitted",
    "Forecast",
    "Measurement",
    "Parameter",
    "Source",
    "Squares",
    "Values",
    "Variable",
    "Verdict",
    "autocorrelation",
    "band",
    "doubts",
    "estimate",
    "estimate_nested",
    "objections",
    "verdict",
]
