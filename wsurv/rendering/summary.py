"""The summary of a fit, in each format that a report may need."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import pandas as pd

from wsurv.core.public import Public
from wsurv.rendering import html, latex, text
from wsurv.rendering.table import Table


@dataclass(frozen=True, eq=False, repr=False)
class Summary(Public):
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
        """Write the summary as plain text.

        Returns
        -------
        str
            Lines of 78 columns. A wider table continues in further panels.
        """
        return self._write(text.summary)

    def as_html(self) -> str:
        """Write the summary as HTML.

        Returns
        -------
        str
            A fragment with its styles inline.
        """
        return self._write(html.summary)

    def as_latex(self) -> str:
        """Write the summary as LaTeX.

        Returns
        -------
        str
            A fragment that needs the ``booktabs`` package. Greek letters, accents, subscripts
            and mathematical signs become commands. Other scripts need XeLaTeX or LuaLaTeX:
            pdfLaTeX prints their code points, as in ``[U+6CBB]``.
        """
        return self._write(latex.summary)

    def as_csv(self) -> str:
        """Write the summary as comma-separated values.

        Returns
        -------
        str
            Numbers at full precision, with an empty line between the parts. Text is quoted, and
            gains a leading apostrophe where a spreadsheet would read it as a formula.
        """
        return self._write(text.as_csv)

    def _write(self, render: Callable[..., str]) -> str:
        tables = list(map(Table.from_frame, self.tables, self.captions))
        return render(self.title, self.facts, tables, self.notes)

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()
