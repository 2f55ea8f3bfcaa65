"""What to say of a grey scan that has not been segmented."""

import numpy as np

from ..plumbing.types import Array

_BARS, _WIDTH = 12, 30


def threshold(values: Array, counts: Array) -> tuple[int, float]:
    """Otsu's: the index of the last dark value, and the share of the variance that it explains.

    Where a whole gap between two peaks is equally good, it is the last value before that gap.
    """
    shares = counts / counts.sum()
    centred = values - shares @ values
    dark, moment = np.cumsum(shares)[:-1], np.cumsum(shares * centred)[:-1]
    between = moment**2 / (dark * (1 - dark))
    return int(between.argmax()), float(between.max() / (shares @ centred**2))


def advice(values: Array, counts: Array, source: str) -> str:
    """For the different `values`, in order, and how often each occurs."""
    whole, values = values.dtype.kind in "iu", values.astype(float)
    heights, edges = np.histogram(values, _BARS, weights=counts / counts.sum())
    bars = [
        f"{f'{low:.5g}':>10} {'█' * round(_WIDTH * height / heights.max()):<{_WIDTH}} {height:4.0%}"
        for low, height in zip(np.ceil(edges) if whole else edges, heights)
    ]
    last, explained = threshold(values, counts)
    middle = (values[last] + values[last + 1]) / 2
    # Both ends of a range count, so the second starts at the next label.
    dark, light = f"{middle // 1:.0f}", f"{middle // 1 + 1:.0f}"
    if not whole:
        single = np.float32(middle)
        dark, light = repr(float(single)), repr(float(np.nextafter(single, np.float32(np.inf))))
    doubt = ""
    if explained < 0.75:  # One bell cut in half explains 64% of its variance.
        doubt = " The peaks overlap, though, so filter or segment the scan with care."
    return "\n".join(
        [
            f"No phase is given for {source}, whose {len(values):,} labels look like grey levels:",
            *bars,
            f"Otsu's threshold leaves {counts[: last + 1].sum() / counts.sum():.1%} dark. If those "
            f"are the pores, give --phase :{dark}=1 --phase {light}:=0.{doubt}",
        ]
    )
