"""Agreement with R survival, from the output that reference/survival.R stores."""

import json
from fractions import Fraction
from importlib import resources

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import wsurv
from wsurv.tests.codes import warns
from wsurv.tests.cohorts import model

pytestmark = pytest.mark.tolerates("weights_read_as_counts")

STORED = json.loads(resources.files("wsurv.tests").joinpath("reference/survival.json").read_text())
R_VARIANCES = pytest.mark.parametrize("cov_type", ["survival_naive", "survival_robust"])


@pytest.fixture(params=["tied", "untied", "weighted_tied", "weighted_untied"])
def r(request):
    return STORED[request.param]


def fit(kind, r, cov_type=None, **options):
    return model(kind, r["data"], weights="weight", **options).fit(cov_type=cov_type)


def agree(found, expected):
    assert_allclose(found, np.array(expected, dtype=float), rtol=0, atol=1e-8)


@R_VARIANCES
def test_coxph(r, cov_type):
    results = fit(wsurv.HazardRatio, r, cov_type)
    agree(results.params, r["theta"])
    agree(results.bse, r["theta_se"][cov_type])


def test_influence_is_dfbeta(r):
    results = fit(wsurv.HazardRatio, r)
    agree(results.influence / results.nobs, r["dfbeta"])


@R_VARIANCES
def test_survfit(r, cov_type):
    curves = fit(wsurv.SurvivalCurves, r, cov_type)
    agree(curves.survival(r["times"])["estimate"], r["survival"])
    agree(curves.survival(r["times"])["se"], r["survival_se"][cov_type])
    agree(curves.at_risk(r["times"])["weighted_at_risk"], r["weighted_at_risk"])


@pytest.mark.parametrize("transform", ["log", "loglog"])
def test_intervals(r, transform):
    table = fit(wsurv.SurvivalCurves, r).survival(r["times"], transform)
    for limit, expected in r["limits"][transform].items():
        agree(table[limit], expected)


@R_VARIANCES
def test_restricted_means(r, cov_type):
    table = fit(wsurv.SurvivalCurves, r, cov_type).rmst(r["horizon"]).loc[[0, 1]]
    agree(table["estimate"], r["rmst"])
    agree(table["se"], r["rmst_se"][cov_type])


def test_quantiles(r):
    table = fit(wsurv.SurvivalCurves, r).quantile(r["shares"])
    for column, expected in r["quantile"].items():
        agree(table[column], expected)


def test_clusters(r):
    agree(fit(wsurv.HazardRatio, r, cluster="family").bse, r["theta_cluster_se"])
    curves = fit(wsurv.SurvivalCurves, r, cluster="family")
    agree(curves.survival(r["times"])["se"], r["cluster_se"])
    agree(curves.logrank_test().statistic, r["cluster_score_test"])


@R_VARIANCES
def test_logrank_is_the_score_test_of_coxph(r, cov_type):
    agree(
        fit(wsurv.SurvivalCurves, r, cov_type).logrank_test().statistic, r["score_test"][cov_type]
    )


def test_xie_liu_without_weights_is_survdiff(r):
    curves = model(wsurv.SurvivalCurves, r["data"], confounders=None).fit()
    agree(curves.logrank_test("xie_liu").statistic, r["survdiff"])


@pytest.mark.tolerates("wide_limits")
def test_seven_unsorted_rows_worked_by_hand():
    # Treated: 6 at risk and 2 die at time 1; the one censored at 2 is at risk when 1 of 4 dies.
    # Controls: 1 of 4 dies at time 1, and the 1 still at risk dies at time 3.
    data = pd.DataFrame(
        {
            "time": [2, 3, 1, 4, 1, 2, 2],
            "event": [0, 1, 1, 0, 1, 1, 0],
            "treatment": [1, 0, 1, 1, 0, 1, 0],
            "weight": [2, 1, 2, 1, 1, 1, 2],
        }
    )
    with warns("few_subjects"):
        curves = model(wsurv.SurvivalCurves, data, weights="weight").fit(cov_type="survival_naive")
    table = curves.survival([1, 2, 3])
    expected = [Fraction(3, 4), Fraction(3, 4), 0, Fraction(2, 3), Fraction(1, 2), Fraction(1, 2)]
    agree(table["estimate"], expected)
    agree(table["se"][4] ** 2, Fraction(1, 4) * (Fraction(2, 6 * 4) + Fraction(1, 4 * 3)))
    agree(curves.rmst(3)["estimate"][:2], [Fraction(5, 2), Fraction(13, 6)])
    # The treated curve lies on one half from time 2 to the end of follow-up at 4.
    agree(curves.quantile()["estimate"], [3, 3])
    # Observed less expected among the treated: (2 - 3*6/10) + (1 - 4/7) + (0 - 1/2).
    score = Fraction(1, 5) + Fraction(3, 7) - Fraction(1, 2)
    noise = [
        Fraction(2 * 5, 7 * 6) * (Fraction(4, 10) ** 2 * 10 + Fraction(6, 10) ** 2 * 6),
        Fraction(1 * 4, 5 * 4) * (Fraction(3, 7) ** 2 * 6 + Fraction(4, 7) ** 2 * 5),
        Fraction(1 * 1, 2 * 1) * (Fraction(1, 4) + Fraction(1, 4)),
    ]
    agree(curves.logrank_test("xie_liu").statistic, score**2 / sum(noise))
