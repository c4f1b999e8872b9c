"""Workbooks in the xlsx format."""

import datetime
import io
import zipfile

import pytest
from openpyxl import Workbook
from pandas.testing import assert_frame_equal

from pymc_staq.tables import bounds

pytestmark = pytest.mark.filterwarnings("ignore::pymc_staq.DataWarning")
ROWS = [["x", "y"], [1, 2], [3, 4]]


def workbook(**sheets):
    book = Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return book


def saved(book, old=b"", new=b""):
    """The bytes of a workbook, with `old` replaced by `new` in its XML."""
    original = io.BytesIO()
    edited = io.BytesIO()
    book.save(original)
    with zipfile.ZipFile(original) as source, zipfile.ZipFile(edited, "w") as target:
        assert any(old in source.read(name) for name in source.namelist())
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(old, new))
    return edited.getvalue()


def test_same_table_as_csv(read):
    rows = [
        ["Air quality"],
        [],
        [None, " day ", "x", "id", "ok", "n"],
        [None, datetime.datetime(2024, 1, 2), 1.234, 7, True, 1],
        [],
        [None, "25/03/2024", "2,5", "012", False],
        [None, datetime.date(2024, 4, 1), "#N/A", "100", True, 3],
        [],
        ["Source: the city"],
    ]
    book = workbook(data=rows)
    book["data"]["D4"].number_format = "000"
    text = "day,x,id,ok,n\n2024-01-02,1.234,007,True,1\n2024-03-25,2.5,012,False,\n2024-04-01,,100,True,3\n"
    assert_frame_equal(read(saved(book)), read(text), check_exact=True)


def test_several_sheets(read):
    book = workbook(a=ROWS, b=[["z"], [5]])
    with pytest.raises(ValueError, match=r"set sheet to one of \['a', 'b'\]"):
        read(saved(book))
    with pytest.raises(ValueError, match="no sheet 'c'"):
        read(saved(book), sheet="c")
    assert read(saved(book), sheet="b")["z"].tolist() == [5]
    book["b"].sheet_state = "hidden"
    assert read(saved(book))["x"].tolist() == [1, 3]


def test_formulas_give_their_saved_result(read):
    book = workbook(a=[*ROWS, [5, "=A4+1"]])
    with pytest.raises(ValueError, match="B4 has no saved result"):
        read(saved(book))
    assert read(saved(book, b"</f>", b"</f><v>6</v>"))["y"].tolist() == [2, 4, 6]


def test_wrong_declared_size(read):
    assert read(saved(workbook(a=ROWS), b"A1:B3", b"A1:A2")).shape == (2, 2)


def test_refusals(read):
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as target:
        target.writestr("a.csv", "x\n1\n")
        target.writestr("b.csv", "x\n1\n")
    for content, message in [
        (saved(workbook()), "empty"),
        (saved(workbook(a=ROWS))[:500], "damaged"),
        (saved(workbook(a=ROWS), b"<v>4</v>", b"<v>4"), "damaged"),
        (archive.getvalue(), "zip"),
    ]:
        with pytest.raises(ValueError, match=message):
            read(content)


@pytest.mark.parametrize("limit", ["MAX_XLSX_UNPACKED_BYTES", "MAX_XLSX_CELLS"])
def test_limits(read, monkeypatch, limit):
    monkeypatch.setattr(bounds, limit, 3)
    with pytest.raises(ValueError, match="over the limit of 3"):
        read(saved(workbook(a=ROWS)))


def test_empty_cells_count_towards_the_limit(read, monkeypatch):
    monkeypatch.setattr(bounds, "MAX_XLSX_CELLS", 50)
    with pytest.raises(ValueError, match="over the limit of 50"):
        read(saved(workbook(a=[{"Z": "x"}, {"Z": 1}])))
