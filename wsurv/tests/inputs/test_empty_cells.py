"""A cell that the analysis does not use may be empty, and changes no number."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import wsurv
from wsurv.tests.codes import raises, warns
from wsurv.tests.inputs.test_visits import VISITS, WHO, changed, model

BY = VISITS.patient
ON_PROTOCOL = VISITS.kept.groupby(BY).cummin()
SWITCH = VISITS.start.mask(ON_PROTOCOL).groupby(BY).transform("min")
KEPT = "kept ~ lab"


def assert_same(one, other):
    one, other = one.fit(), other.fit()
    assert one.nobs == other.nobs
    assert_allclose([one.params, one.bse], [other.params, other.bse])
    assert_allclose(one.outcome_table(), other.outcome_table())


@pytest.mark.parametrize("dtype", [float, "Int64", "boolean", object, "category"])
def test_no_outcome_off_the_protocol(dtype):
    data = VISITS.assign(death=VISITS.death.astype(dtype).where(ON_PROTOCOL))
    assert_same(model(data.sample(frac=1, random_state=0), adherence=KEPT), model(adherence=KEPT))


def test_no_end_for_the_row_of_a_lapse():
    data = VISITS.assign(stop=VISITS.stop.where(ON_PROTOCOL | (VISITS.start == 0)))
    assert_same(model(data, adherence=KEPT), model(adherence=KEPT))


def test_no_cause_off_the_protocol():
    data = VISITS.assign(death=VISITS.death * (1 + BY % 2))
    options = {"adherence": KEPT, "cause": 2, "confounders": "age"}
    blank = data.assign(death=data.death.where(ON_PROTOCOL))
    assert_same(model(blank, **options), model(data, **options))


@pytest.mark.parametrize("times", ["start stop", "start", ""])
def test_rows_that_a_wide_table_leaves_after_the_end(times):
    """Everyone has five rows, with the baseline in all. `times` are those that they keep."""
    grid = pd.MultiIndex.from_product([BY.unique(), np.arange(5.0)], names=["patient", "start"])
    data = VISITS.set_index(["patient", "start"]).reindex(grid).reset_index()
    data = data.assign(stop=data.start + 1, arm=data.arm.ffill(), age=data.age.ffill())
    data.loc[data.death.isna(), [x for x in ("start", "stop") if x not in times]] = np.nan
    options = {"confounders": "age", "censoring": "left ~ lab"}
    assert_same(model(data, **options), model(**options))


def test_no_outcome_past_the_horizon_or_without_weight():
    early = VISITS.start < 3
    data = VISITS.assign(death=VISITS.death.where(early))
    assert_same(model(data, horizon=3), model(horizon=3))
    assert_same(model(data, weights=1.0 * early), model(VISITS[early].assign(w=1), weights="w"))


def test_an_outcome_that_is_needed_is_still_refused():
    with raises("missing_outcome", match=f"patient={WHO}"):
        model(changed("death", np.nan), adherence=KEPT)


def test_the_advice_for_an_outcome_that_was_lost_is_unbiased():
    """A value that is new in each row drives both loss in that row and death."""
    rng, n, rows = np.random.default_rng(0), 20_000, []
    followed = np.ones(n, bool)
    for start in range(4):
        lab = rng.integers(2, size=n)
        lost, death = rng.random(n) < expit(3 * lab - 3), rng.random(n) < 0.05 + 0.3 * lab
        row = {"patient": range(n), "start": start, "stop": start + 1, "lab": lab, "lost": lost}
        rows.append(pd.DataFrame(row).assign(death=np.where(lost, np.nan, death))[followed])
        followed &= ~lost & ~death
    data = pd.concat(rows).assign(arm=lambda x: x.patient % 2)
    with raises("missing_outcome", match='adherence="death.notna\\(\\) ~ terms" and lapses='):
        model(data, censoring="lost ~ lab")
    advised = {"adherence": "death.notna() ~ lab", "lapses": "at_visits"}
    risk = model(data, wsurv.SurvivalCurves, **advised).fit().risk(4)
    assert (abs(risk.estimate - (1 - 0.8**4)) < 3 * risk.se).all()
    assert (risk.se < 0.015).all()


@pytest.mark.parametrize(
    "left",
    [
        "(switched == 0) | (start < day)",
        "day.isna() | (start < day)",
        "~(switched & (start >= day))",
        "date.isna() | (visit < date)",
    ],
)
def test_no_day_of_switching_for_those_who_never_switched(left):
    def dated(days):
        return pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")

    data = VISITS.assign(switched=SWITCH.notna(), day=SWITCH)
    data = data.assign(date=dated(SWITCH), visit=dated(data.start))
    assert_same(model(data, adherence=f"{left} ~ lab"), model(adherence=KEPT))


@pytest.mark.parametrize("left", ["start < day", "kept & (day > start)", "start < day + 1"])
def test_an_empty_day_alone_is_not_guessed_at(left):
    with raises("empty_date", match=r"day.isna\(\) \| \(start < day\)"):
        model(VISITS.assign(day=SWITCH), adherence=f"{left} ~ lab")


@pytest.mark.parametrize(
    "outcome",
    [
        "months, (death == 1) & (cause == 'any')",
        "months, died.notna()",
        "np.where(death, died, seen), death",
    ],
)
def test_no_cause_or_day_of_death_for_the_living(outcome):
    data = wsurv.datasets.load_nhefs()
    dead = data.death == 1
    data = data.assign(died=data.months.where(dead), seen=data.months.mask(dead))
    data["cause"] = pd.Series("any", data.index).where(dead)
    found, expected = (
        wsurv.HazardRatio.from_formula(f"Surv({x}) ~ qsmk", data)
        for x in (outcome, "months, death")
    )
    assert_same(found, expected)


def test_a_cell_that_would_decide_is_missing():
    data = wsurv.datasets.load_nhefs()
    data["cause"] = np.where((data.death == 1) & (data.death.cumsum() > 3), 1, np.nan)
    with warns("missing_values", match="cause: 3)"):
        wsurv.HazardRatio.from_formula("Surv(months, death & (cause == 1)) ~ qsmk", data)


def test_a_mistyped_drug_is_warned_of():
    arm = VISITS.arm.map({0: "Placebo", 1: "Drug"})
    drug = arm.where(VISITS.kept, "Other")
    data = VISITS.assign(
        given=arm, drug=drug.mask((drug == "Drug") & (BY[drug == "Drug"].iloc[0] == BY), "Durg")
    )
    for left in ("drug == given", "(drug == 'Drug') | (drug == 'Placebo')"):
        with warns("typing_slip", match="'Durg'"):
            model(data, adherence=f"{left} ~ lab")


@pytest.mark.parametrize("later", [0, 1])
def test_rows_after_the_event_may_hold_an_outcome(later):
    ended = VISITS[VISITS.death == 1]
    after = ended.assign(start=ended.stop, stop=9.0, death=later, lab=np.nan, arm=1 - ended.arm)
    options = {"adherence": KEPT, "censoring": "left ~ lab"}
    with warns("rows_after_event", match=f"{len(after)} later rows"):
        assert_same(model(pd.concat([after, VISITS]), **options), model(**options))
    with raises("bad_visits", match="overlap"):
        model(pd.concat([ended, VISITS]))


def test_a_final_status_in_every_row_is_not_read_as_an_early_event():
    final = VISITS.death.groupby(BY).transform("max")
    with raises("status_coding"):
        model(VISITS.assign(death=final))
    assert_same(model(VISITS.assign(death=final.mask(BY.duplicated(keep="last"), 0))), model())


@pytest.mark.parametrize("left", ["start < day", "day >= stop"])
def test_a_day_of_switching_within_a_row_is_warned_of(left):
    data = VISITS.assign(day=SWITCH + 0.5, on=ON_PROTOCOL)
    options = {"adherence": f"day.isna() | ({left}) ~ age", "lapses": "any_time"}
    model(data, adherence=options["adherence"])
    with warns("lapse_within_row"):
        model(data, **options)
    inside = (data.start < data.day) & (data.day < data.stop)
    first = data[inside].assign(stop=lambda x: x.day, death=0)
    rest = data.assign(start=data.start.mask(inside, data.day))
    censored = pd.concat([data[ON_PROTOCOL], first])
    one = model(pd.concat([first, rest]), **options).fit()
    assert_allclose(one.params, model(censored, censoring="~on ~ age").fit().params)
