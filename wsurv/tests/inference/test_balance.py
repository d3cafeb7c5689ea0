"""The balance of terms and the summary of weights, against their formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import wsurv
from wsurv.tests.cohorts import cohort, model

DATA = cohort(0, n=300)
THETA = model(wsurv.HazardRatio, DATA).fit()


def test_balance_is_the_relative_difference_also_outside_the_model():
    table = THETA.balance("x1 + I(x1**2)")
    for when, weights in {"before": np.ones(len(DATA)), "after": THETA.weights.to_numpy()}.items():
        arms = [
            (DATA["x1"][rows] ** 2, weights[rows])
            for rows in DATA.groupby("treatment").indices.values()
        ]
        gap = np.diff([np.average(x, weights=w) for x, w in arms]).item()
        pooled = np.mean([np.cov(x, aweights=w) for x, w in arms]) ** 0.5
        assert table.loc["I(x1 ** 2)", when] == pytest.approx(abs(gap) / pooled)
    assert table.loc["x1", "after"] < 1e-10
    counts = THETA.balance_summary()["imbalanced"]
    assert counts.tolist() == [(THETA.balance()["before"] > 0.1).sum(), 0]


def test_weight_summary():
    weights = THETA.weights.groupby(DATA["treatment"])
    table = THETA.weight_summary()
    assert_allclose(
        table[["sum", "min", "median", "max"]], weights.agg(["sum", "min", "median", "max"])
    )
    assert_allclose(table["effective"], weights.agg(lambda w: w.sum() ** 2 / (w**2).sum()))
