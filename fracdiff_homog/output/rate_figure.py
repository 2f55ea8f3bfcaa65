"""The figure of errors against the period ε."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..plumbing.types import Array
from .figures import Gallery
from .tables import show_eps

NORM_TITLES = {"h1_semi": "H¹ seminorm", "l2": "L² norm"}
# The rates in ε that are drawn beside the errors in each norm.
_GUIDE_SLOPES = {"h1_semi": (0.5, 1), "l2": (1, 2)}


def draw_convergence(
    gallery: Gallery, caption: str, eps: Sequence[float], panels: Mapping[str, Mapping[str, Any]]
) -> None:
    """Draw errors against ε on logarithmic axes.

    `panels` has a key of `NORM_TITLES` for each panel, and in it a list of errors for each
    label.
    """

    def draw(axes: Array) -> None:
        ends = np.array([max(eps), min(eps)])
        for into, (norm, lines) in zip(axes[0], panels.items()):
            for (label, errors), marker in zip(lines.items(), itertools.cycle("os^vD")):
                into.loglog(
                    eps, np.array(errors, dtype=float), marker + "-", label=label, markersize=4
                )
            # Draw the slopes that theory suggests as guides, below all the curves.
            values = np.array(list(lines.values()), dtype=float)
            for k, slope in enumerate(_GUIDE_SLOPES[norm]):
                anchor = 0.5 ** (k + 1) * np.nanmin(values / np.power(eps, slope))
                into.loglog(ends, anchor * ends**slope, (":", "--")[k], color="0.55", linewidth=1)
                middle = np.sqrt(ends.prod())
                place = (middle, anchor * middle**slope)
                into.annotate(f"slope {slope:g}", place, color="0.4", size="small", va="top")
            into.set(xlabel="ε", title=NORM_TITLES[norm])
            into.set_xticks(eps, map(show_eps, eps))
            into.set_xticks([], minor=True)
        axes[0, -1].axis("off")
        axes[0, -1].legend(
            *axes[0, 0].get_legend_handles_labels(), loc="center left", frameon=False
        )

    gallery.add("convergence", caption, 1, len(panels) + 1, draw)
