"""The cells of one column, between the file's layout and their conversion."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

# Control characters can serve as marks because neither XML nor a text file that we accept holds them.
SEPARATOR = "\x00"
_LEADING_ZERO = "\x01"
STORED = "\x02"  # precedes a number that a workbook holds as a number, to which no decimal mark applies

NO_DATA = frozenset(
    {"no data", "nodata", "no_data", "no value", "not available", "sin datos", "sin dato", "keine daten"}
)
# Lower case. Words such as "none" are missing only among numbers, dates and Booleans.
MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "#na", "#n/d", "#nv", "<na>", "nan", "-nan", "nat", "null", "\\n"}
    | {"none", "missing", "-", "--", "---", "–", "—", "−", ".", "..", "...", "…", "?"}
    | NO_DATA
)

Row = tuple[int, list[str]]
"""The line on which a row starts, and its cells."""


def show(cell: str) -> str:
    """Quote a cell for a one-line message."""
    cell = cell.removeprefix(STORED)
    return repr(cell if len(cell) <= 40 else cell[:40] + "…")


def shapes_of(text: str) -> list[str]:
    """Split packed cells, with 9 for every digit but a leading zero.

    A million numbers have a few dozen shapes, so patterns are matched against the shapes alone.
    """
    text = SEPARATOR + text
    for sign in ("", "-", "+", "−", "–"):
        if sign in text:
            text = text.replace(f"{SEPARATOR}{sign}0", f"{SEPARATOR}{sign}{_LEADING_ZERO}")
    table = bytes.maketrans(b"012345678" + _LEADING_ZERO.encode(), b"9999999990")
    return text[1:].encode().translate(table).decode().split(SEPARATOR)


@dataclass(frozen=True)
class Column:
    """Trimmed cells, packed in one string: separate strings would take several times the memory."""

    name: str
    text: str
    lines: Sequence[int]

    def cells(self) -> list[str]:
        return self.text.replace(STORED, "").split(SEPARATOR)

    def count_shapes(self) -> Counter[str]:
        return Counter(shapes_of(self.text))

    def locate(self, position: int) -> str:
        return f"{show(self.cells()[position])} in line {self.lines[position]}"

    def locate_shape(self, wanted: Callable[[str], object]) -> str:
        return self.locate(next(i for i, shape in enumerate(shapes_of(self.text)) if wanted(shape)))
