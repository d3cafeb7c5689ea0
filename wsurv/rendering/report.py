"""The finished document."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from pathlib import Path

from wsurv.core.labels import plain
from wsurv.core.public import Public
from wsurv.exceptions import DataError
from wsurv.rendering import html
from wsurv.rendering.blocks import Block, Figure
from wsurv.rendering.table import Table


@dataclass(frozen=True, eq=False, repr=False)
class Report(Public):
    """A study's methods, tables and figures. It holds no subject's data, and shows in a notebook.

    Attributes
    ----------
    title : str
    methods : str
        The text of the methods section.
    warnings : sequence of str
        Every warning, from the reading of the data to the drawing of the figures.
    """

    title: str
    methods: str
    warnings: Sequence[str]
    _blocks: Sequence[Block]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the report to a file.

        Parameters
        ----------
        path : str or path
            A name that ends in ``.html``, for one self-contained page, or in ``.docx``, for a
            Word file with tables that can be edited. An existing file is replaced.

        Returns
        -------
        None
        """
        if not isinstance(path, str | os.PathLike):
            message = f'path must be a file name such as "report.html", not {path!r}.'
            raise DataError(message).coded("bad_option")
        file = Path(path).expanduser()
        if file.suffix.lower() in (".html", ".htm"):
            file.write_bytes(self.as_html().encode())
        elif file.suffix.lower() == ".docx":
            file.write_bytes(self._as_word())
        else:
            raise DataError(
                f"The name {file.name!r} must end in .html or .docx. For a PDF, print either file."
            ).coded("bad_option")

    def as_html(self) -> str:
        """Write the report as HTML.

        Returns
        -------
        str
            The text of the file that `save` writes, figures included.
        """
        return html.document(self.title, self._blocks)

    def _as_word(self) -> bytes:
        try:
            from wsurv.rendering import word
        except ImportError as error:
            raise ImportError(
                "Word files need python-docx, which the extra wsurv[report] brings. To add it "
                "now: pip install python-docx. An .html file needs nothing more."
            ) from error
        return word.document(self.title, self._blocks)

    def __repr__(self) -> str:
        parts = [f"  {x.label}. {x.caption}" for x in self._blocks if isinstance(x, Table | Figure)]
        lines = [f"Report: {self.title}", *parts, f"Warnings: {len(self.warnings)}."]
        return "\n".join(map(plain, [*lines, 'Write it with save("report.html") or ".docx".']))

    def _repr_html_(self) -> str:
        # A frame keeps the report's styles from the notebook, and the notebook's from the report.
        size = "width:100%;height:45em;border:1px solid #ccc"
        return f'<iframe sandbox style="{size}" srcdoc="{escape(self.as_html())}"></iframe>'
