"""How wide a table's columns are, and how a table is split to fit a page."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from wsurv.reporting.writers.cells import Column


@dataclass(frozen=True)
class Page:
    """The room that a format has, in the units in which `measure` gives a text's width."""

    measure: Callable[[str], float]
    width: float
    gap: float  # between columns
    narrowest_text: float  # to which a column of text may be wrapped

    def width_range(self, column: Column) -> tuple[float, float]:
        """Return a column's width with its text wrapped, and unwrapped. Numbers never wrap."""
        unwrapped = max(1, *map(self.measure, [column.header, *column.cells]))
        if not column.numeric:
            return min(unwrapped, self.narrowest_text), unwrapped
        word = max(map(self.measure, column.header.split()), default=1)
        return max([min(word, self.narrowest_text), *map(self.measure, column.cells)]), unwrapped

    def fits(self, panel: Sequence[Column]) -> bool:
        """Tell whether columns can stand side by side."""
        needed = sum(self.width_range(column)[0] for column in panel)
        return needed + self.gap * (len(panel) - 1) <= self.width

    def panels(self, table: list[Column]) -> list[list[Column]]:
        """Split a table that is too wide, repeating its index or else its row numbers."""
        if self.fits(table):
            return [table] if table else []
        numbers = [str(row + 1) for row in range(len(table[0].cells))]
        keys = [column for column in table if column.index] or [Column("", numbers, index=True)]
        parts = [list(keys)]
        for column in table:
            if not column.index:
                if len(parts[-1]) > len(keys) and not self.fits([*parts[-1], column]):
                    parts.append(list(keys))
                parts[-1].append(column)
        return parts
