"""A user's file becomes a DataFrame."""

from pymc_staq.tables.reading import read_table

__all__ = ["read_table"]
