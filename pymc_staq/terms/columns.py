"""Finding a table's columns, and reading them as numbers or as levels."""

import unicodedata
from collections.abc import Iterable
from numbers import Real

import numpy as np
import pandas as pd
from pandas.api import types

from pymc_staq.support.messages import suggestion

Level = str | int | float
_EPOCH = pd.Timestamp(0)


def select(data: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """Copy the named columns. A header that differs only in case or surrounding spaces stands in, if unique."""
    if not isinstance(data, pd.DataFrame):
        raise ValueError(f"data must be a pandas DataFrame, not {type(data).__name__}; see read_table")

    def loose(name: object) -> str:
        return unicodedata.normalize("NFKC", str(name)).strip().casefold()

    positions = {}
    for name in names:
        found = [i for i, column in enumerate(data.columns) if str(column) == name]
        found = found or [i for i, column in enumerate(data.columns) if loose(column) == loose(name)]
        if not found:
            raise ValueError(f"column {name!r} is not in the data; {suggestion(name, data.columns)}")
        if len(found) > 1:
            raise ValueError(f"{len(found)} columns in the data match {name!r}; give them distinct names")
        positions[name] = found[0]
    frame = data.iloc[:, list(positions.values())].set_axis(list(positions), axis=1).copy()
    for name in frame.columns[frame.dtypes == np.dtype(object)]:
        if types.infer_dtype(frame[name]) in ("date", "datetime"):
            frame[name] = pd.to_datetime(frame[name]).array
    return frame


def refuse_rows(column: pd.Series, bad: np.ndarray, fault: str, advice: str) -> None:
    """Raise for the first row where `bad` holds, naming it by its index label."""
    if bad.any():
        first = column.iloc[[int(np.argmax(bad))]]
        more = f" and in {bad.sum() - 1} more" if bad.sum() > 1 else ""
        raise ValueError(
            f"column {column.name!r} {fault} in row {first.index[0]} ({first.tolist()[0]!r}){more}; {advice}"
        )


def is_date(column: pd.Series) -> bool:
    return types.is_datetime64_any_dtype(column)


def numbers(column: pd.Series) -> np.ndarray:
    """A column without missing values as finite floats. Dates become days since 1970, by their own clock."""
    if is_date(column):
        column = (column.dt.tz_localize(None) - _EPOCH.as_unit("s")) / pd.Timedelta(days=1)
    elif types.is_timedelta64_dtype(column):
        column = column / pd.Timedelta(days=1)
    elif not types.is_numeric_dtype(column):
        converted = pd.to_numeric(column.astype(object), errors="coerce")
        refuse_rows(column, converted.isna().to_numpy(), "has text", "expected numbers")
        column = converted
    if types.is_complex_dtype(column):
        raise ValueError(f"column {column.name!r} has complex numbers; expected real ones")
    values = column.to_numpy(dtype=float)
    refuse_rows(column, ~np.isfinite(values), "is infinite", "expected finite numbers")
    return values


def dates(days: np.ndarray) -> pd.DatetimeIndex:
    """The inverse of `numbers` for dates, to the second."""
    return pd.DatetimeIndex(np.round(days * 86400).astype("int64").astype("datetime64[s]"))


def is_factor(column: pd.Series) -> bool:
    """Whether a column written without ``C()`` is a factor. Text among numbers is a fault, not a level."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    if types.is_numeric_dtype(column) or is_date(column) or types.is_timedelta64_dtype(column):
        return False
    parsed = pd.to_numeric(column.astype(object), errors="coerce").notna().to_numpy()
    if parsed.mean() <= 0.5:
        return True
    advice = f"expected numbers (write C({column.name}) if it is a factor)"
    refuse_rows(column, ~parsed, "has text", advice)
    refuse_rows(column, column.map(lambda cell: isinstance(cell, str)).to_numpy(bool), "has text", advice)
    return False


def as_level(value: object) -> Level:
    """One form for a level, whatever the column's type: 2016, 2016.0 and ``np.int8`` alike give an int."""
    if isinstance(value, bool | np.bool_):
        return int(value)
    if isinstance(value, int | np.integer):
        return int(value)
    if isinstance(value, Real):
        number = float(str(value)) if isinstance(value, np.floating) else float(value)
        return int(number) if number.is_integer() else number
    return str(value).removesuffix(" 00:00:00") if isinstance(value, pd.Timestamp) else str(value)


def sort_levels(values: Iterable[Level]) -> tuple[Level, ...]:
    """Distinct levels, numbers first. Levels are told apart by their text, so 7 and "7" are one."""
    distinct = {str(value): value for value in sorted(values, key=lambda value: not isinstance(value, str))}
    return tuple(sorted(distinct.values(), key=lambda value: (isinstance(value, str), value)))


def levels(column: pd.Series) -> tuple[Level, ...]:
    """The levels that occur: in a categorical's own order, or else sorted."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return tuple(as_level(value) for value in column.cat.remove_unused_categories().cat.categories)
    if types.is_float_dtype(column):
        numbers(column)
    return sort_levels(as_level(value) for value in column.unique())


def codes(column: pd.Series, known: tuple[Level, ...]) -> np.ndarray:
    """Each row's position in `known`, or −1."""
    position = {str(level): i for i, level in enumerate(known)}
    inverse, distinct = pd.factorize(column)
    return np.array([position.get(str(as_level(value)), -1) for value in distinct.array], dtype=np.intp)[inverse]
