"""The day on which a drug is stopped, against a count of tablets day by day."""

import numpy as np
import pandas as pd
import pytest

import wsurv
from wsurv.tests.codes import raises, warns

FILLS = pd.DataFrame({"id": list("babac"), "day": [40, 20, 0, 0, 5], "days": [30, 30, 30, 30, 7]})


def ends(fills=FILLS, **options):
    return wsurv.end_of_supply(fills, id="id", date="day", days="days", **{"gap": 10} | options)


def test_cases_worked_on_paper():
    assert ends().to_dict() == {"a": 70, "b": 80, "c": 22}
    assert ends(gap=9).to_dict() == {"a": 69, "b": 39, "c": 21}
    assert ends(stockpile=False).to_dict() == {"a": 60, "b": 80, "c": 22}
    assert ends(FILLS[:0]).empty


def count_tablets(fills, gap, stockpile):
    tablets, days_without, day = 0, 0, fills["day"].min()
    dispensed = list(zip(fills["day"], fills["days"], strict=True))
    while True:
        for supply in (days for date, days in dispensed if date == day):
            tablets = tablets + supply if stockpile else max(tablets, supply)
        if tablets:
            tablets, days_without = tablets - 1, 0
        elif days_without == gap:
            return day
        else:
            days_without += 1
        day += 1


@pytest.mark.tolerates("zero_supply", "same_day_supplies")
@pytest.mark.parametrize("stockpile", [True, False])
@pytest.mark.parametrize("gap", [0, 1, 4])
def test_the_day_equals_a_count_of_tablets_in_any_unit(gap, stockpile):
    rng = np.random.default_rng(gap)
    fills = pd.DataFrame(rng.integers([0, -5, 0], [80, 30, 9], (500, 3)), columns=FILLS.columns)
    expected = [count_tablets(own, gap, stockpile) for _, own in fills.groupby("id")]
    assert ends(fills, gap=gap, stockpile=stockpile).tolist() == expected
    in_years = ends(fills / [1, 365.25, 365.25], gap=gap / 365.25, stockpile=stockpile)
    np.testing.assert_allclose(in_years * 365.25, expected, atol=1e-9)


@pytest.mark.parametrize("zone", [None, "America/New_York"])
def test_dates_give_dates_whatever_the_time_of_day_or_summer_time(zone):
    """Patient b refills late on the last day that is in time, after the clocks went back."""
    origin = pd.Timestamp("2021-10-20")
    filled = origin + pd.to_timedelta(FILLS["day"] * 24 + [23, 9, 1, 0, 12], unit="h")
    found = ends(FILLS.assign(day=filled.dt.tz_localize(zone)), gap=pd.Timedelta(days=10))
    expected = (origin + pd.to_timedelta(ends(), unit="D")).dt.tz_localize(zone)
    assert found.to_dict() == expected.to_dict()


def test_timedeltas_and_polars_frames():
    fills = FILLS.assign(**{x: pd.to_timedelta(FILLS[x], unit="D") for x in ("day", "days")})
    assert ends(fills).dt.days.tolist() == [70, 80, 22]
    polars = pytest.importorskip("polars")
    assert ends(polars.DataFrame(FILLS.to_dict("list"))).to_dict() == ends().to_dict()


def test_supplies_of_no_days_or_of_one_date_give_a_warning():
    extra = pd.DataFrame({"id": ["c"], "day": [20], "days": [0]})
    with warns("zero_supply", match="id='c'"):
        assert ends(pd.concat([FILLS, extra]))["c"] == 22
    twice = pd.concat([FILLS, FILLS[4:]])
    with warns("same_day_supplies", match="id='c'"):
        assert ends(twice)["c"] == 29
    assert ends(twice, stockpile=False)["c"] == 22


@pytest.mark.parametrize(
    ("code", "named", "columns"),
    [
        ("negative_supply", "id='a'", {"days": [30, -30, 30, 30, 7]}),
        ("missing_time", "days is .* id='c'", {"days": [30, 30, 30, 30, None]}),
        ("missing_time", "day is .* id='b'", {"day": [None, 20, 0, 0, 5]}),
        ("endless_supply", "id='b'", {"day": pd.Timestamp("2021-01-01"), "days": 99_999}),
        ("missing_id", "row 0", {"id": [None, *"abac"]}),
        ("not_times", "to_datetime", {"day": "01/02/2021"}),
        ("mixed_times", "timedeltas", {"days": pd.Timedelta(days=30)}),
    ],
)
def test_bad_input_is_refused(code, named, columns):
    with raises(code, wsurv.DataError, match=named):
        ends(FILLS.assign(**columns))
