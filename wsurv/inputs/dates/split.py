"""`split_follow_up`: one row for each patient becomes one for each period of their follow-up."""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from wsurv._typing import Bools, Floats, Ints
from wsurv.core.follow_up import ranges
from wsurv.core.memory import check_rows
from wsurv.core.notes import Note, warn
from wsurv.core.options import suggests_keywords
from wsurv.exceptions import DataError
from wsurv.inputs.columns import examples, listed
from wsurv.inputs.dates.clock import LIFETIME, Clock
from wsurv.inputs.dates.measurements import Measurements
from wsurv.inputs.dates.tables import SubjectTable, empty_cells, in_time_order
from wsurv.inputs.times import TOLERANCE, discretize, read_length

# The subjects for whom something changes, and the times at which it does.
Changes = tuple[Ints, Floats]
# Before version 3, pandas copies the frames that it joins.
_COPIES = 2 if pd.__version__.startswith("2.") else 1


@suggests_keywords
def split_follow_up(
    patients: Any,
    *,
    id: Hashable,
    stop: Hashable,
    start: Hashable | None = None,
    event: Hashable | list[Hashable] | None = None,
    censored: Any = 0,
    measurements: Any = None,
    measured: Hashable | list[Hashable] | None = None,
    lag: Any = 0,
    since: Mapping[Hashable, Hashable] | None = None,
    step: Any = None,
) -> pd.DataFrame:
    """Split each patient's follow-up into rows, each with the values known as it starts.

    Parameters
    ----------
    patients : DataFrame
        One row for each patient, in a pandas or Polars frame.
    id : str
        The column that names the patient, here and in `measurements`.
    stop, start : str
        The columns of the end of follow-up and of time zero. Without `start`, time zero is 0.
        All columns of times must be alike: dates, timedeltas, or numbers in one unit.
    event : str or list of str, optional
        Columns that say how follow-up ended, such as a death or a reason for censoring. They
        keep their value in the last row only. A missing value is missing in every row.
    censored : scalar or dict, default 0
        What `event` holds in the earlier rows. A dict gives a value for each column.
    measurements : DataFrame or list of DataFrame, optional
        Values with the time at which they were measured, in any order. Every column but `id`
        and `measured` is carried forward, even from before time zero. An empty cell is no
        measurement, and a column is missing until the patient's first measurement of it.
    measured : str or list of str
        The column of times in `measurements`, or one for each frame.
    lag : float or timedelta, default 0
        How long after it was made a measurement comes into use. With dates, a number means days.
    since : dict, optional
        New columns, each with the column of `patients` that holds its date, as in
        ``{"treated": "surgery_date"}``. The new column is 1 in the rows that start at or after
        that date, and else 0. An empty date means never.
    step : float or timedelta, optional
        Rows start at the multiples of `step`, and the last ends at `stop`. Without it, a row
        starts at every measurement and date of `since`, as with ``tmerge`` in R.

    Returns
    -------
    DataFrame
        A pandas frame, in the order of `patients` and then of time. It has their columns, then
        ``start`` and ``stop`` counted from time zero (in days, if the times are dates or
        timedeltas), the columns of `since`, and the measurements.

    See Also
    --------
    end_of_supply : The date on which a patient stops a drug, for `since` or `stop`.

    Notes
    -----
    These are the rules for things that happen on the same day.

    - A measurement or a date of `since` counts for a row that starts on its day. So a measurement
      at time zero is a baseline value, and one on the day that treatment starts is taken to
      precede the treatment. ``lag=1`` takes it to follow.
    - One on the day that follow-up ends comes too late for any row. So a patient who starts
      treatment and dies on one day dies untreated.
    - Follow-up that ends at time zero keeps one row, from 0 to 0, which models leave out. If
      the last day is a day at risk, add a day to everyone's `stop`.
    - Two measurements of one column at the same time must agree.
    - Times of day count as fractions of a day, and a date without one is midnight. With time
      zones, days are counted by the local clock of `start`.

    With `step`, a date of `since` inside a row first counts in the *next* row, so no time before
    treatment is called treated. To mark the row in which it falls instead, move the date back to
    the start of that row: ``day // step * step``, with `day` counted from time zero.

    Examples
    --------
    >>> import pandas as pd
    >>> import wsurv
    >>> patients = pd.DataFrame({"id": [1, 2], "end": [50, 20], "died": [1, 0], "day": [35, None]})
    >>> wsurv.split_follow_up(patients, id="id", stop="end", event="died", since={"treated": "day"})
       id  end  died   day  start  stop  treated
    0   1   50     0  35.0    0.0  35.0        0
    1   1   50     1  35.0   35.0  50.0        1
    2   2   20     0   NaN    0.0  20.0        0
    """
    table = _read_patients(patients, id)
    span = _read_span(table, start, stop)
    marks = _censoring_marks(table, event, censored, stop)
    step = None if step is None else read_length(step, "step", span.clock.in_days)
    dates = _read_since(table, span, {} if since is None else since)
    sources = _read_measurements(table, span, measurements, measured, lag)
    # The new columns start and stop replace old ones of those names that were passed as start= and
    # stop=.
    replaced = [name for name, given in [("start", start), ("stop", stop)] if name == given]
    frame = table.frame.drop(columns=replaced)
    _check_names(frame, dates, sources)

    happened = [np.flatnonzero(time <= span.latest) for time in dates.values()]
    changes = [(x.subject, x.time) for x in sources]
    changes += [(who, time[who]) for who, time in zip(happened, dates.values(), strict=True)]
    frames = [frame, *(x.table.frame for x in sources)]
    row_bytes = _COPIES * (8 * (2 + len(dates)) + sum(map(_row_bytes, frames)))
    if step is None:
        subject, starts, first_rows = _cut_at_changes(span, changes, row_bytes)
    else:
        subject, starts, first_rows = _cut_at_steps(span, changes, row_bytes, step, table)

    last = np.diff(subject, append=-1) != 0
    stops = np.roll(starts, -1)
    stops[last] = span.length
    added: dict[Hashable, Any] = {"start": starts, "stop": stops}
    for name, time in dates.items():
        added[name] = (time[subject] <= starts + span.margin).astype(np.int64)
        _warn_of_unmarked(table, name, (time <= span.latest) & (added[name][last] == 0))
    for source, first_row in zip(sources, first_rows, strict=False):
        added |= {name: source.carried(name, first_row, subject) for name in source.filled}
    first = np.flatnonzero(np.roll(last, 1))
    _warn_of_baselines(table, {x: pd.isna(added[x][first]) for s in sources for x in s.filled})
    span.clock.warn_of_hours()

    rows = frame.take(subject)
    rows.index = pd.RangeIndex(len(rows))
    for name, mark in marks.items():
        rows[name] = _in_last_rows(rows[name], last, mark)
    return pd.concat([rows, pd.DataFrame(added, copy=False)], axis=1)


@dataclass(frozen=True, eq=False)
class _Span:
    """Each subject's time zero on the `clock`, and their length of follow-up."""

    clock: Clock
    zero: Floats
    length: Floats
    # Times that are no further apart than this differ by rounding error only.
    margin: float

    @property
    def latest(self) -> Floats:
        """The latest time at which a row can start."""
        return np.maximum(self.length - self.margin, self.margin)


def _read_patients(patients: Any, id: Hashable) -> SubjectTable:
    table = SubjectTable.read(patients, "patients", id)
    table.require_ids()
    if not len(table.frame):
        raise DataError("patients has no rows.").coded("no_rows")
    if (repeated := table.series(id).duplicated().to_numpy()).any():
        raise DataError(
            f"patients has several rows for {table.who(repeated)}. Keep one row for each, and "
            "give values that change over time as measurements=."
        ).coded("repeated_subject")
    return table


def _read_span(table: SubjectTable, start: Hashable | None, stop: Hashable) -> _Span:
    clock = Clock(table.column(stop if start is None else start))
    if start is None and clock.kind == "date":
        raise DataError(
            f"{stop} holds dates, so start= must name the column with the date of time zero."
        ).coded("no_time_zero")
    zero: Floats = np.zeros(len(table.frame))
    if start is not None:
        advice = "Fill in their time zero, or leave them out."
        zero = table.require(start, clock.read(table.column(start)), advice)
    advice = "Follow-up without an event ends at the last contact or the study's end: fill that in."
    length = table.require(stop, clock.read(table.column(stop)), advice) - zero
    margin = TOLERANCE * max(1.0, float(np.median(length)))
    if (early := length < -margin).any():
        raise DataError(
            f"{stop} is before {'time 0' if start is None else start} for {table.who(early)}. "
            "Correct the times, or leave those subjects out."
        ).coded("ends_before_start")
    if (instant := length <= margin).any():
        length[instant] = 0.0
        finding = (
            "Follow-up ends at time zero for {who}. Each keeps one row, from 0 to 0, which has no "
            "time at risk, so a model will not count its event."
        )
        advice = "Leave them out, or if the last day is a day at risk, add a day to every {column}."
        values = {"who": table.who(instant), "count": int(instant.sum()), "column": stop}
        warn(Note("no_follow_up", finding, advice, **values))
    if clock.in_days and (endless := length > LIFETIME).any():
        finding = "Follow-up lasts over 120 years for {who}."
        advice = "If a date such as 9999-12-31 stands for no end, put the study's end in its place."
        warn(Note("endless_follow_up", finding, advice, who=table.who(endless)))
    return _Span(clock, zero, length, margin)


def _read_since(table: SubjectTable, span: _Span, since: Any) -> dict[Hashable, Floats]:
    """Return the time from which each new column is 1, counted from time zero."""
    if not isinstance(since, Mapping):
        raise DataError(
            "since= must give each new column its column of dates, as in "
            "since={'treated': 'surgery_date'}."
        ).coded("since_not_a_dict")
    dates: dict[Hashable, Floats] = {}
    for name, column in since.items():
        times = span.clock.read(table.column(column))
        if set(pd.unique(times)[:3]) == {0, 1}:
            finding = (
                "{column} holds only 0 and 1, which since= takes for times, not for no and yes."
            )
            advice = "Give the column that says when it happened, and is empty if it never did."
            warn(Note("since_is_a_flag", finding, advice, column=column))
        dates[name] = times - span.zero
    return dates


def _read_measurements(
    patients: SubjectTable, span: _Span, frames: Any, measured: Any, lag: Any
) -> list[Measurements]:
    lag = span.clock.length(lag, "lag")
    several = isinstance(frames, list | tuple)
    frames = frames if several else [] if frames is None else [frames]
    columns = measured if isinstance(measured, list | tuple) else [measured] * len(frames)
    if len(columns) != len(frames) or None in columns or (not frames and (lag or measured)):
        raise DataError(
            "measurements= needs measured=, the name of its column of times, or a list with a "
            "name for each frame. Without measurements=, leave out measured= and lag=."
        ).coded("unpaired_measurements")
    sources = []
    for at, (frame, column) in enumerate(zip(frames, columns, strict=True)):
        name = f"measurements[{at}]" if several else "measurements"
        table = SubjectTable.read(frame, name, patients.id)
        subject = table.subjects_in(patients)
        time = span.clock.read(table.column(column)) - span.zero[subject] + lag
        sources.append(Measurements.select(table, column, subject, time, span.latest))
    return sources


def _check_names(
    patients: pd.DataFrame, since: Iterable[Hashable], sources: list[Measurements]
) -> None:
    owners: dict[Hashable, str] = dict.fromkeys(["start", "stop"], "the times of the new rows")
    names = [
        ("patients", patients),
        ("since=", since),
        *((x.table.name, x.filled) for x in sources),
    ]
    for owner, columns in names:
        for name in columns:
            if name in owners:
                raise DataError(
                    f"The rows would have two columns named {name!r}, from {owners[name]} and "
                    f"from {owner}. Rename or drop one. Tables that measure the same thing can "
                    "be stacked with pd.concat."
                ).coded("name_clash", column=name)
            owners[name] = owner


def _row_bytes(frame: pd.DataFrame) -> float:
    return float(frame.memory_usage(index=False).sum() / max(len(frame), 1))


def _cut_at_changes(
    span: _Span, changes: list[Changes], row_bytes: float
) -> tuple[Ints, Floats, list[Ints]]:
    """Return each row's subject and start, and the row that each of the `changes` opens."""
    everyone = np.arange(len(span.zero))
    subject = np.concatenate([everyone, *(who for who, _ in changes)])
    time = np.concatenate([np.zeros(len(everyone)), *(when for _, when in changes)])
    time[time <= span.margin] = 0.0
    order = in_time_order(subject, time)
    subject, time = subject[order], time[order]
    opens = (np.diff(subject, prepend=-1) != 0) | (np.diff(time, prepend=0.0) > span.margin)
    check_rows(int(opens.sum()), row_bytes, "Set step=, or drop columns that you do not need")
    row = np.empty_like(order)
    row[order] = np.cumsum(opens) - 1
    ends = np.cumsum([len(everyone), *(len(who) for who, _ in changes)])
    return subject[opens], time[opens], np.split(row, ends)[1:-1]


def _cut_at_steps(
    span: _Span, changes: list[Changes], row_bytes: float, step: float, table: SubjectTable
) -> tuple[Ints, Floats, list[Ints]]:
    """Return each row's subject and start, and the first row from each change onwards.

    That row is -1 if the change falls inside the subject's last step.
    """

    def steps_to(time: Floats) -> Floats:
        return np.maximum(np.ceil((time - span.margin) / step), 0)

    needed = np.maximum(steps_to(span.length), 1)
    longest = table.who(span.length == span.length.max())
    advice = (
        f"The longest follow-up is {span.length.max():,.6g}, for {longest}. Correct that if it "
        "is wrong, use a longer step=, drop columns that you do not need"
    )
    check_rows(needed.sum(), row_bytes, advice)
    counts = needed.astype(np.intp)
    first = np.cumsum(counts) - counts
    first_rows = []
    for who, when in changes:
        period = steps_to(when).astype(np.intp)
        first_rows.append(np.where(period < counts[who], first[who] + period, -1))
    # Three steps of 0.1 should start a row at 0.3, not at 0.30000000000000004.
    grid = discretize(np.arange(counts.max()) * step, step)
    starts = grid[ranges(np.zeros_like(counts), counts)]
    return np.arange(len(counts)).repeat(counts), starts, first_rows


def _censoring_marks(
    table: SubjectTable, event: Any, censored: Any, stop: Hashable
) -> dict[Hashable, Any]:
    """Return each column of `event` with its value for earlier rows, which must suit its type."""
    names = event if isinstance(event, list | tuple) else [] if event is None else [event]
    if isinstance(censored, Mapping) and (strays := [x for x in censored if x not in names]):
        raise DataError(
            f"censored= has a value for {examples(strays)}, which event= does not name."
        ).coded("censored_value")
    marks = {}
    for name in names:
        column = table.column(name)
        mark = censored.get(name, 0) if isinstance(censored, Mapping) else censored
        number = isinstance(mark, numbers.Real | np.bool_)
        suits = {
            "text": isinstance(mark, str),
            "number": number and not pd.isna(mark),
            "boolean": number and mark in (0, 1),
        }
        if column.kind not in suits or name == stop:
            raise DataError(
                f"The event {name} must say how follow-up ended, not when. Give a column that "
                "is 1 if follow-up ends in the event, and else 0."
            ).coded("event_is_a_time", column=name)
        if not suits[column.kind]:
            raise DataError(
                f"censored={mark!r} does not suit the event {name}, which holds "
                f"{examples(table.series(name).dropna())}. Set censored= to the one value that "
                "means no event, or to a dict with that value for each column."
            ).coded("censored_value", column=name)
        marks[name] = bool(mark) if column.kind == "boolean" else mark
    return marks


def _in_last_rows(status: pd.Series, last: Bools, mark: Any) -> pd.Series:
    """Put `mark` in all but the `last` rows. An unknown status stays, so that a model drops it."""
    if isinstance(status.dtype, pd.CategoricalDtype) and mark not in status.cat.categories:
        status = status.cat.add_categories([mark])
    return status.where(last | empty_cells(status), mark)


def _warn_of_unmarked(table: SubjectTable, name: Hashable, unmarked: Bools) -> None:
    if count := int(unmarked.sum()):
        finding = (
            "{column} is 0 in every row of {who}, because its date falls inside their last step."
        )
        advice = "A shorter step= leaves fewer such subjects."
        values = {"column": name, "who": table.who(unmarked), "count": count}
        warn(Note("since_in_last_step", finding, advice, **values))


def _warn_of_baselines(table: SubjectTable, lacking: dict[Hashable, Bools]) -> None:
    if counts := {str(name): int(x.sum()) for name, x in lacking.items() if x.any()}:
        finding = (
            "Some subjects have no measurement in use at time zero ({listed}), such as {who}. "
            "Their rows lack that value until the first one is."
        )
        advice = (
            "Leave them out, or add a value dated at least lag= before time zero. Do not fill "
            "it in from a later measurement, which treatment may have changed."
        )
        who = table.who(np.logical_or.reduce(list(lacking.values())))
        warn(Note("no_baseline", finding, advice, listed=listed(counts), counts=counts, who=who))
