"""The value of one Python expression of a formula, on complete rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from wsurv._typing import Bools
from wsurv.exceptions import DataError
from wsurv.inputs.columns.comparisons import Comparison
from wsurv.inputs.columns.dtypes import Column, examples, quoted, read_column
from wsurv.inputs.columns.levels import odd_ones
from wsurv.inputs.columns.table import Rows

# What C() returns.
Declared: Any = type(patsy.builtins.C(None))


@dataclass(frozen=True, eq=False)
class Expression:
    """One value per row, computed from `inputs`. Without `code`, it is its only input."""

    name: str
    inputs: Mapping[str, Column]
    code: Any = None
    names: Mapping[str, Any] = field(default_factory=dict)
    comparisons: Sequence[Comparison] = ()

    @classmethod
    def of(cls, column: Column) -> "Expression":
        return cls(column.name, {"": column})

    @property
    def columns(self) -> frozenset[str]:
        return frozenset(column.name for column in self.inputs.values())

    @property
    def whole_column(self) -> str | None:
        """The name of the column that this is, as it stands or within ``C()``."""
        name = next(iter(self.columns), "")
        declared = self.name.startswith((f"C({quoted(name)})", f"C({quoted(name)},"))
        return name if self.code is None or declared else None

    def known(self, n_rows: int) -> Bools:
        """Mark the rows of the table in which every input is present."""
        known = np.ones(n_rows, dtype=bool)
        for column in self.inputs.values():
            known[column.missing] = False
        return known

    def column(self, rows: Rows) -> Column:
        """Return the value on complete `rows` as a single column."""
        value = self.evaluate(rows)
        if isinstance(value, Declared):
            value = value.data
        return self.as_column(value, rows)

    def evaluate(self, rows: Rows) -> Any:
        """Return the value on complete `rows`: a `Column`, or whatever the code gives."""
        inputs = {key: rows.of(column) for key, column in self.inputs.items()}
        if self.code is None:
            return next(iter(inputs.values()))
        for comparison in self.comparisons:
            comparison.check(self.name, inputs[comparison.key])
        # Integers overflow silently, so they go in as floats, unless they are to become text.
        # Code that fails on those, or on categories, gets the plain values in a second try.
        errors = []
        for plain in (False, True):
            exact = plain or "str" in self.code.co_names or "str" in self.code.co_consts
            series = {
                key: _series(column.decoded() if plain else column, rows.index, exact)
                for key, column in inputs.items()
            }
            try:
                # Not warnings.catch_warnings: its filters are shared by all threads.
                with np.errstate(all="ignore"):
                    return eval(self.code, {**self.names, **series})
            except MemoryError:
                raise
            except Exception as error:
                errors.append(error)
        texts = [
            f" {column.name} holds text ({examples(odd_ones(column.values))}); convert any "
            "numbers in it with pd.to_numeric, and dates with pd.to_datetime."
            for column in inputs.values()
            if column.kind == "text"
        ]
        raise DataError(
            f"{self.name} cannot be evaluated: {type(errors[0]).__name__}: "
            f"{str(errors[0]).rstrip('.')}.{''.join(texts)}"
        ) from errors[0]

    def as_column(self, value: Any, rows: Rows) -> Column:
        """Check that a result of the code has one value for each of `rows`."""
        if isinstance(value, Column):
            return value
        column = read_column(value, self.name)
        if len(column.values) != len(rows):
            raise DataError(
                f"{self.name} gives {len(column.values):,} values for {len(rows):,} rows. "
                "Make every variable in it a column of the data."
            )
        if isinstance(value, pd.Series | pd.DataFrame) and not value.index.equals(rows.index):
            raise DataError(
                f"{self.name} gives values on another index than that of the data. Keep the "
                "index of its inputs, or return an array."
            )
        if len(column.missing):
            raise DataError(
                f"{self.name} is undefined (NaN) in {len(column.missing):,} rows whose inputs are "
                f"present, at the index labels {examples(rows.index[column.missing])}. Change "
                "the expression, or leave those rows out with subset=."
            )
        return column


def _series(column: Column, index: pd.Index, exact: bool) -> pd.Series:
    values = column.values
    if column.kind == "number":
        values = np.asarray(values, dtype=None if exact else np.float64)
    return pd.Series(values, index=index, name=column.name, copy=True)
