"""The summary of a fit, in each format that a report may need."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import pandas as pd

from wsurv.reporting.writers import csv, html, latex, text


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """A title, facts about a fit, its tables and notes on how to read them.

    Prints as text, and shows as HTML in a notebook. Every label is treated as
    text in every format, never as markup.

    Attributes
    ----------
    title : str
    facts : sequence of (str, str)
        Labels and their values.
    tables : sequence of DataFrame
        The numbers, unrounded.
    captions : sequence of str
        One for each table; may be empty.
    notes : sequence of str
    """

    title: str
    facts: Sequence[tuple[str, str]]
    tables: Sequence[pd.DataFrame]
    captions: Sequence[str]
    notes: Sequence[str]

    def __post_init__(self) -> None:
        if len(self.captions) != len(self.tables):
            raise ValueError(
                f"Each table needs one caption: got {len(self.tables)} tables "
                f"and {len(self.captions)} captions."
            )

    def as_text(self) -> str:
        """Return plain text, 78 columns wide. A wider table continues in further panels."""
        return self._write(text.render)

    def as_html(self) -> str:
        """Return an HTML fragment."""
        return self._write(html.render)

    def as_latex(self) -> str:
        """Return a LaTeX fragment, which needs the ``booktabs`` package."""
        return self._write(latex.render)

    def as_csv(self) -> str:
        """Return CSV with numbers at full precision and an empty line between the parts.

        Text is quoted, and gains a leading apostrophe where a spreadsheet
        would otherwise read it as a formula.
        """
        return self._write(csv.render)

    def _write(self, render: Callable[..., str]) -> str:
        tables = list(zip(self.captions, self.tables, strict=True))
        return render(self.title, self.facts, tables, self.notes)

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()
