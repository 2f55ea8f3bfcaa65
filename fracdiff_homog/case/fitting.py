"""[fit] → the data and the model of a fit."""

from pathlib import Path
from typing import Any

from .text import located


def locate_data(fit: Any, base: Path) -> None:
    """Make the paths of data files absolute. Only a fit needs the files to be there."""
    for table in fit if isinstance(fit, list) else [fit]:
        if isinstance(table, dict):
            if isinstance(table.get("data"), str):
                table["data"] = str(located(table["data"], base).absolute())
            locate_data(table.get("sets"), base)
