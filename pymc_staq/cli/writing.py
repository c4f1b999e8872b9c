"""CSV files in which no label can become a spreadsheet formula."""

import csv
import numbers
import os
from contextlib import nullcontext
from pathlib import Path
from typing import TextIO

import pandas as pd


def write_csv(frame: pd.DataFrame, path_or_text_stream: str | os.PathLike[str] | TextIO) -> None:
    """Write a table as UTF-8 CSV, without its index.

    A text cell or header that starts with ``=``, ``+``, ``-``, ``@``, a tab or a carriage return gets a
    leading apostrophe, so that a spreadsheet keeps it as text. Numbers are written unchanged and in full,
    also inside object columns.

    Parameters
    ----------
    frame : pandas.DataFrame
        The table. It is not changed.
    path_or_text_stream : str, path-like or text stream
        A file to create or replace; or an open stream, which keeps its own encoding and is left open.
    """
    safe = frame.copy(deep=False)
    texts: list[object] = []
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "biufM":
            cells = [_protect(value) for value in frame.iloc[:, position]]
            safe.isetitem(position, pd.Series(cells, dtype=object).set_axis(frame.index))
            texts += cells
    names = [_protect(name) for name in frame.columns]
    safe.columns = pd.Index(names, dtype=object)
    # Older Pythons leave a lone carriage return unquoted, and what follows it would start a new row.
    has_return = any(isinstance(text, str) and "\r" in text for text in texts + names)
    quoting = csv.QUOTE_NONNUMERIC if has_return else csv.QUOTE_MINIMAL
    target = path_or_text_stream
    # Opened here because pandas would treat a path as a URL, or compress by its extension.
    with (
        Path(target).expanduser().open("w", encoding="utf-8", newline="")
        if isinstance(target, str | os.PathLike)
        else nullcontext(target)
    ) as stream:
        safe.to_csv(stream, index=False, lineterminator="\n", quoting=quoting)


def _protect(value: object) -> object:
    if isinstance(value, numbers.Number) or value is None or value is pd.NA or value is pd.NaT:
        return value
    text = str(value)
    # Spreadsheets can be set to trim spaces before they look for a formula.
    risky = text.startswith(("\t", "\r")) or text.lstrip().startswith(("=", "+", "-", "@"))
    return "'" + text if risky else text
