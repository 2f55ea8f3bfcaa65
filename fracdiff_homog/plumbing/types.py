"""Type aliases that the whole package shares."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy.typing as npt

Array = npt.NDArray[Any]
PathLike = str | os.PathLike[str]
Cells = int | Sequence[int]
"""A number of elements: the same in every direction, or one for each."""
PetscOptions = Mapping[str, Any] | None
