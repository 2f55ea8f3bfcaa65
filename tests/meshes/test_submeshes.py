import runpy
import sys
from pathlib import Path

import pytest

from support import launch

SCRIPT = Path(__file__).with_name("submeshes.py")


@pytest.mark.long
def test_a_submesh_is_a_mesh():
    runpy.run_path(str(SCRIPT))


@pytest.mark.long
def test_so_it_is_on_two_ranks():
    launch(2, [sys.executable, SCRIPT])
