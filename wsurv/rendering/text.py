"""A summary as fixed-width text, or as comma-separated values."""

import csv
import io
import re
import textwrap
import unicodedata
from collections.abc import Sequence
from itertools import zip_longest
from numbers import Integral
from typing import Any

import pandas as pd

from wsurv.core.labels import plain
from wsurv.rendering.table import Facts, Page, Table, is_number

WIDTH = 78
_GAP = 2
_HALF = WIDTH // 2 - _GAP
_NEGATIVE_NUMBER = re.compile(r"-(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)


def summary(title: str, facts: Facts, tables: Sequence[Table], notes: Sequence[str]) -> str:
    """Lay out a summary in the manner of statsmodels."""
    rule = "=" * WIDTH
    heading = _wrap(plain(title), WIDTH)
    lines = [" " * ((WIDTH - _width(line)) // 2) + line for line in heading] + [rule]
    if facts:
        lines += [*_facts(facts), rule]
    for table in tables:
        if table.caption:
            lines += ["", *_wrap(plain(table.caption), WIDTH), rule]
        for panel in _PAGE.panels(table):
            lines += [*_table(panel), rule]
    if notes:
        lines += ["", "Notes:"]
    for number, note in enumerate(notes, start=1):
        lines += _hanging(f"[{number}] ", plain(note))
    return "\n".join(line.rstrip() for line in lines)


def brief(title: str, caption: str, frame: pd.DataFrame, note: str) -> str:
    """Lay out one small table compactly, for the ``repr`` of results. It may have no rows."""
    table = Table.from_frame(frame)
    texts = [table.headings, *(row.cells for row in table.rows)] if table.rows else []
    widths = [max(map(_width, column)) for column in zip(*texts, strict=True)]
    rows = [line.rstrip() for cells in texts for line in _row(table, cells, widths)]
    return "\n".join(filter(None, [f"<{plain(title)}>", plain(caption), *rows, plain(note)]))


def as_csv(title: str, facts: Facts, tables: Sequence[Table], notes: Sequence[str]) -> str:
    """Write a summary as CSV with labels that a spreadsheet will not run as formulas."""
    rows: list[Sequence[Any]] = [[title], *facts]
    for table in tables:
        rows += [[], [table.caption]] if table.caption else [[]]
        rows += [table.headings, *(row.values or row.cells for row in table.rows)]
    if notes:
        rows += [[], *([note] for note in notes)]
    out = io.StringIO()
    writer = csv.writer(out, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerows(map(_csv_field, row) for row in rows)
    return out.getvalue()


def _csv_field(value: Any) -> str | float:
    if is_number(value):
        return int(value) if isinstance(value, Integral) else float(value)
    text = plain(value)
    # Some spreadsheets also start a formula at a space or at the full-width signs.
    start = unicodedata.normalize("NFKC", text).lstrip()
    if start.startswith(("=", "+", "-", "@")) and not _NEGATIVE_NUMBER.fullmatch(text):
        return "'" + text
    return text


def _width(text: str) -> int:
    """Count terminal cells: two for an East Asian character, none for a combining accent."""
    if text.isascii():
        return len(text)
    return sum(
        1 + (unicodedata.east_asian_width(c) in "WF") for c in text if not unicodedata.combining(c)
    )


_PAGE = Page(_width, WIDTH, _GAP, narrowest_text=20)


def _wrap(text: str, width: int) -> list[str]:
    lines, characters = [text], width
    while characters and max(map(_width, lines)) > width:
        lines = textwrap.wrap(text, characters, break_on_hyphens=False) or [""]
        characters -= 1
    return lines


def _pad(text: str, width: int, *, right: bool = False) -> str:
    space = " " * (width - _width(text))
    return space + text if right else text + space


def _hanging(lead: str, text: str) -> list[str]:
    first, *rest = _wrap(text, WIDTH - _width(lead))
    return [lead + first] + [" " * _width(lead) + line for line in rest]


def _facts(facts: Facts) -> list[str]:
    """Set short facts two to a line, then the long ones with their values aligned."""
    short, long = [], []
    for name, fact in facts:
        label, value = plain(name).removesuffix(":") + ": ", plain(fact)
        if _width(label + value) <= _HALF:
            short.append(label + _pad(value, _HALF - _width(label), right=True))
        else:
            long.append((label, value))
    pairs = zip_longest(short[::2], short[1::2], fillvalue="")
    lines = [_pad(left, WIDTH - _HALF) + right for left, right in pairs]
    indent = max((_width(label) for label, _ in long if _width(label) <= _HALF), default=4)
    for label, value in long:
        if _width(label) > indent:
            lines += _wrap(label, WIDTH)
            label = ""
        lines += _hanging(_pad(label, indent), value)
    return lines


def _table(table: Table) -> list[str]:
    widths = list(map(int, _PAGE.widths(table, step=1)))
    # The numbers are spread until the table fills the line.
    numeric = [column for column in range(1, len(widths)) if column not in table.text_columns]
    while numeric and sum(widths) < _PAGE.room(table):
        widths[min(numeric, key=widths.__getitem__)] += 1
    body = [line for row in table.rows for line in _row(table, row.cells, widths)]
    return [*_row(table, table.headings, widths), "-" * WIDTH, *body]


def _row(table: Table, cells: Sequence[str], widths: Sequence[int]) -> list[str]:
    """Return the lines that a row takes."""
    wrapped = [_wrap(cell, width) for cell, width in zip(cells, widths, strict=False)]
    return [
        (" " * _GAP).join(
            _pad(part, widths[column], right=column not in table.text_columns)
            for column, part in enumerate(parts)
        )
        for parts in zip_longest(*wrapped, fillvalue="")
    ]
