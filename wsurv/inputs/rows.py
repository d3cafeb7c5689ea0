"""Which rows are used: the subset, without zero weights and missing values."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from wsurv._typing import Bools, Ints
from wsurv.exceptions import DataError
from wsurv.inputs.columns import Column, examples, read_column
from wsurv.inputs.table import Table, count_rows, positions_in

MISSING = "missing values"
ZERO_WEIGHT = "zero weight"


@dataclass(frozen=True, eq=False)
class Rows:
    """Some rows of a table, by position."""

    table: Table
    positions: Ints

    def __len__(self) -> int:
        return len(self.positions)

    @cached_property
    def whole(self) -> bool:
        """Whether these are all rows, in the table's order."""
        return len(self) == len(self.table) and bool((np.diff(self.positions) > 0).all())

    @cached_property
    def index(self) -> pd.Index:
        return self.table.index if self.whole else self.table.index[self.positions]

    def of(self, column: Column) -> Column:
        return column if self.whole else column.take(self.positions)


def select(table: Table, subset: Any) -> Bools:
    """Return a mask of the rows that `subset`, a boolean mask or index labels, asks for."""
    if subset is None:
        return np.ones(len(table), dtype=bool)
    if isinstance(subset, set | frozenset):
        subset = list(subset)
    if not pd.api.types.is_list_like(subset):
        raise DataError(
            f"subset={subset!r} must be a boolean mask, such as data['age'] > 50, or index labels."
        )
    if not count_rows(subset, "subset"):
        return np.zeros(len(table), dtype=bool)
    if (given := read_column(subset, "subset")).kind != "boolean":
        return _select_labels(table.index, pd.Index(list(given.values)))
    column = table.beside(subset, "subset")
    mask = column.values.copy()
    # A comparison with NaN is False, and one with pd.NA has to select the same rows.
    mask[column.missing] = False
    return mask


def _select_labels(index: pd.Index, labels: pd.Index) -> Bools:
    distinct = labels.unique()
    found = positions_in(distinct, index)
    in_data = np.bincount(found[found >= 0], minlength=len(distinct))
    if not in_data.all():
        raise DataError(
            f"subset has labels that are not in the index: {examples(distinct[in_data == 0])}. "
            "Give index labels or a boolean mask."
        )
    if len(distinct) < len(labels):
        asked = np.bincount(positions_in(distinct, labels))
        if (asked != in_data).any():
            raise DataError(
                f"subset repeats the labels {examples(distinct[asked > 1])}. Give each label "
                "once, or a mask of True and False, not of 1 and 0."
            )
    return found >= 0


def gaps_in(columns: Iterable[Column]) -> list[tuple[str, Ints]]:
    """Return the name and the missing positions of each column that has some."""
    return [(column.name, column.missing) for column in columns if len(column.missing)]


def incomplete(gaps: Iterable[tuple[str, Ints]], among: Bools) -> tuple[Bools, dict[str, int]]:
    """Return which rows `among` those given have a gap, and the count per column."""
    mask = np.zeros(len(among), dtype=bool)
    counts: dict[str, int] = {}
    for name, positions in gaps:
        mask[positions] = True
        if count := int(among[positions].sum()):
            counts[name] = max(count, counts.get(name, 0))
    return mask & among, counts


def listed(counts: Mapping[str, int]) -> str:
    """Write the missing values of each column for a message, the most first."""
    worst = sorted(counts, key=lambda name: -counts[name])
    shown = [f"{name}: {counts[name]:,}" for name in worst[:20]]
    if len(worst) > len(shown):
        shown.append(f"and {len(worst) - len(shown):,} more columns")
    return ", ".join(shown)
