"""[parameters]: named numbers that any number or formula of a case may use."""

import keyword
import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from ..exceptions import InputError
from ..fields.curves import DECAYED, Kind, Output
from ..fitting import Uncertain
from ..plumbing import checks
from ..plumbing.parallel import warn
from . import formula

_VARIABLE = re.compile("[txyz]|[xy][123]")
_SIDE = re.compile("x[123]_(min|max)|rest")


def evaluated(document: Mapping[str, Any]) -> dict[str, float]:
    """The value of each parameter. A parameter's formula may use those above it."""
    table = document.get("parameters", {})
    if not isinstance(table, dict):
        raise InputError("parameters must be a section, [parameters], with lines such as D = 1e-9.")
    spellings = [formula.normalised(name) for name in table]
    for k, name in enumerate(table):
        if reason := _why_unusable(spellings[k], document):
            raise InputError(f"In [parameters], the name {checks.brief(name)} {reason}. Rename it.")
        if spellings[k] in spellings[:k]:
            raise InputError(f"In [parameters], {name} is given twice, in two spellings.")
    return values_of(table)


def values_of(table: Mapping[str, Any]) -> dict[str, float]:
    """The same for a table whose names have been checked."""
    values: dict[str, float] = {}
    for name, given in table.items():
        if isinstance(given, dict):
            values[name] = _uncertain(name, given, values).value
        else:
            values[name] = _number(f"The parameter {name}", given, values)
    return values


def uncertain(document: Mapping[str, Any], values: Mapping[str, float]) -> dict[str, Uncertain]:
    """The parameters that have an sd or a factor, given the `values` of all."""
    table = document.get("parameters", {})
    return {
        k: _uncertain(k, given, values) for k, given in table.items() if isinstance(given, dict)
    }


def _uncertain(name: str, table: Mapping[str, Any], values: Mapping[str, float]) -> Uncertain:
    if "value" not in table or table.keys() - {"value", "sd", "factor"}:
        raise InputError(
            f"The parameter {name} must be a number, a formula, or a table such as "
            "{ value = 5e-6, sd = 5e-7 } or { value = 5e-6, factor = 2 }."
        )
    try:
        if isinstance(sd := table.get("sd"), str) and sd.strip().endswith("%"):
            share = _number("sd", sd.strip()[:-1], values) / 100
            table = {**table, "sd": share * abs(_number("value", table["value"], values))}
        return Uncertain(**{key: _number(key, given, values) for key, given in table.items()})
    except InputError as error:
        raise InputError(f"In the parameter {name}: {error}") from None


def _number(what: str, given: Any, values: Mapping[str, float]) -> float:
    if isinstance(given, str):
        return formula.constant(bound(given, values), what)
    return checks.number(what, given)


def check_signal_names(document: Mapping[str, Any]) -> None:
    taken = {formula.normalised(name) for name in document.get("parameters", {})}
    for name in document.get("signals", {}):
        plain = formula.normalised(name)
        if reason := "is that of a parameter" if plain in taken else _why_unusable(plain, document):
            raise InputError(f"In [signals], the name {checks.brief(name)} {reason}. Rename it.")


def _why_unusable(name: str, document: Mapping[str, Any]) -> str | None:
    """Why a parameter cannot have this name, as the end of a sentence; None if it can."""

    def keys(table: Any) -> list[str]:
        return list(table) if isinstance(table, dict) else []

    output = document.get("output")
    output = output if isinstance(output, dict) else {}
    probes = [*keys(output.get("probes")), *keys(output.get("means"))]
    curve = Output.named(name)
    if curve == DECAYED:
        is_curve = "decay" in document or name in probes
    elif curve.side is None:
        is_curve = curve.kind is not Kind.PROBE or name in ("u", *probes)
    else:
        is_curve = bool(_SIDE.fullmatch(curve.side)) or curve.side in keys(document.get("boundary"))
    if not name.isidentifier():
        return "must be letters, digits and _, with a letter first"
    if keyword.iskeyword(name) or name in formula.BUILT_IN:
        return "is a function, a constant or a reserved word of formulas"
    if _VARIABLE.fullmatch(name):
        return "is a variable of formulas"
    if is_curve:
        return "is that of a curve"
    return None


def bound(value: Any, values: Mapping[str, float]) -> Any:
    """A copy of a document, or of a part of one, whose strings carry these parameter values.

    Each string becomes a `formula.Text`, so that it can use the parameters if it is read as a
    formula.
    """
    known = {formula.normalised(name): number for name, number in values.items()}

    def bind(part: Any) -> Any:
        if isinstance(part, dict):
            return {key: bind(item) for key, item in part.items()}
        if isinstance(part, list):
            return [bind(item) for item in part]
        return formula.Text(part, known) if isinstance(part, str) else part

    return bind(value)


def mentioned(value: Any, names: Mapping[str, Any]) -> set[str]:
    """Which of the `names` occur in the strings of a part of a document."""
    words = {word for text in _texts(value) for word in re.findall(r"\w+", text)}
    return {name for name in names if formula.normalised(name) in words}


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield formula.normalised(value)
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _texts(item)


def check_settings(settings: Mapping[str, Any], document: Mapping[str, Any]) -> None:
    """Refuse a setting for a parameter that nothing uses, since it would silently do nothing."""
    for key, value in settings.items():
        section, _, name = key.partition(".")
        name = name.strip('"')
        if section == "parameters" and name and value is not None:
            used = mentioned(dict(document), document["parameters"])
            if name not in used:
                raise InputError(
                    f"Cannot set {key}: nothing in the case uses it.{checks.suggestion(name, used)}"
                )


def warn_of_misplaced_keys(document: Mapping[str, Any], keys: Collection[str]) -> None:
    """Below [parameters], a line such as decay = 1e-5 is no longer one of the case's `keys`."""
    table = document.get("parameters", {})
    for name in sorted((table.keys() & keys) - mentioned(dict(document), table)):
        warn(
            f"{name} stands under [parameters], where nothing uses it. To give the case's {name}, "
            "move the line above the first section."
        )
