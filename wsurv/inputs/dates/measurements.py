"""A long table of measurements, and the carrying forward of its values into rows."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from wsurv._typing import Bools, Floats, Ints
from wsurv.core.notes import Note, warn
from wsurv.exceptions import DataError
from wsurv.inputs.columns import examples
from wsurv.inputs.dates.tables import SubjectTable, empty_cells, in_time_order


@dataclass(frozen=True, eq=False)
class Measurements:
    """The measurements made early enough to enter some row, sorted by subject and time."""

    table: SubjectTable
    measured: Hashable
    # For each column to carry forward, which rows of the table have a value.
    filled: dict[Hashable, Bools]
    positions: Ints
    subject: Ints
    # From when the values apply, counted from the subject's time zero.
    time: Floats

    @classmethod
    def select(
        cls, table: SubjectTable, measured: Hashable, subject: Ints, time: Floats, latest: Floats
    ) -> Self:
        """Keep the rows that have a value, a known subject, and a time up to their `latest`."""
        names = [name for name in table.frame if name not in (table.id, measured)]
        if not names:
            raise DataError(
                f"There is no column to carry forward in {table.name}, beside {table.id} and "
                f"{measured}. To mark who has had a diagnosis, add each subject's first date of "
                "it to patients, and name that column in since=."
            ).coded("nothing_measured")
        filled = {name: ~empty_cells(table.frame[name]) for name in names}
        has_value = np.logical_or.reduce(list(filled.values()))
        known = has_value & (subject >= 0)
        for code, lost, fault, advice in [
            (
                "unknown_subjects",
                has_value & ~known,
                "belong to nobody in patients",
                "If they should, write the ids alike in both tables.",
            ),
            (
                "undated_measurements",
                known & np.isnan(time),
                "have no time",
                "Fill in {column} if it is known.",
            ),
        ]:
            if count := int(lost.sum()):
                finding = "Rows of {table} that {fault} are left out: {count:,} in all, of {who}."
                values = {"table": table.name, "who": table.who(lost), "column": measured}
                warn(Note(code, finding, advice, fault=fault, count=count, **values))
        kept = np.flatnonzero(known & (time <= latest[subject]))
        kept = kept[in_time_order(subject[kept], time[kept])]
        return cls(table, measured, filled, kept, subject[kept], time[kept])

    def carried(self, name: Hashable, first_row: Ints, row_subject: Ints) -> Any:
        """Return a column's latest value for each row of follow-up.

        `first_row` is the first row to which each measurement applies, or -1 if there is none.
        """
        values = self.table.frame[name].array
        own = np.flatnonzero(self.filled[name][self.positions])
        self._check_agreement(name, own)
        own = own[first_row[own] >= 0]
        latest = np.full(len(row_subject), -1)
        np.maximum.at(latest, first_row[own], own)
        np.maximum.accumulate(latest, out=latest)
        # The running maximum passes from one subject to the next, who must not inherit it.
        lacking = np.append(self.subject, -1)[latest] != row_subject
        source = np.append(self.positions, -1)[latest]
        source[lacking] = -1
        if values.dtype.kind == "b" and lacking.any():
            values = pd.array(values, dtype="boolean")
        taken = values.take(source, allow_fill=True)
        return np.asarray(taken) if type(taken) is pd.arrays.NumpyExtensionArray else taken

    def _check_agreement(self, name: Hashable, own: Ints) -> None:
        """Refuse two different values at one time, among the measurements `own`."""
        tied = np.flatnonzero((np.diff(self.time[own]) == 0) & (np.diff(self.subject[own]) == 0))
        one, other = self.positions[own[tied]], self.positions[own[tied + 1]]
        frame, values = self.table.frame, self.table.frame[name].array
        if (differ := np.asarray(values.take(one) != values.take(other), dtype=bool)).any():
            one, other = one[differ], other[differ]
            raise DataError(
                f"{name} has two values at one time for {self.table.who(one)}: "
                f"{examples([values[one[0]], values[other[0]]])} at {self.measured}="
                f"{frame[self.measured].iloc[one[0]]}. Keep one or average them, as with "
                f".groupby([{self.table.id!r}, {self.measured!r}], as_index=False).mean(). If "
                "they are different tests, give each test a column with .pivot_table()."
            ).coded("conflicting_measurements", column=name)
