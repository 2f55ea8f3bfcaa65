import sys

from fracdiff_homog.plumbing import limits, threads

from support import launch

FORKING = """
import multiprocessing
from fracdiff_homog.plumbing import limits, threads
limits.cores = lambda: 2
def work(_):
    return sum(threads.mapped(abs, range(-50, 0)))
work(0)
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.map_async(work, [0]).get(30))
"""


def test_results_come_in_order_from_any_number_of_threads(monkeypatch):
    for cores in (1, 3):
        monkeypatch.setattr(limits, "cores", lambda cores=cores: cores)
        assert threads.mapped(abs, range(-9, 0)) == [*range(9, 0, -1)]


def test_a_forked_process_gets_threads_of_its_own():
    assert launch(1, [sys.executable, "-c", FORKING]).stdout.strip() == "[1275]"
