"""statsmodels' summaries, changed so that their HTML shows names from the data as text."""

import copy
from collections.abc import Callable
from html import escape
from typing import Any

from statsmodels.iolib import summary2
from statsmodels.iolib.table import SimpleTable


def _as_text(value: Any) -> Any:
    return escape(value) if isinstance(value, str) else value


class _EscapedTable(SimpleTable):
    def as_html(self, **formats: Any) -> str:
        shown = copy.deepcopy(self)
        shown.title = _as_text(shown.title)
        for cell in (cell for row in shown for cell in row):
            cell.data = _as_text(cell.data)
        return str(SimpleTable.as_html(shown, **formats))


class _EscapedSummary2(summary2.Summary):
    def as_html(self) -> str:
        shown = copy.copy(self)
        shown.tables = [x.map(_as_text).rename(index=_as_text) for x in self.tables]
        return str(summary2.Summary.as_html(shown))


def escaped(summarize: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Call a ``summary`` or ``summary2`` of statsmodels, and make its result safe as HTML."""
    summary = summarize(*args, **kwargs)
    if isinstance(summary, summary2.Summary):
        summary.__class__ = _EscapedSummary2
    else:
        for table in summary.tables:
            table.__class__ = _EscapedTable
    return summary
