"""The parts of a document. All their text is plain text, never markup."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from wsurv.reporting.labels import plain


@dataclass(frozen=True)
class Heading:
    text: str
    new_page: bool = False


@dataclass(frozen=True)
class Paragraph:
    text: str
    # Whether it is set off, as something that the reader must not miss.
    notice: bool = False


@dataclass(frozen=True)
class Bullets:
    items: Sequence[str]


@dataclass(frozen=True)
class Row:
    """The first cell names the row. A row with no other cell heads the indented ones below it."""

    cells: Sequence[str]
    indented: bool = False

    @property
    def is_heading(self) -> bool:
        return len(self.cells) == 1


@dataclass(frozen=True)
class Table:
    """`label` is its number, as in "Table 1"."""

    label: str
    caption: str
    headings: Sequence[str]
    rows: Sequence[Row]
    note: str = ""
    # For each column, the heading that it shares with its neighbours, or "".
    groups: Sequence[str] = ()
    # The columns of running text. The others hold numbers, which do not wrap.
    text_columns: Sequence[int] = (0,)

    def spans(self) -> Iterator[tuple[str, int, int]]:
        """Yield each of `groups` with its first column and its number of columns."""
        start = 0
        for column, name in enumerate(self.groups, 1):
            if column == len(self.groups) or self.groups[column] != name or not name:
                yield name, start, column - start
                start = column


@dataclass(frozen=True)
class Picture:
    """A PNG image, and the size in inches that it was drawn for."""

    png: bytes
    width: float
    height: float


@dataclass(frozen=True)
class Figure:
    label: str
    caption: str
    picture: Picture
    note: str = ""


Block: TypeAlias = Heading | Paragraph | Bullets | Table | Figure


def writable(text: str) -> str:
    """Return `text` without the characters that XML forbids or that disguise others."""
    return plain(text).translate({0xFFFE: "\\ufffe", 0xFFFF: "\\uffff"})
