"""Measured data, from files as laboratories save them.

`text` and `workbook` turn a file into a table of cells. `region` finds the header and the rows of
data in it, and `values` turns each wanted column into numbers. `columns` runs those steps.
"""

from .columns import MISSING, Columns, read_columns

__all__ = ["MISSING", "Columns", "read_columns"]
