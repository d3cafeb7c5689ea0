"""Tables that are linked by the subjects' ids."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from wsurv._typing import Bools, Floats, Ints
from wsurv.core.options import suggestion
from wsurv.exceptions import DataError
from wsurv.inputs.columns import Column, examples, read_column
from wsurv.inputs.table import positions_in, read_table


@dataclass(frozen=True, eq=False)
class SubjectTable:
    """A copy of the caller's table. `name` is the argument that held it."""

    frame: pd.DataFrame
    name: str
    id: Hashable

    @classmethod
    def read(cls, data: Any, name: str, id: Hashable) -> Self:
        if isinstance(data, pd.DataFrame) and id in data.index.names and id not in data:
            data = data.reset_index(id)
        frame = read_table(data).frame
        assert frame is not None
        if len(repeated := frame.columns[frame.columns.duplicated()]):
            raise DataError(
                f"Several columns of {name} are named {examples(repeated)}. Rename or drop all "
                "but one."
            ).coded("repeated_column")
        return cls(frame, name, id)

    def series(self, name: Any) -> pd.Series:
        if isinstance(name, Hashable) and name in self.frame.columns:
            return self.frame[name]
        if pd.api.types.is_list_like(name):
            raise DataError(
                f"Give the name of a column of {self.name}, not a {type(name).__name__}."
            ).coded("unknown_column")
        hint = suggestion(name, self.frame) or f" Its columns are: {examples(self.frame, 8)}."
        raise DataError(f"There is no column {name!r} in {self.name}.{hint}").coded(
            "unknown_column", column=name
        )

    def column(self, name: Any) -> Column:
        return read_column(self.series(name), str(name)).decoded()

    def who(self, rows: Bools | Ints) -> str:
        """Name the subject of the first of these `rows`, and count the other subjects."""
        ids = self.series(self.id).iloc[rows].unique()
        text = f"the subject with {self.id}={examples(ids[:1])}"
        return f"{text} (and {len(ids) - 1:,} more)" if len(ids) > 1 else text

    def require_ids(self) -> None:
        if (nameless := empty_cells(self.series(self.id))).any():
            raise DataError(
                f"{self.id} is missing in {nameless.sum():,} of the rows of {self.name}, first in "
                f"row {nameless.argmax()}, counting from 0. Say whose they are, or leave them out."
            ).coded("missing_id")

    def require(self, name: Any, values: Floats, advice: str) -> Floats:
        """Return the `values` of a column if all are known."""
        if (unknown := ~np.isfinite(values)).any():
            raise DataError(
                f"{name} is missing or infinite for {self.who(unknown)}. {advice}"
            ).coded("missing_time", column=name)
        return values

    def subjects_in(self, patients: "SubjectTable") -> Ints:
        """Return the position of each row's subject among the `patients`, or -1."""
        codes, distinct = pd.factorize(self.series(self.id))
        if not len(distinct):
            return codes
        ours, theirs = read_column(distinct, str(self.id)).decoded(), patients.column(self.id)
        if ours.kind != theirs.kind:
            raise DataError(
                f"{self.id} holds {theirs.kind} values in {patients.name}, such as "
                f"{examples(theirs.values[:1])}, but {ours.kind} values in {self.name}, such as "
                f"{examples(ours.values[:1])}. Give both one type, as with pd.to_numeric, or by "
                f"reading both files with dtype={{{self.id!r}: str}}."
            ).coded("id_types")
        # A missing id has the code -1, which picks the appended -1.
        return np.append(positions_in(pd.Index(theirs.values), pd.Index(ours.values)), -1)[codes]


def empty_cells(series: pd.Series) -> Bools:
    """Mark the missing values, and the "" that SAS and Stata write for missing text."""
    empty = series.isna().to_numpy(copy=True)
    if series.dtype.kind == "f":
        # A nullable column can hold NaN beside its own missing value.
        empty |= np.isnan(series.to_numpy(float, na_value=np.nan))
    elif series.dtype.kind in "OU":
        blanks = ["", b""] if series.dtype == object else [""]
        empty |= series.isin(blanks).to_numpy(bool)
    return np.asarray(empty)


def in_time_order(subject: Ints, time: Floats) -> Ints:
    """Return the order by subject and then time. One integer key sorts faster than two keys."""
    rank, distinct = pd.factorize(time, sort=True)
    key, bits = subject * len(distinct) + rank, len(time).bit_length()
    if int(key.max(initial=0)).bit_length() + bits > 63:
        return np.argsort(key, kind="stable")
    # Sorting keys with their positions in the low bits is faster than argsort on large tables.
    key <<= bits
    key |= np.arange(len(key))
    key.sort()
    return np.asarray(key & ((1 << bits) - 1))
