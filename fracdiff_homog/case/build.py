"""A validated case → a problem, a plan, and the place for its results."""

import copy
import hashlib
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from .. import checks
from ..accuracy.job import Meshing
from ..cell import CellSolution
from ..diffusion import Checkpoint
from ..exceptions import InputError
from ..fractional import TimeGrid
from ..media import Medium
from ..output.folder import CASE_HEADER, Destination
from ..parallel import Comm, together
from ..problem import Box, Dirichlet, Flux, MeshDomain, Problem
from ..textfiles import existing
from ..twoscale.approximation import checked_window
from ..workflow.plan import Output, Plan, Theorem
from . import fitting, functions, parameters, schema, text
from .media import build_medium, with_other_phases


class Case:
    """A case, from its document. Paths in it are relative to `base`."""

    def __init__(self, document: dict[str, Any], base: Path, name: str) -> None:
        schema.validate(parameters.bound(document, parameters.evaluated(document)))
        self.inputs: dict[tuple[str, str], Path] = {}
        for section, key in text.PATH_KEYS:
            if (given := document.get(section, {}).get(key)) is not None:
                self.inputs[section, key] = path = existing(text.located(given, base)).absolute()
                document[section][key] = str(path)
        fitting.locate_data(document.get("fit"), base)
        self.name = name
        self._adopt(document)

    def _adopt(self, document: dict[str, Any]) -> None:
        self.document, self.parameters = document, parameters.evaluated(document)
        self.file = schema.validate(parameters.bound(document, self.parameters))

    @classmethod
    def read(cls, path: Path, settings: Mapping[str, Any] | None = None) -> "Case":
        document = text.read_document(path)
        text.override(document, settings or {})
        parameters.check_settings(settings or {}, document)
        return cls(document, path.parent, path.stem)

    def with_parameters(self, values: Mapping[str, float]) -> "Case":
        """The case with other values of some parameters. What they do not touch is shared."""
        other = copy.copy(self)
        other._adopt(self.document | {"parameters": self.document.get("parameters", {}) | values})
        changed = {n: v for n, v in other.parameters.items() if v != self.parameters.get(n)}
        for built in ("problem", "times"):
            vars(other).pop(built, None)
        if parameters.mentioned(self.document.get("domain"), changed):
            vars(other).pop("_domain", None)
        section = self.document["medium"]
        touched = {key for key in section if parameters.mentioned(section[key], changed)}
        if touched == {"phases"} and ("image" in section or "mesh" in section):
            other.medium = with_other_phases(self.medium, other.file.medium)
        elif touched:
            vars(other).pop("medium", None)
        return other

    @cached_property
    def _domain(self) -> Box | MeshDomain | None:
        section = self.file.domain or schema.DomainSection()
        if section.mesh is not None:
            if section.size is not None or section.origin is not None:
                raise InputError("[domain] takes either size and origin, or mesh. Remove one.")
            return MeshDomain(section.mesh)
        if section.size is None and section.origin is not None:
            raise InputError("[domain] has an origin but no size. Add size = [1.0, 1.0], say.")
        return None if section.size is None else Box(section.size, section.origin)

    @cached_property
    def medium(self) -> Medium:
        return build_medium(self.file.medium, self._domain.dim if self._domain else None)

    @cached_property
    def problem(self) -> Problem:
        file, medium = self.file, self.medium
        if file.alpha is None:
            raise InputError(
                "The case has no alpha. Add alpha = 0.9, say, above the first section."
            )
        domain = self._domain or Box([1.0] * medium.dim)
        boundary: dict[str, Dirichlet | Flux] = {}
        for side, condition in file.boundary.items():
            if len(given := condition.model_dump(exclude_none=True)) != 1:
                raise InputError(f"In [boundary], {side} needs exactly one of value and flux.")
            ((key, value),) = given.items()
            datum = functions.of_domain(value, domain.dim, f"the {key} on {side}", timed=True)
            boundary[side] = Flux(datum) if key == "flux" else Dirichlet(datum)
        return Problem(
            domain=domain,
            medium=medium,
            alpha=file.alpha,
            eps=file.medium.eps,
            initial=functions.of_domain(file.initial, domain.dim, "initial", timed=False),
            source=functions.of_domain(file.source, domain.dim, "source", timed=True),
            boundary=boundary,
        )

    @cached_property
    def times(self) -> TimeGrid:
        time = self.file.time
        if time is not None and time.nodes is not None:
            if (
                time.steps is not None
                or time.grading != 1
                or time.end not in (None, *time.nodes[-1:])
            ):
                raise InputError("In [time], nodes sets end, steps and grading. Remove those.")
            return TimeGrid.from_nodes(time.nodes, time.save)
        if time is None or time.end is None:
            raise InputError("The case has no end time. Add [time] with end = 1.0, say.")
        return TimeGrid(time.end, time.steps, time.save, grading=time.grading)

    @property
    def cell_mesh(self) -> Meshing:
        return Meshing(self.file.medium.cells, self.file.medium.degree)

    @property
    def output(self) -> Output:
        section = self.file.output or schema.OutputSection()
        seconds = Checkpoint("", section.checkpoint_seconds).seconds
        return Output(section.fields, section.figures, seconds, estimate=section.estimate)

    def plan(self, comm: Comm) -> Plan:
        file = self.file
        with together(comm):
            problem, times = self.problem, self.times
        time, output = file.time or schema.TimeSection(), file.output or schema.OutputSection()
        coarse = file.homogenized or (None if file.fine else schema.HomogenizedSection())
        theta, theorem, dim = (
            file.modified and file.modified.theta,
            file.theorem,
            problem.domain.dim,
        )
        if theorem is not None and not 2 <= theorem.samples <= 2048:
            raise InputError(
                f"In [theorem], samples must be from 2 to 2048, not {theorem.samples}."
            )
        return Plan(
            name=self.name,
            problem=problem,
            times=times,
            method=time.method,
            tolerance=time.tolerance,
            petsc_options=file.petsc_options,
            cell=CellSolution.load(file.medium.solution, comm)
            if file.medium.solution
            else self.cell_mesh,
            homogenized=None if coarse is None else Meshing(**dict(coarse)),
            fine=None if file.fine is None else Meshing(**dict(file.fine)),
            theta=None if theta is None else checks.positive("theta", theta),
            theorem=None if theorem is None else Theorem(**dict(theorem)),
            output=replace(
                self.output,
                window=None
                if output.window is None
                else checked_window(problem.domain, *output.window),
                window_cells=None
                if output.window_cells is None
                else checks.counts("window_cells", output.window_cells, dim),
            ),
        )

    def destination(
        self, path: Path | None, resume: bool, overwrite: bool, **command: Any
    ) -> Destination | None:
        """`command` is what else determines the results."""
        import tomli_w

        if path is None:
            return None
        # Files count by content, [output] and [fit] not at all: they may change before a resume.
        identity = self.file.model_dump(exclude={"output", "fit"}, exclude_defaults=True)
        for (section, key), file in self.inputs.items():
            with file.open("rb") as content:
                identity[section][key] = hashlib.file_digest(content, "sha256").hexdigest()
        as_run = CASE_HEADER + tomli_w.dumps({"format": schema.FORMAT} | self.document)
        inputs = list(self.inputs.values())
        return Destination(path, identity | command, resume, overwrite, inputs, as_run)
