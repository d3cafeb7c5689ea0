"""Entry times, ``start=``, and rows that are pieces of follow-up."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from wsurv.exceptions import DataError, WsurvWarning
from wsurv.inputs import source_of
from wsurv.inputs.readers import cohort_from_formula, sample_from_arrays
from wsurv.tests.codes import raises, warns
from wsurv.tests.inputs.frames import ENV, clean, read

DATA = clean(200).assign(exit=lambda d: d.age + d.time)
FORMULA = "Surv(age, exit, event) ~ drug"


@pytest.mark.parametrize(
    "outcome",
    [
        "age, exit, event",
        "age, age + time, event == 1",
        "age, exit, event=event, type='counting'",
        "event=event, time2=exit, time=age",
        "start=age, stop=exit, event=event",
        "exit, event, entry=age",
        "time=exit, event=event, entry=age",
    ],
)
def test_forms_of_surv_with_entry_as_a_confounder(outcome):
    sample = read(DATA, f"Surv({outcome}) ~ drug", "age")
    assert_array_equal(sample.entry, DATA.age)
    assert_array_equal(sample.time, DATA.exit)
    assert_array_equal(sample.event, DATA.event)


def test_durations():
    days = DATA.assign(**{x: pd.to_timedelta(np.ceil(DATA[x]), unit="D") for x in ("age", "exit")})
    sample = read(days, FORMULA, "dose", start=pd.Timedelta(days=30))
    assert (sample.time_unit, sample.start) == ("days", 30)
    assert_array_equal(sample.entry, DATA.age.clip(30))
    with raises("mixed_times", DataError, match=r"exit .*timedeltas.* age .*numbers"):
        read(days.assign(age=DATA.age), FORMULA, "dose")


@pytest.mark.parametrize(
    ("options", "code", "message"),
    [
        (
            {"formula": "Surv(exit, age, event) ~ drug"},
            "ends_before_start",
            "after exit.*200 of 200 rows",
        ),
        ({"formula": "Surv(age, age, event) ~ drug"}, "no_rows", "at risk"),
        (
            {"formula": "Surv(exit, event, age) ~ drug"},
            "swapped_outcome",
            r"order is Surv\(entry, exit, event\)",
        ),
        ({"formula": "Surv(age - 30, exit, event) ~ drug"}, "bad_times", "negative"),
        (
            {"formula": "Surv(age, exit, grade) ~ drug"},
            "status_coding",
            r"Surv\(age, exit, grade == 2\)",
        ),
        (
            {"formula": "Surv(age, exit, type='interval2') ~ drug"},
            "unsupported",
            "only right censoring",
        ),
        ({"formula": "Surv(age, exit, event, dose) ~ drug"}, "bad_formula", "time and an event"),
        ({"confounders": "exit"}, "outcome_as_term", r"time \(exit\) is among"),
        (
            {"formula": "Surv(age, age + time, event) ~ drug", "confounders": "np.log(time)"},
            "outcome_as_term",
            "among",
        ),
        ({"start": 60, "horizon": 60}, "bad_times", "horizon"),
        ({"start": 200}, "empty_arm", r"drug=0.*start=200"),
        ({"horizon": 10}, "empty_arm", r"horizon=10.* at 2"),
        ({"start": DATA.age}, "bad_times", "single time"),
        ({"start": -1}, "bad_times", "negative"),
    ],
)
def test_refusals(options, code, message):
    with raises(code, DataError, match=message):
        read(DATA, **{"formula": FORMULA, "confounders": "dose"} | options)


def test_start_and_horizon_keep_every_row():
    entry, exit, arm = [0, 0, 1, 3, 6, 7], [1, 2, 4, 8, 7, 9], [0, 1] * 3
    sample = sample_from_arrays(exit, [1] * 6, arm, entry=entry, start=2, horizon=6)
    assert sample.entry.tolist() == [2, 2, 2, 3, 6, 6]
    assert sample.time.tolist() == [2, 2, 4, 6, 6, 6]
    assert np.flatnonzero(sample.event).tolist() == [2]
    assert sample.resample(np.array([0, 0, 2, 1, 0, 0])).entry.tolist() == [2, 3]
    assert sample_from_arrays(exit, [1] * 6, arm, start=3).entry.tolist() == [3] * 6
    assert sample_from_arrays(exit, [1] * 6, arm, entry=[-1] * 6).entry is None


def test_entry_is_tied_with_exits():
    sample = sample_from_arrays([0.1 + 0.2, 1, 2, 3], [1] * 4, [0, 1] * 2, entry=[0, 0, 0.3, 0])
    assert sample.time[0] == sample.entry[2]


def test_units_ignore_the_order_of_rows():
    options = {"entry": np.array([1, 2, 1, 1, 0]), "event": np.array([1, 1, 2, 0, 1])}
    options |= {"time": np.full(5, 5), "treatment": np.array([0, 0, 0, 0, 1])}
    forward = sample_from_arrays(**options, competing=True)
    backward = sample_from_arrays(**{k: x[::-1] for k, x in options.items()}, competing=True)
    assert_array_equal(forward.sampling_groups, backward.sampling_groups[::-1])


def test_rows_without_time_at_risk():
    data = DATA.assign(exit=DATA.exit.mask(DATA.index < 3, DATA.age - 1e-12), event=1)
    with warns("no_time", match="Dropped 3 of 200"):
        sample = read(data, FORMULA, "dose")
    assert sample.dropped == {"no time at risk": 3}
    assert source_of(sample).flow["analysed"] == len(sample.confounders.matrix) == 197
    baseline = cohort_from_formula("drug ~ dose", data, env=ENV)
    with pytest.warns(WsurvWarning, match="include 3 of 200 rows"):
        sample = read(data, FORMULA, None, baseline=baseline)
    assert_array_equal(sample.event, DATA.index >= 3)
    assert_array_equal(sample.entry < sample.time, DATA.index >= 3)


def split(data, cuts):
    """What R's survSplit gives: a subject's rows in order, under one index label."""
    pieces = [
        data.assign(
            age=data.age.clip(low),
            exit=data.exit.clip(upper=high),
            event=data.event * (data.exit <= high),
        )
        for low, high in zip([0, *cuts], [*cuts, np.inf], strict=True)
    ]
    return pd.concat(pieces).query("age < exit").sort_index(kind="stable")


def shuffled(data):
    return data.sample(frac=1, random_state=0).reset_index(drop=True)


FROM_ZERO = split(DATA.assign(age=0, exit=DATA.time), [10, 20, 30])
BY_AGE = split(DATA.assign(x=np.sqrt(DATA.index)), [50, 70])


@pytest.mark.parametrize(
    ("data", "options", "sign"),
    [
        (BY_AGE, {}, "same index label"),
        (shuffled(BY_AGE.reset_index(names="key")), {"cluster": "key"}, "same cluster"),
        (shuffled(BY_AGE.reset_index(names="patient_id")), {}, "same patient_id"),
        (shuffled(BY_AGE), {"confounders": "x"}, "same confounders"),
        (BY_AGE.reset_index(drop=True), {"confounders": "site + grade"}, "same baseline"),
        (FROM_ZERO.reset_index(drop=True), {}, "row above"),
        (FROM_ZERO.reset_index(drop=True).assign(event=1), {}, "row above"),
        (shuffled(FROM_ZERO), {}, "exactly as many"),
    ],
)
def test_pieces_of_follow_up(data, options, sign):
    with pytest.raises(DataError, match=f"pieces.*{sign}"):
        read(data, FORMULA, **{"confounders": None} | options)


def test_cohorts_in_whole_years_are_not_taken_for_pieces():
    rng = np.random.default_rng(0)
    for _ in range(300):
        n = rng.choice([12, 40, 200, 1000])
        family = np.arange(n) // rng.choice([2, 3])
        entry = rng.integers(rng.choice([2, 5, 40]), size=n)[family] + rng.integers(2, size=n)
        entry *= rng.random(n) < rng.choice([0.2, 1])
        exit = entry + rng.integers(rng.choice([1, 2, 10]), size=n) + 1
        arm, x = np.arange(n) % 2, rng.integers(rng.choice([2, 50]), size=(n, 1)) + 2
        order = [np.arange(n), np.argsort(entry), np.lexsort((exit, x[:, 0]))][rng.integers(3)]
        columns = (each[order] for each in (exit, rng.random(n) < 0.1, arm, x + 100))
        assert sample_from_arrays(*columns, entry=entry[order], cluster=family[order]).nobs == n
