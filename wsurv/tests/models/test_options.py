"""Defaults, and options that an estimator cannot honour: refused, never ignored."""

import numpy as np
import pytest

import wsurv
from wsurv.tests.codes import raises
from wsurv.tests.cohorts import CONFOUNDERS, cohort, model

DATA = cohort(0)
SCORE = wsurv.PropensityScore.from_formula(f"treatment ~ {CONFOUNDERS}", DATA)


def theta(**options):
    return model(wsurv.HazardRatio, DATA, **options)


def curves(**options):
    return model(wsurv.SurvivalCurves, DATA, **options)


@pytest.mark.parametrize(
    ("options", "method", "cov_type"),
    [
        (lambda: {}, "cal_lin", "calibrated_hc3"),
        (lambda: {"confounders": None}, "unweighted", "survival_robust"),
        (lambda: {"weights": "own"}, "weighted", "survival_robust"),
        (lambda: {"propensity": SCORE.fit()}, "cal_lin", "calibrated_hc3"),
        (lambda: {"propensity": SCORE.fit("ml")}, "ml", "stacked"),
        (lambda: {"propensity": SCORE.fit_regularized()}, "refit", "calibrated_hc3"),
        (lambda: {"propensity": SCORE.fit_regularized(alpha=0)}, "refit", "calibrated_hc3"),
        (lambda: {"propensity": SCORE.fit_regularized("ml")}, "rml", "survival_robust"),
    ],
)
def test_default_method(options, method, cov_type):
    results = theta(**options()).fit()
    assert (results.method, results.cov_type) == (method, cov_type)


@pytest.mark.tolerates("weights_read_as_counts")
@pytest.mark.parametrize(
    ("call", "code", "message"),
    [
        (lambda: theta().fit("callin"), "bad_option", "Did you mean 'cal_lin'"),
        (lambda: theta().fit(metod="ml"), "unknown_keyword", "Did you mean 'method'"),
        (lambda: theta(horizn=3), "unknown_keyword", "Did you mean 'horizon'"),
        (lambda: theta().fit("refit"), "bad_option", "belongs to fit_regularized"),
        (lambda: theta().fit_regularized("ml"), "bad_option", "belongs to fit"),
        (lambda: theta().fit("ml", "calibrated"), "bad_option", "Valid choices: .*'stacked'"),
        (lambda: theta().fit("cal_lin", "stacked"), "bad_option", "with method='cal_lin'"),
        (
            lambda: theta().fit("cal", "survival_robust"),
            "bad_option",
            "Valid choices: 'calibrated'",
        ),
        (lambda: theta(cluster="family").fit(cov_type="model_based"), "bad_option", "cluster="),
        (lambda: theta(confounders=None).fit("ml"), "bad_option", "without confounders"),
        (lambda: theta(weights="own").fit_regularized(), "bad_option", "Call fit with"),
        (lambda: theta(weights="own", confounders="x1"), "conflicting_options", "only one"),
        (lambda: theta(weights="own", estimand="att"), "needs_confounders", "needs confounders"),
        (
            lambda: theta(estimand="ato").fit("cal_lin"),
            "bad_option",
            "estimand='ato'.*Valid choices: 'ml'",
        ),
        (lambda: theta(estimand="att").fit("unweighted"), "bad_option", "estimand='att'"),
        (lambda: theta(estimand="ATT"), "bad_option", "Did you mean 'att'"),
        (lambda: theta(propensity=SCORE), "bad_option", "results of PropensityScore"),
        (
            lambda: theta(propensity=SCORE.fit("ml")).fit("cal_lin"),
            "bad_option",
            "propensity from fit",
        ),
        (lambda: theta(propensity=SCORE.fit(), estimand="att"), "propensity_mismatch", "differs"),
        (
            lambda: theta(propensity=theta().fit_regularized().propensity),
            "unsupported",
            "cannot be reused",
        ),
        (
            lambda: theta(propensity=SCORE.fit_regularized(), cluster="family"),
            "propensity_mismatch",
            "split clusters",
        ),
        (lambda: theta().fit_regularized(alpha=-1), "bad_option", "alpha=-1"),
        (lambda: theta().fit_regularized(cv=1), "bad_option", "cv=1"),
        (lambda: theta().fit_regularized(n_jobs=0), "bad_option", "n_jobs=0"),
        (lambda: theta().fit().conf_int(95), "bad_option", "alpha=95"),
        (lambda: theta().fit(cov_type="survival_naive").influence, "not_available", "no influence"),
        (lambda: theta(weights="own").fit().balance(), "needs_confounders", "terms="),
        (lambda: curves().fit_regularized("rca"), "bad_option", "for curves"),
        (lambda: curves().fit().contrast(2, "odds_ratio"), "bad_option", "Valid choices"),
        (lambda: curves().fit().contrast([2, 1], "hazard_ratio"), "bad_times", "must increase"),
        (lambda: curves().fit().survival(2, "logit"), "bad_option", "transform='logit'"),
        (lambda: curves().fit().survival(np.timedelta64(2, "D")), "bad_times", "unknown unit"),
        (lambda: curves().fit().quantile(50), "bad_option", "q=50"),
        (lambda: curves().fit().rmst([1, 2]), "bad_times", "single length"),
        (lambda: curves().fit().wald_test(99), "after_follow_up", "followed only up to"),
        (lambda: curves().fit("ml").outcome_model(1, 2), "not_available", None),
        (lambda: curves().fit().outcome_model("yes", 2), "unknown_arm", "not an arm"),
        (lambda: curves(cluster="family").fit().logrank_test("xie_liu"), "unsupported", "clusters"),
        (lambda: SCORE.fit_regularized().glm_results, "not_available", "lasso has no GLM"),
        (lambda: SCORE.fit("ml").plot_scores(), "not_available", "a score for each arm"),
        (
            lambda: wsurv.compare([theta().fit(), curves().fit()]),
            "bad_option",
            "all hazard ratios, all",
        ),
        (
            lambda: wsurv.compare([theta().fit(), theta(treated=0).fit()]),
            "different_analyses",
            "different",
        ),
    ],
)
def test_refusal(call, code, message):
    with raises(code, wsurv.DataError, match=message):
        call()
