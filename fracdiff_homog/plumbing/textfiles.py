"""Finding users' files, and decoding text as editors really save it."""

import os
from pathlib import Path

from ..exceptions import InputError
from . import checks

WESTERN = "cp1252"
_UNICODE = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32")


def decode(content: bytes, code_page: str = WESTERN) -> tuple[str, str]:
    """The text, with \\n line ends, and its encoding: one of Unicode's, or else `code_page`."""
    import chardet

    candidates, length = [*_UNICODE, code_page], len(content) + 1
    found = chardet.detect(
        content, max_bytes=length, include_encodings=candidates, compat_names=False
    )
    encoding = found["encoding"] or code_page
    # A logger that opens its file anew for each row writes a byte-order mark each time. DOS
    # programs end a file with Ctrl-Z, and Python's csv on Windows a line with \r\r\n.
    text = content.decode(encoding, "replace").replace("\ufeff", "").rstrip("\x1a\x00")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"), encoding


def existing(path: Path) -> Path:
    """The path of a readable file, or an error that says why there is none."""
    if os.path.isfile(path):  # noqa: PTH113 - Path.is_file raises on overlong names.
        if not os.access(path, os.R_OK):
            raise InputError(f"No permission to read {path}. Change its permissions.")
        return Path(path)
    if os.path.isdir(path):  # noqa: PTH112 - as above
        raise InputError(f"{path} is a folder. Name a file.")
    try:
        hint = checks.suggestion(path.name, (other.name for other in path.parent.iterdir()))
    except (OSError, ValueError):
        hint = ""
    raise InputError(f"There is no file {path}.{hint or ' Check its name and folder.'}")
