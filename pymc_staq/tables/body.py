"""Rows become named columns, without the titles, units, empty rows and closing lines."""

import re
import unicodedata
from array import array
from collections import Counter
from collections.abc import Iterator
from itertools import chain, count, islice

from pymc_staq.support.messages import listed
from pymc_staq.tables import bounds
from pymc_staq.tables.cells import MISSING, SEPARATOR, STORED, Column, Row, show
from pymc_staq.tables.header import count_filled, find_header, is_value
from pymc_staq.tables.numeric import is_number

_HEAD_ROWS = 200
# Small blocks stay in the processor's cache, and are freed before the garbage collector visits them.
_BLOCK_CELLS = 2_000
_NOTE = re.compile(r"[#*©]+\s|©|\(\d+ rows?\b|(?:sources?|not[ae]s?|fuente|quelle|hinweis)\s*:", re.IGNORECASE)
_END = re.compile(r"\W*(?:ende?|eof|fin)(?: (?:of|de) .*)?\W*|[-=*_]{4,}", re.IGNORECASE)
_WORDS = re.compile(r"\W*(?:\d+ )?[^\W\d]{3,}(?![\w-])")
_TOTAL = re.compile(r"(?:(?:grand )?total(?:s|es| general)?|sum(?:a|me)?|(?:ins)?gesamt):?", re.IGNORECASE)
_SUMMARY = re.compile(
    r"(?:mean|average|avg|medi(?:an?|o)|promedio|mittel\w*|m[iíaá][nx](?:im\w+)?|std|count)\b.*", re.I
)


def find_columns(rows: Iterator[Row], *, ragged: bool, missing: set[str], said: list[str]) -> list[Column]:
    """Collect the table's columns, and add to `said` what was skipped or renamed.

    `ragged` says that rows leave out their empty last cells.
    """
    rows = _filled_rows(rows)
    head = [(line, [cell.strip() for cell in cells]) for line, cells in islice(rows, _HEAD_ROWS)]
    if not head:
        raise ValueError("the file is empty")
    if ragged:
        width = max(len(cells) for _, cells in head)
        head = [(line, cells + [""] * (width - len(cells))) for line, cells in head]
    start, first = find_header(head, missing)
    header, closing = head[start], list[Row]()
    texts, lines = _pack(_body(head[first - 1][0], header, chain(head[first:], rows), ragged, closing), len(header[1]))
    if not lines:
        raise ValueError(f"there are no data rows below the header in line {header[0]}")
    for skipped, where in (
        (head[:start], "above the names"),
        (head[start + 1 : first], "below the names"),
        (closing, "at the end"),
    ):
        if skipped:
            span = f"line {skipped[0][0]}" if len(skipped) == 1 else f"lines {skipped[0][0]} to {skipped[-1][0]}"
            said.append(f"skipped {span} {where} ({show(', '.join(filter(str.strip, skipped[0][1])))})")
    columns = _name(header, texts, lines, said)
    _refuse_total(columns)
    return columns


def _filled_rows(rows: Iterator[Row]) -> Iterator[Row]:
    for line, cells in rows:
        if len(cells) > bounds.MAX_COLUMNS:
            raise ValueError(
                f"line {line} has {len(cells):,} columns, over the limit of {bounds.MAX_COLUMNS:,}; "
                "keep only the columns that you need"
            )
        if cells and (cells[0].strip() or "".join(cells).strip()):
            yield line, cells


def _body(previous: int, header: Row, rows: Iterator[Row], ragged: bool, notes: list[Row]) -> Iterator[Row]:
    """Yield the data rows below the line `previous`, at the header's width. Notes wait, in case they end the file."""
    names, width, opening = header[1], len(header[1]), ""
    named = [i for i, name in enumerate(names) if name]
    first, last = named[0], named[-1]
    for row in rows:
        line, cells = row
        gap, previous = line > previous + 1, line
        if len(cells) != width or gap or notes or not cells[last].strip():
            if _is_note(cells, first, last, gap or bool(notes), opening):
                notes.append(row)
                continue
            yield from (_fit(note, header, last, ragged) for note in notes)
            notes.clear()
            row = _fit(row, header, last, ragged)
        if row[1][last] == names[last] and first < last and row[1] == names:
            raise ValueError(f"line {line} repeats the header; remove it, or keep one table in each file")
        opening = row[1][first]
        yield row


def _is_note(cells: list[str], first: int, last: int, set_apart: bool, above: str) -> bool:
    """`above` is the first cell of the last observation."""
    cells = [cell.strip() for cell in cells]
    start, text = next((i, cell) for i, cell in enumerate(cells) if cell)
    if start > first or is_value(text):
        return False
    alone, short = count_filled(cells) == 1, len(cells) <= last
    if _NOTE.match(text):
        return set_apart or alone or short
    # Words, where the rows above have numbers or dates. A row that was cut off would start as they do.
    if _WORDS.match(text) and text.lower() not in MISSING and is_value(above.strip()):
        return first < last and (short or not (cells[last] or any(map(is_value, cells))))
    return first < last and alone and (set_apart or bool(_END.fullmatch(text)))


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
        if len(lines) * width > bounds.MAX_CELLS:
            raise ValueError(f"the table is over the limit of {bounds.MAX_CELLS:,} cells; keep fewer columns")
        for parts, cells in zip(blocks, zip(*table, strict=True), strict=True):
            parts.append(SEPARATOR.join(map(str.strip, cells)))
    texts = []
    for parts in blocks:
        texts.append(unicodedata.normalize("NFC", SEPARATOR.join(parts)))
        parts.clear()
    return texts, lines


def _name(header: Row, texts: list[str], lines: "array[int]", said: list[str]) -> list[Column]:
    line, names = header[0], [unicodedata.normalize("NFC", name.removeprefix(STORED)) for name in header[1]]
    columns: dict[str, Column] = {}
    taken, repeats, renamed = set(names), Counter[str](), []
    for position, (name, text) in enumerate(zip(names, texts, strict=True)):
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
            repeats[name] = next(i for i in count(repeats[name] + 1) if f"{name}.{i}" not in taken)
            renamed.append(name := f"{name}.{repeats[name]}")
        columns[name] = Column(name, text, lines)
    if renamed:
        said.append(f"gave repeated names a suffix: {listed(renamed)}")
    return list(columns.values())


def _refuse_total(columns: list[Column]) -> None:
    """A row of sums would pass for one very large observation."""
    above, _, label = columns[0].text.rpartition(SEPARATOR)
    is_summary = _SUMMARY.fullmatch(label) and is_value(above.partition(SEPARATOR)[0])
    if above and (is_summary or _TOTAL.fullmatch(label)) and label not in above.split(SEPARATOR):
        sums = [column.text.rpartition(SEPARATOR)[2] for column in columns[1:]]
        if any(map(is_number, sums)):
            raise ValueError(
                f"line {columns[0].lines[-1]} looks like a row of totals or means ({show(label)}); "
                "remove it, or change its label if it is an observation"
            )
