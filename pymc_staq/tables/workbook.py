"""One sheet of an xlsx workbook becomes rows of cells."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any

from pymc_staq.internals import of_openpyxl
from pymc_staq.support.spelling import spelled
from pymc_staq.tables import bounds
from pymc_staq.tables.archives import BOUNDED_ZIP_METHODS
from pymc_staq.tables.cells import STORED, Row

_EXCEL_ROWS = 1_048_576
"""The most rows that Excel allows in a sheet."""
_READ_BYTES = 2**20
_ZERO_PADDED = re.compile(r"00+")
"""A number format such as ``000``, which shows 7 as the code 007."""
_ONE_WHOLE_DAY = (datetime.timedelta(days=1), datetime.datetime(1900, 1, 1))
"""A spreadsheet stores the time 24:00 as one whole day, which arrives as a duration or as the calendar's first date."""


class _Refusal(ValueError):
    """Our message, which must not be taken for one of openpyxl's failures."""


@contextmanager
def sheet_rows(data: bytes, sheet: str | None) -> Iterator[Iterator[Row]]:
    """Give the rows of the named sheet, or of the only visible one that holds anything."""
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        # These are about styles and extensions that would be lost on saving, and we never save.
        warnings.filterwarnings("ignore", module="openpyxl")
        with _reporting_damage():
            _check_archive(data)
            book = _open_workbook(data, stack, data_only=False)
            chosen = _choose_sheet(book, sheet)
        yield _rows(chosen, _rows_of_saved_results(data, stack, chosen.title))


@contextmanager
def _reporting_damage() -> Iterator[None]:
    """Turn a library's failure into the message that the workbook is damaged."""
    try:
        yield
    except (_Refusal, MemoryError):
        raise
    # The zip, XML and openpyxl layers raise a dozen unrelated types on a damaged file.
    except Exception as error:
        raise ValueError("this xlsx workbook is damaged or cut off; save it again") from error


def _check_archive(data: bytes) -> None:
    """Refuse a zip archive that is no xlsx workbook, or is too large, before openpyxl sees it."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if not any(re.fullmatch(r"xl/workbook\d*\.xml", name) for name in archive.namelist()):
            raise _Refusal("this is a zip, ods or xlsb file; unpack it, or save the table as xlsx or CSV")
        if any(member.compress_type not in BOUNDED_ZIP_METHODS for member in archive.infolist()):
            raise _Refusal("this workbook has a rare kind of compression; save it again")
        # zipfile never unpacks more than a member declares, so the declared sizes are a true bound.
        size = sum(member.file_size for member in archive.infolist())
        if size > bounds.MAX_XLSX_UNPACKED_BYTES:
            raise _Refusal(
                f"the workbook unpacks to {size:,} bytes, over the limit of "
                f"{bounds.MAX_XLSX_UNPACKED_BYTES:,}; save the sheet as CSV"
            )
        # Counting tags takes seconds, where openpyxl would need minutes to reach the limit.
        for name in archive.namelist():
            if name.startswith("xl/worksheets/") and _count_cell_tags(archive, name) > bounds.MAX_XLSX_CELLS:
                raise _Refusal(f"a sheet is over the limit of {bounds.MAX_XLSX_CELLS:,} cells; save the table as CSV")


def _count_cell_tags(archive: zipfile.ZipFile, name: str) -> int:
    tags = 0
    with archive.open(name) as member:
        while block := member.read(_READ_BYTES):
            tags += block.count(b"<c ")
    return tags


def _open_workbook(data: bytes, stack: ExitStack, *, data_only: bool) -> Any:
    """Open a workbook until `stack` closes. With `data_only`, a formula's cell holds its saved result."""
    # Imported here to keep it out of the start-up time of everyone who reads CSV.
    from openpyxl import load_workbook

    book = load_workbook(io.BytesIO(data), read_only=True, data_only=data_only, keep_links=False)
    stack.enter_context(closing(book))
    for sheet in book.worksheets:
        # Some programs declare a wrong size, and openpyxl would cut the table to it.
        sheet.reset_dimensions()
    return book


def _choose_sheet(book: Any, name: str | None) -> Any:
    """Return the named sheet, or the only visible one that holds anything."""
    sheets = book.worksheets
    if name is not None:
        for sheet in sheets:
            if sheet.title == name:
                return sheet
        raise _Refusal(
            f"there is no sheet {name!r}; set {spelled('sheet')} to one of {[sheet.title for sheet in sheets]}"
        )
    filled = [sheet for sheet in sheets if sheet.sheet_state == "visible" and _holds_anything(sheet)]
    if len(filled) > 1:
        raise _Refusal(
            f"several sheets hold data; set {spelled('sheet')} to one of {[sheet.title for sheet in filled]}"
        )
    if not filled:
        raise _Refusal("the workbook's visible sheets are empty")
    return filled[0]


def _holds_anything(sheet: Any) -> bool:
    return any(cell.value is not None for row in _rows_within_limits(sheet) for cell in row)


def _rows_within_limits(sheet: Any) -> Iterator[Any]:
    """Yield openpyxl's rows. The empty cells that it fills in have no tags, so the limit is checked again."""
    cell_count = 0
    for line, row in enumerate(sheet.iter_rows(), start=1):
        cell_count += len(row)
        if cell_count > bounds.MAX_XLSX_CELLS or line > _EXCEL_ROWS:
            raise _Refusal(
                f"sheet {sheet.title!r} is over the limit of {bounds.MAX_XLSX_CELLS:,} cells or "
                f"{_EXCEL_ROWS:,} rows; save it as CSV"
            )
        yield row


def _rows_of_saved_results(data: bytes, stack: ExitStack, title: str) -> Iterator[tuple[int, Any]]:
    """Read the sheet a second time, but only once a formula asks for it.

    openpyxl gives either formulas or results, and among results an uncalculated formula looks empty.
    """
    book = _open_workbook(data, stack, data_only=True)
    yield from enumerate(book[title].iter_rows(), start=1)


def _rows(sheet: Any, saved_results: Iterator[tuple[int, Any]]) -> Iterator[Row]:
    """Yield each row as text, with its formulas' saved results and without its empty last cells."""
    with _reporting_damage():
        for line, row in enumerate(_rows_within_limits(sheet), start=1):
            formula_positions = of_openpyxl.formula_positions(row)
            if formula_positions:
                row = next(saved_row for saved_line, saved_row in saved_results if saved_line == line)
                for position in formula_positions:
                    _check_saved_result(row[position])
            cells = [_spell(cell) for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            yield line, cells


def _check_saved_result(cell: Any) -> None:
    if of_openpyxl.lacks_saved_result(cell):
        raise _Refusal(
            f"the formula in cell {cell.coordinate} has no saved result; "
            "open the workbook in a spreadsheet and save it again"
        )


def _spell(cell: Any) -> str:
    """Write a cell's value as text, so that a workbook takes the same way as a text file from here on."""
    value = cell.value
    if value is None:
        return ""
    # By exact type, since a Boolean is an int too.
    if type(value) is int and value >= 0 and _ZERO_PADDED.fullmatch(cell.number_format):
        return str(value).zfill(len(cell.number_format))
    if type(value) in (int, float):
        return STORED + repr(value)
    # A format that shows the year belongs to a real date.
    if value in _ONE_WHOLE_DAY and "y" not in cell.number_format.lower():
        return "24:00:00"
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    # The xlsx format escapes a carriage return as _x000D_.
    return str(value).replace("_x000D_", "\r").replace("\r\n", "\n")
