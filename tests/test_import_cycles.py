"""No files import each other in a circle, be it late or only for their types."""

import re

import numpy as np
from scipy.sparse.csgraph import connected_components

from support import ROOT

SOURCE = ROOT / "fracdiff_homog"
IMPORT = re.compile(r"^ *from (\.+)([\w.]*) import (\([^)]*|[^#\n]*)", re.MULTILINE)


def imported_by(path):
    """The files that its relative imports name, wherever in it they stand."""
    for dots, name, names in IMPORT.findall(path.read_text("utf-8")):
        module = path.parents[len(dots) - 1].joinpath(*name.split("."))
        for each in re.findall(r"(\w+)(?: as \w+)?", names):
            stems = module / each, module
            files = (k for stem in stems for k in (stem.with_suffix(".py"), stem / "__init__.py"))
            yield next(file for file in files if file.exists())


def circles(folder):
    """The strongly connected components of the import graph that have several files."""
    paths = sorted(folder.rglob("*.py"))
    graph = np.zeros((len(paths), len(paths)))
    for row, path in zip(graph, paths):
        row[[paths.index(other) for other in set(imported_by(path))]] = 1
    count, labels = connected_components(graph, connection="strong")
    names = np.array([path.relative_to(folder).as_posix() for path in paths])
    return {" ".join(group) for k in range(count) if len(group := names[labels == k]) > 1}


def test_there_are_no_circles():
    assert not circles(SOURCE)


def test_a_circle_through_a_package_and_through_late_imports_is_found(tmp_path):
    (tmp_path / "part").mkdir()
    for name, text in {
        "a.py": "from .part import name",
        "part/__init__.py": "def name():\n    from . import b",
        "part/b.py": "if TYPE_CHECKING:\n    from ..a import A",
        "user.py": "from . import a",
    }.items():
        (tmp_path / name).write_text(text)
    assert circles(tmp_path) == {"a.py part/__init__.py part/b.py"}
