"""A summary as comma-separated values."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Sequence
from numbers import Integral
from typing import Any

from wsurv.reporting.labels import plain
from wsurv.reporting.writers import cells

_NEGATIVE_NUMBER = re.compile(r"-(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)


def render(title: str, facts: cells.Facts, tables: cells.Tables, notes: Sequence[str]) -> str:
    """Write a summary as CSV with labels that a spreadsheet will not run as formulas."""
    rows: list[Any] = [[title], *facts]
    for caption, table in tables:
        parts = cells.index_levels(table) + cells.data_columns(table)
        rows += [[], [caption]] if caption else [[]]
        rows.append([header for header, _ in parts])
        rows += zip(*(values for _, values in parts), strict=True)
    if notes:
        rows += [[], *([note] for note in notes)]
    out = io.StringIO()
    writer = csv.writer(out, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerows(map(_field, row) for row in rows)
    return out.getvalue()


def _field(value: Any) -> str | float:
    if cells.is_missing(value):
        return math.nan
    if cells.is_number(value):
        return int(value) if isinstance(value, Integral) else float(value)
    text = plain(value)
    # Some spreadsheets also start a formula at a space or at the full-width signs.
    start = unicodedata.normalize("NFKC", text).lstrip()
    if start.startswith(("=", "+", "-", "@")) and not _NEGATIVE_NUMBER.fullmatch(text):
        return "'" + text
    return text
