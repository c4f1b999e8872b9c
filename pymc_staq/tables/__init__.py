"""A user's file becomes a DataFrame, and a DataFrame becomes a CSV file that is safe to open."""

from pymc_staq.tables.reading import read_table
from pymc_staq.tables.writing import write_csv

__all__ = ["read_table", "write_csv"]
