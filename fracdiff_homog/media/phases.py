"""Phases: the materials of a medium, and the labels that stand for them."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal, Self

import numpy as np

from ..exceptions import InputError
from ..plumbing import checks, limits
from ..plumbing.types import Array
from . import conductivity, grey
from .slabs import batches

UNNAMED = -2
"""The index of a label that no phase covers."""

# A message lists at most so many labels. An image that lacks more may well be unsegmented.
_LABELS_SHOWN = 12
# The shares of the labels in a message are estimated from about so many voxels.
_VOXELS_SAMPLED = 4e6

PhaseSpecs = Mapping[Any, Any]
"""Label, range or name → κ, or {"kappa": κ, "capacity": c}."""


@dataclass(frozen=True, eq=False)
class Phases:
    """κ and c of each phase. A last row of zeros lets the index −1 stand for empty space."""

    names: tuple[str, ...]
    """It is empty if the phases are only the samples of a function."""
    kappa: Array
    capacity: Array

    @classmethod
    def of(cls, kappa: Array, capacity: Array, names: Sequence[str] = ()) -> Self:
        """Add the row for empty space. An impermeable phase gets the capacity 0."""
        capacity = np.where(conductivity.magnitude(kappa) > 0, capacity, 0.0)
        return cls(tuple(names), np.r_[kappa, np.zeros_like(kappa[:1])], np.r_[capacity, 0.0])

    @classmethod
    def read(cls, specs: PhaseSpecs, dim: int) -> Self:
        """Check and convert the `phases` that the user gave."""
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


def has_functions(specs: PhaseSpecs) -> bool:
    """Whether a κ or a c is a function of the voxel's own value."""
    return any(callable(part) for spec in specs.values() for part in _parts(spec).values())


def _parts(spec: Any) -> Mapping[str, Any]:
    return spec if isinstance(spec, Mapping) else {"kappa": spec}


def of_values(specs: PhaseSpecs, values: Array, index: Array, dim: int) -> Phases:
    """A phase for each of an image's `values`, where `index` says which of `specs` covers it."""
    kappas, capacity = [], np.zeros(len(values))
    for row, (key, spec) in enumerate(specs.items()):
        name, parts, own = name_of(key), _parts(spec), values[index == row].astype(float)
        kappa, c = _phase(name, {k: 1.0 if callable(v) else v for k, v in parts.items()}, dim)
        found = {k: _of_array(v, own, name) for k, v in parts.items() if callable(v)}
        if "kappa" in found and len(own):
            kappa = conductivity.checked(f"kappa of phase {name}", found["kappa"].astype(float))
        capacity[index == row] = c_own = found.get("capacity", c)
        is_wrong = ~(np.isfinite(c_own) & (c_own > 0)) & (conductivity.magnitude(kappa) > 0)
        if len(own) and is_wrong.any():
            raise InputError(
                f"The capacity of phase {name} must be positive where its kappa is, and for the "
                f"value {own[is_wrong.argmax()]:g} it is not."
            )
        kappas.append(kappa)
    if any(kappa.ndim == 3 for kappa in kappas):
        kappas = [conductivity.as_matrices(kappa, dim) for kappa in kappas]
    table = np.zeros((len(values), *kappas[0].shape[1:]))
    for row, kappa in enumerate(kappas):
        table[index == row] = kappa
    return Phases.of(table, capacity)


def _of_array(function: Callable[[Array], Any], values: Array, name: str) -> Array:
    try:
        with np.errstate(all="ignore"):
            return np.broadcast_to(function(values), values.shape)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The function of phase {name} is given an array of values, and must return one like "
            f"it. Write it with NumPy, as in np.where(g > 9, 1, 0). It failed with: {error}"
        ) from error


def _phase(name: str, spec: Any, dim: int) -> tuple[Array, float]:
    spec = _parts(spec)
    for key in spec:
        checks.choice(f"A key of phase {name}", key, ("kappa", "capacity"))
    if "kappa" not in spec:
        raise InputError(f"Phase {name} has no kappa. Give one; 0 makes it impermeable.")
    what = f"kappa of phase {name}"
    kappa = conductivity.checked(what, conductivity.shaped(what, spec["kappa"], 1, dim))
    check = checks.positive if kappa.any() else checks.number
    return kappa, check(f"capacity of phase {name}", spec.get("capacity", 1.0))


def name_of(key: Any) -> str:
    """A key of `phases` as text. Both range(1, 4) and (1, 3) become "1:3"."""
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
    if math.isnan(ends[0]) or math.isnan(ends[1]) or ends == (math.inf, -math.inf):
        return None
    if ends[0] > ends[1]:
        raise InputError(f"The range {name} runs backwards. Write it as {high}:{low}.")
    return ends[0], ends[1]


def assign(labels: Array, names: Sequence[str], outside: str | None = None) -> Array:
    """The index of each voxel's phase, stored in the same order in memory as the labels.

    It is −1 for the labels of `outside`, even if a phase covers them too, and `UNNAMED` for those
    that nothing covers.
    """
    ranges = _LabelRanges(names, outside, labels.dtype)
    # Labels of one or two bytes have few possible values, so a table is quicker than a search.
    table = None
    if labels.dtype == bool:
        table = ranges.phase_of(np.array([0, ranges.label_of_white()]))
    elif labels.dtype.kind in "iu" and labels.dtype.itemsize <= 2:
        # The cast puts the negative labels at the end, which is where negative indices look.
        table = ranges.phase_of(np.arange(256**labels.dtype.itemsize).astype(labels.dtype))

    order: Literal["C", "F"] = "F" if labels.flags.f_contiguous else "C"
    flat = labels.ravel(order)
    index = np.empty(flat.size, ranges.index_type)
    for batch in batches(flat):
        if table is None:
            index[batch] = ranges.phase_of(flat[batch])
        else:
            index[batch] = table[flat[batch].astype(np.intp)]
    return index.reshape(labels.shape, order=order)


class _LabelRanges:
    """The range of labels that each phase covers, sorted for a binary search."""

    def __init__(self, names: Sequence[str], outside: str | None, dtype: np.dtype) -> None:
        lows, highs = _ranges(names, dtype)
        self._phases = np.argsort(lows, kind="stable")
        for first, second in pairwise(self._phases):
            if lows[second] <= highs[first]:
                raise overlap_error(names[first], names[second])
        self._lows, self._highs = lows[self._phases], highs[self._phases]
        self._outside = None if outside is None else _ranges([outside], dtype)[:, 0]
        self.index_type = np.min_scalar_type(-len(names) - 2)

    def phase_of(self, labels: Array) -> Array:
        # A label below all the ranges gets the slot −1, and so the entries that are appended here.
        slot = np.searchsorted(self._lows, labels, side="right") - 1
        covered = labels <= np.r_[self._highs, np.nan][slot]
        phases = np.where(covered, np.r_[self._phases, UNNAMED][slot], UNNAMED)
        if self._outside is not None:
            low, high = self._outside
            phases[(labels >= low) & (labels <= high)] = -1
        return phases.astype(self.index_type)

    def label_of_white(self) -> int:
        """In a binary image, some programs call white 1 and others 255. Follow the user."""
        ranges = list(zip(self._lows, self._highs))
        if self._outside is not None:
            ranges.append(tuple(self._outside))
        names_1 = any(low <= 1 <= high for low, high in ranges)
        reaches_255 = any(high >= 255 for _, high in ranges)
        return 255 if reaches_255 and not names_1 else 1


def _ranges(names: Sequence[str], dtype: np.dtype) -> Array:
    """A row of the ranges' lower ends, and a row of their upper ends.

    They are rounded to the labels' precision, so that "0.1" matches a 0.1 stored as float32.
    """
    ranges = [interval(name) for name in names]
    for name, found in zip(names, ranges):
        if found is None:
            raise InputError(f"{name!r} is no label. Write a number, or a range such as 90:255.")
    ends = np.array(ranges, dtype=float).reshape(-1, 2).T
    return ends.astype(dtype) if dtype.kind == "f" else ends


def unnamed_labels_error(labels: Array, index: Array, source: str) -> InputError:
    """The error for an image with labels that no phase covers."""
    if labels.dtype == bool:
        labels = labels.astype(np.uint8)
    step = max(1, round((labels.size / _VOXELS_SAMPLED) ** (1 / labels.ndim)))
    sampled = (slice(None, None, step),) * labels.ndim
    values, counts = np.unique(labels[sampled], return_counts=True)
    lacking = np.unique(labels[index == UNNAMED][:1_000_000])
    no_voxel_has_a_phase = (index[sampled] < 0).all()
    if len(lacking) > _LABELS_SHOWN and no_voxel_has_a_phase and np.isfinite(values).all():
        return InputError(grey.advice(values, counts, source))
    # One label more than is shown makes the list end in an ellipsis.
    commonest = np.argsort(-counts)[: _LABELS_SHOWN + 1]
    shares = {f"{values[k]:g}": counts[k] / counts.sum() for k in commonest}
    return missing_error([f"{value:g}" for value in lacking[: _LABELS_SHOWN + 1]], shares, source)


def overlap_error(first: str, second: str) -> InputError:
    return InputError(f"The phases {first} and {second} overlap. Give each label one phase.")


def missing_error(labels: Sequence[str], shares: Mapping[str, float], source: str) -> InputError:
    """The error for `labels` without a phase. `shares` are the volume fractions of all labels."""

    def some(items: Sequence[str]) -> str:
        return ", ".join(items[:_LABELS_SHOWN]) + (", …" if len(items) > _LABELS_SHOWN else "")

    noun = "labels" if len(labels) > 1 else "label"
    found = some([f"{label} ({100 * share:.3g}%)" for label, share in shares.items()])
    return InputError(
        f"No phase is given for the {noun} {some(labels)} of {source}. "
        f"Its labels and their shares are {found}. Give each a kappa, 0 if it is impermeable; "
        "a range such as 90:255 covers many."
    )
