"""Follow-up: when each subject is at risk, and how that ends."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from wsurv._typing import Bools, Floats
from wsurv.core.notes import warn
from wsurv.exceptions import DataError
from wsurv.inputs.cohort.status import hidden_events, is_binary, read_causes, read_event
from wsurv.inputs.columns.dtypes import Column, check_finite, examples, quoted
from wsurv.inputs.columns.expressions import Expression
from wsurv.inputs.columns.table import Rows
from wsurv.inputs.faults import Faults
from wsurv.inputs.times import tie_times, time_values

NO_TIME = "no time at risk"


@dataclass(frozen=True)
class Outcome:
    """The outcome as the caller wrote it, and the options on how to read it."""

    name: str
    competing: bool
    censored: Any
    start: Any
    horizon: Any


def read_follow_up(
    variables: Mapping[str, Expression], rows: Rows, outcome: Outcome, timed: bool = False
) -> tuple[dict[str, Any], list[str]]:
    """Return the fields of a `Sample` for the whole of follow-up, and notes on them.

    Where a variable could not be found, the others are only checked. Rows that are `timed`
    already get only their status and the unit of time.
    """
    fields: dict[str, Any] = {}
    notes: list[str] = []
    with Faults() as faults:
        columns = _columns(variables, rows, faults)
        names = [quoted(columns[what].name) for what in ("entry", "time") if what in columns]
        times = ", ".join(names) or "time"
        if timed:
            fields = {"time": None, "time_unit": _unit(columns["time"])}
        elif "time" in columns:
            with faults.step():
                fields, notes = _read_times(columns, rows.index)
        if "event" in columns and outcome.competing:
            cause, causes = read_causes(
                columns["event"], outcome.censored, variables["event"], times
            )
            fields |= {"event": cause > 0, "cause": cause, "causes": causes}
        elif "event" in columns:
            fields["event"] = read_event(columns["event"].decoded(), times)
    if not {"time", "event"} <= fields.keys():
        return {}, []
    status, events = variables["event"], fields["event"]
    if status.code is not None and not events.any():
        warn(f"The event {status.name} is true in no row, so every subject is censored.")
    elif status.comparisons and events.all() and is_binary(columns["event"].decoded()):
        warn(f"The event {status.name} is true in every row, so no subject is censored.")
    hidden = hidden_events(status, rows, events)
    if hidden and outcome.competing:
        warn(hidden[0])
    return fields, notes + hidden


def without_time_at_risk(variables: Mapping[str, Expression], rows: Rows) -> Bools:
    """Mark the rows of the table, among `rows`, that leave at the time when they enter."""
    with Faults() as faults:
        columns = _columns(variables, rows, faults)
    fields = _read_times(columns, rows.index)[0]
    empty = np.zeros(len(rows.table), dtype=bool)
    if fields["entry"] is not None:
        empty[rows.positions] = fields["entry"] == fields["time"]
    if np.count_nonzero(empty) == len(rows):
        raise DataError(
            f"The entry {columns['entry'].name} equals the exit {columns['time'].name} in every "
            "row, so nobody is ever at risk. The order is Surv(entry, exit, event)."
        )
    return empty


def _columns(variables: Mapping[str, Expression], rows: Rows, faults: Faults) -> dict[str, Column]:
    found = [what for what in ("entry", "time", "event") if what in variables]
    columns = faults.each(lambda what: variables[what].column(rows), found)
    if "time" in columns and "event" in columns:
        _check_order(columns["time"].decoded(), columns["event"].decoded(), columns.get("entry"))
    return columns


def _check_order(time: Column, event: Column, entry: Column | None) -> None:
    """Refuse a time that looks like a status beside a status that looks like times."""
    if time.kind != "boolean":
        if event.kind not in ("number", "duration") or time.kind not in ("number", "text"):
            return
        n_statuses = len(pd.unique(np.asarray(event.values)))
        if n_statuses <= 3 and event.kind == "number":
            return
        values = set(pd.unique(np.asarray(time.values))[:6].tolist())
        words = len(values) <= 5 and all(str(x)[:1].isalpha() for x in values)
        codes = values <= {0, 1} or (0 in values and values <= {0, 1, 2, 3} and n_statuses > 6)
        if not (words if time.kind == "text" else codes):
            return
    order = f"The time comes first: Surv({quoted(event.name)}, {quoted(time.name)})."
    raise DataError(
        f"The time {time.name} holds only {examples(time.values)}, and the event "
        f"{event.name} holds {examples(event.values)}. Are time and event swapped? "
        + (order if entry is None else "The order is Surv(entry, exit, event).")
    )


def _read_times(columns: Mapping[str, Column], index: pd.Index) -> tuple[dict[str, Any], list[str]]:
    """Return the times of exit and entry, tied over both together, and a note on any ties."""
    time = columns["time"].decoded()
    given = time_values(time)
    if "entry" in columns:
        given = np.append(given, _entry_values(columns["entry"].decoded(), time))
    tied = tie_times(given)
    exits, entries = tied[: len(index)], tied[len(index) :] if len(tied) > len(index) else None
    if entries is not None and (late := entries > exits).any():
        first, last = quoted(columns["entry"].name), quoted(time.name)
        raise DataError(
            f"Entry is after exit ({first} > {last}) in {late.sum():,} of {len(late):,} rows, "
            f"at the index labels {examples(index[late])}. Correct them, or leave them out with "
            "subset=. The order is Surv(entry, exit, event), with both times on one scale: if "
            f"{last} counts from entry, in the same unit, the exit is {first} + {last}."
        )
    moved = np.count_nonzero(tied != given)
    note = f"Times that differ by rounding error only were tied ({moved:,} changed)."
    return {"time": exits, "entry": entries, "time_unit": _unit(time)}, [note] if moved else []


def _unit(time: Column) -> str | None:
    return "days" if time.decoded().kind == "duration" else None


def read_exits(variables: Mapping[str, Expression], rows: Rows) -> tuple[Floats, Floats]:
    """Return the start and stop of rows that are parts of a follow-up, which may start before 0."""
    with Faults() as faults:
        columns = _columns(variables, rows, faults)
    start = np.full(len(rows), -np.inf)
    if "entry" in columns and (entry := columns["entry"].decoded()).kind in ("number", "duration"):
        start = entry.floats()
        columns["entry"] = replace(entry, values=entry.values * (start >= 0))
    fields = _read_times(columns, rows.index)[0]
    return start if fields["entry"] is None else np.where(
        start < 0, start, fields["entry"]
    ), fields["time"]


def _entry_values(entry: Column, time: Column) -> Floats:
    """Return the entry times, or none if everyone enters before time 0 and so is not delayed."""
    if entry.kind in ("number", "duration"):
        values = entry.floats()
        check_finite(values, entry.name)
        if (values < 0).all():
            return values[:0]
        if (values < 0).any():
            raise DataError(
                f"The entry {entry.name} has negative times: {examples(values[values < 0])}. "
                "Set them to 0 if those subjects are followed from time 0, or to NaN if their "
                "entry is unknown."
            )
    values = time_values(entry)
    if entry.kind != time.kind and values.any():
        duration, number = (entry, time) if entry.kind == "duration" else (time, entry)
        raise DataError(
            f"{duration.name} holds timedeltas, but {number.name} holds plain numbers of an "
            "unknown unit. Give entry and exit both as timedeltas, or both as numbers."
        )
    return values
