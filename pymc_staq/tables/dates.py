"""Dates in any common spelling, with the order of day and month decided by the whole column."""

import datetime
import re
from collections.abc import Iterable
from functools import cache
from itertools import pairwise

import numpy as np
import pandas as pd

from pymc_staq.support.spelling import assigned, spelled
from pymc_staq.tables.cells import Column, is_missing

_DTYPE = "datetime64[us]"
_ORDERS = ("dmy", "mdy", "ymd")
"""The orders in which a date may give its day, month and year."""
_FIRST_YEAR_OF_1900S = 69
"""Two-digit years fall in 1969 to 2068, as they do in `strptime`."""
_MONTHS = (
    "january enero januar janvier",
    "february febrero februar février",
    "march marzo märz mrz mars",
    "april abril avril",
    "may mayo mai",
    "june junio juni juin",
    "july julio juli juillet",
    "august agosto août",
    "september septiembre septembre",
    "october octubre oktober octobre",
    "november noviembre novembre",
    "december diciembre dezember décembre",
)
"""English, Spanish, German and French names. `strptime` knows only those of the process's locale."""

_WORD = r"[^\W\d_]{3,10}"
_DAY = r"\d\d?(?:st|nd|rd|th)?"
_YEAR = r"(?:\d{4}|\d\d)"
_WEEKDAY = r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? "
_CALENDAR_DAY = (
    r"\d{4}(?P<iso_mark>[-/.])\d\d?(?P=iso_mark)\d\d?"  # 2024-03-25
    rf"|\d\d?(?P<mark>[-/])\d\d?(?P=mark){_YEAR}"  # 25/03/2024 or 3/25/24
    r"|\d\d?\. ?\d\d?\. ?\d{4}|\d\d\.\d\d\.\d\d"  # 25.3.2024 or 25.03.24
    rf"|(?:{_DAY}|\d{{4}})(?: de |\. |[-/. ])?(?P<middle_month>{_WORD})\.?(?: de |, |[-/ ])?{_YEAR}"  # 25-Mar-24
    rf"|(?P<leading_month>{_WORD})\.? {_DAY},? \d{{4}}"  # March 25, 2024
)
_TIME = r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?:\s?[ap]\.?m\.?)?"
_ZONE = r"Z|UTC|GMT|[-+]\d\d(?::?\d\d)?"
_DATE = re.compile(
    rf"(?:{_WEEKDAY})?(?P<day>{_CALENDAR_DAY})(?:(?:T|,? +)(?P<time>{_TIME}) ?(?P<zone>{_ZONE})?)?", re.IGNORECASE
)
_ISO_WITHOUT_ZONE = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?)?")


def is_date(cell: str) -> bool:
    """Whether a cell is spelled like a date, with or without a time. Its numbers are not checked."""
    match = _DATE.fullmatch(cell)
    if match is None:
        return False
    month_name = match["middle_month"] or match["leading_month"]
    return not month_name or _month_number(month_name) is not None


def time_of_day(cell: str) -> int | None:
    """Return the microseconds since midnight for a cell such as ``18:30`` or ``6:30 pm``, and None for any other."""
    return _read_time(cell, zone=None) if re.fullmatch(_TIME, cell, re.IGNORECASE) else None


def to_dates(column: Column, shapes: Iterable[str], dayfirst: bool | None) -> pd.DatetimeIndex | None:
    """Convert a column whose cells are all dates or missing, and return None for any other.

    `shapes` holds the distinct shapes of its cells. Times with a zone come back in UTC, and marked so.
    """
    filled_shapes = [shape for shape in shapes if not is_missing(shape)]
    if not filled_shapes or not all(map(is_date, filled_shapes)):
        return None
    codes, distinct_cells = pd.factorize(np.array(column.cells(), dtype=object))
    is_filled = np.array([not is_missing(cell) for cell in distinct_cells])
    cells = distinct_cells[is_filled]
    values = np.full(len(distinct_cells), "NaT", dtype=_DTYPE)
    # pandas is far quicker, but is trusted only with the spelling that has one meaning.
    if all(map(_ISO_WITHOUT_ZONE.fullmatch, filled_shapes)):
        values[is_filled] = pd.to_datetime(cells, format="ISO8601", errors="coerce").to_numpy(_DTYPE)
    if np.isnat(values[is_filled]).any():
        first_positions = np.unique(codes, return_index=True)[1][is_filled]
        parsed = _parse(column, cells, first_positions, dayfirst)
        if parsed is None:
            return None
        values[is_filled] = parsed
    first_date = _DATE.fullmatch(cells[0])
    zone = "UTC" if first_date and first_date["zone"] else None
    return pd.DatetimeIndex(values[codes]).tz_localize(zone)


def _parse(column: Column, cells: np.ndarray, positions: np.ndarray, dayfirst: bool | None) -> np.ndarray | None:
    """Read dates in the one order that fits them all, or return None if they are not dates after all.

    Parameters
    ----------
    column : Column
        The whole column, for messages.
    cells : ndarray of str
        Its distinct cells that are not missing.
    positions : ndarray of int
        Where each of those first occurs in it.
    dayfirst : bool or None
        As for `read_table`.
    """

    def refusal(is_faulty: np.ndarray, fault: str) -> ValueError:
        return ValueError(f"column {column.name!r} has {column.locate(positions[is_faulty.argmax()])}, {fault}")

    def count_invalid(reading: np.ndarray) -> int:
        return int(np.isnat(reading).sum())

    parts = [match.group("day", "time", "zone") for match in map(_DATE.fullmatch, cells) if match]
    if len(parts) < len(cells):
        return None
    readings = _read_in_every_order(parts)
    if min(map(count_invalid, readings.values())) > len(cells) / 2:
        return None  # These are codes that only look like dates, such as 12-34-56.
    has_zone = np.array([zone is not None for _, _, zone in parts])
    if has_zone.any() and not has_zone.all():
        raise refusal(~has_zone, "without the time zone that other cells have; give it in all or in none")

    if dayfirst is not None:
        order = "dmy" if dayfirst else "mdy"
        readings = {order: readings[order]}
    best = min(readings.values(), key=count_invalid)
    if count_invalid(best):
        reason = "in the order of the other cells" if dayfirst is None else f"with {assigned('dayfirst', dayfirst)}"
        raise refusal(np.isnat(best), f"which is no valid date {reason}; correct it")
    for order, reading in readings.items():
        if not count_invalid(reading) and (reading != best).any():
            rival = "year" if order == "ymd" else "month"
            raise refusal(
                reading != best,
                (
                    f"where the day or the {rival} may come first; set {spelled('dayfirst')}, or write dates as "
                    "YYYY-MM-DD"
                ),
            )
    return best


def _read_in_every_order(parts: list[tuple[str, ...]]) -> dict[str, np.ndarray]:
    """Read triples of day, time and zone in each of the `_ORDERS`, with NaT where that gives no valid date."""
    # A long record repeats its days and its times of day, so each is read once.
    day_codes, distinct_days = pd.factorize(np.array([day for day, _, _ in parts], dtype=object))
    read_time = cache(_read_time)
    times = np.array([read_time(time, zone) for _, time, zone in parts], dtype="timedelta64[us]")
    readings = {}
    for order in _ORDERS:
        days = np.array([_read_day(day, order) for day in distinct_days], dtype=_DTYPE)
        readings[order] = days[day_codes] + times
    return readings


def _month_number(word: str) -> int | None:
    """Return the number of the only month that has a name starting with `word`, if there is one."""
    word_start = f" {word.lower()}"
    months = [number for number, names in enumerate(_MONTHS, start=1) if word_start in f" {names}"]
    return months[0] if len(months) == 1 else None


def _read_day(text: str, order: str) -> datetime.date | None:
    """Read a date in the given order, unless its spelling fixes another. Return None if it is not valid."""
    numbers = re.findall(r"\d+", text)
    if month_name := re.search(_WORD, text):
        numbers.insert(1, str(_month_number(month_name[0])))
        order = "dmy"
    if len(numbers[0]) == 4:
        order = "ymd"
    # A two-digit year comes first only in the shortened ISO form.
    elif order == "ymd" and not re.fullmatch(r"\d\d-\d\d-\d\d", text):
        return None
    year = _full_year(numbers[order.index("y")])
    month = numbers[order.index("m")]
    day = numbers[order.index("d")]
    try:
        return datetime.date(year, int(month), int(day))
    except ValueError:
        return None


def _full_year(digits: str) -> int:
    year = int(digits)
    if len(digits) == 4:
        return year
    century = 1900 if year >= _FIRST_YEAR_OF_1900S else 2000
    return century + year


def _read_time(time: str | None, zone: str | None) -> int | None:
    """Return the microseconds since midnight, in UTC where a zone is given, or None if the time is not valid."""
    if time is None:
        return 0
    numbers = [float(number) for number in re.findall(r"\d+(?:\.\d+)?", time.replace(",", "."))]
    hours, minutes = numbers[:2]
    seconds = numbers[2] if len(numbers) > 2 else 0.0
    if half_of_day := re.search("[ap]", time.lower()):
        if hours > 12:
            return None
        hours %= 12
        if half_of_day[0] == "p":
            hours += 12
    # A leap second is the 60th, and hourly records often end a day at 24:00.
    if minutes >= 60 or seconds >= 61 or (hours, minutes, seconds) > (24, 0, 0):
        return None
    minutes -= _minutes_ahead_of_utc(zone)
    return round(1e6 * (3600 * hours + 60 * minutes + seconds))


def _minutes_ahead_of_utc(zone: str | None) -> int:
    """Read an offset such as ``+01``, ``+0100`` or ``-03:30``. The zones that have names are all UTC."""
    if not zone or zone[0] not in "+-":
        return 0
    hours = int(zone[1:3])
    minutes = int(zone[3:].lstrip(":") or 0)
    offset = 60 * hours + minutes
    return offset if zone[0] == "+" else -offset


def roll_midnight(frame: pd.DataFrame, remarks: list[str]) -> None:
    """Turn the time 24:00, beside a column of dates, into 00:00 of the next day.

    Hourly records often end a day so. The table is changed in place, and each change is added to `remarks`.
    """
    for left, right in pairwise(frame.columns):
        day, clock = (left, right) if frame[left].dtype.kind == "M" else (right, left)
        if frame[day].dtype.kind != "M" or frame[clock].dtype.kind != "O":
            continue
        times = frame[clock].dropna().unique()
        midnights = [time for time in times if re.fullmatch("24:00(:00)?", time)]
        # In a table with one row a day, the hour of that day's maximum must not move the row.
        is_hourly = len(times) > 1 and frame[day].duplicated().any()
        if midnights and is_hourly and all(re.fullmatch(r"\d\d?:\d\d(:\d\d)?", time) for time in times):
            is_plain_date = frame[day] == frame[day].dt.normalize()
            rows = frame[clock].isin(midnights) & is_plain_date
            frame.loc[rows, day] += pd.Timedelta(days=1)
            frame.loc[rows, clock] = frame.loc[rows, clock].str.replace("24", "00")
            remarks.append(f"read 24:00 in {clock!r} as 00:00 on the next day in {day!r}")
