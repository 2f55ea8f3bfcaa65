import sys
import tarfile
import zipfile
from pathlib import Path

import pytest

import fracdiff_homog as fh

from support import ROOT, launch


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
