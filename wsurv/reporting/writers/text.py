"""A summary as fixed-width text."""

import textwrap
import unicodedata
from collections.abc import Sequence
from itertools import zip_longest

import pandas as pd

from wsurv.reporting.labels import plain
from wsurv.reporting.writers.cells import Column, Facts, Tables, columns
from wsurv.reporting.writers.page import Page

WIDTH = 78
_GAP = 2
_HALF = WIDTH // 2 - _GAP


def render(title: str, facts: Facts, tables: Tables, notes: Sequence[str]) -> str:
    """Lay out a summary in the manner of statsmodels."""
    rule = "=" * WIDTH
    heading = _wrap(plain(title), WIDTH)
    lines = [" " * ((WIDTH - _width(line)) // 2) + line for line in heading] + [rule]
    if facts:
        lines += [*_facts(facts), rule]
    for caption, table in tables:
        if caption:
            lines += ["", *_wrap(plain(caption), WIDTH), rule]
        for panel in _PAGE.panels(columns(table)):
            lines += [*_table(panel), rule]
    if notes:
        lines += ["", "Notes:"]
    for number, note in enumerate(notes, start=1):
        lines += _hanging(f"[{number}] ", plain(note))
    return "\n".join(line.rstrip() for line in lines)


def brief(title: str, caption: str, table: pd.DataFrame, note: str) -> str:
    """Lay out one small table as tightly as a prompt shows a value. It may have no rows."""
    cells = [
        [_pad(cell, max(map(_width, texts)), right=column.numeric) for cell in texts]
        for column in (columns(table) if len(table) else ())
        for texts in [[column.header, *column.cells]]
    ]
    rows = [(" " * _GAP).join(row).rstrip() for row in zip(*cells, strict=True)]
    return "\n".join(filter(None, [f"<{plain(title)}>", plain(caption), *rows, plain(note)]))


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


def _widths(panel: Sequence[Column]) -> list[int]:
    """Narrow the widest text until the table fits, or spread the numbers until it fills."""
    ranges = [_PAGE.width_range(column) for column in panel]
    least = [int(low) for low, _ in ranges]
    room = WIDTH - _GAP * (len(panel) - 1)
    widths = [int(max(low, min(high, room))) for low, high in ranges]
    while sum(widths) > room and widths != least:
        loose = [i for i, low in enumerate(least) if widths[i] > low]
        widths[max(loose, key=widths.__getitem__)] -= 1
    numeric = [i for i, column in enumerate(panel) if column.numeric and i]
    while numeric and sum(widths) < room:
        widths[min(numeric, key=widths.__getitem__)] += 1
    return widths


def _table(panel: Sequence[Column]) -> list[str]:
    widths = _widths(panel)

    def row(cells: Sequence[str]) -> list[str]:
        wrapped = [_wrap(cell, width) for cell, width in zip(cells, widths, strict=True)]
        return [
            (" " * _GAP).join(
                _pad(part, width, right=column.numeric)
                for part, width, column in zip(parts, widths, panel, strict=True)
            )
            for parts in zip_longest(*wrapped, fillvalue="")
        ]

    lines = [*row([column.header for column in panel]), "-" * WIDTH]
    for cells in zip(*(column.cells for column in panel), strict=True):
        lines += row(cells)
    return lines
