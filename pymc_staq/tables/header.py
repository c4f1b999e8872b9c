"""Which of a file's first rows holds the names, and which hold titles or units."""

import re
from collections import Counter
from itertools import pairwise

from pymc_staq.tables.cells import MISSING, STORED, Row, show
from pymc_staq.tables.dates import is_date
from pymc_staq.tables.numeric import is_number

# The lines that Campbell Scientific's loggers write below the names.
_LOGGERS = {"TOA5": 2, "TOACI1": 0}
_UNIT = re.compile(
    r"[\[(].*[\])]|[^<>]{0,20}[%‰°ºµμ²³€$].*|deg.*|(?:[nmuck]?g|[mck]?m|k?W|mol|l)\b.*|pp[mbt]v?|[hk]?Pa|mbar|kt|kn|kWh|[CFKVsh]"
    r"|mph|min|days?|years?|Avg|Smp|Tot|Min|Max|Std"
)


def is_value(cell: str) -> bool:
    return is_number(cell) or is_date(cell)


def count_filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _find_names(head: list[Row]) -> int:
    fields = max(Counter(len(cells) for _, cells in head).items(), key=lambda item: item[0] * item[1])[0]
    width = max(count_filled(cells) for _, cells in head if len(cells) == fields)
    start = 0
    while start < len(head) - 1 and _is_title(head[start][1], head[start + 1 :], fields, width):
        start += 1
    # A title as wide as the table shows only by the empty line between it and the real header.
    for i in range(start + 1, len(head) - 1):
        line, cells = head[i]
        if any(map(is_value, cells)):
            break
        if line > head[i - 1][0] + 1 and count_filled(cells) == width and head[i + 1][0] == line + 1:
            named = not any(cell.lower() in MISSING for cell in cells if cell)
            if named and width <= 2 and any(map(is_value, head[i + 1][1])):
                return i
    return start


def _is_title(cells: list[str], below: list[Row], fields: int, width: int) -> bool:
    count = count_filled(cells)
    if count >= width:
        return cells[0].startswith("# ") and not any(map(is_value, below[0][1]))
    if count > 1 and count > width / 2 and len(cells) >= fields:
        return False
    # A sparse row straight above the data is a faulty header, which must be reported and not replaced.
    following = below[0][1]
    return count_filled(following) < width or not _is_data(following)


def _is_data(cells: list[str]) -> bool:
    """Tell data from a header, where the only numbers expected are years or quantile levels."""
    values = [cell.removeprefix(STORED) for cell in cells if is_value(cell)]
    if not values:
        return False
    if len(values) == count_filled(cells):
        return True
    pattern = r"(?:19|20)\d\d|0\.\d\d?\d?"
    ordered = len(values) > 1 and all(a < b for a, b in pairwise(values))
    return not (ordered and all(re.fullmatch(pattern, value) for value in values))


def _check_header(header: Row, below: list[Row]) -> None:
    line, names = header
    if _is_data(names) and below:
        pairs = zip(names, below[0][1], strict=False)
        if not any(is_value(cell) for name, cell in pairs if name.lower() not in MISSING and not is_value(name)):
            value = next(filter(is_value, names))
            raise ValueError(
                f"line {line} holds data ({show(value)}) where column names were expected; add a header row"
            )
    if len(names) == 1 and len(words := names[0].split()) > 1 and below:
        split = [cells[0].split() for _, cells in below if not is_value(cells[0])]
        spaced = all(len(parts) == len(words) and any(map(is_number, parts)) for parts in split)
        if spaced and len(split) > len(below) / 2:
            raise ValueError(
                f"the columns in line {line} seem to be separated by spaces; use commas, semicolons or tabs"
            )


def _describes(cells: list[str], below: list[Row], missing: set[str]) -> bool:
    """Whether a row holds units or a second line of names, and is no observation whose values are all missing."""
    # "1" is the unit of a share.
    if any(is_value(cell) and cell.removeprefix(STORED) != "1" for cell in cells):
        return False
    texts = set()
    for i, cell in enumerate(cells):
        column = [own[i] for _, own in below if i < len(own) and own[i].lower() not in MISSING]
        if cell.lower() in MISSING or is_value(cell):
            continue
        if cell in missing or cell in column[3:]:
            return False
        if 2 * sum(map(is_value, column)) >= len(column) > 0:
            texts.add(cell)
    if any(map(_UNIT.fullmatch, texts)):
        return True
    return len(texts) > 1 and not any(map(is_value, cells)) and not any(text[0] in "<>" for text in texts)


def _is_heading(upper: list[str], lower: list[str], data: list[str]) -> bool:
    """Whether `upper` holds a station's details or headings over groups of columns, so that `lower` may be names."""
    fits = count_filled(upper[1:]) == count_filled(lower[1:]) and not _is_data(upper)
    is_units = 2 * sum(bool(_UNIT.fullmatch(cell)) or cell in MISSING for cell in lower if cell) >= count_filled(lower)
    return not fits and not is_units and all(name or not cell for name, cell in zip(lower, data, strict=False))


def find_header(head: list[Row], missing: set[str]) -> tuple[int, int]:
    """The positions of the names and of the first observation. `missing` is the user's spellings of that."""
    if head[0][1][0] in _LOGGERS and len(head) > 1 + _LOGGERS[head[0][1][0]]:
        start, first = 1, 2 + _LOGGERS[head[0][1][0]]
    else:
        start = _find_names(head)
        first = start + 1
        while first < min(len(head) - 1, start + 4) and _describes(head[first][1], head[first + 1 :], missing):
            first += 1
        if first > start + 1 and _is_heading(head[start][1], head[start + 1][1], head[first][1]):
            start += 1
    _check_header(head[start], head[first:])
    return start, first
