"""Follow-up: each subject's time, and whether it ended in the event."""

from typing import Any

import numpy as np

from wsurv._typing import Bools
from wsurv.exceptions import DataError, warn
from wsurv.inputs.columns.dtypes import Column, examples, quoted
from wsurv.inputs.columns.levels import check_missing_marks, find_levels, odd_ones
from wsurv.inputs.faults import Faults
from wsurv.inputs.times import TOLERANCE, read_length, tie_times, time_values


def read_follow_up(
    time: Column | None, event: Column | None, horizon: Any
) -> tuple[dict[str, Any], list[str]]:
    """Return the fields of a `Sample` that describe follow-up, and notes on them.

    A column that could not be read is None. The other is then only checked.
    """
    time, event = time and time.decoded(), event and event.decoded()
    if time and event and (time.kind == "boolean" or (_is_binary(time) and _could_be_times(event))):
        raise DataError(
            f"The time {time.name} holds only {examples(time.values)}, and the event "
            f"{event.name} holds {examples(event.values)}. Are time and event swapped? The time "
            f"comes first: Surv({quoted(event.name)}, {quoted(time.name)})."
        )
    with Faults() as faults:
        if time:
            with faults.step():
                given = time_values(time)
        if event:
            events = _read_event(event, time.name if time else "time")
    if not (time and event):
        return {}, []
    times = tie_times(given)
    notes = []
    if moved := np.count_nonzero(times != given):
        notes.append(f"Times that differ by rounding error only were tied ({moved:,} changed).")
    if horizon is not None:
        horizon = read_length(horizon, "horizon", in_days=time.kind == "duration")
        margin = TOLERANCE * max(1.0, horizon)
        events &= times <= horizon + margin
        times = np.where(times >= horizon - margin, horizon, times)
    unit = "days" if time.kind == "duration" else None
    return {"time": times, "event": events, "time_unit": unit, "horizon": horizon}, notes


def _is_binary(column: Column) -> bool:
    if column.kind != "number":
        return column.kind == "boolean"
    values = np.asarray(column.values)
    return bool(((values == 0) | (values == 1)).all())


def _could_be_times(column: Column) -> bool:
    return column.kind == "duration" or (
        column.kind == "number" and len(np.unique(np.asarray(column.values))) > 3
    )


def _read_event(column: Column, time_name: str) -> Bools:
    name, time_name = quoted(column.name), quoted(time_name)
    if _is_binary(column):
        if name.lower() in ("cnsr", "censored"):
            warn(
                f"{name}=1 is taken for the event. If 1 means censored, as the name suggests, "
                f"write Surv({time_name}, {name} == 0). To confirm it, write {name} == 1."
            )
        return np.array(column.values, dtype=bool)
    labels = find_levels(column).labels
    shown = examples(odd_ones(labels) if len(labels) > 10 else labels, 10)
    problem = f"The event {column.name} must be 0/1 or boolean, but holds {shown}."
    if column.kind in ("date", "duration") or len(labels) > 10:
        raise DataError(
            f"{problem} Are time and event swapped? The order is Surv(time, event), and the event "
            "is 1 where it was seen and 0 where the subject was censored."
        )
    check_missing_marks(column.name, labels)
    choices = " or ".join(f"Surv({time_name}, {name} == {each!r})" for each in labels)
    raise DataError(
        f"{problem} Say which value is the event: {choices}. Every other value, a competing event "
        "included, then counts as censoring."
    )
