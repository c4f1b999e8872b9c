"""The user's spellings of "missing", given as ``na_values``."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any
from unicodedata import normalize

import pandas as pd

from pymc_staq.support.checks import is_number
from pymc_staq.support.spelling import spelled
from pymc_staq.tables.cells import SEPARATOR, STORED, Column
from pymc_staq.tables.numeric import readings


def check_na_values(na_values: Any) -> set[str]:
    """Spell the user's texts and numbers as cells are spelled. A number is marked as one, as in a workbook."""
    if na_values is None:
        return set()
    is_collection = isinstance(na_values, Iterable) and not isinstance(na_values, str | bytes | Mapping)
    items = list(na_values) if is_collection else [na_values]
    spellings = set()
    for item in items:
        if isinstance(item, str):
            spellings.add(normalize("NFC", item.strip()))
        elif is_number(item):
            spellings.add(f"{STORED}{item}")
        else:
            raise ValueError(
                f"{spelled('na_values')} must be a list of texts or numbers, such as [-999, 'Ip'], not {na_values!r}"
            )
    return spellings


def blank_na_values(column: Column, na_spellings: set[str], decimal_marks: str = ".,") -> Column:
    """Empty the cells that the user calls missing, by their text or by their value.

    Parameters
    ----------
    column : Column
    na_spellings : set of str
        The result of `check_na_values`.
    decimal_marks : str
        The decimal marks that the column may have. A cell matches by value only if the choice among them does not
        alter its value, so ``-9.999`` has to wait until the column's mark is known.
    """
    if not na_spellings:
        return column
    na_numbers = _numbers(na_spellings)
    # Reading every cell as a number would be slow, and most lack the digits.
    na_digits = re.compile("|".join(map(_digits_pattern, na_numbers)))

    cells = column.text.split(SEPARATOR)
    matches = set()
    for cell in set(cells):
        if cell in na_spellings:
            matches.add(cell)
        elif na_numbers and na_digits.search(cell):
            values = readings(cell, decimal_marks)
            if len(values) == 1 and values <= na_numbers:
                matches.add(cell)
    if not matches:
        return column
    return replace(column, text=SEPARATOR.join("" if cell in matches else cell for cell in cells))


def mask_na_values(frame: pd.DataFrame, na_spellings: set[str]) -> None:
    """Do the same, in place, to a table whose columns have their types already."""
    if not na_spellings:
        return
    numbers = list(_numbers(na_spellings))
    texts = [spelling.removeprefix(STORED) for spelling in na_spellings]
    for position, (_, column) in enumerate(frame.items()):
        if column.dtype.kind in "bMm":
            continue
        if column.dtype.kind == "f":
            # In single precision, −999.9 is another number.
            is_missing = column.isin(pd.Series(numbers, dtype=float).astype(column.dtype))
        else:
            is_missing = column.astype(object).isin([*numbers, *texts])
        if is_missing.any():
            masked = column.mask(is_missing)
            frame.isetitem(position, masked.cat.remove_unused_categories() if masked.dtype == "category" else masked)


def _numbers(na_spellings: set[str]) -> set[float]:
    numbers: set[float] = set()
    for spelling in na_spellings:
        numbers |= readings(spelling, ".") or readings(spelling, ",")
    return numbers


def _digits_pattern(number: float) -> str:
    """Return a pattern for a number's significant digits, with room for a mark between any two."""
    digits = re.sub(r"e.*|\D", "", repr(number)).strip("0")
    return r"\D?".join(digits)
