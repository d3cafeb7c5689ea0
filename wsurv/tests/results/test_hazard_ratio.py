"""A hazard ratio has statsmodels' attributes and labels, and goes into its tables."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.iolib.summary2 import summary_col

import wsurv
from wsurv.tests.cohorts import cohort, model

DATA = cohort(0, n=300)
THETA = model(wsurv.HazardRatio, DATA).fit()


def test_params_and_their_kin_agree():
    theta, se = THETA.params["treatment"], THETA.bse["treatment"]
    assert_allclose(THETA.conf_int(0.1).loc["treatment"], stats.norm.interval(0.9, theta, se))
    assert_allclose(THETA.pvalues, 2 * stats.norm.sf(abs(THETA.tvalues)))
    assert_allclose(THETA.cov_params(), (THETA.influence**2).sum() / THETA.nobs**2)
    assert_allclose(THETA.hazard_ratio()[["lower", "upper"]], np.exp(THETA.conf_int()))
    test = THETA.wald_test(0.1)
    assert (test.statistic, test.df) == (pytest.approx(((theta - 0.1) / se) ** 2), 1)
    assert THETA.wald_test().pvalue == pytest.approx(THETA.pvalues.item())


def test_text_treatment_is_labelled_as_in_statsmodels():
    data = DATA.assign(treatment=DATA["treatment"].map({0: "old", 1: "new"}))
    assert model(wsurv.HazardRatio, data, treated="new").fit().params.index == ["treatment[T.new]"]
    curves = model(wsurv.SurvivalCurves, data, treated="new").fit()
    assert curves.survival([2, 1])[["arm", "time"]].to_numpy().tolist() == [
        ["old", 2], ["old", 1], ["new", 2], ["new", 1]
    ]  # fmt: skip
    assert list(curves.rmst(3).index) == ["old", "new", "difference", "ratio"]


def test_summary_col():
    text = str(summary_col([THETA, THETA.model.fit("ml")], stars=True))
    assert f"{THETA.params.item():.4f}" in text
    assert f"({THETA.bse.item():.4f})" in text
