"""The curves of a run's summary: as CSV and as a table."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from ..fields.curves import MASS, Kind, Output, flows_through
from ..plumbing.types import Array
from .tables import Summary, show_within, to_csv


def by_solve(summary: Summary) -> dict[str, dict[str, Array]]:
    """The curves of each solve that the run made, by its name."""
    return {
        solve: {name: np.array(v, dtype=float) for name, v in summary[solve]["curves"].items()}
        for solve in ("homogenized", "fine")
        if "curves" in summary.get(solve, {})
    }


def infinite_ends(curves: Mapping[str, Array]) -> dict[str, int]:
    """The sign of each curve that ends at ±∞, which JSON cannot hold."""
    return {k: int(np.sign(curve[-1])) for k, curve in curves.items() if np.isinf(curve[-1])}


def with_infinities(summary: dict[str, Any]) -> dict[str, Any]:
    """A summary that was read from its file, with what was infinite in place of null."""
    if "times" in summary:
        summary["times"] = [np.inf if t is None else t for t in summary["times"]]
    for part in (summary[solve] for solve in by_solve(summary)):
        for name, sign in part.get("infinite", {}).items():
            part["curves"][name][-1] = sign * np.inf
    return summary


def as_csv(summary: Summary) -> str:
    """The text of curves.csv. If the run has both u0 and u, the columns of u begin with fine_."""
    columns = {"t": np.array(summary["times"])}
    for k, curves in enumerate(by_solve(summary).values()):
        prefix = "fine_" if k > 0 else ""
        columns |= {prefix + name: curve for name, curve in curves.items()}
    return to_csv(list(columns), np.transpose(list(columns.values())).tolist(), infinite=True)


def is_idle(output: Output, curve: Array) -> bool:
    """Whether it is the amount or the rate of a side through which nothing passes."""
    is_flow = output.side is not None and output.kind in (Kind.LOSS, Kind.RATE)
    return is_flow and not np.nan_to_num(curve).any()


def columns(part: Summary, first: Collection[str] = ()) -> dict[str, list[str]]:
    """One solve's curves as columns of text, each value cut to the digits that its error allows.

    The mass has a table of its own. Closed sides, and sides with an infinite flux, are left out.
    """
    errors = (part.get("error") or {}).get("curves", {})
    left_out = {MASS.name, *flows_through(part.get("unbounded", ()))}
    curves = part.get("curves", {})
    shown = {}
    for output in sorted(
        map(Output.named, curves), key=lambda k: (k.name not in first, _column_group(k))
    ):
        curve = curves[output.name]
        if output.name not in left_out and not is_idle(output, np.array(curve, dtype=float)):
            bars = errors.get(output.name, [None] * len(curve))
            shown[output.name] = [show_within(value, bar, 6) for value, bar in zip(curve, bars)]
    return shown


def _column_group(output: Output) -> int:
    """The amounts through the sides come after the other curves, and their rates last."""
    return 0 if output.side is None else {Kind.LOSS: 1, Kind.RATE: 2}.get(output.kind, 0)
