"""Resuming a checkpoint that release 1.0 wrote.

That release chose no mesh, and sampled data at the Gauss points alone. A run continues only on the
same discrete system, so it does the same.
"""

from dataclasses import replace
from pathlib import Path

from ..engines.checkpoint import KIND, Checkpoint
from ..fields import hdf5
from ..plumbing.parallel import on_root
from .plan import SolvePlan


def adapted(plan: SolvePlan, checkpoint: Checkpoint) -> SolvePlan:
    """The plan as it is, unless it is about to resume such a file. Collective."""

    def is_of_release_1_0() -> bool:
        if not Path(checkpoint.path).exists():
            return False
        with hdf5.opened(Path(checkpoint.path), KIND) as (_, about):
            return not about.get("adaptive", False)

    if plan.method.steps_on_mesh and on_root(plan.setup.comm, is_of_release_1_0):
        return replace(plan, chooses_mesh=False, setup=replace(plan.setup, features=None))
    return plan
