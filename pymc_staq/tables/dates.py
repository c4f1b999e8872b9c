"""Dates in any common spelling, with the order of day and month settled by the whole column."""

import datetime
import re
from collections.abc import Iterable
from functools import cache

import numpy as np
import pandas as pd

from pymc_staq.tables.cells import MISSING, Column

_DTYPE = "datetime64[us]"
# strptime knows only the month names of the process's locale.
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
_WORD = r"[^\W\d_]{3,10}"
_DAY = r"\d\d?(?:st|nd|rd|th)?"
_YEAR = r"(?:\d{4}|\d\d)"
_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?P<day>\d{4}(?P<a>[-/.])\d\d?(?P=a)\d\d?"
    rf"|\d\d?(?P<b>[-/])\d\d?(?P=b){_YEAR}|\d\d?\. ?\d\d?\. ?\d{{4}}|\d\d\.\d\d\.\d\d"
    rf"|(?:{_DAY}|\d{{4}})(?: de |\. |[-/. ])?(?P<m>{_WORD})\.?(?: de |, |[-/ ])?{_YEAR}"
    rf"|(?P<n>{_WORD})\.? {_DAY},? \d{{4}})"
    r"(?:(?:T|,? +)(?P<time>\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?:\s?[ap]\.?m\.?)?)"
    r" ?(?P<zone>Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?)?",
    re.IGNORECASE,
)
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?)?")


def is_date(cell: str) -> bool:
    match = _DATE.fullmatch(cell)
    return match is not None and (not (word := match["m"] or match["n"]) or _month(word) is not None)


def to_dates(column: Column, shapes: Iterable[str], dayfirst: bool | None) -> pd.DatetimeIndex | None:
    """Convert a column whose cells are all dates or missing, and return None for any other."""
    present = [shape for shape in shapes if shape.lower() not in MISSING]
    if not present or not all(map(is_date, present)):
        return None
    codes, cells = pd.factorize(np.array(column.cells(), dtype=object))
    filled = np.array([cell.lower() not in MISSING for cell in cells])
    values = np.full(len(cells), "NaT", dtype=_DTYPE)
    if all(map(_ISO.fullmatch, present)):
        values[filled] = pd.to_datetime(cells[filled], format="ISO8601", errors="coerce").to_numpy(_DTYPE)
    if np.isnat(values[filled]).any():
        positions = np.unique(codes, return_index=True)[1][filled]
        parsed = _parse(column, cells[filled], positions, dayfirst)
        if parsed is None:
            return None
        values[filled] = parsed
    first = _DATE.fullmatch(cells[filled][0])
    return pd.DatetimeIndex(values[codes]).tz_localize("UTC" if first and first["zone"] else None)


def _parse(column: Column, cells: np.ndarray, positions: np.ndarray, dayfirst: bool | None) -> np.ndarray | None:
    def problem(where: np.ndarray, what: str) -> ValueError:
        return ValueError(f"column {column.name!r} has {column.locate(positions[where.argmax()])}, {what}")

    parts = [match.group("day", "time", "zone") for match in map(_DATE.fullmatch, cells) if match]
    if len(parts) < len(cells):
        return None
    codes, days = pd.factorize(np.array([day for day, _, _ in parts], dtype=object))
    clock = cache(_clock)
    times = np.array([clock(time, zone) for _, time, zone in parts], dtype="timedelta64[us]")
    readings = {
        order: np.array([_day(day, order) for day in days], dtype=_DTYPE)[codes] + times
        for order in ("dmy", "mdy", "ymd")
    }
    if np.mean([np.isnat(reading) for reading in readings.values()], axis=1).min() > 0.5:
        return None  # codes that only look like dates, such as 12-34-56
    zoned = np.array([zone is not None for _, _, zone in parts])
    if zoned.any() and not zoned.all():
        raise problem(~zoned, "without the time zone that other cells have; give it in all or in none")
    if dayfirst is not None:
        readings = {order: readings[order] for order in ["dmy" if dayfirst else "mdy"]}
    best = min(readings.values(), key=lambda reading: np.isnat(reading).sum())
    if np.isnat(best).any():
        reason = "in the order of the other cells" if dayfirst is None else f"with dayfirst={dayfirst}"
        raise problem(np.isnat(best), f"which is no valid date {reason}; correct it")
    for order, reading in readings.items():
        if not np.isnat(reading).any() and (reading != best).any():
            first = "year" if order == "ymd" else "month"
            raise problem(
                reading != best,
                f"where the day or the {first} may come first; set dayfirst, or write dates as YYYY-MM-DD",
            )
    return best


def _month(word: str) -> int | None:
    start = f" {word.lower()}"
    found = [number for number, names in enumerate(_MONTHS, 1) if start in f" {names}"]
    return found[0] if len(found) == 1 else None


def _day(text: str, order: str) -> datetime.date | None:
    """Read a date in the given order, unless its own spelling fixes another."""
    numbers = re.findall(r"\d+", text)
    if word := re.search(_WORD, text):
        numbers.insert(1, str(_month(word[0])))
        order = "dmy"
    if len(numbers[0]) == 4:
        order = "ymd"
    # A two-digit year comes first only in the shortened ISO form.
    elif order == "ymd" and not re.fullmatch(r"\d\d-\d\d-\d\d", text):
        return None
    year, month, day = (numbers[order.index(part)] for part in "ymd")
    century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
    try:
        return datetime.date(century + int(year), int(month), int(day))
    except ValueError:
        return None


def _clock(time: str | None, zone: str | None) -> int | None:
    """Microseconds since midnight, in UTC where a zone is given."""
    if time is None:
        return 0
    hours, minutes, seconds = map(float, [*re.findall(r"\d+(?:\.\d+)?", time.replace(",", ".")), "0"][:3])
    if half := re.search("[ap]", time.lower()):
        if hours > 12:
            return None
        hours = hours % 12 + 12 * (half[0] == "p")
    # Hourly records often end a day at 24:00.
    if minutes >= 60 or seconds >= 61 or (hours, minutes, seconds) > (24, 0, 0):
        return None
    if zone and zone[0] in "+-":
        offset = 60 * int(zone[1:3]) + int(zone[3:].lstrip(":") or 0)
        minutes -= offset if zone[0] == "+" else -offset
    return round(1e6 * (3600 * hours + 60 * minutes + seconds))
