"""Times, ties and the horizon."""

import datetime

import numpy as np
import pandas as pd
import pytest

from wsurv.exceptions import WsurvWarning
from wsurv.inputs.readers import sample_from_arrays
from wsurv.tests.inputs.frames import (
    as_arrow,
    assert_same,
    clean,
    read,
)


def test_times_as_durations_and_dates():
    data = clean().assign(time=lambda d: np.ceil(d.time))
    start = pd.Series(pd.date_range("2020-01-01", periods=60))
    length = pd.to_timedelta(data.time, unit="D")
    dates = data.assign(start=start, end=start + length)
    calendar = dates.assign(start=dates.start.dt.date, end=dates.end.dt.date)
    difference = "Surv(end - start, event) ~ drug"
    for sample in (
        read(data.assign(time=length)),
        read(data.assign(time=length.astype("timedelta64[s]"))),
        read(data.assign(time=length.astype(object))),
        read(dates, difference),
        read(calendar, difference),
        read(as_arrow(dates), difference),
    ):
        assert_same(sample, read(data))
        assert sample.time_unit == "days"
    assert read(data).time_unit is None
    assert read(dates, difference, horizon=datetime.timedelta(weeks=2)).time.max() == 14
    with pytest.warns(WsurvWarning, match=r"\(end: 1\)"):
        assert read(dates.assign(end=dates.end.where(dates.index != 4)), difference).nobs == 59


def test_times_at_zero_and_near_ties():
    time = [0, 0, 0.1 + 0.2, 0.3, 0.3 + 1e-6, 900, 900 + 1e-6, 900 + 1e-4]
    sample = sample_from_arrays(time, [1, 0] * 4, [0, 0, 1, 1] * 2)
    # R's aeqSurv gives these: its tolerance is 1.5e-8 times the mean of the distinct times.
    assert sample.time.tolist() == [0, 0, 0.3, 0.3, 0.3, 900, 900, 900 + 1e-4]
    assert "3 changed" in sample.notes[0].text()


def test_horizon_censors_later_events():
    sample = sample_from_arrays([0.1, 0.1 + 0.2, 0.4, 0.5], [1, 1, 1, 0], [0, 1, 0, 1], horizon=0.3)
    assert sample.time.tolist() == [0.1, 0.3, 0.3, 0.3]
    assert sample.event.tolist() == [True, True, False, False]
