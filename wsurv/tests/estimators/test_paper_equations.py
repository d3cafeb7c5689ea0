"""The fast forms against the paper's equations written out, on many seeded cohorts."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import wsurv
from wsurv.tests import literal
from wsurv.tests.cohorts import cohort, model

LAST = 4
PERIODS = range(1, LAST + 1)


@pytest.fixture(params=range(8))
def data(request):
    return cohort(request.param, n=200)


def curves(data, method, cov_type=None):
    table = model(wsurv.SurvivalCurves, data).fit(method, cov_type).survival(PERIODS)
    return table["estimate"].to_numpy(), table["se"].to_numpy()


def each(arms, value):
    return np.array([value(arm, k) for arm in arms for k in PERIODS])


def close(found, expected):
    assert_allclose(found, expected, rtol=0, atol=1e-9)


def test_proposition_1_augmented_and_ice_equal_weighted_kaplan_meier(data):
    arms, (estimate, _) = literal.ml_arms(data, LAST), curves(data, "ml")
    close(estimate, each(arms, lambda arm, k: arm.phi_constant(k).mean()))
    close(estimate, each(arms, lambda arm, k: arm.eta[: k + 1].prod()))


def test_proposition_1_ipw_joins_them_only_if_the_weights_sum_to_n(data):
    close(curves(data, "cal_lin")[0], each(literal.calibrated_arms(data, LAST), literal.Arm.ipw))
    gap = curves(data, "ml")[0] - each(literal.ml_arms(data, LAST), literal.Arm.ipw)
    assert np.abs(gap).max() > 1e-5


def test_proposition_2_augmented_variance_equals_the_robust_one(data):
    arms, (_, se) = literal.calibrated_arms(data, LAST), curves(data, "cal_lin", "survival_robust")
    close(se, each(arms, lambda arm, k: arm.phi_constant(k).std() / np.sqrt(arm.n)))
    close(se, np.sqrt(each(arms, literal.Arm.robust_variance)))


def test_model_based_variance(data):
    expected = each(literal.ml_arms(data, LAST), literal.Arm.model_based_variance)
    close(curves(data, "ml", "model_based")[1], np.sqrt(expected))


def test_model_based_variance_of_theta(data):
    arms = literal.ml_arms(data, LAST)
    results = model(wsurv.HazardRatio, data, horizon=LAST).fit("ml", "model_based")
    theta = results.params.item()
    shares = np.array([np.exp(theta) * arms[1].W, arms[0].W])
    shares /= shares.sum(axis=0)
    parts = [
        s**2 * a.q * (1 - a.q) * (a.w**2 @ a.at_risk) for s, a in zip(shares, arms, strict=True)
    ]
    close(
        results.bse, np.sqrt(np.sum(parts)) / len(data) / literal.linearized_terms(arms, theta)[1]
    )


@pytest.mark.parametrize(
    ("method", "regression"), [("cal_lin", literal.linear), ("cal", literal.logistic)]
)
def test_calibrated_curves_and_theta(data, method, regression):
    arms, (estimate, se) = literal.calibrated_arms(data, LAST), curves(data, method, "calibrated")
    phi = each(arms, lambda arm, k: arm.augmented(arm.imputed(k), regression))
    close(estimate, phi.mean(axis=1))
    close(se, phi.std(axis=1) / np.sqrt(len(data)))
    results = model(wsurv.HazardRatio, data, horizon=LAST).fit(method, "calibrated")
    close([results.params.item(), results.bse.item()], literal.calibrated_theta(arms, regression))


def test_cal_lin_reduces_to_weighted_kaplan_meier_and_breslow_peto(data):
    arms = literal.calibrated_arms(data, LAST)
    close(curves(data, "cal_lin")[0], each(arms, lambda arm, k: arm.km[k]))
    theta = literal.breslow_peto([arm.W for arm in arms], [arm.q for arm in arms])
    close(model(wsurv.HazardRatio, data, horizon=LAST).fit().params, theta)


def lasso_prediction(results, data, **which):
    table = (
        results.regularization.coefficients if hasattr(results, "nobs") else results.coefficients
    )
    for column, value in which.items():
        table = table[table[column] == value]
    return data.assign(Intercept=1.0)[table["term"]].to_numpy() @ table["coef"].to_numpy()


def lasso_arms(results, data):
    scores = results.propensity.scores.to_numpy()
    return [literal.Arm(data, 0, 1 - scores[:, 0], LAST), literal.Arm(data, 1, scores[:, 1], LAST)]


def assert_is_lasso(prediction, y, arm, alpha):
    """The largest standardised gradient of an active lasso equals its penalty."""
    f = (arm.f[:, 1:] - arm.f[:, 1:].mean(axis=0)) / arm.f[:, 1:].std(axis=0)
    residual = arm.odds * (y - prediction) / arm.odds.sum()
    assert abs(residual.sum()) < 1e-8
    assert np.abs(residual @ f).max() == pytest.approx(alpha, abs=1e-7)


def test_rca_solves_its_equation(data):
    results = model(wsurv.HazardRatio, data, horizon=LAST).fit_regularized("rca", alpha=0.01)
    arms = lasso_arms(results, data)
    W, q = [arm.W for arm in arms], [arm.q for arm in arms]
    g = [lasso_prediction(results, data, model="outcome", arm=arm) for arm in (0, 1)]
    at_start, _ = literal.linearized_terms(arms, literal.breslow_peto(W, q))
    for arm in (0, 1):
        assert_is_lasso(g[arm], at_start[arm], arms[arm], 0.01)

    augmentation = (arms[0].w - 1) * g[0] - (arms[1].w - 1) * g[1]
    theta = literal.breslow_peto(W, q, augmentation.mean())
    B, H = literal.linearized_terms(arms, theta)
    delta = arms[1].w * B[1] - arms[0].w * B[0] + augmentation
    close(results.params, theta)
    close(results.bse, np.sqrt(delta @ delta) / len(data) / H)


@pytest.mark.parametrize("method", ["rcal_lin", "rcal"])
def test_rcal_curves_augment_with_their_lassos(data, method):
    results = model(wsurv.SurvivalCurves, data).fit_regularized(method, alpha=0.005)
    table = results.survival(2)
    for level, arm in enumerate(lasso_arms(results, data)):
        fitted = lasso_prediction(results.outcome_model(level, 2), data)
        fitted = fitted if method == "rcal_lin" else literal.expit(fitted)
        assert_is_lasso(fitted, arm.imputed(2), arm, 0.005)
        phi = arm.w * arm.imputed(2) - (arm.w - 1) * fitted
        close(
            table.loc[level, ["estimate", "se"]].astype(float), [phi.mean(), phi.std() / 200**0.5]
        )
