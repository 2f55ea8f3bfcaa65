"""Calling users' functions: they get points in DOLFINx's shape, and their results are checked."""

import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from ..exceptions import FracdiffError, InputError
from . import checks
from .types import Array

# How far a point is moved off a singularity, relative to its coordinates. This is well above
# their rounding error, and far too little to change an integral.
_SINGULARITY_STEP = 1e-13


def padded(points: Array) -> Array:
    """Points of shape (n, dim) in DOLFINx's shape (3, n), with zeros for the missing axes."""
    x = np.zeros((3, len(points)))
    x[: points.shape[1]] = points.T
    return x


def unpadded(x: Any, dim: int) -> Array:
    """A user's points, of shape (3, n) or (dim, n), in the shape (n, dim).

    A flat array is one point, except in 1-D, where it is a list of points.
    """
    x = np.asarray(x, dtype=float)
    if x.ndim < 2 and (dim == 1 or x.size in (dim, 3)):
        x = x.reshape((1, -1) if dim == 1 else (-1, 1))
    # Three 2-D points given as rows have the shape (3, 2), as two points given as columns do.
    # Only the zeros in the last row tell the two apart.
    if x.ndim != 2 or len(x) not in (dim, 3) or (x.shape[1] == dim < len(x) and x[dim:].any()):
        raise InputError(
            f"Points must be columns, in the shape ({dim}, n), or (3, n) with zeros below; these "
            f"have the shape {x.shape}. Transpose them if they are rows."
        )
    return np.ascontiguousarray(x[:dim].T)


def call(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a user's function. If it raises, say which input it was given for."""
    try:
        with np.errstate(all="ignore"):  # `where` also evaluates the branch that it discards.
            return function(*arguments)
    except FracdiffError:
        raise
    except Exception as error:
        raise InputError(
            f"The function given for {name} raised {type(error).__name__}: {error}. It is called "
            "with NumPy arrays of many points at once."
        ) from error


def real(name: str, value: Any) -> Array:
    """`value` as an array of floats. Text, complex numbers and ragged lists are refused."""
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "biuf":
        hint = ""
        if isinstance(value, str):
            hint = " Formulas as text are for case files; give a function."
        raise InputError(f"{name} must give real numbers, not {checks.brief(value)}.{hint}")
    return array.astype(float, copy=False)


def scalars(name: str, value: Any, points: Array, suffix: str = "") -> Array:
    """`value` as one finite number for each point. In a message, `suffix` follows the point."""
    values = real(name, value)
    if values.shape not in ((), (1,), (len(points),), (1, len(points))):
        raise InputError(
            f"{name} must give one number for each point: for {len(points)} points it gave the "
            f"shape {values.shape}. Its first argument is the points, of shape (3, n); write "
            "lambda x, t: … for a function of time."
        )
    values = np.broadcast_to(values.ravel(), len(points))
    if not np.isfinite(values).all():
        bad = np.isfinite(values).argmin()
        raise InputError(
            f"{name} is not finite ({values[bad]}) at {checks.point(points[bad])}{suffix}. "
            "Look for a division by zero, or a root or logarithm of a negative number."
        )
    return values


def sample_integrand(name: str, datum: Any, points: Array, *time: float) -> Array:
    """Like `sample`, for a datum that is only integrated, and so may be singular.

    Single points do not count in an integral, so one without a finite value takes that of a point
    just beside it. A region without finite values is still refused.
    """
    if not (callable(datum) and len(points)):
        return sample(name, datum, points, *time)
    values = real(name, call(name, datum, padded(points), *time))
    if values.size == len(points) and not np.isfinite(values).all():
        values = values.ravel().copy()
        # An irrational direction, so that the step does not run along a singular line or plane.
        step = (
            _SINGULARITY_STEP * np.abs(points).max(axis=0) * np.sqrt([2, 3, 5])[: points.shape[1]]
        )
        for sign in (1, -1):
            if (singular := ~np.isfinite(values)).any():
                beside = padded(points[singular] + sign * step)
                values[singular] = real(name, call(name, datum, beside, *time)).ravel()
    return scalars(name, values, points, f" and t = {time[0]:g}" if time else "")


def sample(name: str, datum: Any, points: Array, *time: float) -> Array:
    """The values of a number, or of a function of x or of (x, t), at points of shape (n, dim)."""
    if not len(points):
        return np.empty(0)
    value = call(name, datum, padded(points), *time) if callable(datum) else datum
    return scalars(name, value, points, f" and t = {time[0]:g}" if time else "")


def by_names(
    function: Callable[..., Any], title: str, absent: Mapping[str, str] | None = None
) -> Callable[[Mapping[str, Any]], Any]:
    """A function that takes some values by name, as one of all the named values."""
    return lambda known: function(
        **{k: known[k] for k in arguments(function, title, known, absent)}
    )


def arguments(
    function: Callable[..., Any],
    title: str,
    known: Collection[str],
    absent: Mapping[str, str] | None = None,
) -> list[str]:
    """Which of the `known` names a function takes. It must require no others.

    For some of those, `absent` says why there is no value.
    """
    taken = []
    for name, argument in inspect.signature(function).parameters.items():
        if argument.kind is argument.VAR_KEYWORD:
            return sorted(known)
        if name in known:
            taken.append(name)
        elif argument.default is argument.empty:
            if absent and name in absent:
                raise InputError(f"{title} takes {name}, {absent[name]}.")
            raise InputError(
                f"{title} takes {name}, which has no value. There are {', '.join(sorted(known))}."
                + checks.suggestion(name, known)
            )
    return taken
