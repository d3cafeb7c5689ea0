"""Coarser grids of time, and the times that users ask about."""

import datetime

import numpy as np
import pandas as pd
import pytest

from wsurv.exceptions import DataError
from wsurv.inputs.times import discretize, read_times


def test_discretize_rounds_up_to_the_end_of_the_period():
    assert discretize([0, 1, 30, 30.001, 61], 30).tolist() == [0, 30, 30, 60, 90]
    assert discretize(31, 30) == 60


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_discretize_ignores_rounding_error(dtype):
    ends = np.arange(1, 500) / 10
    assert discretize(np.cumsum(np.full(499, 0.1)).astype(dtype), 0.1).tolist() == ends.tolist()


def test_discretize_keeps_the_index_and_missing_values():
    time = pd.Series([3, None, 8], index=list("cab"), name="days", dtype="Int64")
    expected = pd.Series([7, np.nan, 14], index=list("cab"), name="days")
    pd.testing.assert_series_equal(discretize(time, 7), expected)


@pytest.mark.parametrize("width", [7, pd.Timedelta(weeks=1), np.timedelta64(168, "h")])
def test_discretize_keeps_timedeltas(width):
    result = discretize(pd.Series(pd.to_timedelta([1, 7, 7.5, np.nan], unit="D")), width)
    assert result[:3].dt.days.tolist() == [7, 7, 14]
    assert result.isna().tolist() == [False, False, False, True]


@pytest.mark.parametrize(
    ("time", "width", "message"),
    [
        ([1, -1], 1, "negative"),
        (["1"], 1, "text"),
        ([1], 0, "greater than 0"),
        ([1], 1e-300, "out of scale"),
        ([1], pd.Timedelta(days=1), "unknown unit"),
    ],
)
def test_discretize_refuses(time, width, message):
    with pytest.raises(DataError, match=message):
        discretize(time, width)


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (5, [5]),
        (np.array(5.0), [5]),
        ((9, 0, 9.5), [9, 0, 9.5]),
        (range(2), [0, 1]),
        (pd.Series([2, 1], dtype="Int8"), [2, 1]),
        (datetime.timedelta(hours=36), [1.5]),
        ([np.timedelta64(2, "W"), pd.Timedelta(days=1)], [14, 1]),
    ],
)
def test_read_times(times, expected):
    assert read_times(times).tolist() == expected


@pytest.mark.parametrize(
    "times", [np.nan, None, [1, -1], np.inf, "60", [], True, [[1, 2]], pd.Timestamp(2020, 1, 1)]
)
def test_read_times_refuses(times):
    with pytest.raises(DataError, match="when"):
        read_times(times, "when")
