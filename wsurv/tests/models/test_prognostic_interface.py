"""What a user of ``cal_prognostic`` sees: its scores, balance, checks, refusals and report."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import csc_array
from scipy.special import expit

import wsurv
from wsurv.estimators.weights import calibration
from wsurv.tests.codes import raises, warns
from wsurv.tests.cohorts import CONFOUNDERS, cohort, model

METHOD, SCORE = "cal_prognostic", "Prognostic score"


def instrumented(seed=0, n=400, only_in_treated=0.0):
    """x1 confounds. x2 drives treatment, and at most the events of the treated."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 3))
    treatment = (rng.random(n) < expit(x @ [0.5, 0.9, 0] - 1)).astype(int)
    lifetime = rng.exponential(np.exp(-0.8 * x[:, 0] - only_in_treated * treatment * x[:, 1]))
    outcome = {"time": np.minimum(lifetime, 1), "event": (lifetime < 1) * 1, "treatment": treatment}
    return pd.DataFrame(x, np.arange(n) + 7, ["x1", "x2", "x3"]).assign(**outcome)


DATA = instrumented()


def fit(data=DATA, kind=wsurv.HazardRatio, **options):
    return model(kind, data, **options).fit(METHOD)


def test_the_score_is_balanced_and_judged_and_the_terms_are_shown_as_they_are():
    results = fit()
    scores, balance = results.prognostic_scores, results.balance()
    assert scores.index.equals(DATA.index) and list(scores) == ["event"]
    assert_allclose([scores["event"].mean(), scores["event"].std(ddof=0)], [0, 1], atol=1e-12)
    assert list(balance.index) == list(results.balance_table().index) == [SCORE, "x1", "x2", "x3"]
    assert_allclose(balance.iloc[0], results.balance(scores).iloc[0])
    assert_allclose(balance.iloc[1:], results.balance(CONFOUNDERS))
    assert balance.loc[SCORE, "after"] < 0.01 < 0.2 < balance.loc["x2", "after"]
    checks = results.diagnostics()
    assert checks.loc[["means", "distributions", "missed confounding"], "holds"].all()
    assert checks.loc["means", "value"] == pytest.approx(balance.loc[SCORE, "after"], abs=1e-8)
    assert results.plot_balance(most=2).get_yticklabels()[0].get_text() == SCORE
    assert "by design" in results.summary().as_text()
    assert model(wsurv.HazardRatio, DATA).fit().prognostic_scores is None


def test_each_cause_has_a_score_and_all_models_of_them_share_the_weights():
    data = DATA.assign(event=DATA["event"] * np.where(DATA["x3"] > 0.5, 2, 1))
    risks = fit(data, wsurv.CumulativeIncidence).labelled(causes={1: "relapse", 2: "death"})
    assert list(risks.prognostic_scores) == ["relapse", "death"]
    assert list(risks.balance().index[:2]) == [f"{SCORE} of relapse", f"{SCORE} of death"]
    assert (risks.balance()["after"][:2] < 0.01).all()
    assert_allclose(fit(data, cause=2).weights, risks.weights, rtol=1e-12)


def test_the_report_says_what_was_balanced_and_that_the_outcome_was_used():
    report = wsurv.report(
        fit(kind=wsurv.SurvivalCurves),
        fit(),
        times=0.5,
        omit=["curves", "overlap", "pairs", "hazard_ratio_over_time"],
    )
    assert "wsurv's own" in report.methods and "outcome was used" in report.methods
    assert "mean of every term" not in report.methods
    assert SCORE in report.as_html() and not report.warnings


def test_the_report_of_a_trial_says_how_the_default_differs():
    curves = fit(kind=wsurv.SurvivalCurves)
    options = {"randomized": True, "omit": ["curves", "crude", "supplement"]}
    methods = wsurv.report(curves, sensitivity=curves.model.fit(), **options).methods
    assert "calibrated on every term" in methods and "confounders" not in methods


def test_the_weights_cannot_be_reused_or_come_from_a_reused_fit():
    with pytest.raises(wsurv.DataError, match="cannot be reused"):
        model(wsurv.SurvivalCurves, DATA, propensity=fit().propensity)
    score = wsurv.PropensityScore.from_formula(f"treatment ~ {CONFOUNDERS}", DATA)
    for refused in (
        lambda: score.fit(METHOD),
        lambda: fit(propensity=score.fit()),
        lambda: fit(estimand="ato"),
    ):
        with raises("bad_option"):
            refused()


@pytest.mark.tolerates("wide_limits")
def test_it_answers_without_events_in_an_arm_or_at_all_and_without_terms():
    none = fit(DATA.assign(event=0), wsurv.SurvivalCurves)
    assert (none.prognostic_scores == 0).all(axis=None)
    assert (none.survival(0.5)["estimate"] == 1).all()
    assert none.balance_table().loc[SCORE, "smd_after"] == 0
    one = fit(DATA.assign(event=DATA["event"] * DATA["treatment"]), wsurv.SurvivalCurves)
    assert np.isfinite(one.contrast(0.5).to_numpy(float)).all()
    plain = model(wsurv.HazardRatio, DATA, confounders="1").fit()
    assert_allclose(fit(confounders="1").params, plain.params)


def test_a_term_that_predicts_exactly_nothing_gives_no_score():
    twins = pd.concat([DATA.assign(x1=0), DATA.assign(x1=1)], ignore_index=True)
    results = fit(twins, confounders="x1")
    assert (results.prognostic_scores == 0).all(axis=None)
    assert_allclose(results.bse, model(wsurv.HazardRatio, twins, confounders="x1").fit().bse, 0.01)


def test_a_real_gap_is_refused_a_small_one_warned_of_and_a_chance_one_passed_over():
    def with_gap(count):
        lacking = DATA.index[DATA["treatment"] == 0][:count]
        return fit(DATA.assign(x3=DATA.index.isin(lacking) * 1))

    with pytest.raises(wsurv.PositivityError, match="What works") as error:
        with_gap(80)
    assert len(error.value.subjects) == 80
    with warns("relaxed_balance", match="Chance cannot explain"):
        with_gap(35)
    with_gap(2)


def test_a_gap_in_a_range_is_warned_of_though_the_means_can_be_balanced():
    data = DATA[(DATA["treatment"] == 0) | (DATA["x3"] < 0.6)]
    with warns("range_not_covered", match="x3"):
        fit(data)


@pytest.mark.parametrize("seed", range(6))
def test_the_shortcut_to_whether_exact_weights_exist_agrees_with_the_fit(seed):
    data = cohort(seed, 600 if seed % 2 else 16)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("wsurv.models.base.warn", lambda *_: None)
        record = fit(data, wsurv.SurvivalCurves).record
    for pair in record.weighting.pairs:
        exact = calibration.calibrated_score(record.sample, record.weighting.basis(pair), pair)
        assert calibration.could_be_exact(record.sample, record.weighting, pair) == bool(exact)


def test_confounding_in_one_arm_alone_is_warned_of_and_the_advice_removes_it():
    data = instrumented(n=600, only_in_treated=-1.5)
    with warns("missed_confounding", match="plain fit()"):
        results = fit(data)
    assert not results.diagnostics().loc["missed confounding", "holds"]
    assert (
        model(wsurv.HazardRatio, data).fit().params.item()
        > results.params.item() + results.bse.item()
    )


def test_the_default_names_it_by_the_terms_alone_and_its_interval_is_then_shorter():
    rng = np.random.default_rng(1)
    x = rng.normal(size=(300, 21))
    treatment, found = rng.random(300) < expit(0.6 * x[:, 0] - 1.3), []
    for time in rng.exponential(np.exp([[0], [0.5]] * x[:, 1])):
        ratio = wsurv.HazardRatio(time, np.ones(300), treatment, x)
        with warns("long_intervals", match=METHOD) as caught:
            default = ratio.fit()
        found.append(str(caught[0]))
        assert ratio.fit(METHOD).bse.item() < 0.85 * default.bse.item()
    assert found[0] == found[1]


def test_subgroups_trimming_and_resamples_fit_the_score_again():
    results, half = fit(), DATA["x3"] > 0
    groups = model(wsurv.HazardRatio, DATA).subgroups(half, method=METHOD).table()
    assert groups["estimate"].iloc[1] == pytest.approx(np.exp(fit(subset=half).params.item()))
    assert not groups["imbalanced"].any()
    trimmed = results.trimmed(0.2)
    assert trimmed.nobs < results.nobs
    assert_allclose(trimmed.params, fit(subset=DATA.index.isin(trimmed.weights.index)).params)
    counts = np.random.default_rng(0).multinomial(len(DATA), np.full(len(DATA), 1 / len(DATA)))
    resampled = results.record.refit(results.record.sample.resample(counts * 1.0))
    repeated = fit(DATA.iloc[np.arange(len(DATA)).repeat(counts)].reset_index(drop=True))
    assert_allclose(resampled.params, repeated.params)


def test_the_outcome_model_has_the_penalty_of_the_weights():
    curves, treated = fit(kind=wsurv.SurvivalCurves), DATA["treatment"] == 1
    fitted, odds = curves.outcome_model(1, 0.5), curves.weights[treated].to_numpy() - 1
    residuals = odds * (fitted.model.endog - np.asarray(fitted.predict(DATA[treated])))
    # The residuals' sums with the standardised terms are the penalty times the slopes.
    x = DATA[["x1", "x2", "x3"]]
    sums = residuals @ ((x - x.mean()) / x.std(ddof=0))[treated]
    score = np.linalg.lstsq((x - x.mean()) / x.std(ddof=0), curves.prognostic_scores, None)[0]
    slopes = (np.eye(3) / 500 + score @ score.T / 0.5) @ sums
    assert_allclose(fitted.params.iloc[1:] * x.std(ddof=0), slopes, atol=1e-8)


def test_imputations_pool_with_a_score_each():
    fits = [fit(DATA.assign(x3=np.roll(DATA["x3"], shift))) for shift in range(3)]
    pooled = wsurv.pool(fits)
    assert pooled.method == METHOD
    assert_allclose(pooled.params, np.mean([x.params for x in fits]))
    assert_allclose(pooled.balance(), np.mean([x.balance() for x in fits], axis=0))


def test_neither_the_scale_of_weights_nor_a_quick_start_changes_the_fit(monkeypatch):
    expected = fit()
    for name in ("_MANY_ROWS", "_MANY_COLUMNS"):
        monkeypatch.setattr(f"wsurv.glm.rough.{name}", 0)
    found = fit(DATA.assign(w=250.0), sampling_weights="w")
    assert_allclose([found.params, found.bse], [expected.params, expected.bse], rtol=1e-8)


def test_sparse_terms_give_the_same_balance():
    columns, terms = [DATA[x] for x in ("time", "event", "treatment")], DATA.iloc[:, :3].to_numpy()
    dense, stored = (wsurv.HazardRatio(*columns, x).fit(METHOD) for x in (terms, csc_array(terms)))
    assert_allclose(stored.balance(), dense.balance(), atol=1e-9)
