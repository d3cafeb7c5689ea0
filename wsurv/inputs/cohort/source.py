"""What a cohort remembers of the data that it was read from."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from wsurv._typing import Floats, Ints
from wsurv.core.design import Design, dense_column
from wsurv.core.sample import Cohort
from wsurv.exceptions import DataError
from wsurv.inputs.columns.table import Rows, Table
from wsurv.inputs.rows.selection import Step
from wsurv.inputs.terms.every_level import Coding


@dataclass(frozen=True, eq=False)
class Unweighted:
    """Rows whose ``weights`` are 0, such as the unmatched: in the study, but not in the fit."""

    positions: Ints
    # -1 where the treatment cannot be computed.
    arm: Ints
    case_weights: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class KeptData:
    """A private copy of the data that a cohort was read from, and the fate of each row."""

    rows: Rows
    # Positions in the table, by the reason for leaving them out. The rest are outside the subset.
    left_out: Mapping[str, Ints]
    # The missing values of each column in use that had some, before their rows were dropped.
    missing: Mapping[str, int]
    # The columns that the confounders were made from, in the order written.
    confounder_columns: tuple[str, ...]
    coding: Coding
    unweighted: Unweighted
    # The position of each row in the cohort of a propensity fit that is reused.
    baseline_rows: Ints | None = None
    used_subset: bool = False
    # With ``id=``, its name. Each subject's first row then stands for them in all of the above.
    id_name: str | None = None
    n_subjects: int

    @property
    def n_rows(self) -> int:
        return len(self.rows.table)

    @property
    def flow(self) -> dict[str, int]:
        dropped = {why: len(rows) for why, rows in self.left_out.items()}
        outside = self.n_subjects - len(self.rows) - sum(dropped.values())
        counts = {Step.EMPTY: dropped.pop(Step.EMPTY, 0), Step.SUBSET: outside}
        return {
            Step.IN_DATA.value: self.n_subjects,
            **{step.value: count for step, count in counts.items() if count},
            **dropped,
            Step.ANALYSED.value: len(self.rows),
        }


def source_of(cohort: Cohort) -> KeptData:
    if not isinstance(cohort.source, KeptData):
        raise DataError("This fit no longer holds its data, so it cannot read further columns.")
    return cohort.source


def data_columns(cohort: Cohort) -> dict[str, pd.Series]:
    """Return the columns of all the data that `cohort` was read from, if it still has them."""
    frame = None if cohort.source is None else named_rows(cohort).table.frame
    return {} if frame is None else {str(name): values for name, values in frame.items()}


def named_rows(cohort: Cohort) -> Rows:
    """Return the cohort's rows in a table with columns: its data, or else its confounders."""
    rows = source_of(cohort).rows
    if rows.table.frame is not None:
        return rows
    design = cohort.confounders or Design(np.empty((cohort.nobs, 0)), ())
    columns: Any = design.matrix
    if sparse.issparse(design.matrix):
        columns = {
            name: pd.arrays.SparseArray(dense_column(design.matrix, j), fill_value=0.0)
            for j, name in enumerate(design.names)
        }
    frame = pd.DataFrame(columns, columns=list(design.names), copy=False)
    return Rows(Table(cohort.index, True, frame), np.arange(cohort.nobs))
