"""Which of a file's first rows holds the names, and which hold titles or units.

Throughout, the `head` is a file's first rows that are not blank, and a "value" is a number or a date.
"""

import re
from collections import Counter
from itertools import pairwise

from pymc_staq.support.spelling import assigned, spelled
from pymc_staq.tables.cells import STORED, Row, count_filled, is_missing, show
from pymc_staq.tables.descriptions import are_units, is_rule, is_value, skip_descriptions
from pymc_staq.tables.numeric import is_number
from pymc_staq.tables.preamble import later_names

_LOGGER_ROWS_BELOW_NAMES = {"TOA5": 2, "TOACI1": 0}
"""Campbell Scientific's loggers name their format in the first cell, and write this many rows below the names."""
_YEAR_OR_LEVEL = re.compile(r"(?:19|20)\d\d|0\.\d\d?\d?")


def find_header(head: list[Row], na_spellings: set[str], remarks: list[str], *, given: bool) -> tuple[int, int]:
    """Return the positions in `head` of the names and of the first observation.

    `na_spellings` holds the user's spellings of "missing", which show a row to be an observation. `given` says that
    the names are in the first row. A doubt is appended to `remarks`.
    """
    _, top_cells = head[0]
    logger_rows = _LOGGER_ROWS_BELOW_NAMES.get(top_cells[0])
    if given:
        names_at = 0
        data_at = skip_descriptions(head, names_at, na_spellings)
    elif logger_rows is not None and len(head) > 1 + logger_rows:
        names_at = 1
        data_at = 2 + logger_rows
    else:
        names_at = later_names(head, _find_names(head), na_spellings, remarks)
        data_at = skip_descriptions(head, names_at, na_spellings)
        if data_at > names_at + 1:
            rows = [cells for _, cells in head]
            if _is_heading(upper=rows[names_at], lower=rows[names_at + 1], observation=rows[data_at]):
                names_at += 1
            _remark_on_rival_names(head[names_at + 1 : data_at], rows[names_at], remarks)
    if observations := head[data_at:]:
        if not given:
            _refuse_data_as_names(head[names_at], observations)
        _refuse_spaces_as_delimiter(head[names_at], observations)
    return names_at, data_at


def _find_names(head: list[Row]) -> int:
    """Return the position of the first row that is not a title."""
    # The table's rows have the length that accounts for most cells, which many short titles cannot outvote.
    rows_of_length = Counter(len(cells) for _, cells in head)
    row_length = max(rows_of_length, key=lambda length: length * rows_of_length[length])
    width = max(count_filled(cells) for _, cells in head if len(cells) == row_length)

    position = 0
    for (_, cells), (_, following) in pairwise(head):
        if is_rule(following) and position + 2 < len(head):
            _, following = head[position + 2]
        if not _is_title(cells, following, row_length=row_length, width=width):
            break
        position += 1
    # In a table of one or two columns, a title can be as wide as the table.
    if width <= 2:
        return _names_after_empty_line(head, position, width)
    return position


def _is_title(cells: list[str], following: list[str], *, row_length: int, width: int) -> bool:
    """Whether a row is a title or a comment above the names.

    Parameters
    ----------
    cells, following : list of str
        The row, and the next one.
    row_length : int
        The number of cells in the table's rows.
    width : int
        The most cells that any of those rows fills.
    """
    filled = count_filled(cells)
    if filled >= width:
        has_units = count_filled(following) == filled and all(are_units([cell]) for cell in following)
        return cells[0].startswith("# ") and not any(map(is_value, following)) and not has_units
    if filled > 1 and filled > width / 2 and len(cells) >= row_length:
        return False
    # A sparse row straight above the data is a faulty header, which must be reported and not replaced.
    return count_filled(following) < width or not _is_data(following)


def _names_after_empty_line(head: list[Row], candidate: int, width: int) -> int:
    """Return the position of a later row of names that an empty line sets apart, or else `candidate`.

    A title as wide as the table shows only by the empty line between it and the real header.
    """
    for position in range(candidate + 1, len(head) - 1):
        line, cells = head[position]
        if any(map(is_value, cells)):
            break
        previous_line, _ = head[position - 1]
        next_line, next_cells = head[position + 1]
        starts_block = line > previous_line + 1 and next_line == line + 1
        names_all_columns = count_filled(cells) == width and not any(is_missing(cell) for cell in cells if cell)
        if starts_block and names_all_columns and any(map(is_value, next_cells)):
            return position
    return candidate


def _is_data(cells: list[str]) -> bool:
    """Tell data from a header, where the only numbers expected are increasing years or quantile levels."""
    values = [cell.removeprefix(STORED) for cell in cells if is_value(cell)]
    if not values:
        return False
    if len(values) == count_filled(cells):
        return True
    are_increasing = len(values) > 1 and all(left < right for left, right in pairwise(values))
    return not (are_increasing and all(map(_YEAR_OR_LEVEL.fullmatch, values)))


def _is_heading(*, upper: list[str], lower: list[str], observation: list[str]) -> bool:
    """Whether `upper` holds a station's details or headings over groups of columns, and `lower` the real names."""
    upper_fits = count_filled(upper[1:]) == count_filled(lower[1:]) and not _is_data(upper)
    lower_is_units = are_units(lower) or is_rule(lower)
    lower_names_all = all(name for name, cell in zip(lower, observation, strict=False) if cell)
    return not upper_fits and not lower_is_units and lower_names_all


def _remark_on_rival_names(descriptions: list[Row], names: list[str], remarks: list[str]) -> None:
    """Point out the last skipped row that is not one of units, and that could name every column."""
    for line, cells in reversed(descriptions):
        if count_filled(cells) >= count_filled(names) and not are_units(cells) and not is_rule(cells):
            remarks.append(f"if the names are in line {line}, give {assigned('header', line)}")
            return


def _refuse_data_as_names(header: Row, observations: list[Row]) -> None:
    """Refuse a header that looks like data, unless one of its words stands above a value, as a name would."""
    line, names = header
    if not _is_data(names):
        return
    _, first_cells = observations[0]
    for name, cell in zip(names, first_cells, strict=False):
        if not is_missing(name) and not is_value(name) and is_value(cell):
            return
    value = next(filter(is_value, names))
    raise ValueError(
        f"line {line} holds data ({show(value)}) where column names were expected; add a header row, or set "
        f"{spelled('header')} to the number of its line"
    )


def _refuse_spaces_as_delimiter(header: Row, observations: list[Row]) -> None:
    """Refuse a single column whose cells have as many words as its name, with numbers among them."""
    line, names = header
    word_count = len(names[0].split())
    if len(names) > 1 or word_count <= 1:
        return
    worded_rows = [cells[0].split() for _, cells in observations if not is_value(cells[0])]
    all_line_up = all(len(words) == word_count and any(map(is_number, words)) for words in worded_rows)
    if all_line_up and len(worded_rows) > len(observations) / 2:
        raise ValueError(f"the columns in line {line} seem to be separated by spaces; use commas, semicolons or tabs")
