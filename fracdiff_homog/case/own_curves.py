"""`curves` and `thresholds` in [output]: formulas in the curves, signals, parameters and t."""

import re
from collections.abc import Collection, Mapping
from functools import partial
from typing import Any

import numpy as np

from ..exceptions import InputError
from ..fields.curves import Kind, Output
from ..plumbing import checks
from ..plumbing.parallel import warn
from ..problem import Signal
from ..solving.own_curves import Formula, Named, OwnCurves
from . import formula
from .schema import OutputSection

# A time that has been scaled or shifted may fall short of its row in a signal by rounding.
_NUDGE = 1 + 1e-12


def build_own_curves(
    section: OutputSection,
    signals: Mapping[str, Signal] | None,
    sides: Collection[str],
    taken: Collection[str],
) -> OwnCurves:
    """`taken` are the names of the parameters. A spectrum has no `signals`, and s in place of t."""
    names = [
        *section.probes,
        *section.means,
        *(["t"] if signals is not None else {"hertz", "s"} - {*taken}),
    ]
    if signals is None and section.thresholds:
        raise InputError("A spectrum has no times, and so no thresholds. Remove them.")
    known = {k: formula.apply(partial(at_rows, g), "t") for k, g in (signals or {}).items()}
    known |= {"drive": 1.0} if signals is None and "drive" not in taken else {}

    def parsed(text: Any, title: str) -> Formula:
        if not isinstance(text, str):
            raise InputError(f"In [output], {title} must be a formula in quotes.")
        words = [Output.named(word) for word in re.findall(r"\w+", text) if word not in taken]
        ours = [w.name for w in words if w.kind is not Kind.PROBE and w.side in (None, *sides)]
        variables = known | {formula.normalised(k): k for k in ("mass", *ours, *names)}
        return partial(_evaluated, formula.parse(text, variables, title), title)

    curves = {}
    for name, text in section.curves.items():
        if name in taken or formula.normalised(name) in known or not name.isidentifier():
            raise InputError(
                f"In [output], a curve cannot be called {checks.brief(name)}. Rename it."
            )
        curves[name] = parsed(text, f"the curve {name}")
        names.append(name)
    return OwnCurves(
        curves, {k: parsed(v, f"the threshold {k}") for k, v in section.thresholds.items()}
    )


def at_rows(signal: Signal, t: Any) -> Any:
    """At a switch, it has the value that its table gives for that row."""
    return signal(t * _NUDGE)


def _evaluated(tree: formula.Tree, title: str, known: Named) -> Any:
    """Which curves a problem has is known only once it is solved, and that must not be lost."""
    if missing := formula.uses(tree) - known.keys():
        warn(f"There is no {min(missing)} for {title}. The curves are {', '.join(known)}.")
        return np.nan
    return formula.evaluate(tree, known)
