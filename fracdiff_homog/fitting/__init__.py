"""Nonlinear least squares and its statistics, for any function of named parameters.

It never sees a mesh. The modules, in the order in which a fit uses them:

    measurement  the data
    variables    the parameters to find, with their bounds
    squares      the sum of squares S, its Jacobian, and local minimization
    search       a global search for a starting point
    optimum      the minimum, with the covariance of the linearized model
    noise        how much wider the intervals are if the noise drifts
    curvature    a quadratic model, which guesses where the confidence region ends
    profiles     profile-likelihood confidence intervals
    estimate     the whole fit, from the search to the intervals
    band         the confidence band of a forecast
    derived      the interval of a function of the parameters
    milestones   the times to 50% and 90%
    goodness     R², RMSE and χ²/ν, and why a fit is poor
    diagnosis    other warnings
    verdict      whether α < 1 beats α = 1 and its rivals
    empirical    the usual empirical laws of release, to compare with

With n data and p parameters, s² = S_min / (n − p) estimates the variance of one residual, and
τ = √((S − S_min) / s²) is the profile t statistic. The 95% confidence region is τ ≤ t, where t is
the quantile of Student's distribution with n − p degrees of freedom. Drift and bounds raise t, by
another factor for each quantity: see `Optimum.quantile`.
"""

from .band import Prediction, band
from .derived import derived_interval
from .diagnosis import Objection, autocorrelation, objections, parameter_warnings
from .estimate import Estimate, Parameter, estimate, estimate_nested
from .goodness import Goodness
from .measurement import DataOrigin, FittedData, Forecast, Measurement
from .noise import sequencings
from .squares import SumOfSquares, Values
from .variables import Uncertain, Variable
from .verdict import Rival, Verdict, verdict

__all__ = [
    "DataOrigin",
    "Estimate",
    "FittedData",
    "Forecast",
    "Goodness",
    "Measurement",
    "Objection",
    "Parameter",
    "Prediction",
    "Rival",
    "SumOfSquares",
    "Uncertain",
    "Values",
    "Variable",
    "Verdict",
    "autocorrelation",
    "band",
    "derived_interval",
    "estimate",
    "estimate_nested",
    "objections",
    "parameter_warnings",
    "sequencings",
    "verdict",
]
