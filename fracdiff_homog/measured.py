"""Another name for `readers.tables.read_columns`, kept for the programs that import it here."""

from .readers.tables import read_columns as read_columns
