"""Calling users' functions: points go in as DOLFINx gives them, and what comes out is checked."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..exceptions import FracdiffError, InputError
from . import checks
from .types import Array

# How far a point moves off a singularity, as a share of its coordinates: well above rounding.
_BESIDE = 1e-13


def padded(points: Array) -> Array:
    """Shape (3, n) from shape (n, dim)."""
    x = np.zeros((3, len(points)))
    x[: points.shape[1]] = points.T
    return x


def unpadded(x: Any, dim: int) -> Array:
    """Shape (n, dim) from shape (3, n) or (dim, n). A flat array is a point; in 1-D, several."""
    x = np.asarray(x, dtype=float)
    if x.ndim < 2 and (dim == 1 or x.size in (dim, 3)):
        x = x.reshape((1, -1) if dim == 1 else (-1, 1))
    # Three points of the plane as rows would pass for two points of space.
    if x.ndim != 2 or len(x) not in (dim, 3) or (x.shape[1] == dim < len(x) and x[dim:].any()):
        raise InputError(
            f"Points must be columns, in the shape ({dim}, n), or (3, n) with zeros below; these "
            f"have the shape {x.shape}. Transpose them if they are rows."
        )
    return np.ascontiguousarray(x[:dim].T)


def call(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        with np.errstate(all="ignore"):  # Both branches of a `where` are evaluated.
            return function(*arguments)
    except FracdiffError:
        raise
    except Exception as error:
        raise InputError(
            f"The function given for {name} raised {type(error).__name__}: {error}. It is called "
            "with NumPy arrays of many points at once."
        ) from error


def real(name: str, value: Any) -> Array:
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "biuf":
        hint = " Formulas as text are for case files; give a function." * isinstance(value, str)
        raise InputError(f"{name} must give real numbers, not {checks.brief(value)}.{hint}")
    return array.astype(float, copy=False)


def scalars(name: str, value: Any, points: Array, suffix: str = "") -> Array:
    """One finite number for each point."""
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
        step = _BESIDE * np.abs(points).max(axis=0) * np.sqrt([2, 3, 5])[: points.shape[1]]
        for sign in (1, -1):
            if (singular := ~np.isfinite(values)).any():
                beside = padded(points[singular] + sign * step)
                values[singular] = real(name, call(name, datum, beside, *time)).ravel()
    return scalars(name, values, points, f" and t = {time[0]:g}" if time else "")


def sample(name: str, datum: Any, points: Array, *time: float) -> Array:
    """A number, or a function of x or of (x, t), at points of shape (n, dim)."""
    if not len(points):
        return np.empty(0)
    value = call(name, datum, padded(points), *time) if callable(datum) else datum
    return scalars(name, value, points, f" and t = {time[0]:g}" if time else "")
