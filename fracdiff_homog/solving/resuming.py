"""Resuming a checkpoint of an earlier release, which discretized the same problem otherwise."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..engines.checkpoint import KIND, Checkpoint
from ..equations.homogenized import HomogenizedEquation
from ..fields import hdf5
from ..media import Medium
from ..meshes.data import CHUNK
from ..meshes.features import distinct
from ..plumbing import checks
from ..plumbing.parallel import Comm, chunks, on_root, warn
from ..problem import Box, Problem
from ..problem.meshers import Resolution
from .plan import SolvePlan


def as_begun(
    problem: Problem, model: str, checkpoint: Checkpoint | None, comm: Comm
) -> tuple[Problem, str, Checkpoint | None]:
    """Up to release 1.2, images were periodic and the model classical by default. Collective."""
    checkpoint = with_its_defaults(checkpoint, comm)
    if checkpoint is None or checkpoint.defaults == hdf5.DEFAULTS:
        return problem, model, checkpoint
    periodic = {
        name: replace(medium, period=replace(medium.period, sides="periodic"))
        for name, medium in problem.body.media.items()
        if isinstance(medium, Medium) and medium.has_chosen_mirrors
    }
    if periodic or (model == "auto" and problem.body.periodic):
        warn(
            f"An earlier release began the run of {checkpoint.path}, so it goes on with periodic "
            "sides and the classical model by default. To start afresh, name another checkpoint.",
            comm,
        )
    if periodic:
        medium = problem.body.medium_with(periodic)
        problem = replace(problem, medium=medium, eps=getattr(medium, "eps", None) or problem.eps)
    return problem, "classical" if model == "auto" else model, checkpoint


def with_its_defaults(checkpoint: Checkpoint | None, comm: Comm) -> Checkpoint | None:
    """Those that its file records, so that the files which replace it do too. Collective."""
    if checkpoint is None:
        return None
    checks.kind("checkpoint", checkpoint, Checkpoint, "Checkpoint(path)")
    return replace(checkpoint, defaults=on_root(comm, lambda: _defaults_of(Path(checkpoint.path))))


def _defaults_of(path: Path) -> int:
    """Beside the checkpoint may lie those of the solves that choose the mesh, named by its size."""
    names = re.compile(rf"{re.escape(path.stem)}(-\d+)?{re.escape(path.suffix)}")
    for file in path.parent.glob("*"):
        if names.fullmatch(file.name):
            with hdf5.opened(file, KIND) as (_, about):
                return int(about.get("defaults", 1))
    return hdf5.DEFAULTS


def with_its_tensor(plan: SolvePlan, checkpoint: Checkpoint) -> SolvePlan:
    """An image had the κ* of its finite elements up to release 1.1, and their memory up to 1.2.

    Collective.
    """
    old = plan.equation
    if not isinstance(old, HomogenizedEquation) or "tensor" not in old.info:
        return plan
    if _stored(plan, checkpoint, "image_tensor", old.image_tensor) != "estimate":
        plan = plan.with_cells(old.cells, image_tensor="q1")
    elif checkpoint.defaults == hdf5.DEFAULTS:
        return plan
    return plan if old.memories is None else plan.with_memory(matched=True)


def adapted(plan: SolvePlan, checkpoint: Checkpoint) -> SolvePlan:
    """Release 1.0 chose no mesh, and sampled data at the Gauss points alone. Collective."""
    if not _stored(plan, checkpoint, "adaptive", True):
        return replace(plan, chooses_mesh=False, setup=replace(plan.setup, features=None))
    return plan


def _stored(plan: SolvePlan, checkpoint: Checkpoint, key: str, afresh: Any) -> Any:
    """An entry of the checkpoint's header, or None; `afresh` if there is nothing to resume."""

    def look() -> Any:
        if not _will_resume(plan, checkpoint):
            return afresh
        with hdf5.opened(Path(checkpoint.path), KIND) as (_, about):
            return about.get(key)

    return on_root(plan.setup.comm, look)


def mesh_to_continue_on(
    plan: SolvePlan, checkpoint: Checkpoint, chosen: Resolution, cell_count: int
) -> Resolution:
    """The checkpoint's own mesh, if its release chose another than this one does. Collective.

    `cell_count` is that of the chosen mesh, and tells how often a mesh file was halved.
    """
    domain = plan.equation.domain

    def stored_mesh() -> Resolution:
        if not _will_resume(plan, checkpoint):
            return chosen
        with hdf5.opened(Path(checkpoint.path), KIND) as (file, about):
            if about["identity"]["mesh"][2] != chosen.degree:  # The checkpoint will be refused.
                return chosen
            if isinstance(domain, Box):
                return _stored_grid(file, domain, chosen)
            halvings = np.log2(len(file["cells"]) / cell_count) / domain.dim
            return replace(chosen, refine=max(chosen.refine + round(halvings), 0))

    return on_root(plan.setup.comm, stored_mesh)


def _will_resume(plan: SolvePlan, checkpoint: Checkpoint) -> bool:
    is_linear_stepper = plan.method.steps_on_mesh and not plan.method.uses_newton
    return is_linear_stepper and Path(checkpoint.path).exists()


def _stored_grid(file: Any, box: Box, chosen: Resolution) -> Resolution:
    points, axes = file["points"], []
    for axis, (low, high) in enumerate(box.bounds.T):
        same = 1e-10 * max(high - low, abs(low), abs(high))
        found = [np.unique(points[part, axis]) for part in chunks(len(points), CHUNK)]
        x = distinct(np.concatenate(found), same)[:: chosen.degree]
        if max(abs(x[0] - low), abs(x[-1] - high)) > same:  # The checkpoint will be refused.
            return chosen
        ours = np.array(chosen.nodes[axis])
        axes.append(ours if len(x) == len(ours) and np.abs(x - ours).max() <= same else x)
    return Resolution.of_nodes(axes, chosen.degree)
