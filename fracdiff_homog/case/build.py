"""A case, and the problem, the plan and the output folder that it describes."""

import copy
import hashlib
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from ..cell import CellSolution
from ..engines import Checkpoint
from ..equations.zone_cells import CellMesh, pulse_of
from ..exceptions import InputError
from ..fields.units import Units
from ..fitting import Uncertain
from ..fractional import TimeGrid
from ..fractional.grid import save_range
from ..media import Bulk, Medium, Microstructure
from ..media.state import Pulsing
from ..meshes.coordinates import CARTESIAN
from ..output.folder import CASE_HEADER, COMPANIONS, Destination
from ..plumbing import checks
from ..plumbing.parallel import Comm, together
from ..plumbing.textfiles import existing
from ..problem import Box, Layers, MeshDomain, Problem, Regions, Signal, Sizes
from ..readers import scans
from ..readers.meshes import companions_of
from ..solving.own_curves import OwnCurves
from ..solving.plan import DEFAULT_ACCURACY, MeshRequest
from ..solving.spectra import checked_hertz
from ..twoscale.approximation import checked_window
from ..workflow.plan import OutputOptions, Plan, Theorem
from . import drive, formula, functions, parameters, schema, text
from .conditions import build_condition
from .laws import Clock
from .media import (
    PROBLEM_KEYS,
    DomainInfo,
    build_dispersivity,
    build_initial,
    build_laws,
    build_medium,
    build_stores,
    build_velocity,
    period_of,
    with_other_phases,
    zone_sections,
)
from .own_curves import build_own_curves
from .signals import build_signals


class Case:
    """A validated case, from its TOML document. Paths in it are relative to `base`.

    Its parts are built when they are first asked for.
    """

    def __init__(self, document: dict[str, Any], base: Path, name: str) -> None:
        schema.validate(parameters.bound(document, parameters.evaluated(document)))
        self.inputs: dict[tuple[Any, ...], Path] = {}
        """Each file that the case names, by the keys that lead to it in the document."""
        for keys in text.path_keys(document):
            table = text.table_of(document, keys)
            find = scans.located if keys[-1] == "image" else existing
            self.inputs[keys] = path = find(text.located(table[keys[-1]], base)).absolute()
            table[keys[-1]] = str(path)
        text.locate_data(document.get("fit"), base)
        self.name = name
        self._set_document(document)

    def _set_document(self, document: dict[str, Any]) -> None:
        self.document, self.parameters = document, parameters.evaluated(document)
        self.file = schema.validate(parameters.bound(document, self.parameters))

    @classmethod
    def read(cls, path: Path, settings: Mapping[str, Any] | None = None) -> "Case":
        document = text.read_document(path)
        text.override(document, settings or {})
        parameters.check_settings(settings or {}, document)
        case = cls(document, path.parent, path.stem)
        parameters.warn_of_misplaced_keys(document, schema.TOP_LEVEL_VALUES)
        return case

    @property
    def uncertain(self) -> dict[str, Uncertain]:
        return parameters.uncertain(self.document, self.parameters)

    @property
    def sweep(self) -> dict[str, list[float]]:
        """The values of each parameter that is swept."""
        lists, others = {}, {k: v for k, v in self.document.items() if k not in ("sweep", "fit")}
        for name, given in self.file.sweep.items():
            if name not in self.parameters:
                hint = (
                    checks.suggestion(name, self.parameters)
                    or " Put it there, and use it in quotes."
                )
                raise InputError(
                    f"[sweep] has {checks.brief(name)}, which [parameters] lacks.{hint}"
                )
            if name not in parameters.mentioned(others, self.parameters):
                raise InputError(
                    f"[sweep] has {name}, which nothing in the case uses. Use it in quotes."
                )
            lists[name] = _range_of(name, given) if isinstance(given, dict) else given
        return lists

    def parameters_with(self, values: Mapping[str, float]) -> dict[str, float]:
        """All the parameters, when some have these values."""
        return parameters.values_of({**self.document["parameters"], **values})

    def with_parameters(self, values: Mapping[str, float]) -> "Case":
        """The case with other values of some parameters. Unaffected parts are shared."""
        other = copy.copy(self)
        other._set_document(
            self.document | {"parameters": self.document.get("parameters", {}) | values}
        )
        changed = {n: v for n, v in other.parameters.items() if v != self.parameters.get(n)}
        # The copy shares our cached properties. Drop those that depend on what has changed.
        for built in ("problem", "times"):
            vars(other).pop(built, None)
        if parameters.mentioned(self.document.get("signals"), changed):
            vars(other).pop("signals", None)
            changed |= dict.fromkeys(self.document["signals"], 0.0)  # A kappa may use them.
        section = self.document["medium"]
        thicknesses = [layer.get("thickness") for layer in section.get("layers", [])]
        shape = self.document.get("domain", {}) | {"spread": None, "sizes": None}
        if parameters.mentioned([shape, thicknesses], changed):
            vars(other).pop("_domain", None)
        touched = {key for key in section if parameters.mentioned(section[key], changed)}
        touched -= set(PROBLEM_KEYS) - {"eta"}
        if touched == {"phases"} and ("image" in section or "mesh" in section):
            assert isinstance(self.medium, Medium)
            other.medium = with_other_phases(self.medium, other.file.medium)
        elif touched:
            vars(other).pop("medium", None)
        return other

    @cached_property
    def _domain(self) -> Box | MeshDomain | None:
        """The domain that the case states, or None if it leaves it to the default."""
        section = self.file.domain or schema.DomainSection()
        size, layers = section.size, self.file.medium.layers or []
        if section.mesh is not None:
            if size is not None or section.origin is not None:
                raise InputError("[domain] takes either size and origin, or mesh. Remove one.")
            return MeshDomain(section.mesh, coordinates=section.coordinates, field=section.field)
        if section.field is not None:
            raise InputError("[domain] has a field but no mesh. Add mesh, or remove field.")
        if size is None and layers and all(layer.thickness for layer in layers):
            size = [sum(layer.thickness or 0.0 for layer in layers)]
        if size is None and section.origin is not None:
            raise InputError("[domain] has an origin but no size. Add size = [1.0, 1.0], say.")
        if size is None and (layers or section.coordinates != CARTESIAN):
            raise InputError("The domain has no size. Add size = [1e-3], say, to [domain].")
        return None if size is None else Box(size, section.origin, section.coordinates)

    @cached_property
    def medium(self) -> Microstructure | Bulk | Layers | Regions:
        domain = self._domain
        info = DomainInfo(domain.dim, domain.coordinates != CARTESIAN) if domain else DomainInfo()
        return build_medium(self.file.medium, info, self._clock)

    @property
    def _clock(self) -> Clock:
        eta = self.file.medium.eta
        return Clock(self.signals, None if eta is None else checks.positive("eta", eta))

    @property
    def pulse(self) -> dict[str, float]:
        """The α and ρ that the cell problem needs, if the medium is periodic in time."""
        if not isinstance(getattr(self.medium, "varying", None), Pulsing):
            return {}
        return pulse_of(self.problem, self.problem.body.zones[0])

    @property
    def domain(self) -> Box | MeshDomain:
        """The domain. By default it is the unit box of the medium's dimension."""
        return self._domain or Box([1.0] * (getattr(self.medium, "dim", self.file.medium.dim) or 2))

    @cached_property
    def signals(self) -> dict[str, Signal]:
        parameters.check_signal_names(self.document)
        if self.file.frequency is not None:
            if self.file.signals:
                raise InputError("A case with [frequency] has no time for [signals]. Remove one.")
            return {} if "drive" in self.parameters else {"drive": drive.MARKER}
        return {
            formula.normalised(k): signal for k, signal in build_signals(self.file.signals).items()
        }

    @cached_property
    def problem(self) -> Problem:
        file, medium = self.file, self.medium
        if file.alpha is None:
            raise InputError(
                "The case has no alpha. Add alpha = 0.9, say, above the first section."
            )
        domain = self.domain
        boundary = {
            side: build_condition(side, given, domain.dim, self.signals)
            for side, given in file.boundary.items()
        }
        problem = Problem(
            domain=domain,
            medium=medium,
            alpha=file.alpha,
            eps=period_of(medium, file.medium.eps),
            initial=build_initial(file.medium, file.initial, domain.dim),
            source=functions.of_domain(file.source, domain.dim, "source", self.signals, True),
            reaction=functions.of_domain(file.reaction, domain.dim, "reaction"),
            decay=file.decay,
            stores=build_stores(file.medium),
            velocity=build_velocity(file.medium, domain.dim, self._clock),
            dispersivity=build_dispersivity(file.medium),
            boundary=boundary,
            sizes=_sizes(file.domain or schema.DomainSection()),
            **build_laws(file.medium, self._clock),
        )
        return problem if file.frequency is None else drive.with_drive(problem)

    @property
    def hertz(self) -> tuple[float, ...]:
        """Those of [frequency], if there is one."""
        if (section := self.file.frequency) is None:
            return ()
        for name in {"time", "theorem", "modified"} & self.file.model_fields_set:
            raise InputError(f"A case with [frequency] has no [{name}]. Remove one of the two.")
        if (hertz := section.hertz) is None:
            raise InputError("[frequency] needs hertz = { from = 1e-3, to = 1e2 }, say, or a list.")
        if isinstance(hertz, dict):
            low, high = (checks.positive(f"In hertz, {k}", hertz.get(k, 0)) for k in ("from", "to"))
            hertz = save_range(low, high, hertz.get("count", 51), hertz.get("spacing", "log"))
        return tuple(checked_hertz(hertz).tolist())

    @cached_property
    def times(self) -> TimeGrid:
        time = self.file.time or schema.TimeSection()
        end, save = time.nodes[-1] if time.nodes else time.end, time.save
        if isinstance(save, dict) and (last := save.get("to", end)) is not None:
            spacing = save.get("spacing", "linear")
            first = save.get("from", 0.0 if spacing == "linear" else 1e-4 * last)
            end, save = end or last, save_range(first, last, save.get("count", 41), spacing)
        if end is None and isinstance(save, list) and max(save, default=0) > 0:
            end = max(save)
        if time.nodes is not None:
            if time.steps is not None or time.grading != 1 or time.end not in (None, end):
                raise InputError("In [time], nodes sets end, steps and grading. Remove those.")
            return TimeGrid.from_nodes(time.nodes, None if isinstance(save, dict) else save)
        if end is None:
            raise InputError("The case has no end time. Add [time] with end = 1.0, say.")
        return TimeGrid(end, time.steps, save, grading=time.grading, accuracy=time.accuracy)

    @property
    def model(self) -> str:
        return (self.file.homogenized or schema.HomogenizedSection()).model

    @property
    def probes(self) -> dict[str, list[float]]:
        return self.file.output.probes if self.file.output else {}

    @property
    def means(self) -> dict[str, functions.OfSpace]:
        regions = {}
        for name, given in (self.file.output.means if self.file.output else {}).items():
            region = functions.of_domain(given, self.domain.dim, f"The mean {name}")
            regions[name] = region if callable(region) else functions.OfSpace(region)
        return regions

    @property
    def own_curves(self) -> OwnCurves:
        section, sides = (
            self.file.output or schema.OutputSection(),
            (*self.domain.side_names, "rest"),
        )
        is_spectrum = self.file.frequency is not None
        return build_own_curves(
            section, None if is_spectrum else self.signals, sides, self.parameters
        )

    @property
    def cell_mesh(self) -> CellMesh:
        return CellMesh(self.file.medium.cells, self.file.medium.degree)

    @property
    def graded_options(self) -> dict[str, Any]:
        """The options that a run would pass to `homogenize` for a graded medium."""
        accuracy = (self.file.homogenized or schema.HomogenizedSection()).accuracy
        return {"accuracy": accuracy or DEFAULT_ACCURACY, "petsc_options": self.file.petsc_options}

    def cells(self, comm: Comm) -> dict[str, CellMesh | CellSolution]:
        return {
            name: CellSolution.load(own.solution, comm)
            if own.solution
            else CellMesh(own.cells, own.degree)
            for name, own in zone_sections(self.file.medium).items()
        }

    @property
    def output(self) -> OutputOptions:
        section = self.file.output or schema.OutputSection()
        seconds = Checkpoint("", section.checkpoint_seconds).seconds
        labels = dict(section.units or {})
        units = Units(**{key: " ".join(label.split()) for key, label in labels.items()})
        return OutputOptions(
            section.fields, section.figures, seconds, estimate=section.estimate, units=units
        )

    def plan(self, comm: Comm) -> Plan:
        file = self.file
        with together(comm):
            problem, hertz = self.problem, self.hertz
            times = TimeGrid(1.0) if hertz else self.times
        time = file.time or schema.TimeSection()
        homogenized = file.homogenized
        if homogenized is None and file.fine is None:
            homogenized = schema.HomogenizedSection()
        theta = None if file.modified is None else file.modified.theta
        theorem = file.theorem
        if theorem is not None and not 2 <= theorem.samples <= 2048:
            raise InputError(
                f"In [theorem], samples must be from 2 to 2048, not {theorem.samples}."
            )
        return Plan(
            name=self.name,
            problem=problem,
            times=times,
            hertz=hertz,
            method=time.method,
            tolerance=(file.frequency or time).tolerance,
            petsc_options=file.petsc_options,
            cells=self.cells(comm),
            probes=self.probes,
            means=self.means,
            own=self.own_curves,
            homogenized=None if homogenized is None else mesh_request(homogenized),
            model=self.model,
            boundary_layers=homogenized is not None and homogenized.boundary_layers,
            fine=None if file.fine is None else mesh_request(file.fine),
            theta=None if theta is None else checks.positive("theta", theta),
            theorem=None if theorem is None else Theorem(**dict(theorem)),
            output=self._output_with_window(problem),
        )

    def _output_with_window(self, problem: Problem) -> OutputOptions:
        section, output = self.file.output or schema.OutputSection(), self.output
        if section.window is not None:
            output = replace(output, window=checked_window(problem.domain, *section.window))
        if section.window_cells is not None:
            cells = checks.counts("window_cells", section.window_cells, problem.domain.dim)
            output = replace(output, window_cells=cells)
        return output

    def destination(
        self, path: Path | None, resume: bool, overwrite: bool, **command: Any
    ) -> Destination | None:
        """Where the results go. `command` has the options that determine them besides the case."""
        import tomli_w

        if path is None:
            return None
        # The identity has a digest of each input file in place of its path. It leaves out [output]
        # and [fit], which may change between a run and its resumption.
        identity = self.file.model_dump(exclude={"output", "fit"}, exclude_defaults=True)
        inputs, companions = [], []
        for keys, source in self.inputs.items():
            table, files = text.table_of(identity, keys), [source]
            if keys[-1] == "image":
                files = scans.files_of(source, *map(table.get, ("field", "raw", "axes")))
            table[keys[-1]] = _digest(files)
            inputs += files
            if keys[-1] == "mesh":
                companions += companions_of(source, table.get("field"))
        if companions:
            identity[COMPANIONS] = _digest(companions)
            inputs += companions
        as_run = CASE_HEADER + tomli_w.dumps({"format": schema.FORMAT} | self.document)
        return Destination(path, identity | command, resume, overwrite, inputs, as_run)


def _range_of(name: str, given: Mapping[str, Any]) -> list[float]:
    if not given.keys() >= {"from", "to", "count"}:
        raise InputError(f"In [sweep], the range of {name} needs from, to and count.")
    spacing = given.get("spacing", "linear")
    return save_range(given["from"], given["to"], given["count"], spacing).tolist()


def _sizes(section: schema.DomainSection) -> Sizes | None:
    if section.sizes is None:
        return None if section.spread is None else Sizes.lognormal(section.spread)
    if section.spread is not None:
        raise InputError("[domain] takes either spread or sizes. Remove one.")
    return Sizes(section.sizes.scales, section.sizes.shares)


def _digest(files: list[Path]) -> str:
    """The SHA-256 of a single file, or for several the SHA-256 of their digests in order."""
    digests = []
    for file in files:
        with file.open("rb") as content:
            digests.append(hashlib.file_digest(content, "sha256").hexdigest())
    return digests[0] if len(files) == 1 else hashlib.sha256("".join(digests).encode()).hexdigest()


def mesh_request(section: schema.FineSection) -> MeshRequest:
    return MeshRequest(section.cells, section.degree, section.refine, section.accuracy)
