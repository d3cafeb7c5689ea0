"""What ``emulate=`` reads, leaves out and refuses."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import wsurv
from wsurv import GracePeriod, SequentialTrials
from wsurv.tests.codes import raises, warns
from wsurv.tests.estimators.test_target_trials import FORMULA, cohort

DATA = cohort(400)
GRACE, TRIALS = GracePeriod(2, "age + lab"), SequentialTrials(until=2)
DESIGNS = pytest.mark.parametrize("design", [GRACE, TRIALS], ids=["grace", "trials"])


def ratio(design, data=DATA, formula=FORMULA, **options):
    options = {"id": "id", **options}
    return wsurv.HazardRatio.from_formula(formula, data, emulate=design, **options).fit()


def assert_same(one, other):
    assert_allclose(one.hazard_ratio(), other.hazard_ratio(), rtol=1e-8)


def has_started(data):
    """Mark the rows after the one in which a person first starts."""
    data = data.sort_values("start")
    return (data.groupby("id").treated.cumsum() - data.treated > 0).sort_index()


@DESIGNS
def test_the_data_are_not_changed(design):
    data = DATA.copy()
    ratio(design, data)
    pd.testing.assert_frame_equal(data, DATA)


@DESIGNS
def test_cells_after_the_start_may_be_empty(design):
    later = has_started(DATA)
    data = DATA.assign(lab=DATA.lab.mask(later), treated=DATA.treated.mask(later))
    assert_same(ratio(design, data), ratio(design))


@DESIGNS
def test_an_unknown_treatment_before_the_start_is_refused(design):
    unknown = ~has_started(DATA) & (DATA.start == 1)
    with raises("missing_in_follow_up", match="treated is missing for the subject with id="):
        ratio(design, DATA.assign(treated=DATA.treated.mask(unknown)))


def test_durations_and_labels_give_the_same_trial():
    days = {x: pd.to_timedelta(DATA[x] * 28, unit="D") for x in ("start", "stop")}
    data = DATA.assign(treated=DATA.treated.map({0: "no", 1: "drug"}), **days)
    eight_weeks = pd.Timedelta(weeks=8)
    assert_same(ratio(GracePeriod(eight_weeks, "age + lab"), data, treated="drug"), ratio(GRACE))
    options = {"confounders": "lab + trial"}
    trials = SequentialTrials(until=eight_weeks)
    assert_same(ratio(trials, data, treated="drug", **options), ratio(TRIALS, **options))


@DESIGNS
def test_rows_off_a_common_grid_are_refused_and_a_step_mends_them(design):
    rng = np.random.default_rng(0)
    people = pd.DataFrame(
        {"id": range(500), "age": rng.normal(size=500), "lab": rng.normal(size=500)}
    )
    end = rng.exponential(12, 500)
    people = people.assign(end=end.clip(max=6), death=end < 6, began=rng.exponential(4, 500))
    people["began"] = people.began.where(people.began < np.floor(people.end.clip(upper=5)))
    options = {"id": "id", "stop": "end", "event": "death", "since": {"treated": "began"}}
    with raises("off_the_grid", match="step="):
        ratio(design, wsurv.split_follow_up(people, **options))
    rows = wsurv.split_follow_up(people, **options, step=1)
    assert ratio(design, rows, horizon=3).start_table().time.tolist()[-2:] == [1, 2]


@DESIGNS
def test_one_long_row_after_the_start_is_enough(design):
    data = DATA.sort_values("start")
    last = data.groupby("id")[["stop", "death"]].transform("last")
    joined = data.assign(**data[["stop", "death"]].mask(data.treated == 1, last))
    assert_same(ratio(design, joined[~has_started(DATA)[data.index]]), ratio(design))


def test_a_grace_period_that_ends_within_a_row_says_where_it_ends():
    with warns("grace_period_shortened", match="begins at 2,"):
        assert_same(ratio(GracePeriod(2.5, "age + lab")), ratio(GRACE))


def test_a_grace_period_needs_everyone_from_time_zero_but_trials_do_not():
    late = DATA[(DATA.start > 0) | (DATA.id > 50)]
    with raises("grace_period_entry"):
        ratio(GRACE, late)
    assert ratio(TRIALS, late).start_table().could_start[0] == 349


@DESIGNS
def test_those_ever_treated_are_not_taken_for_starters_in_silence(design):
    ever = DATA.assign(treated=DATA.groupby("id").treated.transform("max"))
    with warns("treated_from_the_outset"):
        wsurv.HazardRatio.from_formula(FORMULA, ever, id="id", emulate=design)


@DESIGNS
def test_the_reference_is_never_taken_for_the_untreated_in_silence(design):
    with raises("reference_is_treated", match="treated=0"):
        ratio(design, reference=1)
    assert_same(ratio(design, DATA.assign(treated=1 - DATA.treated), treated=0), ratio(design))
    data = DATA.assign(treated=DATA.treated.map({0: "no", 1: "drug"}))
    with warns("most_start_at_once"):
        wsurv.HazardRatio.from_formula(FORMULA, data, id="id", emulate=design, reference="drug")


def test_eligibility_may_be_a_column_an_expression_or_values():
    data = DATA.assign(**{"is fit": DATA.lab > -1})
    fits = [
        ratio(SequentialTrials(given, until=2), data)
        for given in ("is fit", "lab > -1", data["is fit"][::-1], data["is fit"].to_numpy())
    ]
    for other in fits[1:]:
        assert_same(fits[0], other)
    opening = data["is fit"] & ~has_started(data) & (data.start <= 2)
    assert len(fits[0].copies) == opening.sum()


def test_eligibility_that_is_no_condition_is_refused_with_one_that_is():
    with raises("bad_stopping", match=r"as in start == \d\.$"):
        ratio(SequentialTrials("start"))


def test_a_missing_confounder_drops_the_person_trial_and_not_the_person():
    data = DATA.assign(lab=DATA.lab.mask((DATA.start == 1) & (DATA.id % 4 == 0)))
    with warns("missing_in_trials", match="lab"):
        dropped = ratio(TRIALS, data, confounders="lab")
    assert_same(
        dropped, ratio(SequentialTrials(data.lab.notna(), until=2), data, confounders="lab")
    )
    with raises("missing_values"):
        ratio(TRIALS, data, confounders="lab", missing="raise")


def test_own_weights_are_those_of_the_row_that_opens_the_trial():
    fitted = ratio(TRIALS, confounders="age + lab")
    weights = fitted.weights.reindex(pd.MultiIndex.from_frame(DATA[["id", "start"]] * [1, 1.0]))
    own = ratio(TRIALS, DATA.assign(w=weights.to_numpy()), weights="w")
    assert own.params.item() == pytest.approx(fitted.params.item())


def test_each_drug_is_an_arm_of_sequential_trials_but_not_of_a_grace_period():
    data = DATA.assign(treated=np.where(DATA.treated, np.where(DATA.id % 2, "a", "b"), "none"))
    assert len(ratio(TRIALS, data, reference="none").params) == 2
    with raises("several_arms", match=r"I\(treated != 'none'\)"):
        ratio(GRACE, data, reference="none")
    assert_same(
        ratio(GRACE, data, FORMULA.replace("treated", "I(treated != 'none')")), ratio(GRACE)
    )


@pytest.mark.parametrize(
    ("design", "options", "code", "named"),
    [
        (GRACE, {"confounders": "age"}, "bad_option", "terms of GracePeriod"),
        (GRACE, {"weights": "stop"}, "bad_option", "sampling_weights="),
        (TRIALS, {"adherence": "treated == 0 ~ lab"}, "bad_option", "per_protocol="),
        (TRIALS, {"id": None}, "needs_id", "id="),
        (TRIALS, {"data": DATA.assign(trial=1)}, "column_clash", "Rename"),
        (SequentialTrials(per_protocol=True), {}, "bad_option", "age \\+ lab"),
        (SequentialTrials("treated == 0"), {}, "empty_arm", "treated=1"),
        (SequentialTrials("lab > 99"), {}, "empty_arm", "eligible"),
        (GracePeriod, {}, "bad_option", "GracePeriod\\(length"),
        (GracePeriod([1, 2], "lab"), {}, "bad_times", "single"),
        (SequentialTrials(until=[1, 2]), {}, "bad_times", "single"),
        (GracePeriod(2, "lba"), {}, "unknown_column", "lab"),
    ],
)
def test_what_is_not_sound_is_refused(design, options, code, named):
    with raises(code, wsurv.DataError, match=named):
        ratio(design, **options)


def test_a_strategy_must_be_one_that_is_known():
    with pytest.raises(wsurv.DataError, match="uniform"):
        GracePeriod(2, "lab", starts="even")


def test_too_many_copied_rows_are_refused_before_they_are_made(monkeypatch):
    monkeypatch.setenv("WSURV_MEMORY_LIMIT_GB", "0.0002")
    with pytest.raises(wsurv.DataError, match="until="):
        ratio(SequentialTrials(per_protocol="lab"))
