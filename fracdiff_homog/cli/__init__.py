"""The command line: arguments in, calls, exit statuses out. Only a command loads DOLFINx."""

from .app import main

__all__ = ["main"]
