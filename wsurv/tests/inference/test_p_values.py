"""P-values agree with confidence limits, for one fit and for pooled imputations."""

import pytest

import wsurv
from wsurv import HazardRatio, SurvivalCurves
from wsurv.tests.cohorts import cohort, imputations, model


@pytest.mark.tolerates("alpha_is_a_level", "few_clusters", "wide_limits")
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("imputed", [False, True])
def test_a_limit_meets_the_null_at_the_p_value(seed, imputed):
    data = cohort(seed, 120).assign(family=lambda x: x.index % 7)
    data["event"] *= data.index % 3 == 0
    cluster = "family" if seed % 2 else None

    def fit(kind):
        fits = [model(kind, x, confounders="x1", cluster=cluster).fit() for x in imputations(data)]
        return wsurv.pool(fits) if imputed else fits[0]

    curves, hr = fit(SurvivalCurves), fit(HazardRatio)
    questions = [
        (1, hr.hazard_ratio),
        (0, lambda alpha: curves.contrast(4, alpha=alpha)),
        (1, lambda alpha: curves.contrast(4, "risk_ratio", alpha)),
        (1, lambda alpha: curves.contrast(4, "cumulative_hazard_ratio", alpha)),
        (0, lambda alpha: curves.rmst(4, alpha).loc[["difference"]]),
    ]
    for null, question in questions:
        pvalue = question(0.05)["pvalue"].item()
        lower, upper = question(min(pvalue, 0.999))[["lower", "upper"]].to_numpy(float).ravel()
        if pvalue == 1:  # Limits from counts keep some width at every level.
            assert lower <= null <= upper
        else:
            assert min(abs(lower - null), abs(upper - null)) < 1e-4
