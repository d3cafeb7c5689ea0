"""The table that every format is written from, and how it is fitted to a page."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from wsurv.core.labels import plain
from wsurv.rendering.formats import fixed, fixed_or_scientific, pvalue

Facts = Sequence[tuple[str, str]]  # labels and their values
_P_VALUE_COLUMNS = ("pvalue", "P>|z|")
_EMS = {
    character: ems
    for ems, characters in [
        (0.3, " .,()ijlt"),
        (0.77, "<>=+\u2212\u2264\u2265"),
        (1.0, "%mw\u221e"),
    ]
    for character in characters
}


@dataclass(frozen=True)
class Row:
    """Cells of plain text. A row with too few cells is a subheading for the indented rows below."""

    cells: Sequence[str]
    indented: bool = False
    # The unrounded values, for CSV, if the row came from a data frame.
    values: Sequence[Any] = ()


@dataclass(frozen=True)
class Table:
    """Formatted cells under their headings. `label` is the table's number, as in "Table 1"."""

    label: str
    caption: str
    # Empty for a table without a line of headings.
    headings: Sequence[str]
    rows: Sequence[Row]
    note: str = ""
    # For each column, the heading that it shares with its neighbours, or "".
    groups: Sequence[str] = ()
    # The columns of running text. The others hold numbers, which are never broken.
    text_columns: Sequence[int] = (0,)
    # How many of the first columns name the rows. Each panel of a wide table repeats them.
    key_columns: int = 1

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, caption: str = "") -> Self:
        """Format a data frame, index first. An outer label that repeats is left blank."""
        index = frame.index
        numbered = isinstance(index, pd.RangeIndex) and index.equals(pd.RangeIndex(len(index)))
        names = [] if numbered and index.name is None else list(index.names)
        headings = ["" if name is None else plain(name) for name in names]
        values = [index.get_level_values(level).tolist() for level in range(len(names))]
        cells = [list(map(plain, level)) for level in values]
        keys, text_columns = list(zip(*cells, strict=True)), list(range(len(names)))
        for depth, level in enumerate(cells[:-1], start=1):
            for row in range(1, len(keys)):
                if keys[row][:depth] == keys[row - 1][:depth]:
                    level[row] = ""
        for name, series in frame.items():
            own = [math.nan if x is None or x is pd.NA or x is pd.NaT else x for x in series]
            if not all(map(is_number, own)):
                text_columns.append(len(headings))
            parts = name if isinstance(name, tuple) else [name]
            headings.append(" ".join(filter(None, map(plain, parts))))
            values.append(own)
            cells.append(_format_column(name, own))
        lines = zip(zip(*cells, strict=True), zip(*values, strict=True), strict=True)
        rows = [Row(texts, values=numbers) for texts, numbers in lines]
        return cls("", caption, headings, rows, text_columns=text_columns, key_columns=len(names))

    @classmethod
    def from_facts(cls, facts: Facts) -> Self:
        """Set out labels and their values, without headings."""
        return cls("", "", (), [Row(list(map(plain, x))) for x in facts], text_columns=(0, 1))

    @property
    def n_columns(self) -> int:
        return len(self.headings or (self.rows[0].cells if self.rows else ()))

    def is_heading(self, row: Row) -> bool:
        return len(row.cells) < self.n_columns

    def spans(self) -> Iterator[tuple[str, int, int]]:
        """Yield each of `groups` with its first column and its number of columns."""
        start, groups = 0, self.groups or [""] * self.n_columns
        for column, name in enumerate(groups, 1):
            if column == len(groups) or groups[column] != name or not name:
                yield name, start, column - start
                start = column

    def select(self, columns: Sequence[int]) -> Self:
        """Return the table of some columns."""

        def pick(cells: Sequence[str]) -> list[str]:
            return [cells[column] for column in columns if column < len(cells)]

        return replace(
            self,
            headings=pick(self.headings),
            groups=pick(self.groups),
            rows=[Row(pick(row.cells), row.indented) for row in self.rows],
            text_columns=[at for at, column in enumerate(columns) if column in self.text_columns],
        )

    def numbered(self) -> Self:
        """Return the table with row numbers as its key column. It must have had none."""
        return replace(
            self,
            headings=["", *self.headings],
            rows=[Row([str(at), *row.cells]) for at, row in enumerate(self.rows, start=1)],
            text_columns=[0, *(column + 1 for column in self.text_columns)],
            key_columns=1,
        )


def is_number(value: object) -> bool:
    """Tell whether a value is a number. True and False count as labels."""
    return isinstance(value, Real) and not isinstance(value, bool)


def _format_column(name: Hashable, values: list[Any]) -> list[str]:
    sizes = np.abs([x for x in values if is_number(x) and math.isfinite(x)], dtype=float)
    largest = sizes.max(initial=0.0)
    # Allow for rounding error: sums of calibrated weights are whole numbers only up to an error
    # that varies with the order of the rows.
    whole = (np.abs(sizes - sizes.round()) <= np.minimum(1e-9 * sizes, 1e-3)).all()

    def cell(value: Any) -> str:
        if not is_number(value) or not math.isfinite(value):
            return plain(value)
        if name in _P_VALUE_COLUMNS:
            return pvalue(value)
        if whole and largest < 1e15:
            return fixed(value)
        if largest < 1e-4:
            return f"{value:z.3e}"
        return fixed_or_scientific(value, 6 if largest < 1e-2 else 4)

    return list(map(cell, values))


def unbroken_parts(number: str) -> list[str]:
    """Split a cell such as "1.2 (0.9 to 1.5)" before its bracket, the only place it may wrap."""
    estimate, bracket, rest = number.partition(" (")
    return [estimate, f"({rest}"] if bracket else [estimate]


def sans_serif_ems(text: str) -> float:
    """Estimate a text's width in Arial, in font sizes. A digit has 0.56, and a comma half that."""
    return sum(_EMS.get(x, 0.72 if x.isupper() else 0.585) for x in text)


@dataclass(frozen=True)
class Page:
    """The room that a format has, in the units in which `measure` gives a text's width."""

    measure: Callable[[str], float]
    width: float
    gap: float  # between columns
    narrowest_text: float  # to which a column of text may be wrapped
    heading_scale: float = 1.0  # above 1 where headings are bold

    def _needs(self, table: Table, column: int) -> tuple[float, float, float]:
        """Return a column's width if intervals and text wrap, if only text does, and if neither."""
        rows = [row for row in table.rows if not table.is_heading(row)]
        heading = table.headings[column] if table.headings else ""
        cells = [("    " if x.indented and column == 0 else "") + x.cells[column] for x in rows]
        widest = max([1, *map(self.measure, cells)])
        whole = max(widest, self.heading_scale * self.measure(heading))
        if column in table.text_columns:
            return min(whole, self.narrowest_text), min(whole, self.narrowest_text), whole
        word = self.heading_scale * max(map(self.measure, heading.split()), default=1)
        word = min(word, self.narrowest_text)
        parts = [self.measure(part) for cell in cells for part in unbroken_parts(cell)]
        return max([word, *parts]), max(word, widest), whole

    def room(self, table: Table) -> float:
        """Return the width that the gaps leave for the columns."""
        return self.width - self.gap * (table.n_columns - 1)

    def fits(self, table: Table, *, wrap_intervals: bool = True) -> bool:
        needs = [self._needs(table, column) for column in range(table.n_columns)]
        return sum(x[0] if wrap_intervals else x[1] for x in needs) <= self.room(table)

    def widths(self, table: Table, step: float = 0.25) -> list[float]:
        """Narrow the widest columns, a `step` at a time, until the table fits. Text wraps first."""
        needs = [self._needs(table, column) for column in range(table.n_columns)]
        one_line = self.fits(table, wrap_intervals=False)
        least = [x[1] if one_line else x[0] for x in needs]
        widths = [max(low, min(x[2], self.width)) for low, x in zip(least, needs, strict=True)]
        while sum(widths) > self.room(table) and widths != least:
            loose = (column for column, low in enumerate(least) if widths[column] > low)
            widest = max(loose, key=widths.__getitem__)
            widths[widest] = max(widths[widest] - step, least[widest])
        return widths

    def panels(self, table: Table) -> list[Table]:
        """Split a wide table into panels. Groups of columns stay together if they fit."""
        if self.fits(table):
            return [table] if table.n_columns else []
        table = table if table.key_columns else table.numbered()
        keys = list(range(table.key_columns))
        panels = [keys]
        for _, first, size in list(table.spans())[len(keys) :]:
            group = list(range(first, first + size))
            together = self.fits(table.select(keys + group))
            for columns in [group] if together else [[column] for column in group]:
                if panels[-1] != keys and not self.fits(table.select(panels[-1] + columns)):
                    panels.append(keys)
                panels[-1] = panels[-1] + columns
        return [table.select(columns) for columns in panels]
