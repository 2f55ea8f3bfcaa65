"""A table with a column for each time, whose headings are those times and so look like data."""

import math
from collections.abc import Sequence

from . import cells
from .table import RawTable

_OF_TIME = ("s", "sec", "min", "h", "hr", "hrs", "d", "day", "days")


def mark_as_headings(table: RawTable, times: Sequence[float]) -> None:
    """Turn the first row with that many numbers into text, if they are the times in some unit."""
    for row in table.rows:
        found = {k: value for k, cell in enumerate(row) if (value := cells.read(cell))}
        if len(found) < len(times):
            continue
        numbers = [each.point or each.comma or 0.0 for each in found.values()]
        runs = (numbers[k : k + len(times)] for k in range(len(numbers) - len(times) + 1))
        has_units = all(each.unit in _OF_TIME for each in found.values())
        if has_units or any(_are_proportional(run, times) for run in runs):
            for k in found:
                row[k] = f"t = {cells.label(row[k])}"
        return


def _are_proportional(numbers: Sequence[float], times: Sequence[float]) -> bool:
    pairs = zip(numbers, times)
    is_alike = all(math.isclose(n * times[-1], t * numbers[-1], rel_tol=1e-6) for n, t in pairs)
    return is_alike and bool(numbers[-1]) and (len(times) > 2 or [*numbers] == [*times])
