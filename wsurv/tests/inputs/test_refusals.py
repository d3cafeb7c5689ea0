"""Each ambiguous input is refused with its name, its values and what to write instead."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from wsurv.exceptions import DataError, WsurvWarning
from wsurv.inputs import capture_environment
from wsurv.inputs.readers import cohort_from_formula, sample_from_arrays
from wsurv.tests.codes import raises, warns
from wsurv.tests.inputs.frames import ENV, FORMULA, as_polars, clean, read

DATA = clean(300)
DATES = pd.Series(pd.date_range("2020-01-01", periods=300))


def with_value(name, value):
    column = DATA[name].astype(object)
    column[7] = value
    return column


COLUMNS = [
    ("event", DATA.event + 1, r"event.*1, 2.*Surv\(time, event == 2\).*competing event.*censoring"),
    ("event", with_value("event", 2), r"0, 1, 2.*event == 2"),
    ("event", DATA.event.map({0: "alive", 1: "dead"}), "event == 'dead'"),
    ("event", DATA.event.astype(str), "event == '1'"),
    ("event", DATA.dose * DATA.age, "swapped"),
    ("time", with_value("time", -2.5), "time has negative times: -2.5"),
    ("time", with_value("time", np.inf), "time is infinite.*inf"),
    ("time", with_value("time", "n/a"), "time holds text: 'n/a'.*to_numeric"),
    ("time", DATES, r"time holds dates: 2020-01-01.*Surv\(end - start"),
    ("time", DATES.astype(str), "time holds dates"),
    ("dose", with_value("dose", -np.inf), "dose is infinite.*-inf"),
    ("dose", with_value("dose", 8.98e307), "dose is infinite or too large"),
    ("dose", DATA.dose.astype(str).str.replace(".", ","), "dose holds text: '0,1'.*decimal="),
    ("dose", with_value("dose", "n/a"), "dose holds text: 'n/a'"),
    ("dose", with_value("dose", "<0.1"), "dose holds text: '<0.1'"),
    ("dose", " " + DATA.age.astype(str), r"dose holds text: ' 2\d'.*C\(dose\)"),
    ("dose", DATA.age.astype(str) + " kg", "dose holds text: '20 kg'"),
    ("dose", DATA.age.astype(str).astype("category"), "dose holds text"),
    ("dose", DATES, "dose holds dates"),
    ("dose", DATES.dt.date, "dose holds dates"),
    ("dose", DATES.dt.tz_localize("UTC"), "dose holds dates"),
    ("dose", DATES.astype("category"), "dose holds dates"),
    ("dose", DATES.dt.strftime("%d%b%Y"), "dose holds dates"),
    ("dose", DATES.dt.strftime("%d/%m/%Y"), "dose holds dates"),
    ("dose", [f"P{k}" for k in range(300)], "dose has 300 different values.*'P0'.*identifier"),
    ("dose", [f"P{k // 2}" for k in range(300)], r"dose has 150 levels.*C\(dose\)"),
    ("dose", [[k] for k in range(300)], "dose must hold one number or label"),
    ("dose", DATA.dose * 1j, "dose has dtype complex"),
    ("site", with_value("site", ""), "site has text that may stand for a missing value: ''"),
    ("w", with_value("w", -1), "sampling_weights='w' has negative values: -1"),
    ("w", with_value("w", np.inf), "sampling_weights='w' is infinite"),
    ("w", DATA.w.astype(str), "sampling_weights must be numbers, but w holds text"),
    ("w", 0, "No rows are left: 300 have zero weight"),
    ("dose", np.nan, r"No rows are left: 300 have missing values \(dose: 300\)"),
    ("drug", 1, "drug has only one arm, 1"),
    ("drug", DATA.grade, r"drug has 3 levels \(1, 2, 3\)"),
    ("drug", DATA.drug + 1, "levels 1, 2.*treated=2"),
    ("drug", DATA.drug.map({0: "Yes", 1: "yes "}), "case or spaces: 'Yes', 'yes '"),
    ("drug", DATA.drug.map({0: "", 1: "yes"}), "drug has text that may stand for a missing"),
    ("clinic", DATA.drug * DATA.clinic, "arm 0 are in one cluster of clinic"),
    ("clinic", with_value("site", " "), "clinic has text that may stand for a missing"),
    ("dose", DATA.time, "The time is among the terms of confounders, as dose"),
    ("dose", 1 - DATA.event, "The event is among the terms of confounders, as dose"),
]


@pytest.mark.parametrize(("name", "values", "message"), COLUMNS, ids=[x[2] for x in COLUMNS])
def test_bad_column(name, values, message):
    data = DATA.assign(**{name: values})
    with pytest.raises(DataError, match=message):
        read(data, confounders="dose + site", sampling_weights="w", cluster="clinic")


ARGUMENTS = [
    ({"formula": "Surv(event, time) ~ drug"}, r"swapped.*Surv\(time, event\)"),
    ({"formula": FORMULA + " + age + site"}, r"confounders='age \+ site'"),
    ({"formula": "Surv(time, event) ~ drug:age"}, "confounders="),
    ({"formula": "Surv(time, event) ~ 1"}, "needs the treatment"),
    ({"formula": "Surv(age, time, event) ~ drug"}, r"Entry is after exit \(age > time\)"),
    ({"formula": "Surv(time) ~ drug"}, "must have a time and an event"),
    ({"formula": "time ~ drug"}, r"Surv\(time, event\) ~ treatment"),
    ({"formula": "Surv(time, event)"}, "must have the form"),
    ({"formula": "Surv(time, event ~ drug"}, "cannot be read"),
    ({"formula": None}, "formula must be text"),
    ({"formula": "Surv(tmie, event) ~ drug"}, "no column 'tmie'. Did you mean 'time'"),
    ({"formula": "Surv(time, drug) ~ drug"}, "also the event"),
    ({"formula": "Surv(time, site == 'North') ~ drug"}, "does not equal its text 'north'"),
    ({"formula": "Surv(time, site == 2) ~ drug"}, "does not equal its text"),
    ({"formula": "Surv(time, event == '1') ~ drug"}, "numbers in event with text"),
    ({"confounders": "age + drug"}, r"treatment \(drug\) is among the terms of confounders"),
    ({"confounders": "np.log(time)"}, r"time \(time\) is among"),
    ({"confounders": ["event"]}, r"event \(event\) is among"),
    ({"confounders": DATA}, "is among"),
    ({"censoring": "age:time"}, "is among the terms of censoring"),
    ({"confounders": "Age"}, "Did you mean 'age'"),
    ({"confounders": ["age", "doze"]}, "Did you mean 'dose'"),
    ({"confounders": "Q('the age')"}, "no column 'the age'"),
    ({"confounders": "id"}, "no column 'id'"),
    ({"confounders": "body mass"}, r"Q\('the name'\)"),
    ({"confounders": "log(age)"}, r"np\.log"),
    ({"confounders": "age + age**2"}, r"Write I\(age\*\*2\)"),
    ({"confounders": "I(age^2)"}, "not a power"),
    ({"confounders": "drug ~ age"}, "only the terms after a ~"),
    ({"confounders": ""}, "'1' for none"),
    ({"confounders": {"age", "dose"}}, "Pass a list"),
    ({"confounders": "np.log(grade - 1)"}, r"np.log\(grade - 1\) is infinite"),
    ({"confounders": "np.sqrt(age - 30)"}, "undefined"),
    ({"confounders": "np.log(site)"}, "site holds text"),
    ({"confounders": "age.mean()"}, "one value for each row"),
    ({"confounders": "age.sort_values()"}, "another index"),
    ({"confounders": "C(age * dose * w + clinic)"}, "identifier"),
    ({"confounders": "C(grade, levels=[1, 2])"}, "outside its levels=: 3"),
    ({"confounders": "C(site, Treatment('east'))"}, "cannot be coded"),
    ({"confounders": DATA[["age", "age"]]}, "several columns named 'age'"),
    ({"treated": "1"}, "treated='1' is not a level of drug"),
    ({"treated": [1]}, "is not a level"),
    ({"missing": "dorp"}, "Did you mean 'drop'"),
    ({"weights": "W"}, "Did you mean 'w'"),
    ({"weights": 2.0}, "one value for each row"),
    ({"weights": np.ones(299)}, "299 rows, but the data have 300"),
    ({"weights": DATA.w[2:]}, "lacks the labels 0, 1"),
    ({"weights": DATA.w.set_axis(DATA.clinic)}, "repeated labels"),
    ({"subset": DATA.age > 100}, "No rows are left: subset= selects none"),
    ({"subset": "age > 50"}, "boolean mask"),
    ({"subset": (DATA.age > 50).astype(int)}, "not of 1 and 0"),
    ({"subset": [1, 2, 999]}, "not in the index: 999"),
    ({"horizon": 0}, "greater than 0"),
    ({"horizon": -1}, "horizon has negative"),
    ({"horizon": np.nan}, "horizon has a missing value"),
    ({"horizon": np.inf}, "horizon must be finite"),
    ({"horizon": "5"}, "horizon must be numbers"),
    ({"horizon": [1, 2]}, "single"),
    ({"horizon": pd.Timedelta(days=5)}, "unknown unit"),
    ({"data": {"time;event;drug": ["1;0;1"]}}, "^The data are one column.*sep=';'.$"),
    ({"data": DATA[:0]}, "the data are empty"),
    ({"data": DATA.to_numpy()}, "data must be a pandas or Polars DataFrame"),
    ({"data": {**DATA, "age": [1, 2]}}, "'age' has 2 rows"),
    ({"data": pd.concat([DATA, DATA.time], axis=1)}, "2 columns named 'time'"),
]


@pytest.mark.parametrize(("arguments", "message"), ARGUMENTS, ids=[x[1] for x in ARGUMENTS])
def test_bad_argument(arguments, message):
    with pytest.raises(DataError, match=message):
        read(**{"data": DATA, "confounders": None} | arguments)


ARRAYS = [
    ({"event": DATA.event[1:]}, "event has 299 rows, but time has 300"),
    ({"event": DATA.event.set_axis(DATA.index + 1)}, "event cannot be aligned"),
    ({"event": DATA.event[::-1], "treatment": DATA.drug.to_numpy()}, "treatment has none"),
    ({"time": DATA[["time", "age"]].to_numpy()}, r"shape \(300, 2\)"),
    ({"exog": "age + dose"}, "exog must be an array"),
    ({"exog": DATA[["age", "site"]].to_numpy()}, "x2 holds text"),
    ({"exog": DATA[["age", "drug"]].to_numpy()}, "treatment is among the terms of exog, as x2"),
    ({"exog": sparse.csr_array(DATA[["time"]].to_numpy())}, "time is among"),
    ({"exog": sparse.csr_array(np.full((300, 1), np.inf))}, "x1 is infinite"),
    ({"exog": np.full((300, 2), [1, np.inf])}, "x2 is infinite"),
    ({"exog": np.ones((300, 2, 2))}, "rows and columns"),
    ({"cluster": "clinic"}, "cluster must be an array"),
]


@pytest.mark.parametrize(("arguments", "message"), ARRAYS, ids=[x[1] for x in ARRAYS])
def test_bad_array(arguments, message):
    given = {"time": DATA.time, "event": DATA.event, "treatment": DATA.drug}
    with pytest.raises(DataError, match=message):
        sample_from_arrays(**given | arguments)


def test_a_series_cannot_align_with_data_that_have_no_index():
    with raises("index_mismatch", DataError, match="no index"):
        read(as_polars(DATA), weights=DATA.w[::-1])


def test_a_propensity_formula_takes_no_outcome():
    with raises("bad_formula", DataError, match="outcome"):
        cohort_from_formula(FORMULA, DATA, env=ENV)


@pytest.mark.parametrize("eval_env", ["here", -2, 10_000])
def test_bad_eval_env(eval_env):
    with pytest.raises(DataError, match="eval_env="):
        capture_environment(eval_env)


def test_look_alike_levels_of_a_confounder_warn():
    with pytest.warns(WsurvWarning, match="site has levels.*'North ', 'north'"):
        sample = read(DATA.assign(site=with_value("site", "North ")), confounders="site")
    assert len(sample.confounders.names) == 3


def test_an_event_that_is_never_true_warns():
    with warns("all_censored", match="event == 2"):
        read(DATA, "Surv(time, event == 2) ~ drug")


def test_c_declares_codes_and_many_levels():
    data = DATA.assign(code=DATA.grade.astype(str), ward=[f"P{k // 2}" for k in range(300)])
    assert len(read(data, confounders="C(code) + C(ward)").confounders.names) == 2 + 149


def test_a_confounder_may_share_a_column_with_the_time():
    data = DATA.assign(exit=DATA.age + DATA.time)
    assert read(data, "Surv(exit - age, event) ~ drug", "age").confounders.names == ("age",)


def test_memory_limit(monkeypatch):
    # Views of one number: the refusal has to come before 16 GB are touched.
    column, exog = np.broadcast_to(1.0, 2_000_000), np.broadcast_to(1.0, (2_000_000, 1000))
    with raises("memory_limit", DataError, match=r"16 GB.* 8 GB"):
        sample_from_arrays(column, column, column, exog)
    monkeypatch.setenv("WSURV_MEMORY_LIMIT_GB", "0.0002")
    read(DATA, confounders="C(clinic) + site + C(grade)")
    with pytest.raises(DataError, match="WSURV_MEMORY_LIMIT_GB"):
        read(DATA, confounders="C(clinic) * site * C(grade)")
    monkeypatch.setenv("WSURV_MEMORY_LIMIT_GB", "lots")
    with raises("bad_option", DataError, match="gigabytes"):
        read(DATA)
