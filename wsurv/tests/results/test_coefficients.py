"""The coefficients of propensity fits: relaxed ones, their bootstrap, and the memory they take."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import root
from statsmodels.tools.numdiff import approx_fprime

import wsurv
from wsurv.estimators.weights.calibration import RIDGE
from wsurv.tests import literal
from wsurv.tests.cohorts import CONFOUNDERS, cohort, model

DATA = cohort(0, n=80)
EXOG = literal.terms(DATA)
PENALTY = RIDGE * EXOG.var(axis=0)


@pytest.mark.parametrize("arm", [0, 1])
def test_a_relaxed_fit_reports_its_penalised_coefficients_and_sandwich(arm):
    score = wsurv.PropensityScore.from_formula(f"treatment ~ {CONFOUNDERS}", DATA).fit("cal_ridge")
    member, sign = DATA["treatment"].to_numpy() == arm, 2 * arm - 1

    def solve(weights):
        def equation(params):
            gap = weights * (member * (1 + np.exp(-sign * EXOG @ params)) - 1)
            return sign * gap @ EXOG - PENALTY * params

        return root(equation, np.zeros(4), tol=1e-13).x

    fit, ones = score.glm_results[arm], np.ones(len(DATA))
    errors = np.linalg.norm(approx_fprime(ones, solve, 1e-5, centered=True), axis=1)
    assert_allclose([fit.params, score.params[arm]], [solve(ones)] * 2)
    assert_allclose(fit.bse, errors, rtol=1e-5)
    own = fit.fittedvalues if arm else 1 - fit.fittedvalues
    assert_allclose(1 / own[member], score.weights[member])
    table = score.summary().tables[arm - 2]
    assert_allclose(table, np.column_stack([fit.params, fit.bse, fit.pvalues]))
    with pytest.raises(wsurv.DataError, match="score_test is not available"):
        fit.score_test(EXOG[:, 1:2] ** 2)


def test_the_outcome_model_of_relaxed_weights_is_the_one_in_their_variance():
    curves = model(wsurv.SurvivalCurves, DATA).fit("cal_ridge", cov_type="calibrated")
    fit, member = curves.outcome_model(1, 3), DATA["treatment"].to_numpy() == 1
    weights, response = curves.weights.to_numpy() * member, np.zeros(len(DATA))
    response[member] = fit.model.endog
    weighted = EXOG.T * (weights - member)
    bread = np.linalg.inv(weighted @ EXOG + np.diag(PENALTY))
    assert_allclose(fit.params, bread @ weighted @ response)
    slopes = bread @ weighted * (response - fit.predict(EXOG))
    assert_allclose(fit.cov_params(), slopes @ slopes.T)
    phi = weights * response - (weights - 1) * fit.predict(EXOG)
    assert_allclose(curves.influence(3)[1, 3.0], phi - curves.survival(3)["estimate"][1], atol=1e-8)
    assert not hasattr(fit, "aic")


@pytest.mark.tolerates("constant_in_an_arm", "dropped_terms", "undefined_in_resamples")
@pytest.mark.parametrize("rare", ["a", "c"])
@pytest.mark.parametrize("fit", ["ml", "cal", "cal_ridge", "lasso", "wide lasso"])
def test_a_resample_without_a_level_has_no_value_for_what_rests_on_it(rare, fit):
    data = cohort(1, n=200).assign(unit=lambda data: data.index)
    data["site"] = np.array([x for x in "abc" if x != rare])[data.index % 2]
    # One cluster holds the whole level, with a subject of each arm.
    data.loc[data.groupby("treatment").head(1).index, ["site", "unit"]] = rare, -1
    terms = "x1 + site" + " + site:bs(x2, df=20)" * (fit == "wide lasso")
    score = wsurv.PropensityScore.from_formula(f"treatment ~ {terms}", data, cluster="unit")
    score = score.fit_regularized("ml", alpha=0.01) if "lasso" in fit else score.fit(fit)
    found = score.bootstrap(8, rng=3).replicates[1]
    drawn = [np.random.default_rng([3, n]).integers(199, size=199) for n in found.index]
    lacking = np.array([0 not in units for units in drawn])
    assert 0 < lacking.sum() < len(found) == 8
    lost = ["Intercept", "site[T.b]", "site[T.c]"] if rare == "a" else ["site[T.c]"]
    main = found[["Intercept", "site[T.b]", "site[T.c]", "x1"]]
    assert (main.isna().to_numpy() == np.outer(lacking, main.columns.isin(lost))).all()
    if fit == "wide lasso":
        # The other products of this level are 0 throughout the cohort, and so in no fit.
        products = found.filter(like=f"site[{rare}]:")
        assert (products.isna().sum(axis=1) >= 2).tolist() == lacking.tolist()


def test_a_coefficient_that_an_outcome_model_cannot_determine_has_no_error():
    data = DATA.assign(rare=(DATA["treatment"] == 1) & (DATA.index < 9))
    options = {"confounders": "x1 + rare", "estimand": "atc"}
    fit = model(wsurv.SurvivalCurves, data, **options).fit("cal_lin").outcome_model(1, 3)
    assert fit.bse.isna().to_dict() == {"Intercept": False, "x1": False, "rare[T.True]": True}


def test_a_summary_needs_less_memory_than_two_more_designs():
    rng = np.random.default_rng(0)
    exog = pd.DataFrame(rng.normal(size=(50_000, 50))).add_prefix("x")
    score = wsurv.PropensityScore(rng.integers(2, size=len(exog)), exog).fit()
    tracemalloc.start()
    try:
        score.summary()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2 * exog.size * 8
