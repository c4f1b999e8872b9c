"""One sheet of an xlsx workbook becomes rows of cells."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any

from pymc_staq.tables import bounds
from pymc_staq.tables.cells import STORED, Row

_EXCEL_ROWS = 1_048_576
_ZERO_PADDED = re.compile(r"00+")


class _Refusal(ValueError):
    """Our own message, which must not be taken for one of openpyxl's failures."""


@contextmanager
def sheet_rows(data: bytes, sheet: str | None) -> Iterator[Iterator[Row]]:
    """Open the named sheet, or the only visible one that holds anything."""
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        # These are about styles and extensions that would be lost on saving, and we never save.
        warnings.filterwarnings("ignore", module="openpyxl")
        with _reporting_damage():
            _check_archive(data)
            chosen = _choose(_open(data, stack, data_only=False), sheet)
        yield _rows(chosen, _saved_results(data, stack, chosen.title))


@contextmanager
def _reporting_damage() -> Iterator[None]:
    try:
        yield
    except (_Refusal, MemoryError):
        raise
    # The zip, XML and openpyxl layers raise a dozen unrelated types on a damaged file.
    except Exception as error:
        raise ValueError("this xlsx workbook is damaged or cut off; save it again") from error


def _check_archive(data: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        # zipfile never unpacks more than a member declares, so the declared sizes are a true bound.
        size = sum(member.file_size for member in archive.infolist())
        if not any(re.fullmatch(r"xl/workbook\d*\.xml", name) for name in archive.namelist()):
            raise _Refusal("this is a zip, ods or xlsb file; unpack it, or save the table as xlsx or CSV")
        if size > bounds.MAX_XLSX_UNPACKED_BYTES:
            raise _Refusal(
                f"the workbook unpacks to {size:,} bytes, over the limit of "
                f"{bounds.MAX_XLSX_UNPACKED_BYTES:,}; save the sheet as CSV"
            )
        # Counting tags takes seconds, where openpyxl would need minutes to reach the limit.
        for name in archive.namelist():
            if name.startswith("xl/worksheets/") and _count_cells(archive, name) > bounds.MAX_XLSX_CELLS:
                raise _Refusal(f"a sheet is over the limit of {bounds.MAX_XLSX_CELLS:,} cells; save the table as CSV")


def _count_cells(archive: zipfile.ZipFile, name: str) -> int:
    with archive.open(name) as member:
        return sum(block.count(b"<c ") for block in iter(lambda: member.read(1 << 20), b""))


def _open(data: bytes, stack: ExitStack, *, data_only: bool) -> Any:
    # Imported here to keep it out of the start-up time of everyone who reads CSV.
    from openpyxl import load_workbook

    book = load_workbook(io.BytesIO(data), read_only=True, data_only=data_only, keep_links=False)
    stack.enter_context(closing(book))
    for sheet in book.worksheets:
        # Some programs declare a wrong size, and openpyxl would cut the table to it.
        sheet.reset_dimensions()
    return book


def _choose(book: Any, name: str | None) -> Any:
    sheets = book.worksheets
    if name is not None:
        for sheet in sheets:
            if sheet.title == name:
                return sheet
        raise _Refusal(f"there is no sheet {name!r}; set sheet to one of {[s.title for s in sheets]}")
    filled = [
        sheet
        for sheet in sheets
        if sheet.sheet_state == "visible" and any(cell.value is not None for row in _bounded(sheet) for cell in row)
    ]
    if len(filled) > 1:
        raise _Refusal(f"several sheets hold data; set sheet to one of {[s.title for s in filled]}")
    if not filled:
        raise _Refusal("the workbook's visible sheets are empty")
    return filled[0]


def _bounded(sheet: Any) -> Iterator[Any]:
    cells = 0
    for number, row in enumerate(sheet.iter_rows(), 1):
        cells += len(row)
        if cells > bounds.MAX_XLSX_CELLS or number > _EXCEL_ROWS:
            raise _Refusal(
                f"sheet {sheet.title!r} is over the limit of {bounds.MAX_XLSX_CELLS:,} cells or "
                f"{_EXCEL_ROWS:,} rows; save it as CSV"
            )
        yield row


def _saved_results(data: bytes, stack: ExitStack, title: str) -> Iterator[tuple[int, Any]]:
    """Read the sheet a second time, but only once a formula asks for it.

    openpyxl gives either formulas or results, and among results an uncalculated formula looks empty.
    """
    yield from enumerate(_open(data, stack, data_only=True)[title].iter_rows(), 1)


def _rows(sheet: Any, results: Iterator[tuple[int, Any]]) -> Iterator[Row]:
    with _reporting_damage():
        for line, row in enumerate(_bounded(sheet), 1):
            if formulas := [i for i, cell in enumerate(row) if cell.data_type == "f"]:
                row = next(saved for number, saved in results if number == line)
                for cell in (row[i] for i in formulas):
                    if cell.value is None and cell.data_type != "str":
                        raise _Refusal(
                            f"the formula in cell {cell.coordinate} has no saved result; "
                            "open the workbook in a spreadsheet and save it again"
                        )
            cells = [_spell(cell) for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            yield line, cells


def _spell(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if type(value) is int and value >= 0 and _ZERO_PADDED.fullmatch(cell.number_format):
        return str(value).zfill(len(cell.number_format))
    if type(value) in (int, float):
        return STORED + repr(value)
    # A spreadsheet stores the time 24:00 as one whole day.
    if value in (datetime.timedelta(1), datetime.datetime(1900, 1, 1)) and "y" not in cell.number_format.lower():
        return "24:00:00"
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return str(value).replace("_x000D_", "\r").replace("\r\n", "\n")
