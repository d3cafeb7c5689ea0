"""A data frame as columns of formatted cells, ready for any layout."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from wsurv.reporting.labels import plain

Facts = Sequence[tuple[str, str]]  # label and value
Tables = Sequence[tuple[str, pd.DataFrame]]  # caption and table
_P_VALUE_COLUMNS = ("pvalue", "P>|z|")


@dataclass(frozen=True)
class Column:
    """One column of a table, or one level of its index."""

    header: str
    cells: Sequence[str]
    numeric: bool = False
    index: bool = False


def columns(table: pd.DataFrame) -> list[Column]:
    """Format a table, index first. An outer label that repeats the row above is left blank."""
    levels = index_levels(table)
    rows = list(zip(*([plain(value) for value in values] for _, values in levels), strict=True))
    result = []
    for depth, (name, _) in enumerate(levels, start=1):
        cells = [
            ""
            if depth < len(levels) and i and row[:depth] == rows[i - 1][:depth]
            else row[depth - 1]
            for i, row in enumerate(rows)
        ]
        result.append(Column(name, cells, index=True))
    return result + [_format(name, values) for name, values in data_columns(table)]


def index_levels(table: pd.DataFrame) -> list[tuple[str, list[Any]]]:
    """List the name and values of each index level, unless the index only numbers the rows."""
    index = table.index
    if index.names == [None] and (
        isinstance(index, pd.RangeIndex) and index.equals(pd.RangeIndex(len(index)))
    ):
        return []
    return [
        ("" if name is None else plain(name), index.get_level_values(level).tolist())
        for level, name in enumerate(index.names)
    ]


def data_columns(table: pd.DataFrame) -> list[tuple[str, list[Any]]]:
    """List the header and values of each column."""
    nested = isinstance(table.columns, pd.MultiIndex)
    return [
        (" ".join(map(plain, name)).strip() if nested else plain(name), values.tolist())
        for name, values in table.items()
    ]


def is_number(value: object) -> bool:
    """Tell whether a value is a number. True and False count as labels."""
    return isinstance(value, Real) and not isinstance(value, bool)


def is_missing(value: object) -> bool:
    """Recognise the missing values that are not a floating-point NaN."""
    return value is None or value is pd.NA or value is pd.NaT


def _format(header: str, values: list[Any]) -> Column:
    values = [math.nan if is_missing(value) else value for value in values]
    numbers = [value for value in values if is_number(value)]
    decimals = _decimals(np.array(numbers, dtype=float))

    def cell(value: Any) -> str:
        if not is_number(value) or not math.isfinite(value):
            return plain(value)
        if header in _P_VALUE_COLUMNS:
            return "<0.0001" if value < 1e-4 else f"{value:.4f}"
        return _format_number(value, decimals)

    return Column(header, [cell(value) for value in values], numeric=len(numbers) == len(values))


def _decimals(numbers: np.ndarray) -> int | None:
    """Choose the decimals of a column, or None for scientific notation."""
    sizes = np.abs(numbers[np.isfinite(numbers)])
    largest = sizes.max(initial=0.0)
    # Sums of calibrated weights are whole numbers, but for an error that varies with the row order.
    whole = np.abs(sizes - sizes.round()) <= np.minimum(1e-9 * sizes, 1e-3)
    if largest < 1e15 and whole.all():
        return 0
    if largest < 1e-4 or sizes[sizes > 0].min() >= 1e7:
        return None
    return 6 if largest < 1e-2 else 4


def _format_number(value: float, decimals: int | None) -> str:
    if decimals == 0:
        return str(round(value))
    if decimals is None or 0 < abs(value) < 10.0**-decimals or abs(value) >= 1e7:
        return f"{value + 0.0:.3e}"
    return f"{value + 0.0:.{decimals}f}"  # adding zero drops the sign of -0.0
