"""Numbers in any common spelling, and the evidence for a file's decimal mark."""

import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from itertools import compress

import numpy as np

from pymc_staq.tables.cells import MISSING, SEPARATOR, STORED, Column, shapes_of

_GROUPING = " \u00a0\u202f\u2009'’"
_MINUS = "−–"


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<mark>[{thousands}{_GROUPING}])\d{{3}}(?:(?P=mark)\d{{3}})*"
    if thousands == ",":
        grouped += r"|[1-9]\d?(?:,\d\d)+,\d{3}"  # lakhs and crores
    digits = rf"(?:{grouped})(?:[{decimal}]\d*)?|(?:\d+(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[-+{_MINUS}]?\d+)?"
    return re.compile(rf"{STORED}.*|[-+{_MINUS}]?(?:{digits}|inf|infinity)", re.ASCII | re.IGNORECASE)


_WITH_POINT = _pattern(".", ",")
_WITH_COMMA = _pattern(",", ".")
_INTEGER = re.compile(rf"{STORED}?[-+{_MINUS}]?[\d{_GROUPING}]+")


def is_number(cell: str) -> bool:
    return bool(_WITH_POINT.fullmatch(cell) or _WITH_COMMA.fullmatch(cell))


@dataclass(frozen=True)
class Spelling:
    """The shapes of a numeric column's cells, by what they say about the decimal mark."""

    numbers: frozenset[str]
    point: frozenset[str]
    comma: frozenset[str]
    ambiguous: frozenset[str]
    missing: frozenset[str]
    has_text: bool


def survey(shapes: Counter[str]) -> Spelling | None:
    """Describe a column's numbers, or return None where it holds labels or identifiers."""
    missing = frozenset(shape for shape in shapes if shape.lower() in MISSING)
    point = frozenset(filter(_WITH_POINT.fullmatch, shapes))
    comma = frozenset(filter(_WITH_COMMA.fullmatch, shapes))
    numbers = point | comma
    text = shapes.keys() - numbers - missing
    if not numbers or (len(text) > 1 and sum(shapes[s] for s in text) > sum(shapes[s] for s in numbers)):
        return None
    # Zeros in front mark codes, unless all fill one width and some have a sign or decimals.
    measured = len({len(shape) for shape in numbers}) == 1 and not all(map(str.isdigit, numbers))
    if any(re.fullmatch(r"0\d+", shape) for shape in numbers) and not measured:
        return None
    ambiguous = frozenset(s for s in point & comma if ("." in s or "," in s) and not s.startswith(STORED))
    return Spelling(numbers, point - comma, comma - point, ambiguous, missing, bool(text))


def choose_decimal(
    column: Column, spelling: Spelling, *, given: str | None, elsewhere: set[str], delimiter: str | None
) -> str:
    """Settle the decimal mark: by the option, the column, the other columns, and last the delimiter."""
    if given:
        if wrong := spelling.comma if given == "." else spelling.point:
            raise ValueError(
                f"column {column.name!r} has {column.locate_shape(wrong.__contains__)}, which does not fit "
                f"decimal={given!r}; correct the cell or the option"
            )
        return given
    if spelling.point and spelling.comma:
        raise ValueError(
            f"column {column.name!r} mixes decimal marks: {column.locate_shape(spelling.point.__contains__)} "
            f"and {column.locate_shape(spelling.comma.__contains__)}; use one of them throughout"
        )
    if spelling.comma:
        return ","
    if spelling.point or not spelling.ambiguous:
        return "."
    has_point = any("." in shape for shape in spelling.ambiguous)
    has_comma = any("," in shape for shape in spelling.ambiguous)
    if delimiter == "," and not has_comma:
        if elsewhere != {","}:
            return "."
    elif len(elsewhere) == 1:
        return next(iter(elsewhere))
    elif not elsewhere and delimiter == ",":
        return "."
    elif not elsewhere and delimiter == ";" and not has_point:
        return ","
    raise ValueError(
        f"column {column.name!r} has {column.locate_shape(spelling.ambiguous.__contains__)}, whose mark may "
        "set off decimals or thousands; set decimal to '.' or ','"
    )


def to_numbers(column: Column, spelling: Spelling, decimal: str) -> np.ndarray:
    """Convert to int64 or float64; or to text in plain notation, where a cell is no number or too long."""
    plain = _plain(column.text, decimal)
    whole = not any(decimal in shape for shape in spelling.numbers) and all(
        _INTEGER.fullmatch(s if s.startswith(STORED) else re.sub("[.,]", "", s)) for s in spelling.numbers
    )
    valid, shapes = np.ones(len(plain), bool), []
    if spelling.missing or spelling.has_text:
        shapes = shapes_of(column.text)
        valid = np.fromiter(map(spelling.numbers.__contains__, shapes), bool, len(shapes))
        plain = list(compress(plain, valid.tolist()))
    elif whole:
        with suppress(OverflowError, ValueError):
            return np.fromiter(map(int, plain), np.int64, len(plain))
    values = np.full(len(valid), np.nan)
    # Python's float rounds correctly, and pandas' parsers can be off in the last digit.
    values[valid] = np.fromiter(map(float, plain), np.float64, len(plain))
    # Past 2**53 a float would merge different identifiers.
    if spelling.has_text or (whole and np.nanmax(np.abs(values)) >= 2**53):
        values = np.array(column.cells(), dtype=object)
        values[valid] = plain
        values[[i for i, shape in enumerate(shapes) if shape in spelling.missing]] = np.nan
    return values


def readings(cell: str, marks: str) -> set[float]:
    """A cell's values under each of the decimal `marks` that it fits."""
    patterns = {".": _WITH_POINT, ",": _WITH_COMMA}
    return {float(_plain(cell, mark)[0]) for mark in marks if patterns[mark].fullmatch(cell)}


def _plain(text: str, decimal: str) -> list[str]:
    for mark in _GROUPING:
        text = text.replace(mark, "")
    for mark in _MINUS:
        text = text.replace(mark, "-")
    if decimal == ".":
        return text.replace(",", "").replace(STORED, "").split(SEPARATOR)
    if STORED not in text:
        return text.replace(".", "").replace(",", ".").split(SEPARATOR)
    return [
        cell[1:] if cell.startswith(STORED) else cell.replace(".", "").replace(",", ".")
        for cell in text.split(SEPARATOR)
    ]
