"""Delimited text becomes rows of cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from pymc_staq.tables import bounds
from pymc_staq.tables.cells import Row
from pymc_staq.tables.numeric import is_number

# On a tie the earlier wins: commas turn up inside cells far more often than tabs or semicolons do.
_DELIMITERS = "\t;|,"
_SAMPLE_ROWS = 1000
_DECLARATION = re.compile(rb'"?sep=([\t -~])"?[,;\t ]*(?=\n|$)', re.IGNORECASE)
NO_DELIMITER = "\x03"


def split_rows(data: bytes) -> tuple[Iterator[Row], str]:
    """Return the rows of UTF-8 text, and the delimiter that was found."""
    if declared := _DECLARATION.match(data):
        delimiter, data = declared[1].decode(), data[declared.end() :]
    else:
        delimiter = _find_delimiter(data)
    return _rows(_trim_quoted(data, delimiter), delimiter), delimiter


def _lines(data: bytes) -> Iterator[str]:
    stream = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline="\n")
    most = bounds.MAX_LINE_CHARACTERS
    for number, line in enumerate(iter(lambda: stream.readline(most + 1), ""), 1):
        if len(line) > most:
            raise ValueError(f"line {number} is over the limit of {most:,} characters; is this a table?")
        yield line


def _sample(data: bytes, delimiter: str) -> list[list[str]]:
    rows = []
    # Broken quotes are reported, with their line, when the file is read in earnest.
    with suppress(csv.Error):
        reader = csv.reader(_lines(data), delimiter=delimiter, skipinitialspace=True)
        for row in islice(filter(None, reader), _SAMPLE_ROWS):
            if any(map(str.strip, row)):
                rows.append(row)
            if len(row) > bounds.MAX_COLUMNS:
                break
    return rows


def _find_delimiter(data: bytes) -> str:
    """Choose the delimiter that gives most rows one width.

    csv.Sniffer is of no use here: title rows and decimal commas both mislead it.
    """
    samples = {delimiter: _sample(data, delimiter) for delimiter in _DELIMITERS}
    scores = {delimiter: _score(rows, delimiter) for delimiter, rows in samples.items()}
    best = max(scores, key=scores.__getitem__)
    if scores[best] > 0:
        return best
    split = [row for row in samples[","] if len(row) > 1]
    one_column_of_numbers = split and len(samples[","][0]) == 1 and not _has_names(split, ",")
    return NO_DELIMITER if one_column_of_numbers else ","


def _has_names(split: list[list[str]], delimiter: str) -> bool:
    return not all(is_number(delimiter.join(row).strip()) for row in split)


def _score(rows: list[list[str]], delimiter: str) -> float:
    split = [row for row in rows if len(row) > 1]
    if not split or not _has_names(split, delimiter):
        return 0
    count = max(Counter(map(len, split)).values())
    if len(rows[0]) == 1 and (count == 1 or len(split) < len(rows) / 10):
        return 0
    # Decimal commas can split ragged rows more evenly than the true delimiter does.
    if delimiter == "," and all(re.search(r"[;\t]", "".join(row).strip()) for row in rows):
        return 1 / len(rows)
    return count / len(rows)


def _trim_quoted(data: bytes, delimiter: str) -> bytes:
    """Drop spaces after closing quotes, which the strict parser would take for broken quoting."""
    mark = re.escape(delimiter.encode())
    if delimiter == " " or not re.search(rb'" ++(?:%b|$)' % mark, data, re.MULTILINE):
        return data
    quoted = rb'(?:^|(?<=%b)) *+("(?:[^"]++|"")*+") *+(?=%b|$)' % (mark, mark)
    return re.sub(quoted, rb"\1", data, flags=re.MULTILINE)


def _rows(data: bytes, delimiter: str) -> Iterator[Row]:
    # Without strict, an unclosed quote would swallow the rows after it in silence.
    reader = csv.reader(_lines(data), delimiter=delimiter, skipinitialspace=True, strict=True)
    line = 1
    try:
        for cells in reader:
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        if "field limit" in str(error):
            raise ValueError(
                f"a cell in line {line} is over the limit of {csv.field_size_limit():,} characters; "
                "look for an unclosed quote"
            ) from None
        raise ValueError(
            f"line {line} has an unclosed or misplaced quote; close it, and double any quote inside a cell"
        ) from None
