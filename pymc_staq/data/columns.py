"""The one place where a column becomes numbers, instants or levels, for fitting, predicting and saving alike.

The same values give the same result in whichever type they are stored, so new rows need not have the fitted types.
"""

import difflib
import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from datetime import date, timedelta
from decimal import Decimal
from fractions import Fraction
from numbers import Real
from types import MappingProxyType

import numpy as np
import pandas as pd
from pandas.api import types

from pymc_staq.data.clocks import since_midnight
from pymc_staq.data.frames import as_frame, plain, select
from pymc_staq.support.spelling import assigned, spelled

__all__ = ["as_frame", "select"]

Level = str | int | float
"""A factor's level, in the form that `as_level` gives."""

_ISO_DATE = r"\d{4}-\d\d(-\d\d([T ]\d.*)?)?"
_ISO_ZONE = r"[T ]\d.*(?:Z|[+-]\d\d(?::?\d\d)?)$"
_DECIMAL_TEXT = r"[+-]?([0-9]{1,40}(\.[0-9]{0,40})?|\.[0-9]{1,40})"
_DURATION_TEXT = r"-?\d{1,4} days \+?\d\d:\d\d:\d\d(\.\d{6})?"

_SECONDS_PER_DAY = 86400
_TICKS_PER_SECOND = MappingProxyType({"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9})
_QUOTED_CHARACTERS = 80
"""A message cuts a cell short at this length."""
_COMPARED_CHARACTERS = 100
"""The search for a misspelling reads only this much of a level, since its cost grows with the square of the length."""
_RESOLVED_DIGITS = 5
"""A basis on even knots tells values apart to this many digits of their range."""
ROUNDING = 1e-12
"""Values whose relative difference is under this are one value."""
_ROUNDING_STEPS = 8
"""In single precision, so are values that are at most this many neighbouring floats apart."""
_MOST_WHOLE_DIGITS = 40
"""A longer decimal is not written out as an integer, which for 1e999999 would take a million digits."""
_SAFE_IN_FLOAT32 = 1e30
"""Numbers below this size become single precision without overflow."""


# Messages


def _missing_advice() -> str:
    return "if it stands for a missing value, name it in " + spelled("read_table's na_values")


def refuse_rows(column: pd.Series, bad: np.ndarray, fault: str, advice: str) -> None:
    """Raise `ValueError` for the first bad row, if there is one, naming it by its index label.

    Parameters
    ----------
    column
        The values, with the name and the index that the user knows them by.
    bad
        A mask of the rows that are at fault.
    fault
        What follows the column's name in the message, such as "has text".
    advice
        What the user can do about it.
    """
    if not bad.any():
        return
    first = column.iloc[[int(np.argmax(bad))]]
    cell = repr(first.tolist()[0])
    if len(cell) > _QUOTED_CHARACTERS:
        cell = cell[: _QUOTED_CHARACTERS - len("...")] + "..."
    more = f" and in {bad.sum() - 1} more" if bad.sum() > 1 else ""
    raise ValueError(f"column {column.name!r} {fault} in row {first.index[0]} ({cell}){more}; {advice}")


def _refuse_missing(column: pd.Series) -> None:
    refuse_rows(column, column.isna().to_numpy(), "has no value", "drop those rows first")


# Numbers and times


def values_of(column: pd.Series) -> pd.Series:
    """The column in a plain type, with categories replaced by their values."""
    column = plain(column)
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return column
    values = column.cat.categories.array.take(column.cat.codes.to_numpy(), allow_fill=True)
    return plain(pd.Series(values, index=column.index, name=column.name))


def is_date(column: pd.Series) -> bool:
    """Whether the column holds dates or times, in whichever type."""
    return values_of(column).dtype.kind == "M"


def is_duration(column: pd.Series) -> bool:
    """Whether the column holds lengths of time, in whichever type."""
    return values_of(column).dtype.kind == "m"


def clock_times(column: pd.Series) -> pd.Series | None:
    """Times of day, such as 18:30, as durations since midnight; None for anything else."""
    durations = since_midnight(values_of(column))
    if durations is not None:
        is_stray = (durations.isna() & column.notna()).to_numpy()
        refuse_rows(column, is_stray, "has no time of day", f"expected the form 18:30; {_missing_advice()}")
    return durations


def times(column: pd.Series) -> pd.Series | None:
    """Dates, periods' starts or ISO 8601 text as pandas' times; None for anything else."""
    column = values_of(column)
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.start_time
    if column.dtype.kind == "M":
        return column
    if types.infer_dtype(column) != "string" or column.empty:
        return None
    return _times_from_text(column)


def has_clock(column: pd.Series) -> bool:
    """Whether a time column holds dates, times or durations, whose steps are in seconds, and not plain numbers."""
    return is_duration(column) or times(column) is not None


def _times_from_text(column: pd.Series) -> pd.Series | None:
    """None if no row is in ISO 8601 form. Otherwise every row must be, and times with a zone come back in UTC."""
    text = column.astype(str).str.strip()
    is_iso = text.str.fullmatch(_ISO_DATE).to_numpy(bool)
    if not is_iso.any():
        return None
    has_zone = text.str.contains(_ISO_ZONE).to_numpy(bool)
    if has_zone.any():
        refuse_rows(column, is_iso & ~has_zone, "has a time without a zone", "other rows have one, so give all a zone")
    parsed = pd.to_datetime(text.where(is_iso), format="ISO8601", utc=bool(has_zone.any()), errors="coerce")
    refuse_rows(column, parsed.isna().to_numpy(), "has no date", "expected the form 2024-01-31 or 2024-01-31 13:00")
    return parsed


def _ticks(column: pd.Series) -> tuple[np.ndarray, int]:
    """Naive times or durations as whole numbers, and how many of those make a second."""
    values = column.to_numpy()
    unit, _ = np.datetime_data(values.dtype)
    return values.view(np.int64), _TICKS_PER_SECOND[unit]


def _days(column: pd.Series) -> np.ndarray:
    """Durations in days, or times in days since 1970 by the clock of their zone."""
    _refuse_missing(column)
    if column.dtype.kind == "M":
        column = column.dt.tz_localize(None)
    ticks, per_second = _ticks(column)
    # By way of whole seconds, so that every unit gives the same float.
    seconds, remainder = np.divmod(ticks, per_second)
    return (seconds + remainder / per_second) / _SECONDS_PER_DAY


def _parse_numbers(column: pd.Series) -> pd.Series:
    """Text and Python's objects as numbers, with NaN for each cell that is not one."""
    if types.infer_dtype(column) != "string":
        column = column.astype(object).map(lambda cell: cell if isinstance(cell, str | Real | Decimal) else None)
    try:
        if types.infer_dtype(column) == "mixed":
            column = column.map(lambda cell: float(cell) if isinstance(cell, Fraction) else cell)
        return pd.to_numeric(column.astype(object), errors="coerce")
    except OverflowError:
        raise ValueError(f"column {column.name!r} has a number that is too large; change its units") from None


def _require_numbers(column: pd.Series, advice: str) -> pd.Series:
    """As `_parse_numbers`, but a cell that is not a number is refused."""
    parsed = _parse_numbers(column)
    refuse_rows(column, parsed.isna().to_numpy(), "has text", advice)
    return parsed


def numbers(column: pd.Series) -> np.ndarray:
    """A column without missing values as finite floats.

    Durations and times of day become days. Dates become days since 1970 by the clock of their zone, so `Seen` must have
    set that zone.
    """
    column = values_of(column)
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    if column.dtype.kind in "Mm":
        return _days(column)
    if (durations := clock_times(column)) is not None:
        return _days(durations)
    if column.dtype.kind == "c":
        raise ValueError(f"column {column.name!r} has complex numbers; expected real ones")
    if column.dtype.kind not in "biuf":
        column = _require_numbers(column, f"expected numbers; {_missing_advice()}")
    values = column.to_numpy(dtype=float)
    refuse_rows(column, ~np.isfinite(values), "is infinite", "expected finite numbers")
    return values


def dates(days: np.ndarray) -> pd.DatetimeIndex:
    """The inverse of `numbers` for dates, to the second."""
    seconds = np.round(days * _SECONDS_PER_DAY).astype("int64")
    return pd.DatetimeIndex(seconds.astype("datetime64[s]"))


def instants(column: pd.Series) -> np.ndarray:
    """The true time since the earliest row: in seconds for times and durations, and in their given unit for numbers."""
    column = values_of(column)
    _refuse_missing(column)
    if column.empty:
        return np.empty(0)

    as_times = times(column)
    if as_times is not None:
        column = as_times if as_times.dt.tz is None else as_times.dt.tz_convert(None)
    elif since_midnight(column) is not None:
        raise ValueError(
            f"column {column.name!r} has times of day, which recur; add them to a column of dates, as in "
            f"{assigned('time', 'date + ' + str(column.name))}"
        )
    elif column.dtype.kind == "O":
        column = _require_numbers(column, "expected numbers, or dates such as 2024-01-31")

    if column.dtype.kind in "Mm":
        ticks, per_second = _ticks(column)
    elif column.dtype.kind in "iu":
        ticks = column.to_numpy()
        per_second = 1
    else:
        values = numbers(column)
        return values - values.min()
    # Unsigned differences are exact over the whole range of 64 bits.
    elapsed = ticks.astype(np.uint64) - ticks.min(keepdims=True).astype(np.uint64)
    seconds, remainder = np.divmod(elapsed, np.uint64(per_second))
    return seconds + remainder / per_second


def distinct_values(x: np.ndarray) -> int:
    """How many values a basis over x's range can tell apart. Closer ones would leave it only rounding error."""
    span = np.ptp(x) or 1.0
    return len(np.unique(np.round((x - x.min()) / span, _RESOLVED_DIGITS)))


def is_constant_but_for_rounding(column: pd.Series) -> bool:
    """Whether a column's values are floats that differ only in their last bits, as sums of shares do."""
    values = plain(column).to_numpy()
    if values.dtype not in (np.float32, np.float64) or not np.isfinite(values).all():
        return False
    largest = np.abs(values).max()
    tolerance = max(ROUNDING * float(largest), _ROUNDING_STEPS * float(np.spacing(largest)))
    return float(values.max()) - float(values.min()) <= tolerance


# Factors and their levels


def is_factor(column: pd.Series, *, codes_allowed: bool = False) -> bool:
    """Whether a column written without ``C()`` is a factor.

    Categories and periods are, and so is text of which at most half reads as numbers. Text among a majority of
    numbers is a fault, not a level.

    Parameters
    ----------
    column
        Values of which none is missing.
    codes_allowed
        Text that is all numbers, such as "003", may be codes or measurements. True takes it for codes, and False
        refuses it.
    """
    column = plain(column)
    if isinstance(column.dtype, pd.CategoricalDtype | pd.PeriodDtype):
        return True
    if column.dtype.kind in "biufcMm":
        return False
    is_number = _parse_numbers(column).notna().to_numpy()
    if is_number.mean() <= 0.5:
        return True

    factor_advice = f"write C({column.name}) if it is a factor"
    refuse_rows(column, ~is_number, "has text", f"expected numbers ({factor_advice}); {_missing_advice()}")
    is_text = column.map(lambda cell: isinstance(cell, str)).to_numpy(bool)
    if not codes_allowed:
        advice = f"expected numbers ({factor_advice}, or I({column.name}) if it is a number)"
        refuse_rows(column, is_text, "has text", advice)
    return bool(is_text.any())


def holds_labels(column: pd.Series) -> bool:
    """Whether a column without missing values holds categories, Booleans, or text that is not numbers or dates."""
    column = plain(column)
    if isinstance(column.dtype, pd.CategoricalDtype) or types.infer_dtype(column) == "boolean":
        return True
    if column.dtype.kind in "iufcMm" or isinstance(column.dtype, pd.PeriodDtype):
        return False
    if column.astype(str).str.strip().str.fullmatch(_ISO_DATE).all():
        return False
    return bool(_parse_numbers(column).notna().mean() <= 0.5)


def _is_whole(value: Decimal) -> bool:
    return value.is_finite() and value.adjusted() < _MOST_WHOLE_DIGITS and value == value.to_integral()


def as_level(value: object) -> Level:
    """One form for a level, whatever the column's type: 2016, 2016.0 and ``np.int8`` alike give an int."""
    # Durations come first, since NumPy's count as integers.
    if isinstance(value, timedelta | np.timedelta64):
        return str(pd.Timedelta(value))
    if isinstance(value, int | np.integer | np.bool_):
        return int(value)
    if isinstance(value, Decimal) and _is_whole(value):
        return int(value)
    if isinstance(value, Real | Decimal):
        number = float(value)
        if isinstance(value, np.floating) and not number.is_integer():
            # By way of its shortest text, a single-precision 0.1 stays 0.1.
            number = float(str(value))
        return int(number) if number.is_integer() else number
    if isinstance(value, date | np.datetime64):
        return str(pd.Timestamp(value)).removesuffix(" 00:00:00")
    return str(value)


def sort_levels(values: Iterable[Level]) -> tuple[Level, ...]:
    """Distinct levels, numbers first. Levels are told apart by their text, so 7 and "7" are one: the number."""
    numbers_last = sorted(values, key=lambda level: not isinstance(level, str))
    by_text = {str(level): level for level in numbers_last}
    return tuple(sorted(by_text.values(), key=lambda level: (isinstance(level, str), level)))


def factorize(column: pd.Series) -> tuple[np.ndarray, list[Level]]:
    """Each row's position among the levels that occur (−1 if missing), and those levels in order of appearance."""
    column = plain(column)
    try:
        row_codes, distinct = pd.factorize(column.to_numpy() if column.dtype == object else column)
    except TypeError:
        raise ValueError(f"column {column.name!r} holds lists or tables; expected one value in each row") from None
    if column.dtype.kind == "f":
        # pandas widens half precision, whose shortest text is then another.
        distinct = np.asarray(distinct).astype(column.dtype)
    return row_codes, [as_level(value) for value in distinct]


def levels(column: pd.Series) -> tuple[Level, ...]:
    """The levels that occur: in the order of the categories if there are any, or else sorted."""
    column = plain(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        categories = column.cat.remove_unused_categories().cat.categories
        _, ordered = factorize(pd.Series(categories.array))
        by_text = {str(level): level for level in ordered}
        return tuple(by_text.values())
    if column.dtype.kind in "fc":
        numbers(column)  # For its refusal of infinite and complex values.
    _, occurring = factorize(column)
    return sort_levels(occurring)


# Matching new rows' levels with the fitted ones


def _as_number(level: Level) -> Level | None:
    """The number that another reader of the same file might have made of a level."""
    if not isinstance(level, str):
        return level
    text = level.strip().casefold()
    if re.fullmatch(_DECIMAL_TEXT, text):
        return as_level(Decimal(text))
    return {"true": 1, "false": 0}.get(text)


def _numeric_key(level: Level) -> Level | None:
    """The number by which a level is matched, if it has one.

    A widened single-precision number, such as 0.10000000149, gives the 0.1 that it was.
    """
    number = _as_number(level)
    if isinstance(number, float) and abs(number) < _SAFE_IN_FLOAT32 and float(np.float32(number)) == number:
        return as_level(np.float32(number))
    return number


def _spellings(level: Level) -> list[str]:
    """The level's text, the same text as Unicode may compose it, and a duration as `datetime.timedelta` prints it."""
    text = str(level)
    spellings = [text, unicodedata.normalize("NFC", text), unicodedata.normalize("NFD", text)]
    if re.fullmatch(_DURATION_TEXT, text):
        with suppress(ValueError):
            spellings.append(str(pd.Timedelta(text).to_pytimedelta()))
    return spellings


def match(new_levels: Iterable[Level], known: tuple[Level, ...]) -> list[int]:
    """Each new level's position in `known`, or −1.

    A number matches a text by value, as 3 does "003", if no other known level has that value. Two texts that differ
    are two levels, whatever their values.
    """
    by_text = {str(level): i for i, level in enumerate(known)}
    new_levels = list(new_levels)
    if all(str(level) in by_text for level in new_levels):
        return [by_text[str(level)] for level in new_levels]

    by_value: dict[Level | None, list[int]] = {}
    for i, level in enumerate(known):
        by_value.setdefault(_numeric_key(level), []).append(i)
    by_value.pop(None, None)

    def position(level: Level) -> int:
        for text in _spellings(level):
            if text in by_text:
                return by_text[text]
        candidates = by_value.get(_numeric_key(level), [])
        if len(candidates) != 1:
            return -1
        both_are_text = isinstance(level, str) and isinstance(known[candidates[0]], str)
        return -1 if both_are_text else candidates[0]

    return [position(level) for level in new_levels]


def codes(column: pd.Series, known: tuple[Level, ...]) -> np.ndarray:
    """Each row's position in `known`, or −1 if its level is missing or unknown."""
    row_codes, occurring = factorize(column)
    positions = match(occurring, known)
    # A missing value has the code −1, and so reads this last entry.
    positions.append(-1)
    return np.array(positions, dtype=np.intp)[row_codes]


def _comparable_text(level: Level) -> str:
    return str(level).strip().casefold()[:_COMPARED_CHARACTERS]


def near_level(level: Level, known: tuple[Level, ...]) -> Level | None:
    """The known level that an unseen one may be a misspelling of."""
    number = _as_number(level)
    if number is not None:
        return next((candidate for candidate in known if _as_number(candidate) == number), None)
    by_text = {_comparable_text(candidate): candidate for candidate in known}
    closest = difflib.get_close_matches(_comparable_text(level), by_text, n=1, cutoff=0.6)
    return by_text[closest[0]] if closest else None
