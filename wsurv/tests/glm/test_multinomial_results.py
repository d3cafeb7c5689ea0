"""The multinomial fit as statsmodels results: every public name is right, or refuses."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime

import wsurv
from wsurv.estimators.weights.propensity import Loss, plain_propensity
from wsurv.estimators.weights.weighting import PairScore, Population, Weighting
from wsurv.glm.basis import Basis
from wsurv.glm.multinomial import fit_multinomial
from wsurv.glm.newton import Solution
from wsurv.inputs import capture_environment
from wsurv.inputs.readers import cohort_from_formula
from wsurv.results.coefficients import PropensityModels, params_table
from wsurv.tests.codes import other_packages_quiet, raises
from wsurv.tests.glm.test_multinomial import ARM, COLON, EXOG, WEIGHTS, R
from wsurv.tests.glm.test_statsmodels_objects import (
    OTHERS,
    call,
    frame,
    numbers,
    statistic,
    unclassified,
    values,
)

LEVELS = ["Obs", "Lev", "Lev+5FU"]
DATA = COLON.assign(rx=np.array(LEVELS)[ARM], clinic=np.arange(len(ARM)) % 60)
AT, CONTRAST = np.linspace(-0.02, 0.02, 8), np.eye(8)[[1, 6]]
MODEL = {
    **dict.fromkeys(["loglike", "loglikeobs", "score", "score_obs", "hessian"], call(AT)),
    "score_factor": call(AT),
    "predict": call(AT.reshape(4, 2)),
    "cdf": call(AT.reshape(4, 2)),
}
RESULTS = {
    **values("aic bic bse df_model df_resid fittedvalues llf llnull llr llr_pvalue nobs params"),
    **values("prsquared pvalues resid_misclassified tvalues use_t"),
    **dict.fromkeys(["conf_int", "cov_params", "pred_table"], call()),
    **dict.fromkeys(["t_test", "f_test"], call(CONTRAST, read=statistic)),
    "wald_test": call(CONTRAST, scalar=True, read=statistic),
    "predict": lambda f, _: (f(), f(EXOG[:2]), f(EXOG[:2], which="linear")),
    "get_margeff": call(read=frame),
    "summary": call(read=lambda found: [x[1:] for x in found.tables[1].data if x[0] == "age"]),
}


def models(terms="age + sex + nodes", **options):
    env = capture_environment(0)
    cohort = cohort_from_formula(f"rx ~ {terms}", DATA, env=env, reference="Obs", **options)
    basis = Basis.of(cohort.confounders, cohort.case_weights, cohort.arm)
    fit = fit_multinomial(cohort.arm, basis.matrix, cohort.case_weights)
    scores = {
        (arm, 0): PairScore(basis.matrix @ params, basis, Solution(fit.status, params, step, 1))
        for arm, (params, step) in enumerate(zip(fit.params, fit.step, strict=True), 1)
    }
    weighting = Weighting(cohort.arm, cohort.case_weights, Population("ate", 3, None), scores)
    return PropensityModels(cohort, weighting, by_likelihood=True)


def test_each_name_agrees_with_statsmodels_or_refuses():
    ours = models().results["Obs"]
    stock = sm.MNLogit(COLON["rx"], ours.model.data.orig_exog).fit(disp=0, cov_type="HC0")
    assert not unclassified(ours.model, {*MODEL, *OTHERS.split()})
    assert not unclassified(
        ours,
        {*RESULTS, *OTHERS.split(), "resid_response", "normalized_cov_params", "wald_test_terms"},
    )
    for mine, theirs, checked in [
        (ours.model, stock.model, MODEL),
        (ours, stock._results, RESULTS),
    ]:
        for name, read in checked.items():
            if hasattr(theirs, name):
                with other_packages_quiet():
                    found, expected = (numbers(read(getattr(x, name), x)) for x in (mine, theirs))
                assert_allclose(found, expected, rtol=1e-5, atol=1e-9, err_msg=name)
    assert_allclose(ours.resid_response, np.eye(3)[ARM] - stock.predict())


@pytest.mark.parametrize("cluster", [None, "clinic"])
def test_weighted_results_match_nnet_and_the_infinitesimal_jackknife(cluster):
    fitted = models(sampling_weights="weight", cluster=cluster)
    fit = fitted.results["Lev"]
    assert list(fit.params) == LEVELS[1:]
    assert_allclose(fit.params.T.stack(), R["raw_params"], rtol=0, atol=1e-7)
    assert_allclose(fit.llf, R["loglike"])
    assert_allclose(-fit.model.hessian(fit.params).ravel(), R["information"])
    units = np.arange(len(ARM)) if cluster is None else DATA[cluster].to_numpy()

    def params(factors):
        return fit_multinomial(ARM, EXOG, WEIGHTS * factors[units]).params.ravel()

    slopes = approx_fprime(np.ones(units.max() + 1), params, 1e-6)
    assert_allclose(fit.cov_params(), slopes @ slopes.T, rtol=1e-3, atol=1e-8)
    expected = np.column_stack([x["Lev+5FU"] for x in (fit.params, fit.bse, fit.pvalues)])
    assert_allclose(fitted.table((2, 0)), expected)
    assert_allclose(fit.pred_table().sum(axis=1), np.bincount(ARM, WEIGHTS))
    assert "rx=Lev+5FU" in str(fit.summary())
    for name in ("aic", "bic", "llr", "llr_pvalue", "get_margeff"):
        with raises("not_available", wsurv.DataError):
            getattr(fit, name)()


def test_predict_takes_raw_data_and_names_the_arms():
    fit = pickle.loads(pickle.dumps(models("center(age) + C(sex)").results["Obs"]))
    expected = pd.DataFrame(fit.predict(), DATA.index, pd.Index(LEVELS, name="rx"))
    pd.testing.assert_frame_equal(fit.predict(DATA.iloc[[5, 2], ::-1]), expected.iloc[[5, 2]])
    with pytest.raises(wsurv.DataError, match="did not see: 2"):
        fit.predict({"age": 60, "sex": 2})


def test_each_calibrated_pair_of_three_arms_is_the_fit_on_those_two_arms():
    three = models("age + nodes", sampling_weights="weight", cluster="clinic")
    cohort, population = three.cohort, three.weighting.population
    calibrated = plain_propensity(cohort, cohort.confounders, Loss.EXACT, population)
    fitted = PropensityModels(cohort, calibrated.weighting, False)
    params = params_table(cohort, {x: fitted.params(x) for x in fitted.pairs}, by_likelihood=False)
    assert list(params) == list(fitted.results) == list(itertools.permutations(LEVELS, 2))
    for (arm, other), fit in fitted.results.items():
        expected = wsurv.PropensityScore.from_formula(
            "rx ~ age + nodes",
            DATA[DATA["rx"].isin([arm, other])],
            treated=max(arm, other, key=LEVELS.index),
            sampling_weights="weight",
            cluster="clinic",
        )
        expected = expected.fit("cal").glm_results[arm]
        assert_allclose([params[arm, other], fit.bse], [expected.params, expected.bse])
        pd.testing.assert_series_equal(fit.fittedvalues, expected.fittedvalues)
