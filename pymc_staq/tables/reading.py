"""The way from a path to a DataFrame."""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unicodedata import normalize

import pandas as pd

from pymc_staq.support.checks import is_number
from pymc_staq.support.messages import warn
from pymc_staq.tables import bounds
from pymc_staq.tables.body import find_columns
from pymc_staq.tables.cells import STORED, Row
from pymc_staq.tables.conversion import roll_midnight, to_frame
from pymc_staq.tables.decoding import to_utf8
from pymc_staq.tables.delimited import split_rows
from pymc_staq.tables.workbook import sheet_rows


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    sheet: str | None = None,
    na_values: Iterable[str | float] | str | float | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV or xlsx file as people save it.

    The format, encoding, delimiter, header row and the spelling of numbers and dates are found from the
    contents. An option is needed only where a message asks for it. One warning says what was skipped or renamed.

    Parameters
    ----------
    path : str or path-like
        A local file. Its extension is ignored.
    encoding : str, optional
        The encoding of a text file, such as ``"cp1250"``. A byte-order mark overrides it. By default
        UTF-8, UTF-16 and Windows-1252 are recognised.
    decimal : {".", ","}, optional
        The decimal mark. The other one then separates thousands.
    dayfirst : bool, optional
        Whether ``01/02/2024`` is 1 February (True) or 2 January (False).
    sheet : str, optional
        The name of the sheet, for a workbook in which several hold data.
    na_values : list of str or numbers, optional
        More spellings of "missing". A number matches by value, so ``-9999`` also matches ``-9999,0``.

    Returns
    -------
    pandas.DataFrame
        Columns of int64, float64, Booleans, ``datetime64[us]`` or text, with rows numbered from 0. A
        numeric column with stray text stays text, with its numbers respelled for `pandas.to_numeric`.

    Raises
    ------
    ValueError
        If the file is ambiguous, malformed, of another format or past a size limit.
    OSError
        If the path is missing, is a folder or cannot be read.
    """
    return without_zones(read_with_zones(path, encoding, decimal, dayfirst, sheet, na_values))


def without_zones(frame: pd.DataFrame) -> pd.DataFrame:
    frame = frame.copy(deep=False)
    for name, column in frame.select_dtypes("datetimetz").items():
        frame[name] = column.dt.tz_convert(None)
    return frame


def read_with_zones(
    path: Any, encoding: str | None, decimal: str | None, dayfirst: bool | None, sheet: str | None, na_values: Any
) -> pd.DataFrame:
    """As `read_table`, but times that had a zone are marked as UTC."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
    if dayfirst not in (None, True, False):
        raise ValueError(f"dayfirst must be True or False, not {dayfirst!r}")
    file, missing, said = Path(path).expanduser(), _spellings(na_values), list[str]()
    try:
        with _rows(_read_bytes(file), encoding, sheet) as (rows, delimiter):
            columns = find_columns(rows, ragged=delimiter is None, missing=missing, said=said)
        frame = to_frame(columns, delimiter=delimiter, decimal=decimal, dayfirst=dayfirst, missing=missing)
    except ValueError as error:
        raise ValueError(f"cannot read {str(file)!r}: {error}") from error.__cause__
    roll_midnight(frame, said)
    if said:
        warn(f"in {str(file)!r}: {'; '.join(said)}")
    return frame


def _spellings(na_values: Any) -> set[str]:
    several = isinstance(na_values, Iterable) and not isinstance(na_values, str | bytes | Mapping)
    items = [] if na_values is None else list(na_values) if several else [na_values]
    if not all(isinstance(item, str) or is_number(item) for item in items):
        raise ValueError(f"na_values must be a list of texts or numbers, such as [-999, 'Ip'], not {na_values!r}")
    return {normalize("NFC", item.strip()) if isinstance(item, str) else f"{STORED}{item}" for item in items}


@contextmanager
def _rows(data: bytes, encoding: str | None, sheet: str | None) -> Iterator[tuple[Iterator[Row], str | None]]:
    """The rows, and the delimiter if the file is text."""
    if data.startswith(b"PK\x03\x04"):
        with sheet_rows(data, sheet) as rows:
            yield rows, None
        return
    data = to_utf8(data, encoding)
    if sheet is not None:
        raise ValueError("this is a text file, which has no sheets; leave out the sheet option")
    yield split_rows(data)


def _read_bytes(file: Path) -> bytes:
    if file.is_dir():
        raise IsADirectoryError(f"cannot read {str(file)!r}: it is a folder; name a CSV, TSV or xlsx file")
    if not file.exists():
        raise FileNotFoundError(f"cannot read {str(file)!r}: there is no such file; check the path")
    most = bounds.MAX_FILE_BYTES
    if (size := file.stat().st_size) <= most:
        with file.open("rb") as stream:
            # A pipe reports no size, so the read itself is bounded.
            data = stream.read() if size else stream.read(most + 1)
        if len(data) <= most:
            return data
    raise ValueError(f"the file is over the limit of {most:,} bytes; keep only the columns that you need")
