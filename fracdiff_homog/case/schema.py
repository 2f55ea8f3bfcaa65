"""The keys of a case file and their types. The objects built from them check their ranges."""

import math
from collections.abc import Callable, Sequence
from typing import Annotated, Any, get_args

import pydantic
from pydantic import BeforeValidator, ValidationInfo

from ..engines.methods import DEFAULT_TOLERANCE
from ..exceptions import InputError
from ..plumbing import checks
from ..readers.tables import MISSING
from . import formula

FORMAT = 1

# Physics that we do not model, each with words that suggest it when they occur in an unknown key.
_NOT_MODELLED = {
    "A moving boundary": "swelling erosion dissolution stefan",
    "Migration in an electric field": "migration electromigration voltage",
    "A fractional derivative in space": "riesz levy superdiffusion",
    "Resistance at an inner interface": "kapitza resistance",
}
_WORDS_OF_SORPTION = "sorption adsorption langmuir freundlich"
_WORDS_OF_KINETICS = "nonlinear michaelis monod"
_WORDS_OF_FLOW = "velocity advection convection drift peclet darcy flow inlet outlet"


def number(value: Any, name: str) -> float:
    """A number, or the value of a formula for one."""
    return formula.constant(value, name) if isinstance(value, str) else checks.number(name, value)


def _whole(value: Any, name: str) -> int:
    return checks.whole(name, number(value, name), least=0)


def _numbers(value: Any, name: str) -> list[float]:
    return [number(item, name) for item in (value if isinstance(value, list) else [value])]


def _dispersivity(value: Any, name: str) -> list[float] | str:
    is_word = str(value).strip().lower() == "cell" and value not in formula.parameters_of(value)
    return "cell" if is_word else _numbers(value, name)


def _cells(value: Any, name: str) -> int | list[int]:
    return (
        [_whole(item, name) for item in value] if isinstance(value, list) else _whole(value, name)
    )


def _corners(value: Any, name: str) -> list[list[float]]:
    corners = [_numbers(corner, name) for corner in value] if isinstance(value, list) else []
    if len(corners) != 2 or len(corners[0]) != len(corners[1]):
        raise InputError(f"{name} must be a lower and an upper corner, as in [[0, 0], [1, 1]].")
    return corners


def _times(value: Any, name: str) -> list[float] | dict[str, Any]:
    """A list of times, or a range of them."""
    if not isinstance(value, dict):
        return [_seconds(item, name) for item in (value if isinstance(value, list) else [value])]
    for key in value:
        checks.choice(f"each key of {name}", key, ("from", "to", "count", "spacing"))
    return {
        key: _word(given, key) if key == "spacing" else number(given, key)
        for key, given in value.items()
    }


def _word(value: Any, name: str) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _name(value: Any, name: str) -> Any:
    """The name of a field. An image's channel has a number as its name."""
    return str(value) if type(value) is int else value


def _name_or_number(value: Any, name: str) -> str | int:
    """Of a column or a sheet."""
    if isinstance(value, str) or (type(value) is int and value >= 1):
        return str(value) if isinstance(value, str) else value
    raise InputError(f"{name} must be a name, or a number from 1, not {checks.brief(value)}.")


def _word_or(parse: Callable[[Any, str], Any]) -> Callable[[Any, str], Any]:
    """A parser that takes a keyword, such as "auto", as it is, and gives all else to `parse`."""

    def is_word(value: Any) -> bool:
        if not (isinstance(value, str) and value.strip().isalpha()):
            return False
        return formula.normalised(value) not in formula.parameters_of(value)

    return lambda value, name: (
        _word(value, name) if is_word(value) and value != "inf" else parse(value, name)
    )


def _seconds(value: Any, name: str) -> float:
    return math.inf if value in (math.inf, "inf") else number(value, name)


def _parsed_by(parse: Callable[[Any, str], Any]) -> BeforeValidator:
    def validate(value: Any, info: ValidationInfo) -> Any:
        return parse(value, info.field_name or "")

    return BeforeValidator(validate)


Number = Annotated[float, _parsed_by(number)]
Whole = Annotated[int, _parsed_by(_whole)]
Numbers = Annotated[list[float], _parsed_by(_numbers)]
Cells = Annotated[Any, _parsed_by(_cells)]
Corners = Annotated[list[list[float]], _parsed_by(_corners)]
NameOrNumber = Annotated[Any, _parsed_by(_name_or_number)]
Word = Annotated[str, _parsed_by(_word)]


class Section(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, defer_build=True)


class StoreSection(Section):
    capacity: Number
    rate: Number | None = None
    order: Number | None = None


class OneMedium(Section):
    """The keys of a single medium: in [medium] itself, in a layer, or in a region."""

    kappa: Any = None
    diffusivity: Any = None
    partition: Number | None = None
    initial: Any = None
    image: str | None = None
    mesh: str | None = None
    shape: Word | None = None
    phases: dict[str, Any] | None = None
    capacity: Any = None
    sampling: Word | None = None
    axes: Word | None = None
    along: Cells = None
    spacing: Numbers | None = None
    voxel_size: Numbers | None = None
    tensor: Word | None = None
    subvolumes: bool = False
    field: Annotated[str | None, _parsed_by(_name)] = None
    raw: str | None = None
    crop: Any = None
    outside: Any = None
    box: Corners | None = None
    lattice: list[Numbers] | None = None
    fraction: Numbers | None = None
    sides: Word = "auto"
    dim: Whole | None = None
    eps: Number | None = None
    cells: Cells = None
    degree: Whole = 1
    solution: str | None = None
    stores: list[StoreSection] = []
    dispersivity: Annotated[Any, _parsed_by(_dispersivity)] = None
    kappa_factor: Any = None
    isotherm: Any = None


class LayerSection(OneMedium):
    thickness: Number | None = None


class MediumSection(OneMedium):
    layers: list[LayerSection] | None = None
    axis: Whole = 1
    regions: dict[str, OneMedium] | None = None
    velocity: Any = None
    eta: Number | None = None


class SizesSection(Section):
    scales: Numbers = []
    shares: Numbers = []


class DomainSection(Section):
    spread: Number | None = None
    sizes: SizesSection | None = None
    size: Numbers | None = None
    origin: Numbers | None = None
    coordinates: Word = "cartesian"
    mesh: str | None = None
    field: str | None = None


class TableSection(Section):
    """Times, given inline or as a column of a data file."""

    times: Numbers | None = None
    data: str | None = None
    time: NameOrNumber = 1
    sheet: NameOrNumber = None
    decimal: str | None = None
    missing: Numbers = [*MISSING]
    time_scale: Number = 1.0
    time_zero: Number = 0.0


class SamplesSection(TableSection):
    volume: Numbers | None = None
    value: NameOrNumber = None


class ConditionSection(Section):
    value: Any = None
    flux: Any = None
    transfer: Any = None
    reservoir: Number | None = None
    samples: SamplesSection | None = None
    flush: Number | None = None
    fresh: Number | None = None
    inflow: Any = None
    outflow: bool | None = None


class SignalSection(TableSection):
    values: Numbers | None = None
    value: NameOrNumber = 2
    interpolation: Word = "linear"


class TimeSection(Section):
    end: Number | None = None
    steps: Whole | None = None
    nodes: Numbers | None = None
    grading: Annotated[Any, _parsed_by(_word_or(number))] = 1.0
    method: Word = "auto"
    tolerance: Number = DEFAULT_TOLERANCE
    accuracy: Number | None = None
    save: Annotated[Any, _parsed_by(_word_or(_times))] = None


class FrequencySection(Section):
    hertz: Annotated[Any, _parsed_by(_times)] = None
    tolerance: Number = DEFAULT_TOLERANCE


class FineSection(Section):
    cells: Cells = None
    degree: Whole = 1
    refine: Whole = 0
    accuracy: Number | None = None


class HomogenizedSection(FineSection):
    degree: Whole = 2
    model: Word = "auto"
    boundary_layers: bool = False


class ModifiedSection(Section):
    theta: Number | None = None


class TheoremSection(Section):
    p: Number = 1.0
    start: Number | None = None
    samples: Whole = 128


class UnitsSection(Section):
    time: str = ""
    length: str = ""
    value: str = ""


class OutputSection(Section):
    fields: bool = True
    figures: bool = True
    estimate: bool = True
    probes: dict[str, Numbers] = {}
    means: dict[str, Any] = {}
    curves: dict[str, Any] = {}
    thresholds: dict[str, Any] = {}
    units: UnitsSection | None = None
    checkpoint_seconds: Annotated[float, _parsed_by(_seconds)] = 300.0
    window: Corners | None = None
    window_cells: Cells = None


class CaseFile(Section):
    format: Whole = FORMAT
    alpha: Number | None = None
    initial: Any = 0.0
    source: Any = 0.0
    reaction: Any = 0.0
    decay: Number = 0.0
    parameters: dict[str, Any] = {}
    sweep: dict[str, Annotated[Any, _parsed_by(_times)]] = {}
    signals: dict[str, SignalSection] = {}
    medium: MediumSection
    domain: DomainSection | None = None
    boundary: dict[str, ConditionSection] = {}
    time: TimeSection | None = None
    frequency: FrequencySection | None = None
    homogenized: HomogenizedSection | None = None
    fine: FineSection | None = None
    modified: ModifiedSection | None = None
    theorem: TheoremSection | None = None
    output: OutputSection | None = None
    fit: Any = None  # case/fitting.py checks it, and only if a fit is run.
    petsc_options: dict[str, str | bool | int | float] = {}


TOP_LEVEL_VALUES = ("alpha", "initial", "source", "reaction", "decay")
"""The keys of the physics that stand above the first section."""


def validate(document: dict[str, Any]) -> CaseFile:
    if _whole(document.get("format", FORMAT), "format") != FORMAT:
        raise InputError(
            f"The case has format = {document['format']}, and this release reads format {FORMAT}. "
            "Upgrade fracdiff-homog."
        )
    try:
        return CaseFile.model_validate(document)
    except pydantic.ValidationError as error:
        # Report an unknown key first, since a misspelling is often why another key is missing.
        failure = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
        raise InputError(_explained(failure)) from None


def _explained(failure: Any) -> str:
    """Our own message for one of pydantic's validation errors."""
    parts = [str(part + 1 if isinstance(part, int) else part) for part in failure["loc"]]
    *sections, key = parts or [""]
    where = f"[{'.'.join(sections)}]" if sections else "the case"
    if failure["type"] == "extra_forbidden":
        return f"Unknown key {checks.brief(key)} in {where}.{_hint_for_unknown_key(key, sections)}"
    if failure["type"] == "missing":
        return f"The case has no [{key}]. Add it; `fracdiff-homog init` writes an example."
    if isinstance(cause := failure.get("ctx", {}).get("error"), InputError):
        return f"In {where}, {cause}" if sections else str(cause)
    wanted = failure["msg"].replace("Input should be", "must be")
    if failure["type"] in ("model_type", "dict_type"):
        wanted = (
            "must be a table, as in { value = 1 }" if sections else f"must be a section, [{key}]"
        )
    return f"In {where}, {key} {wanted}; it is {checks.brief(failure['input'])}."


def _hint_for_unknown_key(key: str, sections: Sequence[str]) -> str:
    """What an unknown key may have been meant as, or where it belongs."""
    its_words = set(key.lower().replace("-", "_").split("_"))
    for physics, words in _NOT_MODELLED.items():
        if its_words & set(words.split()):
            return f" {physics} is not modelled. Remove the key."
    if its_words & set(_WORDS_OF_SORPTION.split()):
        return ' Sorption is given in [medium], as in isotherm = "u + 5*u/(1 + 4*u)".'
    if its_words & set(_WORDS_OF_KINETICS.split()):
        return ' The source and kappa may use u, as in source = "-u/(1 + u)".'
    if its_words & set(_WORDS_OF_FLOW.split()):
        return (
            " A flow is given as velocity = [2e-5] in [medium] itself, for all its layers, with "
            "{ inflow = 1 } and { outflow = true } for its sides."
        )
    keys: dict[str, list[str]] = {"": list(CaseFile.model_fields)}
    for name, field in CaseFile.model_fields.items():
        for kind in (field.annotation, *get_args(field.annotation)):
            if hasattr(kind, "model_fields"):
                keys[name] = list(kind.model_fields)  # type: ignore[union-attr]
    own = keys[sections[0] if sections else ""]
    if len(sections) > 1 and sections[0] == "medium":
        own = list((LayerSection if sections[1] == "layers" else OneMedium).model_fields)
    if "stores" in sections[1:] and sections[0] == "medium":
        own = list(StoreSection.model_fields)
    if "sizes" in sections[1:] and sections[0] == "domain":
        own = list(SizesSection.model_fields)
    if "samples" in sections[1:] and sections[0] == "boundary":
        own = list(SamplesSection.model_fields)
    homes = [
        f"in [{name}]" if name else "above the first section" for name in keys if key in keys[name]
    ]
    if homes:
        return f" It belongs {' or '.join(homes)}."
    return checks.suggestion(key, own) or f" The keys there are {', '.join(own)}."
