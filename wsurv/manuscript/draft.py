"""A report as it is written: its numbered tables and figures, less the parts that are omitted."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import pandas as pd

from wsurv.core.notes import plain, warn
from wsurv.core.options import choose
from wsurv.exceptions import WsurvError
from wsurv.rendering.blocks import Figure, Paragraph, Placeholder
from wsurv.rendering.figures import picture
from wsurv.rendering.formats import NOT_ESTIMABLE, Incomplete
from wsurv.rendering.table import Row, Table

Answer = TypeVar("Answer")
Sentence = str | Placeholder

# The names that ``omit=`` takes, beside "supplement".
MAIN = ("methods", "baseline", "outcomes", "curves", "crude", "e_value", "subgroups", "sensitivity")
SUPPLEMENT = (
    *("flow", "starts", "weights", "balance", "overlap", "weights_over_time", "pairs"),
    *("hazard_ratio_over_time", "subgroup_tables", "variances", "missing_information"),
    *("diagnostics", "notes"),
)


class Draft:
    """The tables and figures of the `main` text and of the `supplement`.

    Adding one returns a reference for a sentence, such as " (Table 2)", or "" if it is left out.
    """

    def __init__(self, omit: Any) -> None:
        given = omit if pd.api.types.is_list_like(omit) else [] if omit is None else [omit]
        self._omitted = {choose("omit", x, (*MAIN, "supplement", *SUPPLEMENT)) for x in given}
        if "supplement" in self._omitted:
            self._omitted.update(SUPPLEMENT)
        self.main: list[Table | Figure] = []
        self.supplement: list[Table | Figure] = []
        # Markers of the tests and estimates that could be computed. The methods describe only
        # these.
        self.computed: set[object] = set()
        self._counts: Counter[str] = Counter()

    def has(self, part: str) -> bool:
        return part not in self._omitted

    def _label(self, kind: str, part: str) -> str:
        series = f"{kind} S" if part in SUPPLEMENT else f"{kind} "
        self._counts[series] += 1
        return f"{series}{self._counts[series]}"

    def _add(self, part: str, block: Table | Figure) -> str:
        (self.supplement if part in SUPPLEMENT else self.main).append(block)
        return f" ({block.label})"

    def table(
        self,
        part: str,
        caption: str,
        headings: Sequence[str],
        rows: Sequence[Row],
        notes: Sequence[str] = (),
        **layout: Any,
    ) -> str:
        if not self.has(part):
            return ""
        if any(isinstance(cell, Incomplete) for row in rows for cell in row.cells):
            notes = [*notes, f"{NOT_ESTIMABLE}, not estimable."]
        label, note = self._label("Table", part), " ".join(filter(None, notes))
        return self._add(part, Table(label, caption, headings, rows, note, **layout))

    def figure(self, part: str, caption: str, draw: Callable[[], Any], *notes: str) -> str:
        if not self.has(part):
            return ""
        if (drawn := attempt(f'the figure "{caption}"', lambda: picture(draw))) is None:
            return ""
        note = " ".join(filter(None, notes))
        return self._add(part, Figure(self._label("Figure", part), caption, drawn, note))


def attempt(what: str, compute: Callable[[], Answer]) -> Answer | None:
    """Return a part that the report can do without, or else warn and return None."""
    try:
        return compute()
    except WsurvError as error:
        warn(plain("left_out_of_report", f"The report leaves out {what}. {error}"))
        return None


def shows(reference: str, what: str) -> list[str]:
    """Cite a table or figure in a sentence of its own, unless it is left out."""
    return [f"{reference.strip(' ()')} shows {what}."] if reference else []


def paragraphs(*parts: Iterable[Sentence]) -> list[Paragraph]:
    """Make a paragraph of each run of sentences that is not empty."""
    spaced = ([piece for x in part for piece in (" ", _typeset(x))][1:] for part in parts)
    return [Paragraph(pieces) for pieces in spaced if pieces]


def _typeset(sentence: Sentence) -> Sentence:
    """Put a reference that follows a bracket inside it, as in "(0.9 to 1.5; Table 2)"."""
    if isinstance(sentence, Placeholder):
        return sentence
    return re.sub(r"\) \((?=(Table|Figure) S?\d+\))", "; ", sentence)
