"""The parts of a document. All their text is plain text, never markup."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

from wsurv.rendering.table import Table


@dataclass(frozen=True)
class Heading:
    text: str
    new_page: bool = False


@dataclass(frozen=True)
class Placeholder:
    """A highlighted place for what only the author knows. `prompt` says what to write there."""

    prompt: str

    def __str__(self) -> str:
        return f"[{self.prompt}]"


@dataclass(frozen=True)
class Paragraph:
    """Text, or pieces of text and placeholders, which are joined without spaces."""

    text: str | Sequence[str | Placeholder]
    # Whether it is set off, as something that the reader must not miss.
    notice: bool = False

    @property
    def pieces(self) -> Sequence[str | Placeholder]:
        return [self.text] if isinstance(self.text, str) else self.text

    def __str__(self) -> str:
        return "".join(map(str, self.pieces))


@dataclass(frozen=True)
class Bullets:
    items: Sequence[str]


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
