"""What a user writes for a measured curve, a derived quantity or time_zero, as a function."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

from ..case import formula, parameters
from ..exceptions import InputError
from ..plumbing import callables, checks

# Curves that only some problems have, each with the explanation for when it is missing.
_ABSENT = {
    "fraction": "but this problem has no steady state that its mass moves straight to: it rises "
    "and falls, or there is decay, or the data vary in time. Use mass, out_SIDE, reservoir_SIDE "
    "or the name of a probe, over the dose if you want a share",
    "u": "but the data have no position. Give one, or name a point in probes, or a region in means",
}


def function_of(given: Any, what: str) -> Callable[[Mapping[str, Any]], Any]:
    """A formula, or a function that takes some values by name, as a function of all named values.

    A formula is parsed once their names are known.
    """
    if callable(given):
        return callables.by_names(given, what, _ABSENT if what == "curve" else {})
    text = str(given)

    @cache
    def tree(names: tuple[str, ...]) -> formula.Tree:
        variables = {formula.normalised(name): name for name in names}
        variables |= {x: f"x{i}" for i, x in enumerate("xyz", start=1) if f"x{i}" in names}
        for name, reason in _ABSENT.items() if what == "curve" else ():
            if name not in names and parameters.mentioned(text, {name: None}):
                raise InputError(f"curve = {checks.brief(text)} uses {name}, {reason}.")
        return formula.parse(text, variables, what)

    return lambda known: formula.evaluate(tree(tuple(known)), known)
