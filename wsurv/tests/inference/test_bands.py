"""Confidence bands: their critical value, their seed and the times that they span."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import wsurv
from wsurv.tests.codes import raises
from wsurv.tests.cohorts import cohort, model

DATA = cohort(0, n=300)
CURVES = model(wsurv.SurvivalCurves, DATA).fit()


@pytest.mark.parametrize(
    ("method", "cov_type", "cluster"),
    [
        ("cal_lin", "calibrated_hc3", "pairs"),
        ("ml", "stacked", None),
        ("cal", "calibrated", "pairs"),
        ("unweighted", "survival_naive", None),
    ],
)
def test_band_has_the_critical_value_of_the_joint_normal(method, cov_type, cluster):
    cluster = cluster and DATA.index // 2
    built, times = model(wsurv.SurvivalCurves, DATA, cluster=cluster), [1, 2, 3, 5]
    band = built.fit(method, cov_type).confidence_band(times, "plain", reps=20_000)
    # Unweighted, Greenwood's covariance is that of the influence values.
    influence = built.fit(method, None if method == "unweighted" else cov_type).influence(times)
    if cluster is not None:
        influence = influence.groupby(cluster).sum()
    parts = {0: influence[0], 1: influence[1], "difference": influence[1] - influence[0]}
    weights, df = built.fit(method).weights, {}
    for arm in (0, 1):
        own = weights[DATA["treatment"] == arm]
        died = [(DATA["time"] <= time) & (DATA["event"] == 1) for time in times]
        left = [(DATA["time"] >= time) & ~dead for time, dead in zip(times, died, strict=True)]
        sizes = [[own[w].sum() ** 2 / (own[w] ** 2).sum() for w in who] for who in (died, left)]
        df[arm] = 2 * np.min(sizes, axis=0)
    variance = [band["se"][band["arm"] == arm].to_numpy() ** 2 for arm in (0, 1)]
    df["difference"] = sum(variance) ** 2 / (variance[0] ** 2 / df[0] + variance[1] ** 2 / df[1])
    for arm, values in parts.items():
        rows = band[band["arm"] == arm]
        student = ((rows["upper"] - rows["estimate"]) / rows["se"]).to_numpy()
        critical = stats.norm.isf(stats.t.sf(student, df[arm]))
        assert np.ptp(critical) < 1e-6
        inside = stats.multivariate_normal.cdf(critical, cov=values.corr(), lower_limit=-critical)
        assert inside == pytest.approx(0.95, abs=0.006)  # four Monte Carlo errors


def test_band_is_seeded_and_spans_the_stable_times():
    band = CURVES.confidence_band()
    pd.testing.assert_frame_equal(
        band, model(wsurv.SurvivalCurves, DATA[::-1]).fit().confidence_band()
    )
    assert not band.equals(CURVES.confidence_band(rng=1))
    assert CURVES.at_risk(band["time"].unique())[["at_risk", "events"]].min(axis=None) >= 10
    with raises("few_events", wsurv.EstimationError, match="band"):
        model(wsurv.SurvivalCurves, DATA[:20], confounders=None).fit().confidence_band()
