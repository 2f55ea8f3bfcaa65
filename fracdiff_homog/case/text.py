"""From a case file's bytes to a TOML document, allowing for how people save and type it."""

import operator
import re
import tomllib
from collections.abc import Iterator, Mapping
from functools import reduce
from pathlib import Path
from typing import Any

from ..exceptions import InputError
from ..plumbing import checks, limits
from ..plumbing.parallel import warn
from ..plumbing.textfiles import WESTERN, decode, existing

# Undoes what a word processor makes of quotes, spaces and minus signs.
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("“”„″", '"')
    | dict.fromkeys("‘’", "'")
    | dict.fromkeys("\u00a0\u2009\u202f\u3000", " ")
    | dict.fromkeys("\u200b\ufeff", "")
    | dict.fromkeys("−–", "-")
)
_WINDOWS_PATH = re.compile(r'(\b(?:image|mesh|solution|data)\s*=\s*")([^"\n]*)(?=")')
# Finds lists with decimal commas, such as [0,1, 0,5], which TOML would read as four integers.
_DECIMAL_COMMAS = re.compile(r"^[^#\n]*=\s*\[(?:[^][#\n]*,\s)?\s*\d+,\d+(?:, [^][\n]*)?\]", re.M)

_DATA_SUFFIXES = (".csv", ".tsv", ".xlsx", ".xlsm", ".xls")


def located(given: str, base: Path) -> Path:
    """The path that a case in the folder `base` means by `given`."""
    return base / (Path.home() / given[2:] if given.startswith("~/") else given.strip())


def path_keys(document: dict[str, Any]) -> Iterator[tuple[Any, ...]]:
    """For each file that a valid case names, the keys that lead to its path in the document."""
    medium = document["medium"]
    tables = {("medium",): medium, ("domain",): document.get("domain", {})}
    zones: dict[tuple[Any, ...], Any] = {
        **{("medium", "layers", k): layer for k, layer in enumerate(medium.get("layers", []))},
        **{("medium", "regions", k): region for k, region in medium.get("regions", {}).items()},
    }
    for name, table in document.get("signals", {}).items():
        if "data" in table:
            yield "signals", name, "data"
    for side, table in document.get("boundary", {}).items():
        if "data" in table.get("samples", {}):
            yield "boundary", side, "samples", "data"
    for keys, table in (tables | zones).items():
        yield from ((*keys, key) for key in ("image", "mesh", "solution") if key in table)


def table_of(document: dict[str, Any], keys: tuple[Any, ...]) -> Any:
    """The table in which the last of the `keys` is found, by following the others."""
    return reduce(operator.getitem, keys[:-1], document)


def locate_data(fit: Any, base: Path) -> None:
    """Make the paths of data files absolute. Only a fit needs the files to be there."""
    for table in fit if isinstance(fit, list) else [fit]:
        if isinstance(table, dict):
            if isinstance(table.get("data"), str):
                table["data"] = str(located(table["data"], base).absolute())
            locate_data(table.get("sets"), base)


def read_document(path: Path) -> dict[str, Any]:
    path = existing(path)
    if path.suffix.lower() in _DATA_SUFFIXES:
        raise InputError(
            f"{path} holds data, and a case (.toml) is wanted that describes the experiment. "
            "`fracdiff-homog init --example fit` writes one: name this file as data in its [fit]."
        )
    if (size := path.stat().st_size) > limits.CASE_BYTES:
        raise InputError(
            f"{path} has {size:,} bytes, past the limit of {limits.CASE_BYTES:,} for a case file. "
            "Is it the right file?"
        )
    return parse_document(path.read_bytes(), str(path))


def parse_document(content: bytes, name: str) -> dict[str, Any]:
    text, encoding = decode(content)
    if encoding == WESTERN and not re.sub("#.*", "", text).isascii():
        warn(
            f"{name} is not UTF-8, so it is read as Windows-1252. If that is wrong, "
            "save it as UTF-8."
        )
    # In "data\rock.tif" the backslash is meant as a separator, not as an escape.
    text = _WINDOWS_PATH.sub(
        lambda m: m[1] + re.sub(r"\\\\|\\(?!u[0-9a-fA-F]{4})", "/", m[2]), text
    )
    for found in _DECIMAL_COMMAS.finditer(text):
        if ", " in found[0].partition("[")[2]:
            raise InputError(
                f"{name}: {checks.brief(found[0].strip())} looks like decimal commas. Write 0.5, "
                "not 0,5, and put a space after each comma between numbers."
            )
    try:
        return _loads(text)
    except ValueError as error:
        raise InputError(f"{name} is not valid TOML: {error}.{_advice(text, str(error))}") from None


def _loads(text: str) -> dict[str, Any]:
    """Parse TOML. If that fails, try again with plain quotes, spaces and minus signs."""
    try:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            return tomllib.loads(text.translate(_TYPOGRAPHY))
    except RecursionError:
        raise ValueError("its brackets are nested too deeply") from None


def _advice(text: str, error: str) -> str:
    lines, at = text.split("\n"), re.search(r"at line (\d+)", error)
    line = (lines[min(int(at[1]), len(lines)) - 1] if at else lines[-1]).strip()
    if "overwrite" in error or "twice" in error:
        advice = "Give each key and each section once."
    elif re.search(r"=[^\"'#]*\d,\d", line):
        advice = "If that is a decimal comma, write a point: 0.5, not 0,5."
    else:
        advice = (
            'Put formulas, fractions and names in quotes, as in eps = "1/8"; write 0.5, not .5.'
        )
    return f" The line is {checks.brief(line)}. {advice}"


def parse_value(text: str) -> Any:
    """A value typed on the command line: TOML if it is, otherwise the text itself."""
    try:
        return _loads(f"value = {text}")["value"]
    except ValueError:
        return text.strip()


def parse_settings(settings: list[str]) -> dict[str, Any]:
    """The keys and values of `--set` arguments. An empty value becomes None, to remove the key."""
    pairs = [setting.partition("=") for setting in settings]
    for key, equals, _ in pairs:
        if not equals:
            raise InputError(
                f"--set takes KEY=VALUE, as in time.steps=200, not {checks.brief(key)}."
            )
    return {key.strip(): parse_value(value) if value.strip() else None for key, _, value in pairs}


def override(document: dict[str, Any], settings: Mapping[str, Any]) -> None:
    """Set dotted keys such as time.steps, or remove them if the value is None.

    The tables in a list are addressed by number, from 1, as in medium.layers.2.kappa.
    """
    for dotted, value in settings.items():
        *sections, key = [part.strip('"') for part in re.findall(r'"[^"]*"|[^.]+', dotted)] or [""]
        table: Any = document
        for section in sections:
            if isinstance(table, list) and section in map(str, range(1, len(table) + 1)):
                table = table[int(section) - 1]
            elif isinstance(table, dict):
                table = table.setdefault(section, {})
            if not isinstance(table, dict if section == sections[-1] else dict | list):
                raise InputError(f"Cannot set {dotted}: {section} is a value, not a section.")
        if value is not None:
            table[key] = value
        elif table.pop(key, None) is None:
            raise InputError(
                f"Cannot remove {dotted}: the case lacks it.{checks.suggestion(key, table)}"
            )
