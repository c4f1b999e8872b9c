"""A user's file becomes a DataFrame, and a DataFrame becomes a CSV file that is safe to open."""

from .reading import read_table
from .writing import write_csv

__all__ = ["read_table", "write_csv"]
