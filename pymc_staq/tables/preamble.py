"""A block above the table that passes for its start: a site's details under their own names, or a legend."""

import re

from pymc_staq.support.spelling import assigned
from pymc_staq.tables.cells import Row, count_filled, is_missing
from pymc_staq.tables.dates import is_date
from pymc_staq.tables.descriptions import are_units, is_rule, is_value, skip_descriptions

_PROSE = re.compile(r"=|:\s|\([^)]*$|^#")
"""Marks of a legend or a comment, and a bracket that the delimiter has cut in two."""
_LEGEND = re.compile(r"[^=:(]+(?:\s=|=\s|:\s)|.*\([^)]*$")
"""The start of a line such as ``DIR = direction (90=east, 180=south)``."""
_SURE_NAMES = 3
"""No observation has this many different words where all the others have values, and no value of its own."""
_COMPARED_ROWS = 50
_GLANCED_ROWS = 5


def later_names(head: list[Row], names_at: int, na_spellings: set[str], remarks: list[str]) -> int:
    """Return the position of a later row that holds the table's real names, or else `names_at`.

    A row that may hold them, but may also be an observation, is left as it is and named in `remarks`.
    """
    rows = [cells for _, cells in head]
    data_at = skip_descriptions(head, names_at, na_spellings)
    for position in range(names_at + 1, len(rows) - 1):
        names = rows[position]
        if any(map(is_value, names)) or names == rows[names_at] or not _may_be_names(names, na_spellings):
            continue
        below_at = skip_descriptions(head, position, na_spellings)
        below = rows[below_at:]
        words = _words_above_values(names, below)
        if not words or not _names_every_column(names, below):
            continue

        block = rows[data_at:position]
        if position < data_at:
            are_names = _is_false_header(rows[names_at], rows[names_at + 1 : position], names)
        else:
            are_names = _is_preamble(rows[names_at], block, names, below, word_count=len(words))
        if are_names:
            names_at = position
            data_at = below_at
        elif block and len(words) > 1:
            remarks.append(_doubt(head[position]))
            return names_at

    # The names may fail one of the tests above, as by a gap among them. They must not become data in silence.
    for position in range(data_at, len(rows) - 1):
        if _has_sure_names(rows[position], rows[position + 1 :], na_spellings) and rows[position] != rows[names_at]:
            remarks.append(_doubt(head[position]))
            break
    return names_at


def _doubt(row: Row) -> str:
    line, _ = row
    return f"line {line} was read as data, but looks like names; if it holds them, give {assigned('header', line)}"


def _has_sure_names(cells: list[str], below: list[list[str]], na_spellings: set[str]) -> bool:
    """Whether a row has more different words above columns of values than an observation would."""
    if 2 * sum(map(is_value, cells)) > len(cells):
        return False
    words = set()
    for position, cell in enumerate(cells):
        if is_missing(cell) or is_value(cell) or cell in na_spellings or cell.startswith(("<", ">")):
            continue
        # A few rows show a column of text at little cost.
        if not any(map(is_value, _column(below[:_GLANCED_ROWS], position))):
            continue
        column = _column(below, position)
        if cell not in column and _are_mostly_values(column):
            words.add(cell)
    return len(words) >= _SURE_NAMES


def _are_mostly_values(column: list[str]) -> bool:
    sample = column[:_COMPARED_ROWS]
    return 2 * sum(map(is_value, sample)) > len(sample)


def _is_preamble(
    upper: list[str], block: list[list[str]], names: list[str], below: list[list[str]], *, word_count: int
) -> bool:
    """Whether the `block` of rows between two possible headers, `upper` and `names`, is no part of the table."""
    misfits = sum(_is_misfit(cells, names, below[:_COMPARED_ROWS]) for cells in block)
    if word_count == 1:
        # One word may be a stray cell, unless nothing above it has the table's shape.
        return misfits == len(block) and not _covers(upper, names)
    if len(block) <= 1:
        return misfits == len(block) or word_count >= _SURE_NAMES
    # A long and regular block is a table of its own, which must not be lost.
    is_table = len(block) >= len(below) and all(len(cells) == len(upper) for cells in block)
    return 2 * misfits > len(block) and not is_table


def _may_be_names(cells: list[str], na_spellings: set[str]) -> bool:
    """Whether a row has several cells, and no missing value or detection limit that an observation would have."""
    return count_filled(cells) > 1 and not any(cell in na_spellings or cell.startswith(("<", ">")) for cell in cells)


def _column(rows: list[list[str]], position: int) -> list[str]:
    """A column's cells, without the missing ones."""
    return [cells[position] for cells in rows if position < len(cells) and not is_missing(cells[position])]


def _words_above_values(names: list[str], below: list[list[str]]) -> set[str]:
    """The row's words that stand above columns of values. There are none if any cell recurs in its column."""
    words = set()
    for position, name in enumerate(names):
        if not name:
            continue
        column = _column(below, position)
        if name in column:
            return set()
        if not is_missing(name) and _are_mostly_values(column):
            words.add(name)
    return words


def _names_every_column(names: list[str], below: list[list[str]]) -> bool:
    """Whether each column that holds anything has a name. Row labels in the first column need none."""
    for cells in below[: max(len(below) // 2, 1)]:
        for position, cell in enumerate(cells[1:], start=1):
            if cell and (position >= len(names) or not names[position]):
                return False
    return True


def _covers(upper: list[str], names: list[str]) -> bool:
    """Whether two rows fill as many cells."""
    return count_filled(upper) == count_filled(names)


def _is_false_header(upper: list[str], between: list[list[str]], names: list[str]) -> bool:
    """Whether `upper` is no header, although it and the rows down to `names` hold nothing but words."""
    if any(are_units(cells) and not is_rule(cells) for cells in (*between, names)):
        return False
    if not _covers(upper[1:], names[1:]):
        # Without rows between, these may be names and their descriptions.
        return bool(between) or any(map(_PROSE.search, upper))
    is_commented = names[0].startswith("#") and not upper[0].startswith("#")
    is_legend = bool(_LEGEND.match(upper[0])) and not any(map(_PROSE.search, names))
    return is_commented or is_legend


def _is_misfit(cells: list[str], names: list[str], below: list[list[str]]) -> bool:
    """Whether a row cannot be an observation of the table that `names` and the rows `below` them make."""
    last_named = max(position for position, name in enumerate(names) if name)
    if len(cells) <= last_named or any(cells[last_named + 1 :]):
        return True
    for position, cell in enumerate(cells):
        column = _column(below, position)
        if is_missing(cell) or not column or not all(map(is_value, column)):
            continue
        if not is_value(cell) or is_date(cell) != is_date(column[0]):
            return True
    return False
