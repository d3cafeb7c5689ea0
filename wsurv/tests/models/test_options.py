"""Defaults, and options that an estimator cannot honour: refused, never ignored."""

import numpy as np
import pytest

import wsurv
from wsurv.tests.cohorts import CONFOUNDERS, NARROW, cohort, model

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


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: theta().fit("callin"), "Did you mean 'cal_lin'"),
        (lambda: theta().fit(metod="ml"), "Did you mean 'method'"),
        (lambda: theta(horizn=3), "Did you mean 'horizon'"),
        (lambda: theta().fit("refit"), "belongs to fit_regularized"),
        (lambda: theta().fit_regularized("ml"), "belongs to fit"),
        (lambda: theta().fit("ml", "calibrated"), "Valid choices: .*'stacked'"),
        (lambda: theta().fit("cal_lin", "stacked"), "with method='cal_lin'"),
        (lambda: theta().fit("cal", "survival_robust"), "Valid choices: 'calibrated'"),
        (lambda: theta(cluster="family").fit(cov_type="model_based"), "cluster="),
        (lambda: theta(confounders=None).fit("ml"), "without confounders"),
        (lambda: theta(weights="own").fit_regularized(), "Call fit with"),
        (lambda: theta(weights="own", confounders="x1"), "only one"),
        (lambda: theta(weights="own", estimand="att"), "needs confounders"),
        (lambda: theta(estimand="ato").fit("cal_lin"), "estimand='ato'.*Valid choices: 'ml'"),
        (lambda: theta(estimand="att").fit("unweighted"), "estimand='att'"),
        (lambda: theta(estimand="ATT"), "Did you mean 'att'"),
        (lambda: theta(propensity=SCORE), "results of PropensityScore"),
        (lambda: theta(propensity=SCORE.fit("ml")).fit("cal_lin"), "propensity from fit"),
        (lambda: theta(propensity=SCORE.fit(), estimand="att"), "differs"),
        (lambda: theta(propensity=theta().fit_regularized().propensity), "cannot be reused"),
        (lambda: theta(propensity=SCORE.fit_regularized(), cluster="family"), "split clusters"),
        (lambda: theta().fit_regularized(alpha=-1), "alpha=-1"),
        (lambda: theta().fit_regularized(cv=1), "cv=1"),
        (lambda: theta().fit_regularized(n_jobs=0), "n_jobs=0"),
        (lambda: theta().fit().conf_int(95), "alpha=95"),
        (lambda: theta().fit(cov_type="survival_naive").influence, "no influence"),
        (lambda: theta(weights="own").fit().balance(), "terms="),
        (lambda: curves().fit_regularized("rca"), "for curves"),
        (lambda: curves().fit().contrast(2, "odds_ratio"), "Valid choices"),
        (lambda: curves().fit().contrast([2, 1], "hazard_ratio"), "must increase"),
        (lambda: curves().fit().survival(2, "logit"), "transform='logit'"),
        (lambda: curves().fit().survival(np.timedelta64(2, "D")), "unknown unit"),
        (lambda: curves().fit().quantile(50), "q=50"),
        (lambda: curves().fit().rmst([1, 2]), "single length"),
        (lambda: curves().fit().wald_test(99), "followed only up to"),
        (lambda: curves().fit("ml").outcome_model(1, 2), "no outcome regression"),
        (lambda: curves().fit().outcome_model("yes", 2), "not an arm"),
        (lambda: curves(cluster="family").fit().logrank_test("xie_liu"), "clusters"),
        (lambda: SCORE.fit_regularized().glm_results, "lasso has no GLM"),
        (lambda: SCORE.fit("ml").plot_scores(), "a score for each arm"),
        (lambda: wsurv.compare([theta().fit(), curves().fit()]), "all hazard ratios, all"),
        (lambda: wsurv.compare([theta().fit(), theta(treated=0).fit()]), "different"),
    ],
)
@NARROW
def test_refusal(call, message):
    with pytest.raises(wsurv.DataError, match=message):
        call()
