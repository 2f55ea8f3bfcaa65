"""The message for a greyscale scan that is not yet segmented: a histogram and a threshold."""

import numpy as np

from ..plumbing.types import Array

_HISTOGRAM_BARS = 12
_LONGEST_BAR = 30
# A threshold that explains less of the variance than this does not separate two clear peaks. Even
# one normal distribution, cut in half, gives 2/π = 64%.
_CLEAR_SEPARATION = 0.75


def otsu_threshold(values: Array, counts: Array) -> tuple[int, float]:
    """The index of the last dark value, and the share of the variance that this split explains.

    Where a whole gap between two peaks is equally good, it is the last value before that gap.
    """
    shares = counts / counts.sum()
    centred = values - shares @ values
    dark_share = np.cumsum(shares)[:-1]
    dark_moment = np.cumsum(shares * centred)[:-1]
    between_classes = dark_moment**2 / (dark_share * (1 - dark_share))
    return int(between_classes.argmax()), float(between_classes.max() / (shares @ centred**2))


def advice(values: Array, counts: Array, source: str) -> str:
    """The message, from the sorted distinct grey `values` and how often each occurs."""
    are_integers = values.dtype.kind in "iu"
    values = values.astype(float)
    last_dark, explained = otsu_threshold(values, counts)
    middle = (values[last_dark] + values[last_dark + 1]) / 2
    # A range includes both its ends, so the light one starts at the next value that can be stored.
    if are_integers:
        dark, light = f"{middle // 1:.0f}", f"{middle // 1 + 1:.0f}"
    else:
        single = np.float32(middle)
        dark, light = repr(float(single)), repr(float(np.nextafter(single, np.float32(np.inf))))
    suggestion = (
        f"Otsu's threshold leaves {counts[: last_dark + 1].sum() / counts.sum():.1%} dark. If "
        f"those are the pores, give --phase :{dark}=1 --phase {light}:=0."
    )
    if explained < _CLEAR_SEPARATION:
        suggestion += " The peaks overlap, though, so filter or segment the scan with care."
    fault = f"No phase is given for {source}, whose {len(values):,} labels look like grey levels:"
    return "\n".join([fault, *_histogram(values, counts, are_integers), suggestion])


def _histogram(values: Array, counts: Array, are_integers: bool) -> list[str]:
    """A line of text for each bar: its lowest value, the bar, and its share of the voxels."""
    heights, edges = np.histogram(values, _HISTOGRAM_BARS, weights=counts / counts.sum())
    lines = []
    for low, height in zip(np.ceil(edges) if are_integers else edges, heights):
        bar = "█" * round(_LONGEST_BAR * height / heights.max())
        lines.append(f"{low:>10.5g} {bar:<{_LONGEST_BAR}} {height:4.0%}")
    return lines
