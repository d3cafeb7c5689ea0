"""One factor of a term, computed on the chosen rows: levels, or columns of numbers."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from wsurv.exceptions import DataError
from wsurv.inputs.columns.dtypes import Column, check_finite, examples
from wsurv.inputs.columns.expressions import Declared, Expression
from wsurv.inputs.columns.levels import Levels, term_levels
from wsurv.inputs.columns.table import Rows

# The levels of a categorical factor, or the columns of a numerical one.
Factor = Levels | list[Any]


def factor_of(expression: Expression, rows: Rows, is_formula: bool) -> Factor:
    """Compute one factor on complete `rows`."""
    value = expression.evaluate(rows)
    if isinstance(value, Declared):
        return _declared(expression.as_column(value.data, rows), value)
    if isinstance(value, pd.DataFrame):
        pieces = [value.iloc[:, j] for j in range(value.shape[1])]
    else:
        pieces = list(np.asanyarray(value).T) if getattr(value, "ndim", 1) == 2 else [value]
    columns = [expression.as_column(piece, rows) for piece in pieces]
    if len(columns) == 1 and columns[0].kind == "boolean" and is_formula:
        return Levels(expression.name, columns[0].values.astype(np.int8), (False, True))
    if len(columns) == 1 and columns[0].kind in ("text", "category", "date"):
        return term_levels(columns[0], explicit=False)
    if not columns or any(x.kind in ("text", "category", "date") for x in columns):
        raise DataError(f"{expression.name} must give one column of labels, or numbers.")
    for column in columns:
        if column.kind == "number":
            check_finite(
                column.values.sp_values if column.is_sparse else column.values, column.name
            )
    return [x.floats() if x.kind == "duration" else x.values for x in columns]


def _declared(column: Column, declared: Any) -> Levels:
    """Return the levels of ``C(...)``, in any order that it gives, without unused ones."""
    if column.kind == "number":
        check_finite(np.asarray(column.values), column.name)
    levels = replace(term_levels(column, explicit=True), contrast=declared.contrast)
    if declared.levels is None:
        return levels
    given = list(declared.levels) if pd.api.types.is_list_like(declared.levels) else []
    if unlisted := [x for x in levels.labels if x not in given]:
        raise DataError(f"{column.name} has values outside its levels=: {examples(unlisted)}.")
    return levels.ordered(np.argsort([given.index(x) for x in levels.labels]))
