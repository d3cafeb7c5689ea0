"""A summary as comma-separated values."""

import csv
import io
import math
import re
import unicodedata
from numbers import Integral
from typing import TYPE_CHECKING, Any

from wsurv.reporting.cells import data_columns, index_levels, is_missing, is_number
from wsurv.reporting.labels import plain

if TYPE_CHECKING:
    from wsurv.reporting.summary import Summary

_NEGATIVE_NUMBER = re.compile(r"-(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)


def render(summary: "Summary") -> str:
    """Write a summary as CSV in which no label is a formula."""
    rows: list[Any] = [[summary.title], *summary.facts]
    for table, caption in zip(summary.tables, summary.captions, strict=True):
        parts = index_levels(table) + data_columns(table)
        rows += [[], [caption]] if caption else [[]]
        rows.append([header for header, _ in parts])
        rows += zip(*(values for _, values in parts), strict=True)
    if summary.notes:
        rows += [[], *([note] for note in summary.notes)]
    out = io.StringIO()
    writer = csv.writer(out, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerows(map(_field, row) for row in rows)
    return out.getvalue()


def _field(value: Any) -> str | float:
    if is_missing(value):
        return math.nan
    if is_number(value):
        return int(value) if isinstance(value, Integral) else float(value)
    text = plain(value)
    # Some spreadsheets also start a formula at a space or at the full-width signs.
    start = unicodedata.normalize("NFKC", text).lstrip()
    if start.startswith(("=", "+", "-", "@")) and not _NEGATIVE_NUMBER.fullmatch(text):
        return "'" + text
    return text
