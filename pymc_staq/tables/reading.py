"""The way from a path to a DataFrame."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any

import pandas as pd

from pymc_staq.support.messages import DataWarning, warn
from pymc_staq.support.spelling import spelled
from pymc_staq.tables import bounds, typed
from pymc_staq.tables.archives import ZIP_SIGNATURE, unpacked
from pymc_staq.tables.body import find_columns
from pymc_staq.tables.cells import Row
from pymc_staq.tables.conversion import to_frame
from pymc_staq.tables.dates import roll_midnight
from pymc_staq.tables.decoding import to_utf8
from pymc_staq.tables.delimited import split_rows
from pymc_staq.tables.na_values import check_na_values, mask_na_values
from pymc_staq.tables.workbook import sheet_rows


@dataclass(frozen=True)
class _Options:
    """The options of `read_table`, checked."""

    encoding: str | None
    decimal: str | None
    dayfirst: bool | None
    sheet: str | None
    header: int | None
    na_spellings: set[str]

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"{spelled('decimal')} must be '.' or ',', not {self.decimal!r}")
        if self.dayfirst not in (None, True, False):
            raise ValueError(f"{spelled('dayfirst')} must be True or False, not {self.dayfirst!r}")
        is_whole = isinstance(self.header, Integral) and not isinstance(self.header, bool)
        if self.header is not None and not (is_whole and self.header >= 1):
            raise ValueError(
                f"{spelled('header')} must be the number of the names' line, counted from 1, not {self.header!r}"
            )


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    sheet: str | None = None,
    na_values: Iterable[str | float] | str | float | None = None,
    header: int | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV or xlsx file as people save it, or a Parquet, Feather or Stata file.

    The format, encoding, delimiter, header row and the spelling of numbers and dates are found from the
    contents. An option is needed only where a message asks for it. One warning says what was skipped or renamed.

    Parameters
    ----------
    path : str or path-like
        A local file. Its extension is ignored. It may be compressed with gzip, bzip2 or xz, or be alone in a zip
        archive.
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
    header : int, optional
        The number of the line, or of the sheet's row, that holds the names, counted from 1. Lines above it are ignored.

    Returns
    -------
    pandas.DataFrame
        Columns of int64, float64, Booleans, ``datetime64[us]`` or text, with rows numbered from 0. A
        numeric column with stray text stays text, with its numbers respelled for `pandas.to_numeric`.
        The columns of a Parquet, Feather or Stata file keep their stored types.

    Raises
    ------
    ValueError
        If the file is ambiguous, malformed, of another format or past a size limit, or needs pyarrow and that is
        not installed.
    OSError
        If the path is missing, is a folder or cannot be read.
    """
    options = _Options(encoding, decimal, dayfirst, sheet, header, check_na_values(na_values))
    return _read(path, options, mark_utc=False)


def read_with_zones(path: str | os.PathLike[str], *, na_values: Any, **options: Any) -> pd.DataFrame:
    """Read a file as `read_table` does, given all its options, but mark the times that had a zone as UTC."""
    return _read(path, _Options(na_spellings=check_na_values(na_values), **options), mark_utc=True)


def without_zones(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the table with its zoned times in UTC, and without their zone."""
    frame = frame.copy(deep=False)
    for name, column in frame.select_dtypes("datetimetz").items():
        frame[name] = column.dt.tz_convert(None)
    return frame


def _read(path: str | os.PathLike[str], options: _Options, *, mark_utc: bool) -> pd.DataFrame:
    """Read a file of any format. Errors and the one warning name it."""
    file = Path(path).expanduser()
    remarks: list[str] = []
    try:
        data = unpacked(_read_bytes(file))
        if format_name := typed.format_of(data):
            frame = _read_typed(data, format_name, options, remarks)
        else:
            with _open_rows(data, options) as (rows, delimiter):
                del data  # Or the file would be held in two encodings.
                frame = _read_cells(rows, delimiter, options, remarks)
            if not mark_utc:
                frame = without_zones(frame)
    except ValueError as error:
        raise ValueError(f"cannot read {str(file)!r}: {error}") from error.__cause__
    if remarks:
        warn(DataWarning(f"in {str(file)!r}: {'; '.join(remarks)}"))
    return frame


def _read_typed(data: bytes, format_name: str, options: _Options, remarks: list[str]) -> pd.DataFrame:
    for name in ("encoding", "decimal", "dayfirst", "sheet", "header"):
        if getattr(options, name) is not None:
            raise ValueError(f"this is a {format_name} file, with names and types; leave out the {name} option")
    frame = typed.read_typed(data, format_name, remarks)
    mask_na_values(frame, options.na_spellings)
    return frame


def _read_cells(rows: Iterator[Row], delimiter: str | None, options: _Options, remarks: list[str]) -> pd.DataFrame:
    """Find the table among the rows of a text file or a sheet, and give its columns their types."""
    na_spellings = options.na_spellings
    is_workbook = delimiter is None
    columns = find_columns(
        rows, header_line=options.header, ragged=is_workbook, na_spellings=na_spellings, remarks=remarks
    )
    frame = to_frame(
        columns, delimiter=delimiter, decimal=options.decimal, dayfirst=options.dayfirst, na_spellings=na_spellings
    )
    roll_midnight(frame, remarks)
    return frame


@contextmanager
def _open_rows(data: bytes, options: _Options) -> Iterator[tuple[Iterator[Row], str | None]]:
    """Give a file's rows and its delimiter, which is None for a workbook."""
    if data.startswith(ZIP_SIGNATURE):
        with sheet_rows(data, options.sheet) as rows:
            yield rows, None
        return
    data = to_utf8(data, options.encoding)
    if options.sheet is not None:
        raise ValueError(f"this is a text file, which has no sheets; leave out the {spelled('sheet')} option")
    split = split_rows(data, first_line=options.header or 1)
    del data  # The rows let go of it once they are read, before the columns are converted.
    yield split


def _read_bytes(file: Path) -> bytes:
    """Read a whole file, unless it is over the limit on size."""
    if file.is_dir():
        raise IsADirectoryError(f"cannot read {str(file)!r}: it is a folder; name a CSV, TSV or xlsx file")
    if not file.exists():
        raise FileNotFoundError(f"cannot read {str(file)!r}: there is no such file; check the path")
    limit = bounds.MAX_FILE_BYTES
    size = file.stat().st_size
    if size <= limit:
        with file.open("rb") as stream:
            # A pipe reports no size, so the read itself is bounded.
            data = stream.read() if size else stream.read(limit + 1)
        if len(data) <= limit:
            return data
    raise ValueError(f"the file is over the limit of {limit:,} bytes; keep only the columns that you need")
