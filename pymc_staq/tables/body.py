"""Rows become named columns, without the titles, units, empty rows and closing lines."""

import re
from array import array
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, dropwhile, islice
from unicodedata import normalize

from pymc_staq.support.messages import listed
from pymc_staq.support.spelling import assigned, spelled
from pymc_staq.tables import bounds
from pymc_staq.tables.cells import SEPARATOR, STORED, Column, Row, count_filled, is_missing, show
from pymc_staq.tables.descriptions import is_value
from pymc_staq.tables.header import find_header
from pymc_staq.tables.numeric import is_number

_HEAD_ROWS = 200
"""The header is looked for among this many rows."""
_BLOCK_CELLS = 2_000
"""Small blocks stay in the processor's cache, and are freed before the garbage collector visits them."""
_FEWEST_BLOCK_ROWS = 50
"""A block costs a string for each column, so a wide table's blocks must not shrink to a row or two."""

_NOTE = re.compile(r"[#*©]+\s|©|\(\d+ rows?\b|(?:sources?|not[ae]s?|fuente|quelle|hinweis)\s*:", re.IGNORECASE)
"""The start of a footnote, such as ``* provisional``, ``(72 rows)`` or ``Source:``."""
_END = re.compile(r"\W*(?:ende?|eof|fin)(?: (?:of|de) .*)?\W*|[-=*_]{4,}", re.IGNORECASE)
"""A line such as ``End of file``, or a rule of dashes."""
_WORDS = re.compile(r"\W*(?:\d+ )?[^\W\d]{3,}(?![\w-])")
"""The start of a sentence, such as ``Data are provisional`` or ``3 rows exported``."""
_TOTAL = re.compile(r"(?:(?:grand )?total(?:s|es| general)?|sum(?:a|me)?|(?:ins)?gesamt):?", re.IGNORECASE)
_SUMMARY = re.compile(
    r"(?:mean|average|avg|medi(?:an?|o)|promedio|mittel\w*|m[iíaá][nx](?:im\w+)?|std|count)\b.*", re.IGNORECASE
)


@dataclass(frozen=True)
class _Header:
    """The row of names, with the positions of the first and the last that are not empty."""

    line: int
    names: list[str]
    first_named: int
    last_named: int

    @classmethod
    def of(cls, row: Row) -> "_Header":
        line, names = row
        named = [position for position, name in enumerate(names) if name]
        return cls(line=line, names=names, first_named=named[0], last_named=named[-1])


def find_columns(
    rows: Iterator[Row], *, header_line: int | None, ragged: bool, na_spellings: set[str], remarks: list[str]
) -> list[Column]:
    """Collect the table's columns from a file's rows.

    Parameters
    ----------
    rows : iterator of Row
    header_line : int or None
        The line of the names, if the user gave it.
    ragged : bool
        Whether rows leave out their empty last cells, as a workbook's do.
    na_spellings : set of str
        The user's spellings of "missing".
    remarks : list of str
        What was skipped or renamed is appended to this.
    """
    rows = _filled_rows(rows)
    if header_line is not None:
        rows = _rows_from(rows, header_line)
    head = _take_head(rows, ragged)
    doubts: list[str] = []
    names_at, data_at = find_header(head, na_spellings, doubts, given=header_line is not None)
    header = _Header.of(head[names_at])

    line_above_data, _ = head[data_at - 1]
    closing_rows: list[Row] = []
    observations = _observations(
        chain(head[data_at:], rows), header, previous_line=line_above_data, ragged=ragged, notes=closing_rows
    )
    texts, lines = _pack(observations, width=len(header.names))
    if not lines:
        raise ValueError(f"there are no data rows below the header in line {header.line}")

    skipped = {
        "above the names": head[:names_at],
        "below the names": head[names_at + 1 : data_at],
        "at the end": closing_rows,
    }
    for place, skipped_rows in skipped.items():
        if skipped_rows:
            remarks.append(_describe_skipped(skipped_rows, place))
    remarks.extend(doubts)
    columns = _name_columns(header, texts, lines, remarks)
    _refuse_totals(columns)
    return columns


def _filled_rows(rows: Iterator[Row]) -> Iterator[Row]:
    """Yield the rows that are not blank."""
    for line, cells in rows:
        if len(cells) > bounds.MAX_COLUMNS:
            raise ValueError(
                f"line {line} has {len(cells):,} columns, over the limit of {bounds.MAX_COLUMNS:,}; "
                "keep only the columns that you need"
            )
        # The first cell nearly always decides, and saves joining the others.
        if cells and (cells[0].strip() or "".join(cells).strip()):
            yield line, cells


def _rows_from(rows: Iterator[Row], header_line: int) -> Iterator[Row]:
    """Leave out the rows above the line that the user gave, which must hold something."""
    rows = dropwhile(lambda row: row[0] < header_line, rows)
    first = next(rows, None)
    if first is None or first[0] != header_line:
        fault = "is past the last row" if first is None else f"is empty, and the next that is not is line {first[0]}"
        raise ValueError(f"with {assigned('header', header_line)}, the names' line {fault}; lines are counted from 1")
    return chain([first], rows)


def _take_head(rows: Iterator[Row], ragged: bool) -> list[Row]:
    """Take the first rows from `rows`, with their cells trimmed, and pad ragged ones to one length."""
    head = [(line, [cell.strip() for cell in cells]) for line, cells in islice(rows, _HEAD_ROWS)]
    if not head:
        raise ValueError("the file is empty")
    if ragged:
        width = max(len(cells) for _, cells in head)
        head = [(line, _padded(cells, width)) for line, cells in head]
    return head


def _padded(cells: list[str], width: int) -> list[str]:
    return cells + [""] * (width - len(cells))


def _describe_skipped(rows: list[Row], place: str) -> str:
    first_line, first_cells = rows[0]
    last_line, _ = rows[-1]
    span = f"line {first_line}" if len(rows) == 1 else f"lines {first_line} to {last_line}"
    content = ", ".join(cell for cell in first_cells if cell.strip())
    return f"skipped {span} {place} ({show(content)})"


def _observations(
    rows: Iterator[Row], header: _Header, *, previous_line: int, ragged: bool, notes: list[Row]
) -> Iterator[Row]:
    """Yield the observations among the `rows` below the line `previous_line`, at the header's width.

    A row that looks like a note waits in `notes`. If an observation follows, it was one too. So at the end, `notes`
    holds the file's closing lines.
    """
    names = header.names
    width = len(names)
    first = header.first_named
    last = header.last_named
    cell_above = ""
    for row in rows:
        line, cells = row
        after_gap = line > previous_line + 1
        previous_line = line
        # Nearly every row is complete and follows an observation, and needs no closer look.
        if len(cells) != width or after_gap or notes or not cells[last].strip():
            if _is_note(cells, header, set_apart=after_gap or bool(notes), cell_above=cell_above):
                notes.append(row)
                continue
            for note in notes:
                yield _at_header_width(note, header, ragged)
            notes.clear()
            row = _at_header_width(row, header, ragged)
            _, cells = row
        # With one column, a label may well equal the name.
        if cells[last] == names[last] and first < last and cells == names:
            raise ValueError(f"line {line} repeats the header; remove it, or keep one table in each file")
        cell_above = cells[first]
        yield row


def _is_note(cells: list[str], header: _Header, *, set_apart: bool, cell_above: str) -> bool:
    """Whether a row looks like a footnote or a closing line.

    Parameters
    ----------
    cells : list of str
    header : _Header
    set_apart : bool
        Whether an empty line or another note comes before the row.
    cell_above : str
        The last observation's cell in the first named column.
    """
    cells = [cell.strip() for cell in cells]
    start, text = next((position, cell) for position, cell in enumerate(cells) if cell)
    if start > header.first_named or is_value(text):
        return False
    is_alone = count_filled(cells) == 1
    is_short = len(cells) <= header.last_named
    if _NOTE.match(text):
        return set_apart or is_alone or is_short
    # With one column, any other text may be an observation.
    if header.first_named == header.last_named:
        return False
    # These are words, where the rows above have numbers or dates. A row that was cut off would start as they do.
    if _WORDS.match(text) and not is_missing(text) and is_value(cell_above.strip()):
        return is_short or not (cells[header.last_named] or any(map(is_value, cells)))
    return is_alone and (set_apart or bool(_END.fullmatch(text)))


def _at_header_width(row: Row, header: _Header, ragged: bool) -> Row:
    """Drop or add empty cells at a row's end, and refuse a row that needs more than that."""
    line, cells = row
    width = len(header.names)
    for cell in cells[width:]:
        if cell.strip():
            raise ValueError(
                f"line {line} has a value ({show(cell)}) beyond the {width} column(s) of the header in line "
                f"{header.line}; name its column, put quotes round cells that contain the delimiter, or set "
                f"{spelled('header')}"
            )
    if len(cells) <= header.last_named and not ragged:
        raise ValueError(
            f"line {line} (starting {show(cells[0])}) has {len(cells)} cell(s), but the header in line "
            f"{header.line} has {header.last_named + 1}; complete the line or remove it, or set "
            f"{spelled('header')}"
        )
    return line, _padded(cells[:width], width)


def _pack(rows: Iterator[Row], width: int) -> tuple[list[str], Sequence[int]]:
    """Return each column's trimmed cells in one string, and the rows' lines."""
    rows_per_block = max(_FEWEST_BLOCK_ROWS, _BLOCK_CELLS // width)
    pieces_by_column: list[list[str]] = [[] for _ in range(width)]
    lines = array("q")
    while block := list(islice(rows, rows_per_block)):
        block_lines, block_rows = zip(*block, strict=True)
        lines.extend(block_lines)
        if len(lines) * width > bounds.MAX_CELLS:
            raise ValueError(f"the table is over the limit of {bounds.MAX_CELLS:,} cells; keep fewer columns")
        block_columns = zip(*block_rows, strict=True)
        for pieces, cells in zip(pieces_by_column, block_columns, strict=True):
            pieces.append(SEPARATOR.join(map(str.strip, cells)))
    texts = []
    for pieces in pieces_by_column:
        texts.append(normalize("NFC", SEPARATOR.join(pieces)))
        pieces.clear()  # Or the whole table would be held twice.
    return texts, lines


def _name_columns(header: _Header, texts: list[str], lines: Sequence[int], remarks: list[str]) -> list[Column]:
    """Give the packed columns distinct names, and drop those that have neither a name nor a cell."""
    names = [normalize("NFC", name.removeprefix(STORED)) for name in header.names]
    names[0] = _without_comment_mark(names)
    names_in_file = set(names)
    last_suffix: Counter[str] = Counter()
    renamed = []
    columns: dict[str, Column] = {}
    for number, (name, text) in enumerate(zip(names, texts, strict=True), start=1):
        if not name:
            if not text.strip(SEPARATOR):
                continue
            if columns:
                first_filled = Column(name, text, lines).locate_shape(bool)
                raise ValueError(
                    f"column {number} has no name in line {header.line}, but holds {first_filled}; name the column or "
                    f"remove it, or set {spelled('header')}"
                )
            # pandas and R both write their row labels first, under an empty name.
            name = "Unnamed: 0"
        if name in columns:
            suffix = last_suffix[name] + 1
            while f"{name}.{suffix}" in names_in_file:
                suffix += 1
            last_suffix[name] = suffix
            name = f"{name}.{suffix}"
            renamed.append(name)
        columns[name] = Column(name, text, lines)
    if renamed:
        remarks.append(f"gave repeated names a suffix: {listed(renamed)}")
    return list(columns.values())


def _without_comment_mark(names: list[str]) -> str:
    """The first name without a ``#`` and a space before it, unless that sign means "number", as in ``# of cars``."""
    first, *others = names
    bare = re.sub(r"^#+\s+(?=\S)(?!(?:of|de) )", "", first)
    return first if bare in others or any(name.startswith("# ") for name in others) else bare


def _refuse_totals(columns: list[Column]) -> None:
    """Refuse a last row of totals or means. A row of sums would pass for one very large observation."""
    text_above, _, label = columns[0].text.rpartition(SEPARATOR)
    if not text_above:
        return
    # Among other labels, "Media" or "Max" may be a name.
    is_summary = _SUMMARY.fullmatch(label) and is_value(text_above.partition(SEPARATOR)[0])
    if not (is_summary or _TOTAL.fullmatch(label)) or label in text_above.split(SEPARATOR):
        return
    last_cells = [column.text.rpartition(SEPARATOR)[2] for column in columns[1:]]
    if any(map(is_number, last_cells)):
        raise ValueError(
            f"line {columns[0].lines[-1]} looks like a row of totals or means ({show(label)}); "
            "remove it, or change its label if it is an observation"
        )
