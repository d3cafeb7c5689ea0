"""The rows that ``subset=`` asks for."""

from typing import Any

import numpy as np
import pandas as pd

from wsurv._typing import Bools
from wsurv.exceptions import DataError
from wsurv.inputs.columns.dtypes import examples, read_column
from wsurv.inputs.columns.table import Table, count_rows, positions_in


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
