"""A propensity fit has statsmodels' standard errors, intervals and predictions."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import wsurv
from wsurv.tests.codes import raises
from wsurv.tests.inputs.frames import clean

DATA = clean(400)
TERMS = "center(age) + site + dose"


def score(treatment="drug", terms=TERMS, data=DATA, **options):
    return wsurv.PropensityScore.from_formula(f"{treatment} ~ {terms}", data, **options)


def test_logistic_regression_agrees_with_statsmodels():
    fit, peer = score().fit("ml"), smf.logit(f"drug ~ {TERMS}", DATA).fit(disp=0, cov_type="HC0")
    terms = fit.params.index
    for name in ("bse", "tvalues", "pvalues"):
        assert_allclose(getattr(fit, name)[1], getattr(peer, name)[terms], 1e-6)
    assert_allclose(fit.conf_int(0.1)[1][["lower", "upper"]], peer.conf_int(0.1).loc[terms], 1e-6)
    new = DATA.iloc[[7, 3, 5]].assign(dose=[0.2, np.nan, 2.0])
    pd.testing.assert_series_equal(fit.predict(new)[1], peer.predict(new), check_names=False)


def test_calibrated_models_of_several_arms_keep_the_shape_of_params():
    fit = score("grade", reference=2, cluster="clinic").labelled({"dose": "Dose"}).fit()
    assert fit.pvalues.columns.equals(fit.params.columns)
    assert fit.pvalues.index.equals(fit.params.index)
    for pair, regression in fit.glm_results.items():
        assert_allclose(fit.bse[pair], regression.bse)
        assert_allclose(fit.conf_int().T.loc[[(*pair, "upper")]].T, regression.conf_int()[[1]])


@pytest.mark.parametrize(
    ("options", "method"),
    [
        ({}, "cal"),
        ({}, "cal_ridge"),
        ({"estimand": "att"}, "cal"),
        ({"estimand": "atc"}, "ml"),
        ({"estimand": "ato"}, "ml"),
        ({"treatment": "grade", "reference": 2}, "cal"),
        ({"treatment": "grade", "reference": 2, "estimand": "att", "treated": 3}, "cal"),
        ({"treatment": "grade", "reference": 2, "estimand": "atc"}, "ml"),
        ({"treatment": "grade", "reference": 2}, "ml"),
    ],
)
def test_predictions_for_the_same_subjects_are_their_scores(options, method):
    model = score(**options)
    fits = [model.fit(method)]
    if method == "cal" or (method == "ml" and "treatment" not in options):
        fits.append(model.fit_regularized(method, alpha=0.01))
    for fit in fits:
        pd.testing.assert_frame_equal(fit.predict(DATA[::-7]), fit.scores[::-7])
        assert fit.predict(DATA.iloc[:1].assign(age=np.nan)).isna().all(axis=None)
        assert fit.predict().equals(fit.scores)


def test_a_model_built_from_arrays_predicts_from_arrays():
    exog = DATA[["age", "dose"]]
    for given in (exog, exog.to_numpy(), exog.assign(one=1.0)[["one", "age", "dose"]].to_numpy()):
        fit = wsurv.PropensityScore(DATA.drug, given).fit()
        assert_allclose(fit.predict(given), fit.scores)


@pytest.mark.tolerates("separation", "dropped_terms")
def test_terms_without_an_estimate_have_no_error_but_still_predict():
    data = DATA.assign(rare=1.0 * (DATA.index < 9) * DATA.drug, twice=2 * DATA.age)
    fit = score(terms="age + rare + twice", data=data, estimand="ato").fit()
    assert fit.bse[1].isna().tolist() == fit.pvalues[1].isna().tolist() == [0, 0, 1, 1]
    assert_allclose(fit.predict(data), fit.scores, atol=1e-6)


def test_a_lasso_has_no_standard_errors():
    fit = score().fit_regularized(alpha=0.01)
    assert not hasattr(fit, "bse") and not hasattr(fit, "pvalues")
    with raises("not_available", match="bootstrap"):
        fit.conf_int()
    assert fit.bootstrap(20).table()["se"].notna().all()
