"""Formats that are left to meshio, unchecked."""

import contextlib
import io
from pathlib import Path

import numpy as np

from ...plumbing.parallel import warn
from .raw import SHAPES, Block, Raw, Unsupported, by_tag, tag_field, unknown_elements


def knows(path: Path) -> bool:
    import meshio

    return path.name.lower().endswith(tuple(meshio.extension_to_filetypes))


def read(path: Path, field: str | None) -> Raw:
    import meshio

    said = io.StringIO()  # meshio prints its errors and calls sys.exit.
    try:
        with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
            mesh = meshio.read(path)
    except (Exception, SystemExit) as error:
        cause = " ".join((said.getvalue() if isinstance(error, SystemExit) else str(error)).split())
        raise Unsupported(
            f"cannot be read by meshio ({cause[:200]}). Export it as a gmsh .msh file."
        ) from error
    warn(
        f"{path} is in a format that is left to meshio, which may drop elements or tags without "
        "a word. Check the result, or export it as a gmsh .msh file."
    )
    fields = {name: list(map(np.asarray, parts)) for name, parts in mesh.cell_data.items()}
    chosen = tag_field(fields, field, path)
    blocks = []
    for number, cells in enumerate(mesh.cells):
        if (shape := cells.type.rstrip("0123456789")) not in SHAPES:
            raise unknown_elements(cells.type)
        groups = {} if chosen is None else by_tag(fields[chosen][number].ravel())
        for name, sets in mesh.cell_sets.items():
            if number < len(sets) and sets[number] is not None:
                groups[name] = np.asarray(sets[number], dtype=int)
        blocks.append(Block(shape, np.asarray(cells.data, dtype=np.int64), groups))
    return Raw(mesh.points, blocks)
