"""The outcome: when each row is at risk, and whether that ends in an event, or in which."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from wsurv._typing import Bools, Floats, Ints
from wsurv.core.notes import Note, plain, warn
from wsurv.exceptions import DataError, Faults
from wsurv.inputs.columns import Column, check_finite, decode, examples, label, quoted
from wsurv.inputs.expressions import Expression
from wsurv.inputs.levels import (
    Levels,
    check_missing_marks,
    find_levels,
    look_alikes,
    misspellings,
    odd_ones,
    slips_note,
)
from wsurv.inputs.request import Request
from wsurv.inputs.table import Rows
from wsurv.inputs.times import tie_times, time_values

MOST_STATUSES = 20
# Status codes that differ from the usual ones are taken for errors if at most this share of the
# rows has them.
_RARE = 0.02
_CENSORING_NAME = re.compile(
    r"(?!(not?|non)[_. ])(\w*cnsr\w*|(\w+[_. ])?censor(ed|ing)?([_. ]\w+|\d+)?)", re.I
)


class Times(NamedTuple):
    """Each row's time of exit, and its time of entry if there is delayed entry."""

    time: Floats
    entry: Floats | None
    notes: tuple[Note, ...] = ()


@dataclass(frozen=True, eq=False)
class Status:
    """How each row ends. The fields mean what they do in a `Sample`."""

    event: Bools
    cause: Ints | None
    causes: tuple[Hashable, ...]
    time_unit: str | None
    notes: tuple[Note, ...]


def read_status(request: Request, rows: Rows) -> Status | None:
    """Read the events and any causes. Return None if the event's column was not found."""
    columns = _columns(request.variables, rows)
    if "event" not in columns:
        return None
    status, column = request.variables["event"], columns["event"]
    times = ", ".join(columns[x].code for x in ("entry", "time") if x in columns) or "time"
    in_days = "time" in columns and columns["time"].decoded().kind == "duration"
    if request.competing:
        cause, causes = _read_causes(column, request.censored, status, times)
        events = cause > 0
    else:
        events, cause, causes = _read_event(column.decoded(), times), None, ()
    if status.whole_column is None:
        _warn_of_reasons(status, rows, events, times)
    elif not request.competing and _marks_censoring(column.name):
        _warn_of_flag(column, times, in_formula=request.table.frame is not None)
    if status.code is not None and not events.any():
        message = f"The event {status.name} is true in no row, so every subject is censored."
        warn(plain("all_censored", message))
    elif status.comparisons and events.all() and is_binary(column.decoded()):
        message = f"The event {status.name} is true in every row, so no subject is censored."
        warn(plain("none_censored", message))
    if (hidden := _hidden_events(status, rows, events)) and request.competing:
        warn(hidden)
    return Status(events, cause, causes, "days" if in_days else None, (hidden,) if hidden else ())


def _columns(variables: Mapping[str, Expression], rows: Rows) -> dict[str, Column]:
    found = [what for what in ("entry", "time", "event") if what in variables]
    with Faults() as faults:
        columns = faults.each(lambda what: variables[what].column(rows), found)
    if "time" in columns and "event" in columns:
        _check_order(columns["time"].decoded(), columns["event"].decoded(), columns.get("entry"))
    return columns


def _check_order(time: Column, event: Column, entry: Column | None) -> None:
    """Refuse ``Surv(event, time)``: the time looks like a status, and the status like times."""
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
    order = f"The time comes first: Surv({event.code}, {time.code})."
    raise DataError(
        f"The time {time.name} holds only {examples(time.values)}, and the event "
        f"{event.name} holds {examples(event.values)}. Are time and event swapped? "
        + (order if entry is None else "The order is Surv(entry, exit, event).")
    ).coded("swapped_outcome")


def read_times_at_risk(
    variables: Mapping[str, Expression], rows: Rows, parts: bool = False
) -> Times:
    """Return the times of exit and entry. Any that differ by rounding error are made equal.

    If the rows are `parts` of subjects' follow-up, one may start before time 0, as from -1 to 30.
    """
    columns = _columns(variables, rows)
    time, entry = columns["time"].decoded(), columns.get("entry")
    given, negative = time_values(time), None
    if entry is not None:
        entry = entry.decoded()
        if parts and entry.kind in ("number", "duration"):
            negative = np.minimum(entry.floats(), 0.0)
            entry = replace(entry, values=entry.values * (negative == 0))
        given = np.append(given, _entry_values(entry, time))
    tied = tie_times(given)
    exits, entries = tied[: len(rows)], tied[len(rows) :] if len(tied) > len(rows) else None
    if entries is not None and (late := entries > exits).any():
        first, last = columns["entry"].code, time.code
        raise DataError(
            f"Entry is after exit ({first} > {last}) in {late.sum():,} of {len(late):,} rows, "
            f"at the index labels {examples(rows.index[late])}. Correct them, or leave them out "
            "with subset=. The order is Surv(entry, exit, event), with both times on one scale: if "
            f"{last} counts from entry, in the same unit, the exit is {first} + {last}."
        ).coded("ends_before_start")
    moved = np.count_nonzero(tied != given)
    finding = "Times that differ by rounding error only were tied ({n:,} changed)."
    notes = (Note("times_tied", finding, n=moved),) if moved else ()
    return Times(exits, entries if negative is None else entries + negative, notes)


def _entry_values(entry: Column, time: Column) -> Floats:
    """Return the entry times. If all are negative, nobody's entry is delayed, so return none."""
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
            ).coded("bad_times")
    values = time_values(entry)
    if entry.kind != time.kind and values.any():
        duration, number = (entry, time) if entry.kind == "duration" else (time, entry)
        raise DataError(
            f"{duration.name} holds timedeltas, but {number.name} holds plain numbers of an "
            "unknown unit. Give entry and exit both as timedeltas, or both as numbers."
        ).coded("mixed_times")
    return values


def is_binary(column: Column) -> bool:
    if column.kind != "number":
        return column.kind == "boolean"
    values = np.asarray(column.values)
    return bool(((values == 0) | (values == 1)).all())


def _read_event(column: Column, times: str) -> Bools:
    """Read a decoded 0/1 event. `times` is what precedes it in ``Surv()``."""
    name = column.code
    if is_binary(column):
        return np.array(column.values, dtype=bool)
    labels = find_levels(column).labels
    shown = examples(odd_ones(labels) if len(labels) > 10 else labels, 10)
    problem = f"The event {column.name} must be 0/1 or boolean, but holds {shown}."
    if column.kind in ("date", "duration") or len(labels) > 10:
        raise DataError(
            f"{problem} Are time and event swapped? The order is Surv(time, event), and the event "
            "is 1 where it was seen and 0 where the subject was censored."
        ).coded("swapped_outcome")
    check_missing_marks(column.name, labels)
    choices = " or ".join(f"Surv({times}, {name} == {each!r})" for each in labels)
    several = ""
    if _marks_censoring(column.name) and 0 in labels:
        several = " In ADaM data, 0 is the event and the other values are reasons for censoring."
    elif len(labels) > 2:
        several = (
            f" For the risk of each kind of event, give Surv({times}, {name}) to "
            "CumulativeIncidence, with censored= set to the value that is no event. HazardRatio "
            "takes it too, with censored= and with cause= set to the event of interest."
        )
    raise DataError(
        f"{problem} Say which value is the event: {choices}. Every other value, a competing event "
        f"included, then counts as censoring.{several}"
    ).coded("status_coding")


def _marks_censoring(name: str) -> bool:
    """Whether a column is named like ADaM's CNSR, which is 0 for the event."""
    return bool(_CENSORING_NAME.fullmatch(re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name)))


def _warn_of_inversion(name: str, times: str, codes: tuple[Any, ...]) -> None:
    """Warn that the `codes` of a column that seems to mark censoring are taken for events."""
    advice = "If 0 is the event, as the name suggests, write Surv({times}, {code} == 0). "
    if codes == (1,):
        finding = "{column}=1 is taken for the event."
        advice += "If 1 is, confirm it with {code} == 1."
    else:
        finding = "{column}=0 is taken for censoring, and {codes} for causes of events."
        advice += "If it is censoring, rename the column."
    values = {"column": name, "code": quoted(name), "times": times, "codes": examples(codes)}
    warn(Note("censoring_flag", finding, advice, **values))


def _warn_of_flag(column: Column, times: str, in_formula: bool) -> None:
    """Warn of a 0/1 event that is named like a mark of censoring."""
    if in_formula:
        _warn_of_inversion(column.name, times, (1,))
    # A Series keeps its name when compared, and ADaM's CNSR itself is never boolean.
    elif column.kind != "boolean" or "cnsr" not in column.name.lower():
        finding = "The event is named {column}, and is taken to have happened where it is 1."
        advice = (
            "If 0 is the event, as the name suggests, pass (data[{column!r}] == 0).rename('event')."
            " If it is right as it stands, rename it."
        )
        warn(Note("censoring_flag", finding, advice, column=column.name))


def _warn_of_reasons(status: Expression, rows: Rows, events: Bools, times: str) -> None:
    """Warn if ``1 - CNSR`` or ``CNSR != 1`` makes events of the further reasons for censoring."""
    if len(status.columns) != 1 or not _marks_censoring(*status.columns):
        return
    column = rows.of(next(iter(status.inputs.values()))).decoded()
    values = column.floats() if column.kind == "number" else np.zeros(len(events))
    if events[values == 0].any() and len(reasons := values[events & (values != 0)]):
        finding = "{event} makes events of {column}=0, and of {codes} too."
        advice = "If those are reasons for censoring, write Surv({times}, {code} == 0)."
        names = {"event": status.name, "column": column.name, "code": column.code, "times": times}
        warn(Note("censoring_flag", finding, advice, codes=examples(np.unique(reasons)), **names))


def _read_causes(
    column: Column, censored: Any, status: Expression, times: str
) -> tuple[Ints, tuple[Hashable, ...]]:
    """Return each subject's cause, with 0 for the `censored` values, and the causes' labels."""
    name, kind, levels = column.name, column.decoded().kind, find_levels(column)
    labels = levels.labels
    if kind in ("date", "duration") or len(labels) > MOST_STATUSES:
        raise DataError(
            f"The status {name} must say how follow-up ended, in at most {MOST_STATUSES} values, "
            f"but holds {len(labels):,} different ones: {examples(labels)}. Are time and "
            "status swapped? The status comes last. Otherwise, merge rare causes."
        ).coded("status_coding")
    if kind == "number":
        check_finite(np.array(labels, dtype=np.float64), name)
    marks = _censoring_marks(censored)
    causes = tuple(each for each in labels if each not in marks)
    check_missing_marks(name, causes, "give it another label, or name it in censored=")
    if alike := look_alikes(name, labels):
        raise DataError(f"The status {alike}").coded("status_coding")
    for mark in marks:
        if mark not in labels and not _occurs_elsewhere(mark, status):
            _check_absent(mark, name, kind, labels)
    if not causes:
        raise DataError(
            f"The status {name} holds only {examples(labels)}, which censored= names, so there "
            "is no event in the rows used. Check the column, censored= and subset=."
        ).coded("no_events")
    if 0 in marks and 0 in labels and _marks_censoring(status.whole_column or ""):
        _warn_of_inversion(status.whole_column or name, times, causes)
    cause = levels.among(causes) + 1
    _warn_of_slips(levels, cause)
    return cause, causes


def _warn_of_slips(levels: Levels, outcome: Ints | Bools) -> None:
    """Warn of values of a status that seem mistyped, if that changes the rows' `outcome`."""
    of_level = np.zeros(len(levels.labels), dtype=np.intp)
    of_level[levels.codes] = outcome
    taken = dict(zip(levels.labels, of_level, strict=True))
    if slips := {x: y for x, y in misspellings(levels).items() if taken[x] != taken[y]}:
        warn(slips_note(levels, slips, "status", "a different outcome"))
    if strays := [x for x in _stray_codes(levels) if taken[x] and outcome.dtype != bool]:
        finding = "The status {column} has rare codes apart from its others: {codes}."
        advice = "Each is taken for a cause. Correct any that is mistyped or stands for unknown."
        warn(Note("stray_status", finding, advice, column=levels.name, codes=examples(strays)))


def _stray_codes(levels: Levels) -> list[Any]:
    """Return rare numbers such as -1, 1.5 or 99 beside codes that count up from 0 or 1."""
    labels = levels.labels
    if 1 not in labels or not all(isinstance(x, int | float) for x in labels):
        return []
    highest = 1
    while highest + 1 in labels or highest + 2 in labels:
        highest += 1
    others = [x for x in labels if x not in range(highest + 1)]
    sizes = levels.sizes() if others else {}
    return others if sum(sizes[x] for x in others) <= _RARE * len(levels.codes) else []


def _censoring_marks(censored: Any) -> list[Any]:
    if censored is None:
        return []
    given = list(censored) if pd.api.types.is_list_like(censored) else [censored]
    if not all(pd.api.types.is_scalar(each) and not pd.isna(each) for each in given):
        raise DataError(
            f"censored={censored!r} must be a value of the status, or a list of them. A missing "
            "status drops its row: if it means censored, fill it in first, as with fillna(0)."
        ).coded("bad_option")
    return [label(decode(each)) for each in given]


def _occurs_elsewhere(mark: Any, status: Expression) -> bool:
    """Whether the status `mark` occurs in rows that are left out, or as an unused category."""
    if status.code is not None:
        return False
    (column,) = status.inputs.values()
    if column.kind == "category":
        return mark in list(column.values.categories)
    present = np.delete(np.asarray(column.values), column.missing)
    return mark in pd.unique(present).tolist()


def _check_absent(mark: Any, name: str, kind: str, labels: tuple[Any, ...]) -> None:
    """Refuse a ``censored=`` value that nobody has, or only warn if it is 0 among other codes."""
    problem = (
        f"censored={mark!r} does not occur in the status {name}, which holds "
        f"{examples(labels, MOST_STATUSES)}."
    )
    advice = (
        "Set censored= to the value that is no event, as it is written here. If nobody is "
        "censored, confirm it with censored=None."
    )
    if mark != 0 or kind == "text":
        raise DataError(f"{problem} {advice}").coded("censored_value")
    if set(labels) == {1, 2}:
        message = f"{problem} These may be two causes, or censoring and one. {advice}"
        raise DataError(message).coded("censored_value")
    if labels != (1,):
        message = f"{problem} Each is taken for a cause. Is one of them censoring? {advice}"
        warn(plain("censored_value", message))


def _hidden_events(event: Expression, rows: Rows, happened: Bools) -> Note | None:
    """Return a note if an event such as ``status == 2`` counts several values as censoring."""
    if not event.comparisons or len(event.columns) != 1:
        return None
    column = rows.of(next(iter(event.inputs.values())))
    levels = find_levels(column)
    if len(levels.labels) > MOST_STATUSES:
        return None
    _warn_of_slips(levels, happened)
    if _marks_censoring(column.name):
        return None
    others = [levels.labels[code] for code in np.unique(levels.codes[~happened])]
    note = (
        f"The event {event.name} counts {len(others)} values of {column.name} as censoring: "
        f"{examples(others, MOST_STATUSES)}. If one is a competing event, a hazard ratio is "
        "cause-specific, and one minus survival overstates the risk. For the risk, give "
        f"{column.name} as it stands to CumulativeIncidence."
    )
    return plain("hidden_events", note) if len(others) > 1 else None
