"""Several rows for each subject: ``id=``, ``adherence=``, ``censoring=`` and weights by row."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

import wsurv
from wsurv.core.follow_up import ANY_CENSORING, LAPSE
from wsurv.exceptions import DataError, WsurvWarning
from wsurv.tests.codes import raises, warns

FORMULA = "Surv(start, stop, death) ~ arm"
MODELS = {"adherence": "kept ~ lab + start", "censoring": "age + lab"}


def simulate(n=300, seed=0):
    rng, rows = np.random.default_rng(seed), []
    for patient in range(100, 100 + n):
        age, lab = rng.normal(size=2)
        arm = rng.binomial(1, expit(age / 2))
        for visit in range(5):
            lab = 0.7 * lab + rng.normal(0, 0.7)
            death, left = rng.random(2) < expit(np.array([-2.2, -2.7]) + lab / 2)
            kept = rng.random() > expit(-2.2 + lab / 2)
            rows.append((patient, visit, visit + 1, death * 1, arm, age, lab, kept, left > death))
            if death or left:
                break
    names = ["patient", "start", "stop", "death", "arm", "age", "lab", "kept", "left"]
    return pd.DataFrame(rows, columns=names).astype({"start": float, "stop": float})


VISITS = simulate()
# A subject with five rows who keeps to the protocol, and the label of their third row.
WHO = VISITS.groupby("patient").kept.sum().idxmax()
THIRD = VISITS.index[VISITS.patient == WHO][2]


def model(data=VISITS, kind=wsurv.HazardRatio, **options):
    return kind.from_formula(FORMULA, data, **{"id": "patient"} | options)


def sample(data=VISITS, **options):
    return model(data, **options)._sample


def changed(column, value, row=THIRD):
    return VISITS.assign(**{column: VISITS[column].astype(float).mask(VISITS.index == row, value)})


def one_row_each(data=VISITS):
    by = data.groupby("patient")
    return by.first().assign(stop=by.stop.last(), death=by.death.last(), left=by.left.last())


def test_rows_are_joined_by_subject_in_any_order():
    shuffled = VISITS.sample(frac=1, random_state=1)
    long = model(shuffled, confounders="age + lab").fit()
    wide = wsurv.HazardRatio.from_formula(
        "Surv(stop, death) ~ arm", one_row_each(), confounders="age + lab"
    ).fit()
    assert_allclose([long.params, long.bse], [wide.params, wide.bse])
    pd.testing.assert_series_equal(long.weights.sort_index(), wide.weights)


def test_a_worked_example():
    data = pd.DataFrame(
        [
            ("c", 2, 9, 0, 1, 1, 7),
            ("a", 0, 2, 0, 0, 1, 1),
            ("a", 2, 3, 0, 0, 0, 2),
            ("a", 3, 4, 1, 0, None, None),
            ("b", 0, 4, 0, 0, 1, 3),
            ("b", 4, 4, 1, 0, 1, 4),
            ("c", 0, 2, 0, 1, 1, 6),
            ("c", 9, 12, 1, 1, 0, None),
            ("d", 0, 5, 1, 1, 0, 8),
            ("e", 0, 3, 0, 1, 1, 9),
        ],
        columns=["patient", "start", "stop", "death", "arm", "kept", "lab"],
    )
    read = sample(data, adherence="kept ~ lab", censoring="1", horizon=8)
    rows = read.follow_up
    assert list(read.index) == list("abcde")
    assert_array_equal([read.time, read.event], [[2, 4, 8, 0, 3], [0, 1, 0, 0, 0]])
    assert_array_equal(rows.subject, [0, 0, 1, 2, 2, 3, 4])
    assert_array_equal([rows.start, rows.stop], [[0, 2, 0, 0, 2, 0, 0], [2, 2, 4, 2, 8, 0, 3]])
    # With arm=0 the only later row is a lapse, which is then driven by the row before it.
    assert_array_equal(rows.adherence.terms.matrix[:, 0], [1, 1, 3, 6, 7, 8, 9])
    assert_array_equal(rows.stopped()[LAPSE], [1, 0, 0, 1, 0])
    assert_array_equal(rows.stopped()[ANY_CENSORING], [0, 0, 0, 0, 1])


def test_adherence_gives_the_weights_of_pooled_logistic_models():
    lapses = (~VISITS.kept).groupby(VISITS.patient).cumsum()
    data = VISITS[lapses - ~VISITS.kept == 0].astype({"kept": int})
    formula = MODELS["adherence"] + " + I(start == 0)"
    fits = [smf.logit(formula, x).fit(disp=0) for _, x in data.groupby("arm")]
    chance = pd.concat([fit.predict(data[data.arm == arm]) for arm, fit in enumerate(fits)])
    data = data.assign(w=1 / chance.sort_index().groupby(data.patient).cumprod())[data.kept == 1]
    fitted = model(adherence=MODELS["adherence"]).fit(cov_type="survival_robust")
    given = model(data, weights="w").fit()
    assert_allclose([fitted.params, fitted.bse], [given.params, given.bse], rtol=1e-6)


def test_the_left_side_may_be_an_expression():
    data = VISITS.assign(drug=VISITS.arm.where(VISITS.kept, 2), lapsed=~VISITS.kept)
    expected = model(adherence="kept ~ lab").fit().params
    for left in ("drug == arm", "~lapsed", "(drug == arm) & ~lapsed"):
        assert_allclose(model(data, adherence=f"{left} ~ lab").fit().params, expected)


def test_censoring_with_one_row_for_each_subject():
    wide = one_row_each()
    expected = model(censoring="age").fit()
    formula = wsurv.HazardRatio.from_formula("Surv(stop, death) ~ arm", wide, censoring=["age"])
    arrays = wsurv.HazardRatio(wide.stop, wide.death, wide.arm, censoring=wide[["age"]])
    for fit in (formula.fit(), arrays.fit()):
        assert_allclose([fit.params, fit.bse], [expected.params, expected.bse])


def test_each_reason_marks_its_own_subjects():
    data = VISITS.assign(why=np.where(VISITS.left, VISITS.patient % 2 + 1, 0))
    stopped = sample(data, censoring=["why == 1 ~ lab", "why == 2 ~ age"]).follow_up.stopped()
    why = data.groupby("patient").why.last()
    assert_array_equal(list(stopped.values()), [why == 1, why == 2])
    assert [reason.name for reason in stopped] == ["why == 1", "why == 2"]
    with raises("bad_stopping", DataError, match="why > 0 and why == 2"):
        model(data, censoring=["why > 0 ~ lab", "why == 2 ~ age"])
    with warns("censored_event"):
        model(data.assign(why=data.death), censoring="why ~ lab")


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (changed("start", 1.5), "Rows overlap"),
        (pd.concat([VISITS, VISITS.loc[[THIRD]]]), "Rows overlap"),
        (VISITS.drop(THIRD), "has a gap"),
        (changed("arm", 1 - VISITS.arm[THIRD]), "The treatment arm changes"),
        (changed("lab", np.nan), "lab is missing"),
        (changed("kept", np.nan), "kept is missing"),
        (changed("stop", np.nan), "stop is missing"),
        (changed("left", 1), "left is true before the last row"),
    ],
)
def test_bad_rows_name_their_subject(data, words):
    options = {"adherence": "kept ~ lab", "censoring": "left ~ age"}
    with pytest.raises(DataError, match=f"{words}.* patient={WHO}"):
        model(data, **options)
    assert sample(data, subset=data.patient != WHO, **options).nobs == 299


@pytest.mark.parametrize(
    ("options", "code", "words"),
    [
        ({"id": None}, "repeated_subjects", "with id="),
        ({"id": None, "adherence": "kept ~ lab"}, "missing_id", "adherence= needs id="),
        ({"adherence": "~ lab"}, "bad_formula", "must be a formula"),
        ({"lapses": "any_time"}, "bad_option", "needs adherence="),
        ({"adherence": "kept ~ lab", "lapses": "anytime"}, "bad_option", "'any_time'"),
        ({"adherence": "lab ~ age"}, "bad_stopping", "must be 0/1 or boolean"),
        ({"adherence": "lab + age"}, "bad_stopping", r"marker ~ lab \+ age"),
        ({"censoring": ["left ~ lab", "age"]}, "bad_formula", "must be a formula"),
        ({"censoring": "lab + death"}, "outcome_as_term", r"event \(death\).*censoring"),
        ({"subset": VISITS.start < 2}, "bad_visits", "whole subjects"),
    ],
)
def test_refusals(options, code, words):
    with raises(code, DataError, match=words):
        model(**options)


@pytest.mark.tolerates("missing_values")
def test_a_lagged_term_is_not_told_to_be_carried_forward():
    data = VISITS.assign(lag=VISITS.groupby("patient").lab.shift())
    with raises("missing_in_follow_up", DataError, match=r"from 0 to 1 .*lagged term"):
        model(data, adherence="kept ~ lag")
    assert sample(data.fillna({"lag": 0}), adherence="kept ~ lag").nobs == 300


def test_outcome_regressions_are_refused():
    with raises("bad_option", DataError, match="over follow-up"):
        model(confounders="age", **MODELS).fit("cal")


def test_subjects_are_dropped_and_counted_whole():
    data = VISITS.assign(age=VISITS.age.mask(VISITS.patient == WHO))
    with pytest.warns(WsurvWarning, match="Dropped 1 of 290 subjects"):
        read = sample(data, subset=data.patient < 390, **MODELS)
    flow = {"in the data": 300, "outside the subset": 10, "missing values": 1, "analysed": 289}
    assert read.source.flow == flow
    assert WHO not in read.index


def test_subgroups_are_those_of_the_first_row():
    high = VISITS.groupby("patient").lab.transform("first") > 0
    table = model(confounders="age", **MODELS).subgroups("lab > 0").table()
    alone = model(confounders="age", subset=high, **MODELS).fit()
    assert_allclose(table["estimate"].iloc[1], np.exp(alone.params.iloc[0]))


@pytest.mark.parametrize("reset", [False, True])
def test_a_propensity_score_is_matched_by_id(reset):
    wide = one_row_each().sample(frac=1, random_state=0)
    score = wsurv.PropensityScore.from_formula("arm ~ age", wide.reset_index() if reset else wide)
    reused, own = (
        model(**x, **MODELS).fit() for x in ({"propensity": score.fit()}, {"confounders": "age"})
    )
    assert_allclose([reused.params, reused.bse], [own.params, own.bse])


def test_only_a_hazard_ratio_takes_a_treatment_that_changes():
    data = VISITS.assign(arm=VISITS.arm * (VISITS.start > 1), w=np.exp(VISITS.lab / 4))
    read = sample(data, weights="w")
    assert not read.arm.any()
    assert_array_equal(read.follow_up.arm, data.arm)
    np.testing.assert_allclose(
        read.follow_up.weights * read.weights[read.follow_up.subject], data.w
    )
    fine_gray = {"weights": "w", "cause": 1, "hazard": "subdistribution"}
    for options in (
        {"confounders": "age"},
        {"weights": "w", "kind": wsurv.SurvivalCurves},
        fine_gray,
    ):
        with raises("treatment_changes", DataError, match="treatment arm"):
            model(data, **options)


def test_truncation_caps_the_weights_at_baseline_too_and_counts_subjects():
    data = VISITS.assign(w=np.exp(VISITS.lab / 4))
    cut = model(data, weights="w").fit().truncated(0.8)
    caps = data.groupby("arm").w.agg(lambda w: np.quantile(w, 0.8, method="inverted_cdf"))
    whole = data.assign(w=np.minimum(data.w, data.arm.map(caps)))
    expected = model(whole, weights="w").fit()
    assert_allclose(cut.balance("lab"), expected.balance("lab"))
    assert_allclose(cut.outcome_table(), expected.outcome_table())
    capped = data[data.w > whole.w].groupby("arm").patient.nunique()
    assert f" {capped[0]} with arm=0" in str(cut.summary())


@pytest.mark.parametrize("kept", ["kept * (arm == 1)", "(start > 0)"])
def test_an_arm_in_which_nobody_starts_on_the_protocol_is_refused(kept):
    with raises("empty_arm", DataError, match=r"arm=0 .*protocol"):
        model(adherence=f"{kept} ~ lab", censoring="lab")


def test_an_arm_without_events_has_a_hazard_ratio_of_zero_and_an_upper_limit():
    with warns("arm_without_events"):
        fit = model(VISITS.assign(death=VISITS.death * (VISITS.arm == 0)), **MODELS).fit()
    row = fit.hazard_ratio().iloc[0]
    assert row.estimate == 0 < row.upper < 0.2


def test_a_stratum_counts_subjects_and_not_rows():
    data = VISITS.assign(stratum=VISITS.patient % 4)
    wide, options = one_row_each(data), {"sampling_strata": "stratum"}
    long = model(data.set_index("patient"), subset=data.age.to_numpy() > 0, **options).fit()
    formula = "Surv(stop, death) ~ arm"
    expected = wsurv.HazardRatio.from_formula(formula, wide, subset=wide.age > 0, **options).fit()
    assert_allclose(long.bse, expected.bse)


def test_values_may_be_given_by_row_or_by_id():
    by_row, by_id = (model().subgroups(x.lab > 0).table() for x in (VISITS, one_row_each()[::-1]))
    pd.testing.assert_frame_equal(by_row, by_id)


def test_the_remedy_for_a_lack_of_overlap_names_subjects_by_id():
    data = VISITS.assign(z=(VISITS.arm == 1) & (VISITS.patient % 2 == 0))
    with pytest.raises(wsurv.PositivityError, match=r"data\['patient'\].isin") as caught:
        model(data, confounders="z").fit()
    assert set(caught.value.subjects) == set(data.patient[data.z])
