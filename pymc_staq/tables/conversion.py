"""Columns of text become numbers, dates, Booleans or labels."""

import re

import numpy as np
import pandas as pd

from pymc_staq.tables.cells import MISSING, Column
from pymc_staq.tables.dates import to_dates
from pymc_staq.tables.numeric import choose_decimal, survey, to_numbers

# Narrower than MISSING and matched in exact case, because "None", "Na" and "Nan" are real labels.
_MISSING_LABELS = frozenset(
    {"", "NA", "N/A", "n/a", "N.A.", "n.a.", "#N/A", "#NA", "#N/D", "#NV", "<NA>", "NaN", "nan"}
    | {"NULL", "null", "\\N", "-", "--", "---", "–", "—", "."}
)


def to_frame(
    columns: list[Column], *, delimiter: str | None, decimal: str | None, dayfirst: bool | None
) -> pd.DataFrame:
    """Give every column its type. `delimiter` is evidence for the decimal mark."""
    spellings = [survey(column.count_shapes()) for column in columns]
    # A column with text in it may be one of codes, which say nothing about the file's numbers.
    clean = [spelling for spelling in spellings if spelling and not spelling.has_text]
    marks = {"." for spelling in clean if spelling.point} | {"," for spelling in clean if spelling.comma}
    values = {}
    for column, spelling in zip(columns, spellings, strict=True):
        if spelling:
            mark = choose_decimal(column, spelling, given=decimal, elsewhere=marks, delimiter=delimiter)
            values[column.name] = to_numbers(column, spelling, mark)
        else:
            dates = to_dates(column, column.count_shapes(), dayfirst)
            values[column.name] = _to_labels(column) if dates is None else dates
    return pd.DataFrame(values)


def _to_labels(column: Column) -> np.ndarray | pd.api.extensions.ExtensionArray:
    codes, levels = pd.factorize(np.array(column.cells(), dtype=object))
    if all(level.lower() in MISSING or level.lower() in ("true", "false") for level in levels):
        truth = [{"true": True, "false": False}.get(level.lower()) for level in levels]
        if None not in truth:
            return np.array(truth)[codes]
        if any(value is not None for value in truth):
            return pd.array(truth, dtype="boolean")[codes]
    labels = set(levels) - _MISSING_LABELS
    if not labels:
        return np.full(len(codes), np.nan)
    if "+" in labels or "++" in labels:
        labels |= {"-", "--", "---"}
    # Among two-letter codes, NA is Namibia or North America.
    if (len(labels) > 2 or "EU" in labels) and all(re.fullmatch("[A-Z]{2}", label) for label in labels):
        labels.add("NA")
    return np.array([level if level in labels else np.nan for level in levels], dtype=object)[codes]
