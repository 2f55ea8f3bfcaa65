"""Getting a finished run back from its folder."""

from functools import partial
from pathlib import Path
from typing import Any

from ..exceptions import InputError
from ..fields import Solution
from ..fields.curves import Curves
from ..fields.errorbar import ErrorBar
from ..output import folder
from ..output.curves import with_infinities
from ..plumbing.parallel import WORLD, Comm, on_root, together, warn
from ..plumbing.types import PathLike
from ..workflow.pipeline import Run, load_cell
from .build import Case
from .resuming import as_begun


def load(path: PathLike, comm: Comm = WORLD) -> Run:
    """Read a finished run back from its output folder.

    - `path`: the folder.
    - `comm`: the MPI communicator. It may have another number of ranks than the run had.

    Returns what `run_case` does, with the fields that the run wrote. For the folder of a `study` or
    of `paper`, it has only the `summary`.
    """
    path = Path(path)

    def inspect() -> tuple[dict[str, Any], set[str]]:
        if (path / folder.SUMMARY).exists():
            return with_infinities(folder.read_json(path / folder.SUMMARY)), {
                file.name for file in path.iterdir()
            }
        if (path / folder.STATE).exists():
            raise InputError(
                f"The run in {path} did not finish. Continue it with --resume, or read the times "
                "that it saved with Solution.read_xdmf."
            )
        raise InputError(f"{path} holds no {folder.SUMMARY}. Name the output folder of a run.")

    summary, names = on_root(comm, inspect)
    stored = [name for name in folder.FIELDS if f"{name}.xdmf" in names]
    problem = None
    for case in (path / name for name in folder.CASE_NAMES):
        if stored and problem is None and on_root(comm, partial(folder.is_our_case, case)):
            try:
                with together(comm):
                    read = Case.read(case)
                read = as_begun(read, path, comm)
                with together(comm):
                    problem = read.problem
            except InputError as error:
                warn(f"The fields of {path} come without their problem. {error}", comm)
    cell = None
    graded = "samples" in summary.get("cell", summary)
    # The cells of a graded medium can be read only together with the medium's formulas.
    if "cell.h5" in names and not (graded and problem is None):
        cell = load_cell(path / "cell.h5", problem and problem.medium, comm)
    solutions = {name: Solution.read_xdmf(path / f"{name}.xdmf", comm) for name in stored}
    for name, solution in solutions.items():
        solution.problem = problem
        if "error" in summary.get(name, {}):
            solution.error = ErrorBar.from_dict(summary[name]["error"])
        if "curves" in summary.get(name, {}):
            solution.curves = Curves(summary[name]["curves"], summary[name].get("unbounded", ()))
    return Run(summary, cell, **solutions)
