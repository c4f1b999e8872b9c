"""Rows become named columns: the header is found, and titles, empty rows and footers are left out."""

import re
import unicodedata
from array import array
from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice, pairwise

from pymc_staq.tables import limits
from pymc_staq.tables.cells import MISSING, SEPARATOR, STORED, Column, Row, show
from pymc_staq.tables.dates import is_date
from pymc_staq.tables.numeric import is_number

_HEAD_ROWS = 200
# Small blocks stay in the processor's cache, and are freed before the garbage collector visits them.
_BLOCK_CELLS = 2_000
_NOTE = re.compile(r"[#*©]+\s|©|\(\d+ rows?\b|(?:sources?|not[ae]s?|fuente|quelle|hinweis)\s*:", re.IGNORECASE)
_TOTAL = re.compile(r"(?:(?:grand )?total(?:s|es| general)?|sum(?:a|me)?|(?:ins)?gesamt):?", re.IGNORECASE)


def find_columns(rows: Iterator[Row], *, ragged: bool) -> list[Column]:
    """Collect the table's columns. `ragged` says that rows leave out their empty last cells."""
    rows = _filled_rows(rows)
    head = [(line, [cell.strip() for cell in cells]) for line, cells in islice(rows, _HEAD_ROWS)]
    if not head:
        raise ValueError("the file is empty")
    if ragged:
        width = max(len(cells) for _, cells in head)
        head = [(line, cells + [""] * (width - len(cells))) for line, cells in head]
    start = _find_header(head)
    header = head[start]
    _check_header(header, head[start + 1 :])
    texts, lines = _pack(_body(header, chain(head[start + 1 :], rows), ragged), len(header[1]))
    if not lines:
        raise ValueError(f"there are no data rows below the header in line {header[0]}")
    columns = _name(header, texts, lines)
    _refuse_total(columns)
    return columns


def _filled_rows(rows: Iterator[Row]) -> Iterator[Row]:
    for line, cells in rows:
        if len(cells) > limits.MAX_COLUMNS:
            raise ValueError(
                f"line {line} has {len(cells):,} columns, over the limit of {limits.MAX_COLUMNS:,}; "
                "keep only the columns that you need"
            )
        if cells and (cells[0].strip() or "".join(cells).strip()):
            yield line, cells


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_date(cell)


def _count(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _find_header(head: list[Row]) -> int:
    fields = max(Counter(len(cells) for _, cells in head).items(), key=lambda item: item[0] * item[1])[0]
    width = max(_count(cells) for _, cells in head if len(cells) == fields)
    start = 0
    while start < len(head) - 1 and _is_title(head[start][1], head[start + 1 :], fields, width):
        start += 1
    # A title as wide as the table shows only by the empty line between it and the real header.
    for i in range(start + 1, len(head) - 1):
        line, cells = head[i]
        if any(map(_is_value, cells)):
            break
        if line > head[i - 1][0] + 1 and _count(cells) == width and head[i + 1][0] == line + 1:
            named = not any(cell.lower() in MISSING for cell in cells if cell)
            if named and width <= 2 and any(map(_is_value, head[i + 1][1])):
                return i
    return start


def _is_title(cells: list[str], below: list[Row], fields: int, width: int) -> bool:
    count = _count(cells)
    if count >= width:
        return cells[0].startswith("# ") and not any(map(_is_value, below[0][1]))
    if count > 1 and count > width / 2 and len(cells) >= fields:
        return False
    # A sparse row straight above the data is a faulty header, which must be reported and not replaced.
    following = below[0][1]
    return _count(following) < width or not _is_data(following)


def _is_data(cells: list[str]) -> bool:
    """Tell data from a header, where the only numbers expected are years or quantile levels."""
    values = [cell.removeprefix(STORED) for cell in cells if _is_value(cell)]
    if not values:
        return False
    if len(values) == _count(cells):
        return True
    pattern = r"(?:19|20)\d\d|0\.\d\d?\d?"
    ordered = len(values) > 1 and all(a < b for a, b in pairwise(values))
    return not (ordered and all(re.fullmatch(pattern, value) for value in values))


def _check_header(header: Row, below: list[Row]) -> None:
    line, names = header
    if _is_data(names) and below:
        pairs = zip(names, below[0][1], strict=False)
        if not any(_is_value(cell) for name, cell in pairs if name.lower() not in MISSING and not _is_value(name)):
            value = next(filter(_is_value, names))
            raise ValueError(
                f"line {line} holds data ({show(value)}) where column names were expected; add a header row"
            )
    if len(names) == 1 and len(words := names[0].split()) > 1 and below:
        split = [cells[0].split() for _, cells in below if not _is_value(cells[0])]
        spaced = all(len(parts) == len(words) and any(map(is_number, parts)) for parts in split)
        if spaced and len(split) > len(below) / 2:
            raise ValueError(
                f"the columns in line {line} seem to be separated by spaces; use commas, semicolons or tabs"
            )


def _body(header: Row, rows: Iterator[Row], ragged: bool) -> Iterator[Row]:
    """Yield the data rows at the header's width. Rows like notes wait, in case they end the file."""
    previous, names = header
    width = len(names)
    named = [i for i, name in enumerate(names) if name]
    first, last = named[0], named[-1]
    notes: list[Row] = []
    for row in rows:
        line, cells = row
        gap, previous = line > previous + 1, line
        if len(cells) != width or gap or notes or not cells[last].strip():
            if _is_note(cells, first, last, gap or bool(notes)):
                notes.append(row)
                continue
            yield from (_fit(note, header, last, ragged) for note in notes)
            notes.clear()
            row = _fit(row, header, last, ragged)
        if row[1][last] == names[last] and first < last and row[1] == names:
            raise ValueError(f"line {line} repeats the header; remove it, or keep one table in each file")
        yield row


def _is_note(cells: list[str], first: int, last: int, set_apart: bool) -> bool:
    cells = [cell.strip() for cell in cells]
    start, text = next((i, cell) for i, cell in enumerate(cells) if cell)
    if start > first or _is_value(text):
        return False
    if _NOTE.match(text):
        return set_apart or _count(cells) == 1 or len(cells) <= last
    return set_apart and first < last and _count(cells) == 1


def _fit(row: Row, header: Row, last: int, ragged: bool) -> Row:
    line, cells = row
    width = len(header[1])
    extra = next((cell for cell in cells[width:] if cell.strip()), None)
    if extra is not None:
        raise ValueError(
            f"line {line} has a value ({show(extra)}) beyond the {width} column(s) of the header in line "
            f"{header[0]}; name its column, or put quotes round cells that contain the delimiter"
        )
    if len(cells) <= last and not ragged:
        raise ValueError(
            f"line {line} (starting {show(cells[0])}) has {len(cells)} cell(s), but the header in line "
            f"{header[0]} has {last + 1}; complete the line or remove it"
        )
    return line, cells[:width] + [""] * (width - len(cells))


def _pack(rows: Iterator[Row], width: int) -> tuple[list[str], "array[int]"]:
    blocks: list[list[str]] = [[] for _ in range(width)]
    lines = array("q")
    while block := list(islice(rows, max(50, _BLOCK_CELLS // width))):
        numbers, table = zip(*block, strict=True)
        lines.extend(numbers)
        if len(lines) * width > limits.MAX_CELLS:
            raise ValueError(f"the table is over the limit of {limits.MAX_CELLS:,} cells; keep fewer columns")
        for parts, cells in zip(blocks, zip(*table, strict=True), strict=True):
            parts.append(SEPARATOR.join(map(str.strip, cells)))
    texts = []
    for parts in blocks:
        texts.append(unicodedata.normalize("NFC", SEPARATOR.join(parts)))
        parts.clear()
    return texts, lines


def _name(header: Row, texts: list[str], lines: "array[int]") -> list[Column]:
    line, names = header
    columns: dict[str, Column] = {}
    for position, (name, text) in enumerate(zip(names, texts, strict=True)):
        name = unicodedata.normalize("NFC", name.removeprefix(STORED))
        if not name and not text.strip(SEPARATOR):
            continue
        if not name and columns:
            raise ValueError(
                f"column {position + 1} has no name in line {line}, but holds "
                f"{Column(name, text, lines).locate_shape(bool)}; name the column or remove it"
            )
        # pandas and R both write their row labels first, under an empty name.
        name = name or "Unnamed: 0"
        if name in columns:
            raise ValueError(f"the header in line {line} has the name {show(name)} twice; rename one column")
        columns[name] = Column(name, text, lines)
    return list(columns.values())


def _refuse_total(columns: list[Column]) -> None:
    """A row of sums would pass for one very large observation."""
    above, _, label = columns[0].text.rpartition(SEPARATOR)
    if above and _TOTAL.fullmatch(label) and label not in above.split(SEPARATOR):
        sums = [column.text.rpartition(SEPARATOR)[2] for column in columns[1:]]
        if any(map(is_number, sums)):
            raise ValueError(
                f"line {columns[0].lines[-1]} looks like a row of totals ({show(label)}); "
                "remove it, or change its label if it is an observation"
            )
