"""A case for a folder of results, which keeps the defaults that its run began with."""

import copy
from pathlib import Path

from ..output import folder
from ..plumbing.parallel import Comm, on_root
from . import text
from .build import Case

# For a key that names a file, the key beside it whose default has changed.
_BESIDE_FILES = {"image": "sides", "data": "missing"}


def as_begun(case: Case, path: Path | None, comm: Comm) -> Case:
    """With the former defaults written out, if the results at `path` were begun with those."""
    if path is None or not on_root(comm, lambda: folder.has_former_defaults(path)):
        return case
    document = copy.deepcopy(case.document)
    for keys in case.inputs:
        if key := _BESIDE_FILES.get(keys[-1]):
            text.table_of(document, keys).setdefault(key, folder.FORMER_DEFAULTS[key])
    if "fine" not in document:  # Beside a fine solve, the model is still the classical one.
        document.setdefault("homogenized", {}).setdefault("model", folder.FORMER_DEFAULTS["model"])
    return Case(document, path, case.name)
