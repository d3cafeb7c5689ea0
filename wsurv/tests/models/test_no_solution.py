"""Data on which an estimator has no value, or only just has one."""

import contextlib

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import wsurv
from wsurv.tests.codes import raises, warns
from wsurv.tests.cohorts import CONFOUNDERS, cohort, model

DATA = cohort(0, n=300)
# Like node-negative patients in the Rotterdam data, nobody in this group is treated.
GROUPED = DATA.assign(mild=((DATA["treatment"] == 0) & (DATA.index % 5 == 0)).astype(int))
WITH_GROUP = {"confounders": f"{CONFOUNDERS} + mild"}
KINDS = pytest.mark.parametrize("kind", [wsurv.HazardRatio, wsurv.SurvivalCurves])


@KINDS
def test_positivity_error_names_the_arm_the_term_and_the_remedies(kind):
    with pytest.raises(
        wsurv.PositivityError, match=r"arm treatment=1.* on mild\. .*subset="
    ) as got:
        model(kind, GROUPED, **WITH_GROUP).fit()
    assert (got.value.arm, got.value.terms) == (1, ("mild",))
    assert 'estimand="att"' in str(got.value)


def test_a_lasso_that_a_lack_of_overlap_stops_short_says_so():
    with warns("cross_validation_stopped_short", "constant_in_an_arm") as caught:
        results = model(wsurv.HazardRatio, GROUPED, **WITH_GROUP).fit_regularized()
    assert caught[0].code == "cross_validation_stopped_short"
    assert "treatment=1" in str(caught[0])
    assert results.balance()["after"].idxmax() == "mild"


@pytest.mark.tolerates("distributions_differ")
@pytest.mark.parametrize(("method", "alpha"), [("rml", "cv"), ("refit", 0.6)])
def test_a_lasso_names_the_terms_that_no_weights_can_balance(method, alpha):
    with warns("constant_in_an_arm") as caught:
        model(wsurv.HazardRatio, GROUPED, **WITH_GROUP).fit_regularized(method, alpha)
    (warning,) = caught
    assert "treatment=1 on mild" in str(warning)


@pytest.mark.tolerates("distributions_differ", "events_beyond_the_overlap")
def test_a_confounder_that_equals_the_treatment_is_a_failure_of_positivity():
    built = model(wsurv.HazardRatio, DATA.assign(site=DATA["treatment"]), confounders="x1 + site")
    with pytest.raises(wsurv.PositivityError, match="on site"):
        built.fit()
    with warns("separation", match="site predicts treatment perfectly for 300"):
        built.fit("ml")


def test_a_coefficient_that_runs_away_is_not_shown_as_a_number():
    score = wsurv.PropensityScore.from_formula("treatment ~ x1 + mild", GROUPED, estimand="att")
    results = score.fit()
    assert results.params[0].isna().tolist() == [False, False, True]
    assert results.glm_results[0].pvalues.isna().tolist() == [False, False, True]
    assert "runs to infinity" in results.summary().notes[-1]
    with warns("separation", match="no weight"):
        score.fit("ml")


def test_an_overwhelming_sampling_weight_gives_no_infinite_weights():
    for row in range(10):
        weights = np.where(DATA.index == row, 1e30, 1.0)
        with contextlib.suppress(wsurv.WsurvError):
            fit = model(wsurv.HazardRatio, DATA, sampling_weights=weights).fit("ml")
            assert np.isfinite(fit.weights).all()


def test_wald_test_does_not_pass_over_a_difference_without_variance():
    time, event = [1, 1, 2, 2, 3, 3, 4, 4, 5, 6, 7, 8, 9], [1] * 8 + [1, 1, 0, 1, 0]
    curves = wsurv.SurvivalCurves(time, event, [1] * 8 + [0] * 5).fit()
    # At time 4 the curves are 0 and 1, each without a variance.
    # Pearson's statistic of the counts (2, 6, 0) and (0, 0, 5) is their total.
    assert curves.wald_test([1, 4]).statistic == pytest.approx(13, rel=1e-3)


@pytest.mark.tolerates("wide_limits")
def test_an_unnormalised_curve_near_one_keeps_a_usable_interval():
    spec = {"formula": "Surv(months, death) ~ qsmk", "data": wsurv.datasets.load_nhefs()}
    built = wsurv.AIPWSurvivalCurves.from_formula(
        **spec, confounders="sex + race + age + I(age**2)"
    )
    curves = built.fit("ipw")
    assert_allclose(curves.quantile(0.1)["lower"], curves.quantile(0.1, "plain")["lower"], atol=2)
    for ask, code in ((curves.contrast, "curve_out_of_range"), (curves.rmst, "area_out_of_range")):
        with warns(code):
            ask(1.5)


def test_an_arm_named_like_a_contrast_is_refused():
    data = DATA.assign(treatment=DATA["treatment"].map({0: "sum", 1: "difference"}))
    with raises("name_clash", wsurv.DataError, match="'difference'"):
        model(wsurv.SurvivalCurves, data, treated="difference").fit()


def test_rounding_error_in_a_large_cohort_is_no_failure():
    # Four cells of identical rows make the loss's rounding error larger than the last step's gain.
    x, treated = np.random.default_rng(13).random((2, 100_000)) < 0.5
    score = wsurv.PropensityScore(treated, x[:, None] * 1.0).fit()
    assert score.balance()["after"].item() < 1e-10


def test_terms_at_fault_only_in_combination_are_found():
    rng = np.random.default_rng(1)  # not the stream that made x1
    u = rng.normal(size=len(DATA))
    data = DATA.assign(u=u, v=u + rng.uniform(0, 0.1, len(u)) + 0.2 * DATA["treatment"])
    with pytest.raises(wsurv.PositivityError) as got:
        model(wsurv.HazardRatio, data, confounders="x1 + u + v + x2").fit()
    assert set(got.value.terms[:2]) == {"u", "v"}


@pytest.mark.parametrize("method", ["cal_lin", "cal"])
def test_a_category_seen_only_in_the_weighted_arm_is_harmless(method):
    # For the effect in the treated, such controls get no weight: as if they were not there.
    fits = [
        model(wsurv.HazardRatio, GROUPED, estimand="att", **WITH_GROUP).fit(method, "calibrated"),
        model(wsurv.HazardRatio, GROUPED[GROUPED["mild"] == 0], estimand="att").fit(
            method, "calibrated"
        ),
    ]
    assert_allclose(*[[fit.params.item(), fit.bse.item()] for fit in fits], atol=1e-8)
    assert (fits[0].weights[GROUPED["mild"] == 1] == 0).all()
    assert fits[0].balance()["after"].max() < 1e-8


def test_mirror_case_weights_settle_at_one():
    glm = wsurv.families.CalibratedGLM.from_formula(
        "treatment ~ x1 + mild", GROUPED, family=wsurv.families.Calibration(0)
    )
    with pytest.warns(wsurv.WsurvWarning, match="mild"):
        treated = glm.fit().fittedvalues
    assert_allclose(1 / (1 - treated[GROUPED["mild"] == 1]), 1, atol=1e-8)


def test_separation_under_ml_warns_names_the_term_and_goes_on():
    with warns("separation", match="mild predicts treatment"):
        results = model(wsurv.HazardRatio, GROUPED, **WITH_GROUP).fit("ml")
    rest = model(wsurv.HazardRatio, GROUPED[GROUPED["mild"] == 0]).fit("ml")
    assert_allclose(results.weights[GROUPED["mild"] == 0], rest.weights)
    assert (results.weights[GROUPED["mild"] == 1] == 1).all()
    assert 0 < results.bse.item() < 1
    assert "Separation" in str(results.summary())


def test_complete_separation_leaves_no_overlap_population():
    data = DATA.assign(x2=DATA["x2"] + 3 * DATA["treatment"])
    with pytest.raises(wsurv.PositivityError, match="x2"):
        model(wsurv.HazardRatio, data, estimand="ato").fit("ml")


@KINDS
def test_more_terms_than_an_arm_can_support(kind):
    data = wsurv.simulation.simulate(100, p=60, rng=0)
    with raises("too_many_terms", wsurv.DataError, match=r" 60 .*fit_regularized"):
        model(kind, data, confounders=list(data.columns[3:])).fit("cal_lin")


@pytest.mark.tolerates("wide_limits")
@pytest.mark.parametrize("method", ["unweighted", "ml", "cal_lin", "cal"])
def test_no_events_in_one_arm(method):
    data = DATA.assign(event=DATA["event"] * (1 - DATA["treatment"]))
    curves = model(wsurv.SurvivalCurves, data).fit(method)
    assert curves.survival(3).iloc[1, 2:].tolist() == [1, 0, pytest.approx(0.945, abs=0.01), 1]
    assert curves.logrank_test().pvalue < 1e-6
    with warns("ratio_of_zero"):
        ratio = curves.contrast(3, "risk_ratio").iloc[0]
    with warns("arm_without_events", match="treatment=1"):
        hazard_ratio = model(wsurv.HazardRatio, data).fit(method).hazard_ratio().iloc[0]
    for row in (ratio, hazard_ratio):
        assert row["estimate"] == row["lower"] == 0 < row["upper"] < 0.2


@pytest.mark.tolerates("wide_limits")
def test_no_events_at_all():
    curves = model(wsurv.SurvivalCurves, DATA.assign(event=0)).fit()
    assert (curves.survival()["estimate"] == 1).all()
    assert "Survival" in str(curves.summary())
    with raises("no_estimate", wsurv.EstimationError):
        curves.logrank_test()


@pytest.mark.tolerates("wide_limits")
@pytest.mark.parametrize("method", ["unweighted", "ml", "cal_lin", "cal"])
def test_without_censoring_the_curve_is_a_weighted_share_and_reaches_zero(method):
    data = DATA.assign(event=1, time=DATA["time"].clip(upper=5))
    curves = model(wsurv.SurvivalCurves, data).fit(method)
    table = curves.survival([5, 50])
    assert (table[["estimate", "se", "lower"]] == 0).all(axis=None)
    assert table["upper"].between(0.01, 0.03).all()
    if method != "cal":
        alive = (curves.weights * (data["time"] > 2)).groupby(data["treatment"]).sum()
        share = alive / curves.weights.groupby(data["treatment"]).sum()
        assert_allclose(curves.survival(2)["estimate"], share)
    assert np.isfinite(model(wsurv.HazardRatio, data).fit(method).bse).all()


@pytest.mark.parametrize("method", ["unweighted", "ml", "cal_lin", "cal"])
def test_with_a_single_event_time_the_hazard_ratio_is_the_risk_ratio(method):
    data = DATA.assign(time=1.0)
    risk_ratio = model(wsurv.SurvivalCurves, data).fit(method).contrast(1, "risk_ratio")
    hazard_ratio = model(wsurv.HazardRatio, data).fit(method).hazard_ratio()
    assert_allclose(hazard_ratio, risk_ratio.drop(columns="time"))


def test_events_at_time_zero_count():
    shifted = DATA.assign(time=DATA["time"] - 1)
    fits = [model(wsurv.SurvivalCurves, data).fit() for data in (DATA, shifted)]
    assert_allclose(fits[1].survival([0, 2]).iloc[:, 2:], fits[0].survival([1, 3]).iloc[:, 2:])
    assert_allclose(*[model(wsurv.HazardRatio, data).fit().params for data in (DATA, shifted)])


@pytest.mark.tolerates("curve_not_monotone", "narrow_variance")
def test_a_cal_curve_that_rises_says_so(warned):
    rises = []
    for seed in range(4):
        data, terms = cohort(seed, n=100, periods=None), f"{CONFOUNDERS} + I(x1**2) + x1:x2"
        curves = model(wsurv.SurvivalCurves, data, confounders=terms).fit("cal")
        warned.clear()
        rises.append(curves.survival().groupby("arm")["estimate"].diff().max() > 1e-12)
        assert any(x.code == "curve_not_monotone" for x in warned) == rises[-1]
        assert any("not monotone" in note for note in curves.summary().notes) == rises[-1]
    assert set(rises) == {True, False}


def test_a_few_subjects_who_dominate_are_reported():
    weights = pd.Series(1.0, DATA.index).mask(DATA.index == DATA["treatment"].idxmax(), 100.0)
    with warns("dominant_weights", match="treatment=1"):
        model(wsurv.HazardRatio, DATA, weights=weights).fit()


def test_collinear_terms_are_dropped_by_name():
    data = DATA.assign(one=1.0, copy=DATA["x1"], mix=DATA["x1"] - 2 * DATA["x2"])
    with warns("dropped_terms", match="one, copy, mix"):
        results = model(
            wsurv.HazardRatio, data, confounders=f"{CONFOUNDERS} + one + copy + mix"
        ).fit()
    clean = model(wsurv.HazardRatio, DATA).fit()
    assert_allclose([results.params, results.bse], [clean.params, clean.bse])
    assert results.balance().loc["one"].tolist() == [0, 0]
