"""What a report gathers as it is built: numbered tables and figures, and what was run."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from wsurv.core.notes import warn
from wsurv.exceptions import WsurvError
from wsurv.reporting.document import numbers
from wsurv.reporting.document.blocks import Figure, Row, Table
from wsurv.reporting.document.pictures import picture

Answer = TypeVar("Answer")


@dataclass(eq=False)
class Sheet:
    """Tables and figures, numbered in turn after `prefix`."""

    prefix: str = ""
    blocks: list[Table | Figure] = field(default_factory=list)
    _counts: Counter[str] = field(default_factory=Counter)

    def _label(self, kind: str) -> str:
        self._counts[kind] += 1
        return f"{kind} {self.prefix}{self._counts[kind]}"

    def table(
        self,
        caption: str,
        headings: Sequence[str],
        rows: Sequence[Row],
        notes: Sequence[str] = (),
        **layout: Any,
    ) -> str:
        """Add a table, and return its label."""
        if any(numbers.NOT_ESTIMABLE in cell.split() for row in rows for cell in row.cells[1:]):
            notes = [*notes, f"{numbers.NOT_ESTIMABLE}, not estimable."]
        label, note = self._label("Table"), " ".join(filter(None, notes))
        self.blocks.append(Table(label, caption, headings, rows, note, **layout))
        return label

    def figure(self, caption: str, draw: Callable[[], Any], *notes: str) -> None:
        """Add a figure, unless the data do not allow it."""
        if drawn := attempt(f'the figure "{caption}"', lambda: picture(draw)):
            note = " ".join(filter(None, notes))
            self.blocks.append(Figure(self._label("Figure"), caption, drawn, note))


def attempt(what: str, compute: Callable[[], Answer]) -> Answer | None:
    """Return a part that the report can do without, or else warn and return None."""
    try:
        return compute()
    except WsurvError as error:
        warn(f"The report leaves out {what}. {error}")
        return None


def joined(words: Sequence[str]) -> str:
    """Write a list as "a, b and c", with semicolons if its items have commas."""
    comma = "; " if any(", " in word for word in words) else ", "
    if len(words) < 2:
        return "".join(words)
    return f"{comma.join(words[:-1])}{';' * (comma == '; ')} and {words[-1]}"


def sentence_case(text: str) -> str:
    return text[:1].upper() + text[1:]


def within_sentence(text: str) -> str:
    return text[:1].lower() + text[1:]
