"""Phases: the materials of a medium, and the labels that stand for them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..exceptions import InputError
from ..plumbing import checks, limits
from ..plumbing.types import Array
from . import conductivity, grey
from .slabs import batches

UNNAMED = -2
"""The index of a label that no phase covers."""

PhaseSpecs = Mapping[Any, Any]
"""Label, range or name → κ, or {"kappa": κ, "capacity": c}."""


@dataclass(frozen=True, eq=False)
class Phases:
    """A row for each phase, and a last row of zeros: the index −1 stands for empty space."""

    names: tuple[str, ...]
    """Empty if the phases are mere samples of a function."""
    kappa: Array
    capacity: Array

    @classmethod
    def of(cls, kappa: Array, capacity: Array, names: Sequence[str] = ()) -> Self:
        held = np.where(conductivity.magnitude(kappa) > 0, capacity, 0.0)
        return cls(tuple(names), np.r_[kappa, np.zeros_like(kappa[:1])], np.r_[held, 0.0])

    @classmethod
    def read(cls, specs: PhaseSpecs, dim: int) -> Self:
        if not isinstance(specs, Mapping) or not specs:
            raise InputError("phases must map labels to conductivities, as in {0: 1.0, 255: 0.0}.")
        if len(specs) > limits.IMAGE_LABELS:
            raise InputError(f"There are more than {limits.IMAGE_LABELS} phases. Use ranges.")
        names = [name_of(key) for key in specs]
        kappas, capacities = zip(*(_phase(n, spec, dim) for n, spec in zip(names, specs.values())))
        if any(kappa.ndim == 3 for kappa in kappas):
            kappas = tuple(conductivity.as_matrices(kappa, dim) for kappa in kappas)
        return cls.of(np.concatenate(kappas), np.array(capacities), names)

    @property
    def conducts(self) -> Array:
        return conductivity.magnitude(self.kappa) > 0


def _phase(name: str, spec: Any, dim: int) -> tuple[Array, float]:
    spec = spec if isinstance(spec, Mapping) else {"kappa": spec}
    for key in spec:
        checks.choice(f"A key of phase {name}", key, ("kappa", "capacity"))
    if "kappa" not in spec:
        raise InputError(f"Phase {name} has no kappa. Give one; 0 makes it impermeable.")
    what = f"kappa of phase {name}"
    kappa = conductivity.checked(what, conductivity.shaped(what, spec["kappa"], 1, dim))
    check = checks.positive if kappa.any() else checks.number
    return kappa, check(f"capacity of phase {name}", spec.get("capacity", 1.0))


def name_of(key: Any) -> str:
    if isinstance(key, range):
        key = (key.start, key.stop - 1)
    return ":".join(map(str, key)) if isinstance(key, tuple) else str(key).strip()


def interval(name: str) -> tuple[float, float] | None:
    """The labels that "7", "90:255" or "90:" covers, both ends included; None for other text."""
    low, colon, high = (part.strip() for part in name.replace("−", "-").partition(":"))
    try:
        ends = (float(low or "-inf"), float(high or "inf")) if colon else (float(low),) * 2
    except ValueError:
        return None
    if math.isnan(ends[0] + ends[1]) and ends != (-math.inf, math.inf):
        return None
    if ends[0] > ends[1]:
        raise InputError(f"The range {name} runs backwards. Write it as {high}:{low}.")
    return ends[0], ends[1]


def assign(labels: Array, names: Sequence[str], outside: str | None = None) -> Array:
    """The index of each voxel's phase, in the labels' own order in memory.

    It is −1 for the labels that lie `outside`, whatever else names them, and −2 where none does.
    """
    lows, highs = _ranges(names, labels.dtype)
    order = np.argsort(lows, kind="stable")
    for k in np.flatnonzero(lows[order[1:]] <= highs[order[:-1]]):
        raise overlap(names[order[k]], names[order[k + 1]])
    beyond = _ranges([] if outside is None else [outside], labels.dtype)
    dtype = np.min_scalar_type(-len(names) - 2)

    def phase_of(values: Array) -> Array:
        slot = np.searchsorted(lows[order], values, side="right") - 1
        covered = (slot >= 0) & (values <= np.r_[highs[order], np.nan][slot])
        found = np.where(covered, np.r_[order, UNNAMED][slot], UNNAMED).astype(dtype)
        for low, high in zip(*beyond):
            found[(values >= low) & (values <= high)] = -1
        return found

    if labels.dtype == bool:  # White is 1 to some programs and 255 to others.
        low, high = np.c_[[lows, highs], beyond]
        white = 1 if ((low <= 1) & (high >= 1)).any() or not (high >= 255).any() else 255
        table = phase_of(np.array([0, white]))
    elif labels.dtype.itemsize <= 2 and labels.dtype.kind in "iu":  # Negative ones count back.
        table = phase_of(np.arange(1 << 8 * labels.dtype.itemsize).astype(labels.dtype))
    else:
        table = None
    turn = np.transpose if labels.flags.f_contiguous else np.asarray
    flat = turn(labels).reshape(-1)
    index = np.empty(flat.size, dtype)
    for part in batches(flat):
        index[part] = phase_of(flat[part]) if table is None else table[flat[part].astype(np.intp)]
    return turn(index.reshape(turn(labels).shape))


def _ranges(names: Sequence[str], dtype: np.dtype) -> Array:
    """The lower ends and the upper ends, rounded as the labels are."""
    ranges = [interval(name) for name in names]
    for name, found in zip(names, ranges):
        if found is None:
            raise InputError(f"{name!r} is no label. Write a number, or a range such as 90:255.")
    return (
        np.array(ranges, dtype=float).reshape(-1, 2).T.astype(dtype if dtype.kind == "f" else float)
    )


def unnamed(labels: Array, index: Array, source: str) -> InputError:
    """The error for an image with labels that no phase covers."""
    step = max(1, round((labels.size / 4e6) ** (1 / labels.ndim)))
    few = (slice(None, None, step),) * labels.ndim
    values, counts = np.unique(labels[few] * 1, return_counts=True)
    lacking = np.unique(labels[index == UNNAMED][:1_000_000] * 1)
    if len(lacking) > 12 and (index[few] < 0).all() and np.isfinite(values).all():
        return InputError(grey.advice(values, counts, source))
    shares = {f"{values[k]:g}": counts[k] / counts.sum() for k in np.argsort(-counts)[:13]}
    return missing([f"{value:g}" for value in lacking[:13]], shares, source)


def overlap(first: str, second: str) -> InputError:
    return InputError(f"The phases {first} and {second} overlap. Give each label one phase.")


def missing(labels: Sequence[str], shares: Mapping[str, float], source: str) -> InputError:
    def some(items: Sequence[str]) -> str:
        return ", ".join(items[:12]) + (", …" if len(items) > 12 else "")

    found = some([f"{label} ({100 * share:.3g}%)" for label, share in shares.items()])
    return InputError(
        f"No phase is given for the label{'s' * (len(labels) > 1)} {some(labels)} of {source}. "
        f"Its labels and their shares are {found}. Give each a kappa, 0 if it is impermeable; "
        "a range such as 90:255 covers many."
    )
