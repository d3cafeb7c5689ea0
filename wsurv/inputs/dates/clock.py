"""Columns of dates, timedeltas or numbers, read onto one scale of time."""

from typing import Any

import numpy as np
import pandas as pd

from wsurv._typing import Floats
from wsurv.core.notes import Note, warn
from wsurv.exceptions import DataError
from wsurv.inputs.columns import Column, examples
from wsurv.inputs.times import read_length

_KINDS = {"date": "dates", "duration": "timedeltas", "number": "plain numbers"}
_DAY = 86_400e6  # in microseconds
# A span of more days than this is taken for a typing error, or a code for "no end" or "unknown".
LIFETIME = 120 * 365.25


class Clock:
    """The scale of the `first` column of times, which every other column must share.

    Dates become days since 1970 by the local clock of that column's time zone, so that a day is
    a whole day even when summer time starts or ends.
    """

    def __init__(self, first: Column) -> None:
        self.name, self.kind = first.name, first.kind
        self.zone = getattr(first.values, "tz", None)
        self.in_days = self.kind != "number"
        # For each column of dates read so far, whether it has times of day.
        self._has_hours: dict[str, bool] = {}

    def read(self, column: Column) -> Floats:
        """Return the times of a decoded column, with NaN where it is empty."""
        if len(column.missing) == len(column.values):
            return np.full(len(column.values), np.nan)
        self._check_kind(column)
        if column.kind != "date":
            return _unless_packed_dates(column)
        dates = column.values
        if isinstance(dates.dtype, pd.PeriodDtype):
            dates = dates.to_timestamp()
        if (dates.tz is None) != (self.zone is None):
            raise DataError(
                f"Only one of {self.name} and {column.name} has a time zone. Give the other its "
                "zone with .dt.tz_localize(zone), or remove the zone with .dt.tz_localize(None)."
            ).coded("time_zones", column=column.name)
        if self.zone is not None:
            dates = dates.tz_convert(self.zone).tz_localize(None)
        days = dates.as_unit("us").asi8 / _DAY
        days[column.missing] = np.nan
        hours = bool((days > np.floor(days)).any())
        self._has_hours[column.name] = hours or self._has_hours.get(column.name, False)
        return np.asarray(days)

    def _check_kind(self, column: Column) -> None:
        if column.kind not in _KINDS:
            held = examples(np.delete(column.values, column.missing), 2)
            raise DataError(
                f"{column.name} must hold dates or numbers, but holds {column.kind} values: "
                f"{held}. Convert dates with pd.to_datetime, stating their format, as in "
                "format='%d/%m/%Y', and numbers with pd.to_numeric."
            ).coded("not_times", column=column.name)
        if column.kind != self.kind:
            raise DataError(
                f"{self.name} holds {_KINDS[self.kind]}, but {column.name} holds "
                f"{_KINDS[column.kind]}. Give all times as dates, or all as numbers in one unit. "
                "Days since a date become dates by date + pd.to_timedelta(days, unit='D')."
            ).coded("mixed_times", column=column.name)

    def length(self, value: Any, name: str) -> float:
        """Read an option that is one length of time, 0 or more."""
        return read_length(value, name, self.in_days, may_be_zero=True)

    def write(self, times: Floats) -> Any:
        """Return `times` as the first column has them: as dates, timedeltas or numbers."""
        if self.kind == "number":
            return times
        elapsed = np.rint(times * 86_400).astype("timedelta64[s]").astype("timedelta64[us]")
        if self.kind == "duration":
            return elapsed
        dates = pd.DatetimeIndex(np.datetime64(0, "us") + elapsed)
        earlier = np.ones(len(dates), dtype=bool)
        return dates.tz_localize(self.zone, ambiguous=earlier, nonexistent="shift_forward")

    def warn_of_hours(self) -> None:
        """Warn if some dates have times of day and others have none."""
        timed = [name for name, hours in self._has_hours.items() if hours]
        if timed and (whole := [name for name in self._has_hours if name not in timed]):
            finding = (
                "There are times of day in {timed:list} but not in {whole:list}, whose dates count "
                "as midnight and so come before anything else on the same day."
            )
            advice = "To compare whole days, remove the times of day with .dt.normalize()."
            warn(Note("times_of_day", finding, advice, timed=timed, whole=whole))


def _unless_packed_dates(column: Column) -> Floats:
    """Return numbers or durations, but refuse dates written as numbers such as 20240131."""
    times = column.floats()
    if np.nanmin(times) >= 1900_01_01 and np.nanmax(times) <= 9999_12_31:
        known = times[~np.isnan(times)]
        if (np.isin(known // 100 % 100, range(1, 13)) & np.isin(known % 100, range(1, 32))).all():
            raise DataError(
                f"{column.name} seems to hold dates as numbers, such as {examples(known[:1])}, "
                "whose differences are not days. Convert them with "
                "pd.to_datetime(..., format='%Y%m%d')."
            ).coded("packed_dates", column=column.name)
    return times
