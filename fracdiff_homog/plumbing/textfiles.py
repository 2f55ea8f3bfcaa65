"""Finding users' files, and decoding text as editors really save it."""

import codecs
import os
import unicodedata
from pathlib import Path

from ..exceptions import InputError
from . import checks

# Byte order marks. UTF-32 comes first, because its little-endian mark begins like that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(content: bytes) -> tuple[str, bool]:
    """The text with \\n line ends, and whether its encoding had to be guessed as Windows-1252."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    # A zero among the first two bytes means UTF-16 without a byte order mark.
    if encoding == "utf-8" and 0 in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text, guessed = content.decode(encoding), False
    except UnicodeDecodeError:
        text, guessed = content.decode("cp1252", errors="replace"), True
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"), guessed


def existing(path: Path) -> Path:
    """The path of a readable file, or an error that says why there is none.

    Both Unicode forms of accented letters are tried, since macOS and Linux store them differently.
    """
    for spelling in (str(path), *(unicodedata.normalize(f, str(path)) for f in ("NFC", "NFD"))):
        if os.path.isfile(spelling):  # noqa: PTH113 - Path.is_file raises on overlong names.
            if not os.access(spelling, os.R_OK):
                raise InputError(f"No permission to read {path}. Change its permissions.")
            return Path(spelling)
    if os.path.isdir(path):  # noqa: PTH112 - as above
        raise InputError(f"{path} is a folder. Name a file.")
    try:
        hint = checks.suggestion(path.name, (other.name for other in path.parent.iterdir()))
    except (OSError, ValueError):
        hint = ""
    raise InputError(f"There is no file {path}.{hint or ' Check its name and folder.'}")
