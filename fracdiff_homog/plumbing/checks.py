"""Checks of single arguments, with messages that name the argument."""

import difflib
import numbers
import sys
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from ..exceptions import InputError


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def brief(value: object, length: int = 60) -> str:
    """The repr of a value, cut to `length` characters for a message."""
    text = repr(_plain(value))
    return text if len(text) <= length else text[: length - 1] + "…"


def number(name: str, value: Any) -> float:
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_real and abs(_plain(value)) <= sys.float_info.max):  # isfinite fails on huge ints.
        raise InputError(f"{name} must be a finite number, not {brief(value)}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    if number(name, value) <= 0:
        raise InputError(f"{name} must be positive, not {value}.")
    return float(value)


def whole(name: str, value: Any, least: int = 1) -> int:
    """A whole number from `least` up. A rounding error, as in 1e-6 / 1e-9, is forgiven."""
    real = number(name, value)
    nearest = int(value) if isinstance(value, numbers.Integral) else round(real)
    rounding = 1e-6 if isinstance(value, np.float32) else 1e-10
    if abs(real - nearest) > min(rounding * max(abs(real), 1), 0.01) or nearest < least:
        raise InputError(f"{name} must be a whole number from {least} up, not {value}.")
    return nearest


def several(value: Any) -> list[Any]:
    """`value` as a list: its items if it is a sequence, or else itself as the only item."""
    return list(value) if np.iterable(value) and not isinstance(value, str) else [value]


def order(alpha: Any) -> float:
    """The fractional order α, which must lie in (0, 1]."""
    if not 0 < number("alpha", alpha) <= 1:
        raise InputError(f"alpha must lie in (0, 1], not {alpha}. 1 is ordinary diffusion.")
    return float(alpha)


def counts(name: str, cells: Any, dim: int) -> tuple[int, ...]:
    """A count for each of `dim` directions. A single number stands for all of them."""
    given = list(cells) if np.iterable(cells) else [cells] * dim
    if len(given) != dim:
        raise InputError(
            f"{name} needs one number, or {dim}: one a direction. It has {len(given)}."
        )
    return tuple(whole(name, count) for count in given)


def choice[T](name: str, value: T, options: Collection[T]) -> T:
    """`value`, which must be one of `options`."""
    if value not in list(options):
        listed = ", ".join(map(repr, options))
        hint = suggestion(str(value), map(str, options)) if isinstance(value, str) else ""
        raise InputError(f"{name} must be one of {listed}, not {brief(value)}.{hint}")
    return value


def kind(name: str, value: object, wanted: type, source: str) -> None:
    """Require an instance of `wanted`. `source` tells the user how to get one."""
    if not isinstance(value, wanted):
        raise InputError(f"{name} must come from {source}; it is a {type(value).__name__}.")


def suggestion(word: str, known: Iterable[str]) -> str:
    """The sentence ' Did you mean …?' with the most similar known word; empty if none is close."""
    by_lower = {name.lower(): name for name in known}
    nearest = difflib.get_close_matches(word.lower()[:100], by_lower, n=1)
    return f" Did you mean {by_lower[nearest[0]]!r}?" if nearest else ""


def point(coordinates: Iterable[float]) -> str:
    """A point as a message shows it."""
    return "(" + ", ".join(f"{value:.4g}" for value in coordinates) + ")"
