"""Text files: their encodings, delimiters and layouts, and what is refused."""

import csv

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from pymc_staq.tables import bounds, read_table

pytestmark = pytest.mark.filterwarnings("ignore::pymc_staq.DataWarning")
CLEAN = "Día,town,x,n\n2024-01-02,Logroño,1234.5,1\n2024-03-25,München,-0.25,2000\n2024-12-01,None,,3\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
# Many ways to write one table.
SAME = {
    "clean": CLEAN,
    "bom": "\ufeff" + CLEAN,
    **{encoding: CLEAN.encode(encoding) for encoding in ("utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "decomposed": CLEAN.replace("í", "i\u0301").replace("ñ", "n\u0303"),
    **{repr(end): CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n")},
    "no last line end": CLEAN.rstrip(),
    "semicolons": SEMICOLONS,
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "sep line": "sep=;\n" + SEMICOLONS,
    "comma thousands": CLEAN.replace("1234.5", '"1,234.5"').replace("2000", '"2,000"'),
    **{
        f"thousands {mark!r}": SEMICOLONS.replace("1234", f"1{mark}234").replace("2000", f"2{mark}000")
        for mark in ". '’\xa0"
    },
    "spaces": CLEAN.replace(",", " , ").replace("\n", " \n "),
    "spaces round quotes": CLEAN.replace("Logroño", ' "Logroño" '),
    "title": "Air quality\n" + CLEAN,
    "titles with commas": "Air, by town\nMade on, 2024-01-01\n\n" + CLEAN,
    "padded titles": "Air quality;;;\nYear:;2024;;\n;;;\n" + SEMICOLONS,
    "comment": "# a, b, c, d, e\n" + CLEAN,
    "empty rows": "\n" + CLEAN.replace("1\n", "1\n,,,\n\n") + ",,,\n",
    "trailing columns": CLEAN.replace("\n", ",,\n"),
    "leading column": "".join("," + line for line in CLEAN.splitlines(keepends=True)),
    "footer": CLEAN + "\nProvisional figures\nSource: the city, 2024\n",
    "padded footer": CLEAN + "Source: the city,,,\n",
    **{f"missing {text}": CLEAN.replace(",,", f",{text},") for text in ("NA", "n/a", "-", "#N/A", "NULL", ".")},
    "unicode minus": CLEAN.replace("-0.25", "−0.25"),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_same_table(read, content):
    expected = {
        "Día": np.array(["2024-01-02", "2024-03-25", "2024-12-01"], dtype="datetime64[us]"),
        "town": ["Logroño", "München", "None"],
        "x": [1234.5, -0.25, np.nan],
        "n": [1, 2000, 3],
    }
    assert_frame_equal(read(content), pd.DataFrame(expected), check_exact=True)


@pytest.mark.parametrize("name", ["Ñ", "José", "Größe", "ÁVILA", "São João", "l’Hôpital", "µg/m³", "5 €", "Nº"])
def test_short_windows_1252(read, name):
    assert read(f"a,b\n{name},1\n".encode("cp1252"))["a"][0] == name


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("Москва", "cp1251"),
        ("Wrocław", "cp1250"),
        ("Málaga", "mac_roman"),
        ("España", "cp850"),
        ("서울", "cp949"),
        ("東京都", "cp932"),
    ],
)
def test_other_code_pages_need_the_option(read, name, encoding):
    content = f"a,b\n{name},1\n".encode(encoding)
    with pytest.raises(ValueError, match=r"line 2.*set encoding"):
        read(content)
    assert read(content, encoding=encoding)["a"][0] == name


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("x\n1.234\n2.345\n", {"x": [1.234, 2.345]}),
        ("x\n1,5\n2\n", {"x": [1.5, 2]}),
        ("Title\n\nx\n1\n2\n", {"x": [1, 2]}),
        ("town\nSan Juan\na;b\nLugo\n", {"town": ["San Juan", "a;b", "Lugo"]}),
        ("Air, by town\n\nx,y\n1,2\n", {"x": [1], "y": [2]}),
        ('a,b\r\n"x\r\n""y"", z",1\r\n', {"a": ['x\n"y", z'], "b": [1]}),
        ("a,b\nx;y,1\nz;w,2\n", {"a": ["x;y", "z;w"], "b": [1, 2]}),
        ("a, kg;b\n1,5;2\n", {"a, kg": [1.5], "b": [2]}),
        (",x\n0,5\n1,6\n", {"Unnamed: 0": [0, 1], "x": [5, 6]}),
        ("town,2019,2020\nLugo,1,2\n", {"town": ["Lugo"], "2019": [1], "2020": [2]}),
        ("a,b\nx,1\ny,\n", {"a": ["x", "y"], "b": [1, np.nan]}),
        ("a,b\nx,1\n\ny,\nz,2\n", {"a": ["x", "y", "z"], "b": [1, np.nan, 2]}),
    ],
)
def test_layouts(read, content, expected):
    assert_frame_equal(read(content), pd.DataFrame(expected))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (" \n,,\n", "empty"),
        ("a,b\n", "no data rows"),
        ("1,2.5\n3,4.5\n", "line 1 holds data"),
        ("Lugo,2.5\nVigo,4.5\n", "line 1 holds data"),
        ("a,b,c\n1,2,3\n4,5\n6,7,8\n", "line 3 .* has 2 cell"),
        ("a,b,c\n1,2,3\nx\n", "line 3 .* has 1 cell"),
        ("a;b\n1,5;2\n3,5;4;5\n", r"line 3 has a value \('5'\)"),
        ("a,b\n1,2\n3,4,5\n", r"line 3 has a value \('5'\)"),
        ("a,b\nr,1,2\ns,3,4\n", "line 2 has a value"),
        ("a,,c\n1,2,3\n", "column 2 has no name.*'2' in line 2"),
        ("a,,,\nx,2,3,4\ny,2,3,4\n", "column 2 has no name"),
        ("a,b\n1,2\na,b\n3,4\n", "line 3 repeats the header"),
        ("a,b\nx,1\ny,2\nTotal,3\n", "line 4 .* totals"),
        ('a,b\n1,"x\n2,y\n', "line 2 has an unclosed"),
        ('a,b\n1,"x\n2,"y"\n', "line 2 has an unclosed"),
        ("a b\n1 2\n3 4\n", "separated by spaces"),
        ("a,b\né,1\n".encode() + "é,2\n".encode("cp1252"), "line 3 is not UTF-8"),
        (CLEAN.encode("utf-16")[:-1], "not valid utf-16"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "binary"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", r"\.xls"),
        ("<!DOCTYPE html>\n<p>a,b</p>", "HTML"),
    ],
)
def test_refusals(read, content, message):
    with pytest.raises(ValueError, match=message) as caught:
        read(content)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("option", [{"encoding": "x"}, {"decimal": ";"}, {"dayfirst": "no"}, {"sheet": "a"}])
def test_wrong_options(read, option):
    with pytest.raises(ValueError, match=next(iter(option))):
        read(CLEAN, **option)


def test_an_overlong_cell_is_told_from_a_broken_quote(read):
    """Only the text of the csv module's error tells the two apart, and Python does not promise that text."""
    with pytest.raises(ValueError, match="a cell in line 2 is over the limit"):
        read("a,b\n1," + "x" * (csv.field_size_limit() + 1))


def test_wrong_paths(tmp_path):
    with pytest.raises(IsADirectoryError, match="folder"):
        read_table(tmp_path)
    with pytest.raises(FileNotFoundError, match="no such file"):
        read_table(tmp_path / "absent.csv")


@pytest.mark.parametrize("limit", ["MAX_FILE_BYTES", "MAX_LINE_CHARACTERS", "MAX_COLUMNS", "MAX_CELLS"])
def test_limits(read, monkeypatch, limit):
    monkeypatch.setattr(bounds, limit, 3)
    with pytest.raises(ValueError, match="over the limit of 3"):
        read(CLEAN)
