"""The output folder, and the rules that keep results from being lost."""

import json
import math
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..exceptions import InputError
from ..fields.hdf5 import DEFAULTS, FORMAT, require_format
from ..plumbing import atomic
from ..plumbing.parallel import Comm, on_root
from .lock import LOCK, locked

FIELDS = ("fine", "homogenized", "first_order", "modified", "corrected")
SERIES = (*FIELDS, "flux", "velocity", "cell")
CASE_HEADER = "# The case as fracdiff-homog ran it.\n"
CASE_NAMES = ("case.toml", "case-as-run.toml")
STATE, SUMMARY = "state.json", "summary.json"
COMPANIONS = "the files beside its mesh"
"""A key of `Destination.identity`. Release 1.0 did not record it, so its absence is no change."""
FORMER_DEFAULTS = {"sides": "periodic", "model": "classical", "missing": []}
"""Those of a state without `defaults`, whose identity leaves them out."""

_TABLES = ("curves.csv", "study.csv", "study.tex")
_RESULTS = (SUMMARY, "report.html", *_TABLES, *(f"{name}.xdmf" for name in SERIES))
_DATA = tuple(f"{name}.h5" for name in SERIES)
# Subfolders for work in progress. They are deleted only if a state file shows that we made them.
_WORK = ("checkpoints", "runs")


def to_json(document: Any) -> str:
    """Strict JSON: ∞ and NaN become null."""

    def strict(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: strict(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [strict(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(strict(document), indent=1, allow_nan=False) + "\n"


def read_json(path: Path) -> Any:
    """Read a JSON file that we wrote, and check its format number."""
    try:
        document = json.loads(path.read_bytes())
        version = document["format"]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged, or was not written by fracdiff-homog.") from error
    require_format(version, path)
    return document


@dataclass(frozen=True)
class Destination:
    """Where results go, and what they are the results of."""

    path: Path
    identity: Mapping[str, Any]
    """Everything that determines the results. Only a run with the same identity can be resumed."""
    resume: bool = False
    overwrite: bool = False
    inputs: Sequence[Path] = ()
    """The user's input files, which must not be overwritten."""
    case_text: str | None = None
    products: Sequence[str] = ()
    """Files that only this kind of job writes. Other jobs leave files of these names alone."""


class Folder:
    """An output folder that this job has to itself. All methods are collective."""

    def __init__(self, destination: Destination, comm: Comm) -> None:
        self.path, self.comm, self.case_text = destination.path, comm, destination.case_text
        self._state: dict[str, Any] = {
            "format": FORMAT,
            "defaults": DEFAULTS,
            "identity": json.loads(to_json(destination.identity)),
            "finished": False,
            "figures": [],
            "products": list(destination.products),
        }

    @classmethod
    @contextmanager
    def claim(cls, destination: Destination | None, comm: Comm) -> Iterator["Folder | None"]:
        """Lock and prepare the destination's folder. Without a destination, yields None."""
        if destination is None:
            yield None
            return
        folder = cls(destination, comm)
        with ExitStack() as held:
            folder._state = on_root(comm, lambda: folder._prepare(destination, held))
            yield folder

    def _prepare(self, destination: Destination, held: ExitStack) -> dict[str, Any]:
        """Lock the folder, and clear it unless the job resumes. Returns the job's state."""
        path = self.path
        if destination.resume and destination.overwrite:
            raise InputError("--resume and --overwrite contradict each other. Give one of them.")
        with atomic.writing(path):
            path.mkdir(parents=True, exist_ok=True)
            held.enter_context(locked(path))
            ours = {(path / name).resolve() for name in (*_RESULTS, *_DATA, *destination.products)}
            if clashes := ours.intersection(file.resolve() for file in destination.inputs):
                raise InputError(
                    f"The results would replace your input {min(clashes)}. Use another -o."
                )
            old = read_json(path / STATE) if (path / STATE).exists() else None
            if destination.resume and old is not None and _holds_results(path, old):
                new = self._state["identity"]
                known = {COMPANIONS: new.get(COMPANIONS)} | old["identity"]
                if "defaults" not in old:
                    new = _without_former_defaults(new)
                    known = {"homogenized": {}} | known if "homogenized" in new else known
                if changes := _changes(known, new):
                    raise InputError(
                        f"Cannot resume: {path} holds a different case ({'; '.join(changes[:3])}). "
                        "Undo that, or start again with --overwrite or another -o."
                    )
                return old
            if _holds_results(path, old) and not destination.overwrite:
                unfinished = old is not None and not old["finished"]
                raise InputError(
                    f"{path} already holds results. Pass --overwrite to replace them"
                    f"{', --resume to continue that run' if unfinished else ''}, or use another -o."
                )
            for name in set(destination.products) - set((old or {}).get("products", [])):
                if (path / name).exists():
                    raise InputError(f"{path / name} is not ours to replace. Use another -o.")
            self._clear(old)
            self._write_state()
            self._write_case()
        return self._state

    def _clear(self, state: dict[str, Any] | None) -> None:
        """Remove what an earlier run wrote, and nothing else."""
        figures = [f"figures/{Path(name).name}" for name in (state or {}).get("figures", [])]
        products = [Path(name).name for name in (state or {}).get("products", [])]
        for name in (*_RESULTS, *_DATA, *figures, *products):
            (self.path / name).unlink(missing_ok=True)
            atomic.partial(self.path / name).unlink(missing_ok=True)
        for name in _WORK:
            if state is not None:
                shutil.rmtree(self.path / name, ignore_errors=True)
            elif (self.path / name).exists():
                raise InputError(f"{self.path / name} is not ours to replace. Use another -o.")

    def _write_state(self) -> None:
        atomic.write_text(self.path / STATE, to_json(self._state))

    def _write_case(self) -> None:
        """Write the case as it was run, under the first name that is not a user's own file."""
        for name in CASE_NAMES:
            if not (self.path / name).exists() or is_our_case(self.path / name):
                if self.case_text is not None:
                    atomic.write_text(self.path / name, self.case_text)
                return

    @property
    def finished(self) -> bool:
        return bool(self._state["finished"])

    def finish(self) -> None:
        """Mark the job as finished, and delete its checkpoints."""

        def close() -> None:
            self._write_state()
            shutil.rmtree(self.path / "checkpoints", ignore_errors=True)

        self._state["finished"] = True
        on_root(self.comm, close)

    def figure(self, name: str) -> Path:
        """The path for a figure's file. It is recorded, so that `--overwrite` can remove it."""
        self._state["figures"] = sorted({*self._state["figures"], name})
        on_root(self.comm, self._write_state)
        return self.path / "figures" / name

    def has(self, name: str) -> bool:
        return on_root(self.comm, (self.path / name).exists)

    def read(self, name: str) -> Any:
        return on_root(self.comm, lambda: read_json(self.path / name))

    def write(self, name: str, content: Any) -> None:
        """Write text as it is, and anything else as JSON."""
        text = content if isinstance(content, str) else to_json(content)
        on_root(self.comm, lambda: atomic.write_text(self.path / name, text))


def _holds_results(path: Path, state: object) -> bool:
    """Whether there is anything to lose. `state` is the folder's state file, or None."""
    if state is None:
        return any((path / name).exists() for name in _RESULTS + _DATA + _WORK)
    work = (file for name in _WORK for file in (path / name).rglob("*.*"))
    has_work = any(file.name != LOCK for file in work)
    return has_work or any((path / name).exists() for name in _RESULTS)


def has_former_defaults(path: Path) -> bool:
    """Whether the folder holds results of a run that began with `FORMER_DEFAULTS`."""
    state = read_json(path / STATE) if (path / STATE).exists() else None
    return state is not None and "defaults" not in state and _holds_results(path, state)


def _without_former_defaults(part: Any) -> Any:
    if isinstance(part, list):
        return [*map(_without_former_defaults, part)]
    if not isinstance(part, dict):
        return part
    kept = [key for key in part if (key, part[key]) not in FORMER_DEFAULTS.items()]
    return {key: _without_former_defaults(part[key]) for key in kept}


def is_our_case(path: Path) -> bool:
    """Whether a case file is a copy that a run wrote, rather than the user's own."""
    with suppress(OSError), path.open("rb") as file:
        return file.readline().decode(errors="replace") == CASE_HEADER
    return False


def _changes(old: Any, new: Any, key: str = "") -> list[str]:
    """A phrase for each key in which two nested dictionaries differ."""
    if isinstance(old, dict) and isinstance(new, dict):
        names = dict.fromkeys([*old, *new])
        return [
            c for name in names for c in _changes(old.get(name), new.get(name), f"{key}.{name}")
        ]
    return [] if old == new else [f"{key[1:]} was {str(old)[:40]}, and is {str(new)[:40]}"]
