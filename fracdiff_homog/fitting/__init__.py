"""Least squares and its statistics, for any function of named numbers. It never sees a mesh.

variables → squares → search → optimum → profiles → estimate → band, and diagnosis.
"""

from .band import band
from .diagnosis import Verdict, autocorrelation, objections, parameter_warnings, verdict
from .estimate import Estimate, Parameter, estimate, estimate_nested
from .measurement import DataOrigin, FittedData, Forecast, Measurement
from .squares import SumOfSquares, Values
from .variables import Variable

__all__ = [
    "DataOrigin",
    "Estimate",
    "FittedData",
    "Forecast",
    "Measurement",
    "Parameter",
    "SumOfSquares",
    "Values",
    "Variable",
    "Verdict",
    "autocorrelation",
    "band",
    "estimate",
    "estimate_nested",
    "objections",
    "parameter_warnings",
    "verdict",
]
