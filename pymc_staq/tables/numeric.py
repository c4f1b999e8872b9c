"""Numbers in any common spelling, and the evidence for a file's decimal mark.

Most of the work is done on the shapes of the cells, which `cells.shapes_of` defines.
"""

import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from itertools import compress

import numpy as np

from pymc_staq.support.spelling import assigned, spelled
from pymc_staq.tables.cells import SEPARATOR, STORED, Column, is_missing, shapes_of

_GROUPING = " \u00a0\u202f\u2009'’"
"""The spaces and apostrophes that may set off thousands, whatever the decimal mark."""
_MINUS = "−–"
"""The typographic minus sign, and the dash that often stands for it."""
_EXACT_FLOAT_LIMIT = 2**53
"""From here on, a float64 cannot hold every whole number."""


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    """Return the pattern of a number with these marks. A workbook's stored number always fits."""
    sign = rf"[-+{_MINUS}]?"
    fraction = rf"(?:[{decimal}]\d*)?"
    groups = rf"[1-9]\d{{0,2}}(?P<mark>[{thousands}{_GROUPING}])\d{{3}}(?:(?P=mark)\d{{3}})*"
    if thousands == ",":
        groups += r"|[1-9]\d?(?:,\d\d)+,\d{3}"  # lakhs and crores, as in 12,34,567
    grouped = rf"(?:{groups}){fraction}"
    ungrouped = rf"(?:\d+{fraction}|[{decimal}]\d+)(?:e{sign}\d+)?"
    return re.compile(rf"{STORED}.*|{sign}(?:{grouped}|{ungrouped}|inf|infinity)", re.ASCII | re.IGNORECASE)


_WITH_POINT = _number_pattern(decimal=".", thousands=",")
_WITH_COMMA = _number_pattern(decimal=",", thousands=".")
_INTEGER = re.compile(rf"{STORED}?[-+{_MINUS}]?[\d{_GROUPING}]+")


def is_number(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return bool(_WITH_POINT.fullmatch(cell) or _WITH_COMMA.fullmatch(cell))


def readings(cell: str, decimal_marks: str) -> set[float]:
    """Return a cell's values under each of the `decimal_marks` that it fits."""
    patterns = {".": _WITH_POINT, ",": _WITH_COMMA}
    return {float(_respell(cell, mark)[0]) for mark in decimal_marks if patterns[mark].fullmatch(cell)}


@dataclass(frozen=True)
class NumberShapes:
    """The shapes of a numeric column's cells, by what they say about the decimal mark.

    Attributes
    ----------
    numbers : frozenset of str
        All that are numbers.
    need_point, need_comma : frozenset of str
        Those that are numbers under one decimal mark only, such as ``9.9`` and ``9,9``.
    ambiguous : frozenset of str
        Those whose value depends on the mark, such as ``9.999``.
    missing : frozenset of str
        The spellings of "missing".
    has_text : bool
        Whether some cell is neither a number nor missing.
    """

    numbers: frozenset[str]
    need_point: frozenset[str]
    need_comma: frozenset[str]
    ambiguous: frozenset[str]
    missing: frozenset[str]
    has_text: bool


def survey_numbers(shape_counts: Counter[str]) -> NumberShapes | None:
    """Describe a column's numbers, or return None where it holds labels or identifiers."""
    missing = frozenset(filter(is_missing, shape_counts))
    fit_point = frozenset(filter(_WITH_POINT.fullmatch, shape_counts))
    fit_comma = frozenset(filter(_WITH_COMMA.fullmatch, shape_counts))
    numbers = fit_point | fit_comma
    texts = shape_counts.keys() - numbers - missing
    if not numbers or _are_codes(numbers):
        return None
    text_cells = sum(shape_counts[shape] for shape in texts)
    number_cells = sum(shape_counts[shape] for shape in numbers)
    # A single text, however frequent, may be the file's spelling of "missing".
    if len(texts) > 1 and text_cells > number_cells:
        return None
    ambiguous = frozenset(
        shape for shape in fit_point & fit_comma if ("." in shape or "," in shape) and not shape.startswith(STORED)
    )
    return NumberShapes(
        numbers=numbers,
        need_point=fit_point - fit_comma,
        need_comma=fit_comma - fit_point,
        ambiguous=ambiguous,
        missing=missing,
        has_text=bool(texts),
    )


def _are_codes(numbers: frozenset[str]) -> bool:
    """Zeros in front mark codes, unless all numbers fill one width and some have a sign or decimals."""
    have_zeros_in_front = any(re.fullmatch(r"0\d+", shape) for shape in numbers)
    fill_one_width = len({len(shape) for shape in numbers}) == 1
    are_padded_measurements = fill_one_width and not all(map(str.isdigit, numbers))
    return have_zeros_in_front and not are_padded_measurements


def choose_decimal(
    column: Column, shapes: NumberShapes, *, given: str | None, marks_in_file: set[str], delimiter: str | None
) -> str:
    """Choose a column's decimal mark: by the option, the column, the other columns, and last the delimiter.

    Parameters
    ----------
    column : Column
    shapes : NumberShapes
        The column's survey.
    given : str or None
        The user's `decimal`.
    marks_in_file : set of str
        The decimal marks that some number in the file must have.
    delimiter : str or None
        None for a workbook.
    """

    def first_of(wanted: frozenset[str]) -> str:
        return column.locate_shape(lambda shape: shape in wanted)

    if given:
        misfits = shapes.need_comma if given == "." else shapes.need_point
        if misfits:
            raise ValueError(
                f"column {column.name!r} has {first_of(misfits)}, which does not fit {assigned('decimal', given)}; "
                "correct the cell or the option"
            )
        return given
    if shapes.need_point and shapes.need_comma:
        raise ValueError(
            f"column {column.name!r} mixes decimal marks: {first_of(shapes.need_point)} "
            f"and {first_of(shapes.need_comma)}; use one of them throughout"
        )
    if shapes.need_comma:
        return ","
    if shapes.need_point or not shapes.ambiguous:
        return "."
    mark = _decimal_from_context(shapes.ambiguous, marks_in_file, delimiter)
    if mark is None:
        raise ValueError(
            f"column {column.name!r} has {first_of(shapes.ambiguous)}, whose mark may set off decimals or "
            f"thousands; set {spelled('decimal')} to '.' or ','"
        )
    return mark


def _decimal_from_context(ambiguous: frozenset[str], marks_in_file: set[str], delimiter: str | None) -> str | None:
    """Return the decimal mark that the rest of the file suggests for these shapes, or None if it leaves a doubt."""
    has_point = any("." in shape for shape in ambiguous)
    has_comma = any("," in shape for shape in ambiguous)
    # Between commas, 1.234 is so surely about one that other columns can only cast doubt on that.
    if delimiter == "," and not has_comma:
        return None if marks_in_file == {","} else "."
    if len(marks_in_file) == 1:
        return next(iter(marks_in_file))
    if marks_in_file:
        return None
    if delimiter == ",":
        return "."
    if delimiter == ";" and not has_point:
        return ","
    return None


def to_numbers(column: Column, shapes: NumberShapes, decimal: str) -> np.ndarray:
    """Convert to int64 or float64; or to text in plain notation, where a cell is no number or too long."""
    respelled = _respell(column.text, decimal)
    are_whole = all(_is_whole(shape, decimal) for shape in shapes.numbers)
    if shapes.missing or shapes.has_text:
        cell_shapes = shapes_of(column.text)
        has_number = np.fromiter(map(shapes.numbers.__contains__, cell_shapes), bool, len(cell_shapes))
        respelled = list(compress(respelled, has_number.tolist()))
    else:
        if are_whole:
            with suppress(OverflowError, ValueError):
                return np.fromiter(map(int, respelled), np.int64, len(respelled))
        cell_shapes = []
        has_number = np.ones(len(respelled), bool)

    values = np.full(len(has_number), np.nan)
    # Python's float rounds correctly, and pandas' parsers can be off in the last digit.
    values[has_number] = np.fromiter(map(float, respelled), np.float64, len(respelled))
    # A float would merge different identifiers that are this long.
    if shapes.has_text or (are_whole and np.nanmax(np.abs(values)) >= _EXACT_FLOAT_LIMIT):
        values = np.array(column.cells(), dtype=object)
        values[has_number] = respelled
        missing_positions = [position for position, shape in enumerate(cell_shapes) if shape in shapes.missing]
        values[missing_positions] = np.nan
    return values


def _is_whole(shape: str, decimal: str) -> bool:
    """Whether a number is written as an integer, with or without marks between its thousands."""
    if decimal in shape:
        return False
    if not shape.startswith(STORED):
        shape = re.sub("[.,]", "", shape)
    return bool(_INTEGER.fullmatch(shape))


def _respell(text: str, decimal: str) -> list[str]:
    """Unpack cells, with their numbers spelled as Python's `float` reads them."""
    for mark in _GROUPING:
        text = text.replace(mark, "")
    for mark in _MINUS:
        text = text.replace(mark, "-")
    if decimal == ".":
        return text.replace(",", "").replace(STORED, "").split(SEPARATOR)
    if STORED not in text:
        return text.replace(".", "").replace(",", ".").split(SEPARATOR)
    # A workbook's stored numbers keep their decimal point, among text cells that have a comma.
    return [
        cell.removeprefix(STORED) if cell.startswith(STORED) else cell.replace(".", "").replace(",", ".")
        for cell in text.split(SEPARATOR)
    ]
