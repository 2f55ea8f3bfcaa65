"""Values of κ: their shapes, and the conditions that they must meet."""

from typing import Any

import numpy as np

from ..exceptions import InputError
from ..plumbing import callables, checks
from ..plumbing.types import Array


def shaped(name: str, value: Any, count: int, dim: int) -> Array:
    """κ at `count` points, with the shape (count,) or (count, dim, dim).

    The user's `value` is a scalar or a matrix, whose entries are numbers or arrays over the points.
    """
    if isinstance(value, list | tuple) and all(isinstance(row, list | tuple) for row in value):
        if len(value) != dim or any(len(row) != dim for row in value):
            raise _wrong_shape(name, f"rows of lengths {[len(row) for row in value]}", dim)
        entries = [callables.real(name, entry) for row in value for entry in row]
        if any(entry.shape not in ((), (count,)) for entry in entries):
            raise _wrong_shape(name, "entries that are neither numbers nor one for each point", dim)
        return np.stack([np.broadcast_to(e, count) for e in entries], axis=1).reshape(-1, dim, dim)
    array = callables.real(name, value)
    if array.shape in ((), (count,)):
        return np.broadcast_to(array, count)
    if array.shape in ((dim, dim, count), (dim * dim, count)):
        return array.reshape(dim, dim, count).transpose(2, 0, 1)
    if array.shape in ((dim, dim), (count, dim, dim)):
        return np.broadcast_to(array, (count, dim, dim))
    raise _wrong_shape(name, f"the shape {array.shape}", dim)


def _wrong_shape(name: str, found: str, dim: int) -> InputError:
    return InputError(
        f"{name} has the wrong shape: in {dim}-D it must be a scalar or a {dim}×{dim} matrix, "
        f"but it has {found}."
    )


def checked(name: str, kappa: Array, points: Array | None = None, letter: str = "y") -> Array:
    """κ, after a check that at each point it is finite, and symmetric positive definite or zero.

    A message names the offending one of the `points`, whose coordinates are called `letter`.
    """

    def refuse(bad: Array, fault: str, cure: str) -> None:
        if bad.any():
            at = bad.argmax()
            place = "" if points is None else f" at {letter} = {checks.point(points[at])}"
            raise InputError(f"{name} is {fault}{place}: {kappa[at].tolist()}. {cure}")

    flat = kappa.reshape(len(kappa), kappa.shape[-1] ** 2 if kappa.ndim == 3 else 1)
    refuse(~np.isfinite(flat).all(axis=1), "not finite", "Give a finite value everywhere.")
    if kappa.ndim == 1:
        refuse(kappa < 0, "negative", "It must be positive, or 0 where nothing passes.")
        return kappa
    size = np.abs(flat).max(axis=1)
    # Scaling keeps the determinants of a κ in SI units from underflowing.
    scaled = kappa / np.where(size > 0, size, 1)[:, None, None]
    skew = np.abs(scaled - scaled.transpose(0, 2, 1)).max(axis=(1, 2))
    refuse(skew > 1e-10, "not symmetric", "Make entries ij and ji equal.")
    # Sylvester's criterion: all the leading principal minors must be positive.
    minors = [np.linalg.det(scaled[:, :k, :k]) for k in range(1, kappa.shape[1] + 1)]
    refuse(
        (size > 0) & (np.min(minors, axis=0) <= 0),
        "not positive definite",
        "No eigenvalue may be negative or zero, unless the whole matrix is zero.",
    )
    return (kappa + kappa.transpose(0, 2, 1)) / 2


def sampled(kappa: Any, capacity: Any, points: Array, letter: str) -> tuple[Array, Array]:
    """The checked values of a κ and a c that are numbers or functions; c is 0 where κ is."""
    values = callables.call("kappa", kappa, callables.padded(points)) if callable(kappa) else kappa
    values = shaped("kappa", values, *points.shape)
    values = checked("kappa", values, points if callable(kappa) else None, letter)
    capacities = callables.sample("capacity", capacity, points)
    conducts = magnitude(values) > 0
    bad = conducts & (capacities <= 0)
    if bad.any():
        raise InputError(
            f"capacity is {capacities[bad.argmax()]:g} at {letter} = "
            f"{checks.point(points[bad.argmax()])}. It must be positive wherever kappa is not 0."
        )
    return values, np.where(conducts, capacities, 0.0)


def in_words(kappa: Any, letter: str) -> str:
    """κ for a description: its value, its formula, or "a function of" the variable `letter`."""
    if not callable(kappa):
        return f"kappa = {checks.brief(kappa)}"
    return "kappa = " + " ".join(getattr(kappa, "text", f"a function of {letter}").split())


def jump_indicator(kappa: Array, capacity: Array) -> Array:
    """One number at each point that jumps wherever κ or c does, for finding interfaces.

    It is ln(κ c^0.618). The logarithm makes a jump between small values as visible as one between
    large values. The odd power, and the irrational weights of a tensor's entries, make it unlikely
    that two jumps cancel.
    """
    if kappa.ndim == 3:
        entries = kappa.shape[1] ** 2
        kappa = np.abs(kappa).reshape(len(kappa), entries) @ np.sqrt(np.arange(2, 2 + entries))
    return np.log(np.maximum(kappa * np.abs(capacity) ** 0.618, 1e-300))


def magnitude(kappa: Array) -> Array:
    """The mean eigenvalue at each point."""
    return kappa if kappa.ndim == 1 else np.trace(kappa, axis1=1, axis2=2) / kappa.shape[1]


def as_matrices(kappa: Array, dim: int) -> Array:
    return kappa if kappa.ndim == 3 else kappa[:, None, None] * np.eye(dim)


def is_diagonal(kappa: Array) -> bool:
    return kappa.ndim == 1 or not (kappa * (1 - np.eye(kappa.shape[1]))).any()


def require_diagonal(kappa: Array, cure: str) -> None:
    if not is_diagonal(kappa):
        raise InputError(
            "Finite volumes need a scalar or diagonal kappa, and this one has entries off the "
            f"diagonal. {cure}"
        )
