"""Expressions that Python would evaluate, but not to what their writer means."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from wsurv.exceptions import DataError, WsurvWarning
from wsurv.inputs import capture_environment
from wsurv.tests.codes import warns
from wsurv.tests.inputs.frames import clean, read

DATA = clean()
STATUS = DATA.event.map({0: "alive", 1: "dead"}).astype(object)
GRADES = ["low", "mid", "high"]
GRADE = pd.Categorical.from_codes(DATA.grade - 1, GRADES)
DATES = pd.Series(pd.date_range("2020-01-01", periods=60))
ENV = capture_environment({"fatal": ["dead"], "last": "dead"})


def status_with(value):
    return STATUS.where(STATUS.index != 7, value)


REFUSED = [
    ("x == 'dead'", status_with(""), "x has text that may stand for a missing value: ''"),
    ("x != 'alive'", status_with("n/a").astype("category"), "missing value: 'n/a'"),
    ("x.isin(['dead'])", status_with("Dead "), "does not equal its text 'Dead '"),
    ("np.isin(x, fatal)", status_with("Dead "), "does not equal its text 'Dead '"),
    ("last == x", status_with("Dead "), "does not equal its text 'Dead '"),
    ("x.isin(['1', '2'])", DATA.grade, "numbers in x with text"),
    ("x.isin([1, 2])", DATA.grade.astype(object).where(DATA.grade > 1, "mild"), "text 'mild'"),
    ("x >= 'mid'", GRADE, "alphabetically.*ordered=True"),
    ("x >= 'Mid'", GRADE.as_ordered(), "not among its ordered levels: 'low', 'mid', 'high'"),
    ("x > '5'", (DATA.grade * 4).astype(str), "alphabetically: '12', '4', '8'.*to_numeric"),
    ("x < '15/01/2020'", DATES.dt.strftime("%d/%m/%Y"), "alphabetically.*to_datetime"),
    ("x.fillna(0)", DATA.event.where(DATA.event == 1), r"fillna\(\) on x"),
    ("~np.isnan(x)", DATA.event.where(DATA.event == 1), r"isnan\(\) on x"),
]


@pytest.mark.parametrize(("code", "values", "message"), REFUSED, ids=[x[0] for x in REFUSED])
@pytest.mark.parametrize("formula", ["Surv(time, {}) ~ drug", "Surv(time, event) ~ I({})"])
def test_refused(formula, code, values, message):
    with pytest.raises(DataError, match=message):
        read(DATA.assign(x=values), formula.format(code), env=ENV)


ACCEPTED = [
    ("x.notna()", DATES.where(DATA.event == 1), DATA.event),
    ("x != ''", STATUS.replace("alive", ""), DATA.event),
    ("x == b'dead'", STATUS.str.encode("ascii"), DATA.event),
    ("x.isin([b'dead', b'lost'])", STATUS.str.encode("ascii"), DATA.event),
    ("x.isin(['dead', 'Dead'])", status_with("Dead"), DATA.event | (DATA.index == 7)),
    ("x >= 'mid'", GRADE.as_ordered(), DATA.grade >= 2),
    ("x >= 'C2'", "C" + DATA.grade.astype(str), DATA.grade >= 2),
    ("x >= '08'", (DATA.grade * 4).astype(str).str.zfill(2), DATA.grade >= 2),
    ("x < '2020-02-01'", DATES.astype(str), DATA.index < 31),
    ("x.fillna(0)", DATA.event, DATA.event),
]


@pytest.mark.parametrize(("code", "values", "event"), ACCEPTED, ids=[x[0] for x in ACCEPTED])
def test_accepted(code, values, event):
    assert_array_equal(read(DATA.assign(x=values), f"Surv(time, {code}) ~ drug").event, event)


def test_only_the_rows_in_use_bear_on_a_comparison():
    data = DATA.assign(x=status_with("Dead "))
    sample = read(data, "Surv(time, x == 'dead') ~ drug", subset=DATA.index != 7)
    assert_array_equal(sample.event, DATA.event.drop(7))


@pytest.mark.parametrize("code", ["status != 'censored'", "code > 0"])
def test_a_comparison_that_censors_nobody_warns(code):
    with warns("none_censored"):
        read(DATA.assign(status=STATUS, code=DATA.event + 1), f"Surv(time, {code}) ~ drug")


def test_the_treated_level_may_be_bytes():
    sample = read(DATA.assign(drug=DATA.drug.map({0: b"old", 1: b"new"})), treated=b"new")
    assert_array_equal(sample.arm, DATA.drug)


def test_durations_in_years_are_exact_and_not_called_days():
    data = DATA.assign(span=DATA.age.to_numpy().astype("timedelta64[D]").astype("timedelta64[s]"))
    years = read(data, "Surv(span / 365.25, event) ~ drug", None)
    assert_allclose(years.time, DATA.age / 365.25, 1e-14)
    assert years.time_unit is None
    assert read(data, "Surv(span / 2, event) ~ drug", None).time_unit == "days"
    env = capture_environment({"week": np.timedelta64(7, "D")})
    assert_allclose(read(data, "Surv(span / week, event) ~ drug", None, env).time, DATA.age / 7)


def test_text_dates_in_a_difference_point_to_to_datetime():
    with pytest.raises(DataError, match="to_datetime"):
        read(DATA.assign(a=DATES.astype(str), b="2021-01-01"), "Surv(b - a, event) ~ drug")


def test_a_cluster_that_is_both_a_number_and_text_warns():
    clinic = DATA.clinic.astype(object).where(DATA.index < 30, DATA.clinic.astype(str))
    with pytest.warns(WsurvWarning, match="clinic has levels.*numbers or text: 0, '0'"):
        read(DATA.assign(clinic=clinic), cluster="clinic")
