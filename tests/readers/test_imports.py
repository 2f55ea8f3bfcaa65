import sys

from support import launch

SCRIPT = """
import sys
import fracdiff_homog.readers.scans, fracdiff_homog.readers.tables
assert "dolfinx" not in sys.modules
"""


def test_the_readers_of_scans_and_tables_do_not_load_dolfinx():
    launch(1, [sys.executable, "-c", SCRIPT])
