"""Many runs of one problem: a `sweep` over its parameters, and `bands` from uncertain ones.

Both see the problem as a `family` of runs. `api` adds them to the run of a case, or does them for a
function.
"""

from .api import run_case, sweep

__all__ = ["run_case", "sweep"]
