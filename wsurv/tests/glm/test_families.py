"""The families and their GLM, used on their own and as the models hand them out."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.optimize import linprog
from scipy.special import expit
from statsmodels.tools.numdiff import approx_fprime

import wsurv
from wsurv.families import CalibratedGLM, Calibration, QuasiLogistic
from wsurv.tests import literal
from wsurv.tests.codes import raises
from wsurv.tests.cohorts import CONFOUNDERS, cohort, model

DATA = cohort(0)
EXOG, TREATMENT = literal.terms(DATA), DATA["treatment"].to_numpy(float)
OUTSIDE = 1.2 * TREATMENT - 0.1
CASES = [(Calibration(1), TREATMENT), (Calibration(0), TREATMENT), (QuasiLogistic(), OUTSIDE)]


@pytest.mark.parametrize(("family", "endog"), CASES)
def test_score_and_hessian_are_derivatives_and_match_the_stock_class(family, endog):
    ours = CalibratedGLM(endog, EXOG, family, var_weights=DATA["sampling"].to_numpy())
    stock = sm.GLM(endog, EXOG, family, var_weights=DATA["sampling"].to_numpy())
    at = np.array([0.2, -0.3, 0.1, 0.4])
    assert_allclose(ours.score(at), approx_fprime(at, ours.loglike, centered=True), rtol=1e-6)
    assert_allclose(ours.hessian(at), approx_fprime(at, ours.score, centered=True), rtol=1e-6)
    # The stock class works from the link and the variance function alone.
    assert_allclose(ours.loglike(at), stock.loglike(at, scale=1.0))
    assert_allclose(ours.score(at), stock.score(at, scale=1.0))
    assert_allclose(ours.hessian(at), stock.hessian(at, scale=1.0))


@pytest.mark.parametrize(("family", "endog"), CASES)
def test_standard_errors_are_the_infinitesimal_jackknife(family, endog):
    def params(weights):
        return CalibratedGLM(endog, EXOG, family, var_weights=weights).fit().params

    weights = DATA["sampling"].to_numpy()
    slopes = approx_fprime(weights, params, 1e-6).T * weights[:, None]
    glm = CalibratedGLM(endog, EXOG, family, var_weights=weights)
    assert_allclose(glm.fit().bse, np.linalg.norm(slopes, axis=0), rtol=1e-4)
    clustered = glm.fit(cov_type="cluster", cov_kwds={"groups": DATA["family"]})
    summed = pd.DataFrame(slopes).groupby(DATA["family"]).sum()
    assert_allclose(clustered.bse, np.linalg.norm(summed, axis=0), rtol=1e-4)
    assert "HC0" in str(glm.fit().summary())


def test_frequency_weights_are_repeated_rows_and_zero_weights_are_harmless():
    counts = np.arange(len(DATA)) % 3
    rows = np.repeat(np.arange(len(DATA)), counts)
    repeated = CalibratedGLM(TREATMENT[rows], EXOG[rows], Calibration()).fit()
    counted = CalibratedGLM(TREATMENT, EXOG, Calibration(), freq_weights=counts).fit()
    assert_allclose([counted.params, counted.bse], [repeated.params, repeated.bse])
    zeros = CalibratedGLM(TREATMENT, EXOG, Calibration(), var_weights=1.0 * counts).fit()
    assert_allclose(zeros.params, repeated.params)


def test_extreme_scales_change_only_the_scale_of_the_answer():
    scale = np.array([1, 1e9, 1e-6, 1])
    plain = CalibratedGLM(TREATMENT, EXOG, Calibration()).fit()
    scaled = CalibratedGLM(TREATMENT, EXOG * scale, Calibration()).fit()
    assert_allclose([scaled.params * scale, scaled.bse * scale], [plain.params, plain.bse])


@pytest.mark.parametrize("seed", range(40))
def test_a_fit_is_returned_exactly_when_a_linear_programme_finds_weights(seed):
    rng = np.random.default_rng(seed)
    exog = np.column_stack([np.ones(80), rng.normal(size=(80, 5))])
    treated = rng.random(80) < expit(exog[:, 1:].sum(axis=1) * 0.8)
    glm = CalibratedGLM(treated.astype(float), exog, Calibration(1))
    if linprog(np.zeros(treated.sum()), A_eq=exog[treated].T, b_eq=exog[~treated].sum(0)).success:
        weights = 1 / glm.fit().fittedvalues[treated]
        assert_allclose(weights @ exog[treated], exog.sum(axis=0), atol=1e-7)
    else:
        with pytest.raises(wsurv.PositivityError, match=r"x\d"):
            glm.fit()


def test_logistic_loss_without_a_minimum_is_refused_and_separation_warns():
    high = (DATA["x1"] > 0).to_numpy(float)
    with raises("no_estimate", wsurv.EstimationError):
        CalibratedGLM(1.2 * high - 0.1, EXOG, QuasiLogistic()).fit()
    with pytest.warns(wsurv.WsurvWarning, match="x3.* run to infinity"):
        CalibratedGLM(TREATMENT * (1 - DATA["x3"].to_numpy()), EXOG, QuasiLogistic()).fit()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: CalibratedGLM(TREATMENT, EXOG, Calibration()).fit(cov_type="nonrobust"), "HC0"),
        (lambda: CalibratedGLM(OUTSIDE, EXOG, Calibration()).fit(), "coded 0 or 1"),
        (lambda: CalibratedGLM(TREATMENT, EXOG).fit(), "family="),
        (lambda: CalibratedGLM(TREATMENT, EXOG[:, [0, 1, 1]], Calibration()).fit(), "collinear"),
        (lambda: CalibratedGLM(TREATMENT, EXOG, Calibration(), offset=OUTSIDE).fit(), "offset"),
        (lambda: Calibration(2), "arm=2"),
    ],
)
def test_misuse_is_refused(call, message):
    with pytest.raises(wsurv.DataError, match=message):
        call()


def test_maximum_likelihood_score_is_statsmodels_logistic_regression():
    formula = f"treatment ~ {CONFOUNDERS}"
    ours = wsurv.PropensityScore.from_formula(formula, DATA).fit("ml").glm_results[0]
    stock = sm.GLM.from_formula(formula, DATA, family=sm.families.Binomial()).fit(cov_type="HC0")
    pd.testing.assert_series_equal(ours.params, stock.params, rtol=1e-7)
    pd.testing.assert_series_equal(ours.bse, stock.bse, rtol=1e-6)


@pytest.mark.parametrize("arm", [0, 1])
def test_glm_results_give_the_weights(arm):
    score = wsurv.PropensityScore.from_formula(f"treatment ~ {CONFOUNDERS}", DATA).fit()
    treated, member = score.glm_results[arm].fittedvalues, DATA["treatment"] == arm
    assert_allclose(treated, score.scores[arm])
    assert_allclose(score.weights[member], 1 / (treated if arm else 1 - treated)[member])
    assert_allclose(
        treated if arm else 1 - treated, literal.calibrated(EXOG, member.to_numpy(float))
    )


@pytest.mark.parametrize("method", ["cal_lin", "cal"])
def test_outcome_model_agrees_with_the_curve_and_with_stock_statsmodels(method):
    curves = model(wsurv.SurvivalCurves, DATA).fit(method, "calibrated")
    fit, arm = curves.outcome_model(1, 3), literal.calibrated_arms(DATA, 3)[1]
    phi = arm.w * arm.imputed(3) - (arm.w - 1) * fit.predict(EXOG)
    assert_allclose(curves.influence(3)[1, 3.0], phi - phi.mean(), atol=1e-8)
    member = TREATMENT == 1
    family = sm.families.Gaussian() if method == "cal_lin" else QuasiLogistic()
    stock = sm.GLM(arm.imputed(3)[member], EXOG[member], family, var_weights=arm.odds[member])
    stock = stock.fit(cov_type="HC0", tol=1e-13)
    assert_allclose([fit.params, fit.bse], [stock.params, stock.bse], rtol=1e-6)
    assert "imputed_survival" in str(fit.summary())
