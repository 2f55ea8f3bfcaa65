import ast
import sys
import tarfile
import zipfile
from pathlib import Path

import pytest

import fracdiff_homog as fh

from support import ROOT, launch

# Each part may import only from those before it.
LAYERS = """measured fitting
meshes media problem fractional fields diffusion cell accuracy twoscale output workflow
case cli"""


def test_imports_point_down():
    layers = LAYERS.split()
    for rank, layer in enumerate(layers):
        for path in (ROOT / "fracdiff_homog" / layer).glob("*.py"):
            nodes = ast.walk(ast.parse(path.read_text("utf-8")))
            used = {(n.module or "").split(".")[0] for n in nodes if getattr(n, "level", 0) == 2}
            assert not used & set(layers[rank:]), path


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
