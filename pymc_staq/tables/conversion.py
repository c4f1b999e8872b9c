"""Columns of text become numbers, dates, Booleans or labels."""

import re
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from pymc_staq.tables.cells import MISSING, NO_DATA, SEPARATOR, Column
from pymc_staq.tables.dates import to_dates
from pymc_staq.tables.numeric import choose_decimal, readings, survey, to_numbers

# Narrower than MISSING and matched in exact case, because "None", "Na" and "Nan" are real labels.
_MISSING_LABELS = frozenset(
    {"", "NA", "N/A", "n/a", "N.A.", "n.a.", "#N/A", "#NA", "#N/D", "#NV", "<NA>", "NaN", "nan"}
    | {"NULL", "null", "\\N", "-", "--", "---", "–", "—", "."}
)


def _blanked(column: Column, missing: set[str], marks: str = ".,") -> Column:
    """Empty the cells that the user calls missing: by their text, or by a value that no choice among `marks` alters."""
    if not missing:
        return column
    values = {value for text in missing for value in readings(text, ".") or readings(text, ",")}
    cells, gone = column.text.split(SEPARATOR), set()
    # Reading every cell would be slow, and most lack the digits.
    digits = re.compile("|".join(r"\D?".join(re.sub(r"e.*|\D", "", repr(value)).strip("0")) for value in values))
    for cell in set(cells):
        own = readings(cell, marks) if values and digits.search(cell) else set()
        if cell in missing or (len(own) == 1 and own <= values):
            gone.add(cell)
    return replace(column, text=SEPARATOR.join("" if cell in gone else cell for cell in cells)) if gone else column


def to_frame(
    columns: list[Column], *, delimiter: str | None, decimal: str | None, dayfirst: bool | None, missing: set[str]
) -> pd.DataFrame:
    """Give every column its type. `delimiter` is evidence for the decimal mark."""
    columns = [_blanked(column, missing) for column in columns]
    spellings = [survey(column.count_shapes()) for column in columns]
    # A column with text in it may be one of codes, which say nothing about the file's numbers.
    clean = [spelling for spelling in spellings if spelling and not spelling.has_text]
    marks = {"." for spelling in clean if spelling.point} | {"," for spelling in clean if spelling.comma}
    values = {}
    for column, spelling in zip(columns, spellings, strict=True):
        if spelling:
            mark = choose_decimal(column, spelling, given=decimal, elsewhere=marks, delimiter=delimiter)
            if missing and spelling.ambiguous:
                column = _blanked(column, missing, mark)
                spelling = survey(column.count_shapes())
        if spelling:
            values[column.name] = to_numbers(column, spelling, mark)
        else:
            dates = to_dates(column, column.count_shapes(), dayfirst)
            values[column.name] = _to_labels(column) if dates is None else dates
    return pd.DataFrame(values)


def roll_midnight(frame: pd.DataFrame, said: list[str]) -> None:
    """Hourly records end a day at 24:00. Beside a column of their dates, that becomes 00:00 of the next day."""
    for left, right in pairwise(frame.columns):
        day, clock = (left, right) if frame[left].dtype.kind == "M" else (right, left)
        if frame[day].dtype.kind != "M" or frame[clock].dtype.kind != "O":
            continue
        times = frame[clock].dropna().unique()
        ends = [time for time in times if re.fullmatch("24:00(:00)?", time)]
        # In a table with one row a day, the hour of that day's maximum must not move the row.
        hourly = len(times) > 1 and frame[day].duplicated().any()
        if ends and hourly and all(re.fullmatch(r"\d\d?:\d\d(:\d\d)?", time) for time in times):
            rows = frame[clock].isin(ends) & (frame[day] == frame[day].dt.normalize())
            frame.loc[rows, day] += pd.Timedelta(days=1)
            frame.loc[rows, clock] = frame.loc[rows, clock].str.replace("24", "00")
            said.append(f"read 24:00 in {clock!r} as 00:00 on the next day in {day!r}")


def _to_labels(column: Column) -> np.ndarray | pd.api.extensions.ExtensionArray:
    codes, levels = pd.factorize(np.array(column.cells(), dtype=object))
    if all(level.lower() in MISSING or level.lower() in ("true", "false") for level in levels):
        truth = [{"true": True, "false": False}.get(level.lower()) for level in levels]
        if None not in truth:
            return np.array(truth)[codes]
        if any(value is not None for value in truth):
            return pd.array(truth, dtype="boolean")[codes]
    labels = set(levels) - _MISSING_LABELS
    if all(label.isdigit() or label.lower() in NO_DATA for label in labels):
        labels = set(filter(str.isdigit, labels))
    if not labels:
        return np.full(len(codes), np.nan)
    if "+" in labels or "++" in labels:
        labels |= {"-", "--", "---"}
    # Among two-letter codes, NA is Namibia or North America.
    if (len(labels) > 2 or "EU" in labels) and all(re.fullmatch("[A-Z]{2}", label) for label in labels):
        labels.add("NA")
    return np.array([level if level in labels else np.nan for level in levels], dtype=object)[codes]
