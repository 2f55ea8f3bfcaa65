import ast
import re
import sys
import tarfile
import zipfile
from pathlib import Path

import pytest

import fracdiff_homog as fh

from support import ROOT, launch

# Each part may import only from those before it.
LAYERS = """plumbing fitting
meshes readers media problem fractional fields discrete terms engines error_control cell equations
model_error solving twoscale output workflow case cli"""


def nodes_of(layer):
    """Each node of its code, with its file."""
    for path in (ROOT / "fracdiff_homog" / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            yield path.relative_to(ROOT), node


def test_imports_point_down():
    layers = LAYERS.split()
    for rank, layer in enumerate(layers):
        for path, node in nodes_of(layer):
            if isinstance(node, ast.ImportFrom) and node.level == len(path.parts) - 1:
                used = [node.module.split(".")[0]] if node.module else [n.name for n in node.names]
                assert not set(used) & set(layers[rank:]), path


@pytest.mark.parametrize("layer", LAYERS.split())
def test_no_part_uses_the_underscore_names_of_another(layer):
    own, used = {"_cpp_object"}, {}  # DOLFINx has no other way to that one.
    for path, node in nodes_of(layer):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            own.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            own.add(node.id)
        elif isinstance(node, ast.Attribute) and getattr(node.value, "id", None) == "self":
            own.add(node.attr)
        elif isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr):
            used[node.attr] = str(path)
    assert {name: path for name, path in used.items() if name not in own} == {}


def test_the_citation_names_this_version():
    assert f"version: {fh.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


@pytest.mark.slow
def test_the_wheel_and_the_source_archive_hold_all_that_is_needed():
    pytest.importorskip("build")
    launch(1, [sys.executable, "-m", "build", "--no-isolation", "--outdir", ".", ROOT])
    with (
        zipfile.ZipFile(next(Path().glob("*.whl"))) as wheel,
        tarfile.open(next(Path().glob("*.gz"))) as source,
    ):
        for name in ("py.typed", "examples/basic.toml", "output/report.html.jinja"):
            assert f"fracdiff_homog/{name}" in wheel.namelist()
            assert f"fracdiff_homog-{fh.__version__}/fracdiff_homog/{name}" in source.getnames()
