"""`end_of_supply`: when each patient has stopped a drug, judged by their dispensings."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from wsurv._typing import Floats
from wsurv.core.notes import Note, warn
from wsurv.core.options import suggests_keywords
from wsurv.exceptions import DataError
from wsurv.inputs.dates.clock import LIFETIME, Clock
from wsurv.inputs.dates.tables import SubjectTable, in_time_order
from wsurv.inputs.levels import not_numbers
from wsurv.inputs.times import TOLERANCE


@suggests_keywords
def end_of_supply(
    dispensings: Any,
    *,
    id: Hashable,
    date: Hashable,
    days: Hashable,
    gap: Any,
    stockpile: bool = True,
) -> pd.Series:
    """Find the day on which each patient has first been without supply for `gap` days.

    Parameters
    ----------
    dispensings : DataFrame
        One row for each dispensing of one drug, in any order, in a pandas or Polars frame.
        Leave out those of earlier episodes of use, since the first gap is the one found.
    id : str
        The column that names the patient.
    date : str
        The column of dates, timedeltas or numbers. The time of day of a date is ignored.
    days : str
        The column of days supplied. If `date` holds numbers, this and `gap` are in their unit.
    gap : float or timedelta
        How long a patient may be without supply and still count as taking the drug.
    stockpile : bool, default True
        Whether an early refill starts when the last supply runs out. Otherwise each supply runs
        from its own date, and days that overlap count once.

    Returns
    -------
    Series
        The day for each patient with a dispensing, of the same kind as `date` and indexed by
        `id`. It may lie after the end of their follow-up.

    Notes
    -----
    A supply of 30 days on day 0 runs out on day 30. With ``gap=10`` the result is day 40, unless
    there is a refill by then: one on day 40 itself is in time. A dispensing of 0 days is no
    refill. Do not subtract the gap from the result, since a patient is only known to have stopped
    once they have lived through it.

    Examples
    --------
    >>> import pandas as pd
    >>> import wsurv
    >>> fills = pd.DataFrame({"id": [1, 1, 2, 2], "day": [0, 20, 0, 41], "supply": 30})
    >>> wsurv.end_of_supply(fills, id="id", date="day", days="supply", gap=10)
    id
    1    70.0
    2    40.0
    Name: end_of_supply, dtype: float64
    """
    table = SubjectTable.read(dispensings, "dispensings", id)
    table.require_ids()
    column = table.column(date)
    clock = Clock(column)
    time = table.require(date, clock.read(column), "Fill it in, or leave out that dispensing.")
    time = np.floor(time) if clock.kind == "date" else time
    supply, gap = _read_supply(table, days, clock), clock.length(gap, "gap")
    subject, ids = pd.factorize(table.series(id), sort=True)

    order = in_time_order(subject, time)
    # A dispensing of 0 days is no refill, but as a patient's first it still starts their clock.
    order = order[(supply[order] > 0) | (np.diff(subject[order], prepend=-1) != 0)]
    subject, time, supply = subject[order], time[order], supply[order]
    last = np.diff(subject, append=-1) != 0
    until_next = np.diff(time, append=np.inf)
    if stockpile and (twice := ~last & (until_next == 0) & (supply > 0)).any():
        finding = "There are several dispensings on one day for {who}, and their days are added up."
        advice = "If they are repeated rows or are taken together, keep only the longest."
        warn(Note("same_day_supplies", finding, advice, who=table.who(order[twice])))

    # With stockpiling, take each earlier dispensing, and add to its date all days supplied from
    # then on. The stock runs out at the latest of those dates.
    total = pd.Series(supply).groupby(subject).cumsum().to_numpy() if stockpile else 0.0
    runs_out = total + pd.Series(time + supply - total).groupby(subject).cummax().to_numpy()
    stops = np.flatnonzero(last | (time + until_next > runs_out + gap + TOLERANCE))
    first_stops = stops[np.diff(subject[stops], prepend=-1) != 0]
    ends = clock.write(runs_out[first_stops] + gap)
    return pd.Series(ends, index=ids.rename(id), name="end_of_supply")


def _read_supply(table: SubjectTable, days: Hashable, clock: Clock) -> Floats:
    column = table.column(days)
    if column.kind in ("text", "date") and len(column.values):
        raise not_numbers(column, "The days supplied")
    if column.kind == "duration" and not clock.in_days:
        raise DataError(
            f"{days} holds timedeltas, but {clock.name} holds plain numbers of an unknown unit. "
            f"Give {days} as numbers in the same unit."
        ).coded("mixed_times", column=days)
    supply = table.require(days, column.floats(), "Fill it in, as with the usual days supplied.")
    if (negative := supply < 0).any():
        raise DataError(
            f"{days} is negative for {table.who(negative)}. If that reverses a claim, remove both "
            "the reversal and the dispensing that it cancels."
        ).coded("negative_supply")
    if clock.in_days and (endless := supply > LIFETIME).any():
        raise DataError(
            f"{days} is over 120 years for {table.who(endless)}. If that stands for unknown, fill "
            "in the usual days supplied."
        ).coded("endless_supply")
    if count := int((supply == 0).sum()):
        finding = "{column} is 0 in {count:,} dispensing{count:s}, of {who}, which is no refill."
        advice = "If 0 stands for unknown, fill in the usual days supplied."
        values = {"column": days, "count": count, "who": table.who(supply == 0)}
        warn(Note("zero_supply", finding, advice, **values))
    return supply
