"""Measured data, from files as laboratories save them."""

from .columns import Columns, read_columns

__all__ = ["Columns", "read_columns"]
