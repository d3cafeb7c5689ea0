"""Follow-up times: their units and ties, coarser grids, and ``start=`` and ``horizon=``."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from wsurv._typing import Floats
from wsurv.core.options import suggests_keywords
from wsurv.core.sample import Sample
from wsurv.exceptions import DataError
from wsurv.inputs.columns import LARGEST, Column, check_finite, examples, read_column
from wsurv.inputs.levels import not_numbers

# Times this close, absolutely or as a share of the mean time, differ by rounding error only.
TOLERANCE = float(np.sqrt(np.finfo(np.float64).eps))


def time_values(column: Column) -> Floats:
    """Return the times in a decoded column: durations in days, and NaN where missing."""
    if column.kind in ("text", "date"):
        raise not_numbers(column, "Times")
    if column.kind == "boolean":
        message = f"{column.name} holds True and False, but must hold times."
        raise DataError(message).coded("bad_times")
    times = column.floats()
    present = np.delete(times, column.missing) if len(column.missing) else times
    check_finite(present, column.name)
    if (present < 0).any():
        raise DataError(
            f"{column.name} has negative times: {examples(present[present < 0])}. Time counts "
            "from the start of follow-up, so it must be 0 or more."
        ).coded("bad_times")
    times += 0.0  # turns -0.0 into 0.0
    return times


def tie_times(times: Floats) -> Floats:
    """Give times that differ by rounding error the smallest of their values.

    This is the rule of ``aeqSurv`` in R's survival package.
    """
    distinct = np.unique(times)
    apart = np.diff(distinct) > TOLERANCE * max(1.0, float(distinct.mean()))
    if apart.all():
        return times
    first = distinct[np.append(True, apart)]
    moved = pd.Index(times).isin(distinct[1:][~apart])
    tied = times.copy()
    tied[moved] = first[np.searchsorted(first, times[moved], side="right") - 1]
    return tied


def _as_column(values: Any, name: str) -> Column:
    if isinstance(values, np.generic | np.ndarray) and not values.ndim:
        values = values.reshape(1)
    elif not pd.api.types.is_list_like(values):
        values = [values]
    return read_column(values, name).decoded()


def read_times(times: Any, name: str = "times", in_days: bool = True) -> Floats:
    """Return one time or several, in the order given. Timedeltas need follow-up `in_days`."""
    column = _as_column(times, name)
    if not len(column.values):
        raise DataError(f"{name} is empty. Give at least one time.").coded("bad_times")
    if len(column.missing):
        message = f"{name} has a missing value. Every time must be a number, 0 or more."
        raise DataError(message).coded("bad_times")
    if column.kind in ("text", "date"):
        raise DataError(
            f"{name} must be numbers or timedeltas from the start of follow-up, "
            f"not {examples(column.values)}."
        ).coded("bad_times")
    if column.kind == "duration" and not in_days:
        raise DataError(
            f"{name} is a timedelta, but the times are plain numbers of an unknown unit. "
            f"Give {name} as a number in the same unit."
        ).coded("bad_times")
    if not (np.abs(column.floats()) <= LARGEST).all():
        raise DataError(f"{name} must be finite, not {examples(column.values)}.").coded("bad_times")
    return time_values(column)


def read_length(length: Any, name: str, in_days: bool, *, may_be_zero: bool = False) -> float:
    """Return one length of time. It may be a timedelta if the times are `in_days`."""
    if pd.api.types.is_list_like(length):
        raise DataError(f"{name} must be a single length of time, not several.").coded("bad_times")
    value = float(read_times(length, name, in_days)[0])
    if value == 0 and not may_be_zero:
        raise DataError(f"{name} must be greater than 0.").coded("bad_times")
    return value


@suggests_keywords
def discretize(time: Any, width: Any) -> Any:
    """Round follow-up times up to the end of their period.

    Parameters
    ----------
    time : array_like or scalar
        Times of 0 or more, as numbers or timedeltas. Missing values stay missing.
    width : float or timedelta
        The length of a period, in the unit of `time`. If `time` holds timedeltas, a number
        means days.

    Returns
    -------
    Series, ndarray or scalar
        ``width * ceil(time / width)``. A Series keeps its index and name, and timedeltas stay
        timedeltas. Time 0 stays 0, and a time that passes the end of a period by rounding
        error alone stays in that period.

    Notes
    -----
    A subject who is censored within a period then counts as at risk throughout it.

    Examples
    --------
    >>> import wsurv
    >>> wsurv.discretize([0, 1, 30, 31], 30)
    array([ 0., 30., 30., 60.])
    """
    column = _as_column(time, "time")
    durations = column.kind == "duration"
    times = time_values(column)
    step = read_length(width, "width", in_days=durations)
    with np.errstate(over="ignore"):
        periods = times / step
    microseconds = round(step * 86_400e6)
    if (periods > 1e12).any() or (durations and not 1 <= microseconds < 2**62):
        message = f"width={width!r} is out of scale with the times. Use the same unit."
        raise DataError(message).coded("bad_times")
    periods = np.ceil(periods - np.maximum(TOLERANCE, periods * 1e-14)) + 0.0
    if durations:
        ends = np.nan_to_num(periods).astype(np.int64) * np.timedelta64(microseconds, "us")
        ends[column.missing] = np.timedelta64("NaT", "us")
    else:
        # Three periods of 0.1 should end at 0.3, not at 0.30000000000000004.
        ends = periods * step
        if round(step, 9) == step:
            decimals = next(k for k in range(10) if round(step, k) == step)
            ends = np.round(ends, decimals)
    if isinstance(time, pd.Series):
        return pd.Series(ends, index=time.index, name=time.name)
    return ends if pd.api.types.is_list_like(time) else ends[0]


def apply_window(sample: Sample, start: Any, horizon: float | None) -> Sample:
    """Delay every entry until `start`, and censor everyone at the `horizon`."""
    time, entry, event = sample.time, sample.entry, sample.event
    if horizon is not None:
        event = event & (time <= horizon + rounding_margin(horizon))
        time = not_after(time, horizon)
        entry = None if entry is None else not_after(entry, horizon)
    if start is not None:
        if pd.api.types.is_list_like(start):
            raise DataError(
                "start must be a single time, at which the analysis begins. A time for each "
                "subject is their entry: Surv(entry, exit, event), or entry= with arrays."
            ).coded("bad_times")
        start = float(read_times(start, "start", sample.time_unit is not None)[0])
        if horizon is not None and start >= horizon:
            message = f"start={start:g} must be before horizon={horizon:g}. Both count from time 0."
            raise DataError(message).coded("bad_times")
        time = _not_before(time, start)
        entry = np.full(len(time), start) if entry is None else _not_before(entry, start)
    if entry is not None:
        event = event & (entry < time)
        if not sample.arm_changes:
            _check_arms(sample, entry < time, start, horizon)
    cause = None if sample.cause is None else sample.cause * event
    sample = replace(sample, time=time, entry=entry, event=event, cause=cause)
    return replace(sample, start=start, horizon=horizon)


def rounding_margin(time: float) -> float:
    return TOLERANCE * max(1.0, time)


def not_after(times: Floats, end: float) -> Floats:
    """Replace by `end` the times that are later, or earlier by rounding error only."""
    return np.where(times >= end - rounding_margin(end), end, times)


def _not_before(times: Floats, start: float) -> Floats:
    return np.where(times <= start + rounding_margin(start), start, times)


def _check_arms(sample: Sample, at_risk: Any, start: float | None, horizon: float | None) -> None:
    """Refuse a window in which some arm has nobody at risk."""
    for arm, level in enumerate(sample.levels):
        own = sample.arm == arm
        if at_risk[own].any():
            continue
        window = (("after start", start), ("before horizon", horizon))
        when = " and ".join(f"{name}={value:g}" for name, value in window if value is not None)
        first = 0 if sample.entry is None else sample.entry[own].min()
        raise DataError(
            f"Nobody in the arm {sample.treatment_name}={level} is at risk "
            f"{when or 'at any time'}. Its first entry is at {first:g} and its last exit at "
            f"{sample.time[own].max():g}; start= and horizon= are times on that scale."
        ).coded("empty_arm")
