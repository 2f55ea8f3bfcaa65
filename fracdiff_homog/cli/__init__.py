"""The command line: arguments in, calls, exit statuses out. Only a command loads DOLFINx."""

from . import termination

__all__ = ["main"]


def main() -> None:
    termination.hold_back()
    from . import app  # Only now, since Typer takes a while to load.

    app.main()
