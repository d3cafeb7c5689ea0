"""The simulation design and its true values, against the paper and against each other."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import brentq

from wsurv.exceptions import DataError
from wsurv.simulation import simulate, true_values

TIMES = [60, 90, 120]
ROUNDING = 0.0005

# From the paper's tables of true and limit values: (control, treated) at TIMES, and theta.
TRUE_SURVIVAL = {
    "C1": [[0.608, 0.441, 0.324], [0.525, 0.405, 0.322]],
    "C2": [[0.620, 0.450, 0.329], [0.531, 0.411, 0.326]],
}
UNWEIGHTED_SURVIVAL = {
    "C1": [[0.567, 0.397, 0.283], [0.555, 0.437, 0.352]],
    "C2": [[0.570, 0.407, 0.296], [0.564, 0.442, 0.353]],
}
TRUE_THETA = {"C1": 0.068, "C2": 0.065}
UNWEIGHTED_THETA = {"C1": -0.122, "C2": -0.099}


@pytest.fixture(scope="module", params=["C1", "C2"])
def large(request):
    return request.param, simulate(1_000_000, case=request.param, rng=0)


def risk_table(data):
    """Return the numbers at risk and the hazards of each arm (rows) at times 1 to 350."""
    at_risk, events = np.empty((2, 2, 350))
    for arm, rows in data[["time", "event"]].groupby(data["treatment"]):
        at_risk[arm] = np.bincount(rows["time"])[::-1].cumsum()[::-1][1:351]
        events[arm] = np.bincount(rows["time"], rows["event"])[1:351]
    return at_risk, events / at_risk


def breslow_peto(at_risk, hazard):
    def score(theta):
        ratio = np.exp(theta)
        return np.sum((hazard[1] - ratio * hazard[0]) / (ratio / at_risk[0] + 1 / at_risk[1]))

    return brentq(score, -1, 1)


def test_unweighted_estimates_reach_the_published_limits(large):
    case, data = large
    at_risk, hazard = risk_table(data)
    survival = np.cumprod(1 - hazard, axis=1)[:, np.subtract(TIMES, 1)]
    # The published standard deviations at n=1000, scaled to this size.
    scale = np.sqrt(1000 / len(data))
    assert_allclose(survival, UNWEIGHTED_SURVIVAL[case], rtol=0, atol=ROUNDING + 3 * 0.024 * scale)
    assert (
        abs(breslow_peto(at_risk, hazard) - UNWEIGHTED_THETA[case]) < ROUNDING + 3 * 0.074 * scale
    )


def test_integration_agrees_with_an_average_over_simulated_subjects(large):
    case, data = large
    scale = np.exp(data.filter(like="x").to_numpy().sum(axis=1) / 2)
    truth = true_values(case, times=[5, 90, 300])
    for arm, shape in enumerate([2, 1]):
        for time in [5, 90, 300]:
            chance = np.exp(-((time / 100 / scale) ** shape))
            assert abs(chance.mean() - truth[f"S{arm}({time})"]) < 4 * stats.sem(chance)


@pytest.mark.parametrize("case", ["C1", "C2"])
def test_true_survival_is_the_published_one(case):
    truth = true_values(case)
    assert list(truth.index) == ["theta"] + [f"S{arm}({t})" for arm in (0, 1) for t in TIMES]
    assert_allclose(truth.iloc[1:], np.ravel(TRUE_SURVIVAL[case]), rtol=0, atol=ROUNDING)


@pytest.mark.parametrize("case", ["C1", "C2"])
def test_theta_counts_those_at_risk_when_an_interval_opens(case):
    truth = true_values(case, times=range(400))
    survival = truth.iloc[1:].to_numpy().reshape(2, 400)
    share = np.arange(400) / 400
    followed = survival * [stats.beta(2, 2).sf(share), stats.uniform.sf(share)]
    hazard = -np.diff(survival) / survival[:, :-1]
    assert truth["theta"] == pytest.approx(breslow_peto(followed[:, :-1], hazard), abs=1e-5)
    # The published figure counts them when it closes.
    assert breslow_peto(followed[:, 1:], hazard) == pytest.approx(TRUE_THETA[case], abs=ROUNDING)


def test_changing_true_values_does_not_change_the_next_answer():
    first = true_values(times=0)
    first[:] = 0.0
    assert true_values(times=0)["S1(0)"] == pytest.approx(1)


def test_columns_and_their_ranges(large):
    _, data = large
    assert list(data) == ["time", "event", "treatment"] + [f"x{j}" for j in range(1, 11)]
    assert data["time"].dtype == np.int64
    assert (data["time"].min(), data["time"].max()) == (1, 400)
    assert 0.999 < data.filter(like="x").abs().to_numpy().max() / (2.5 / np.sqrt(10)) < 1


def test_a_seed_gives_the_same_subjects_with_any_amount_of_noise():
    wide = simulate(500, p=200, rng=3)
    pd.testing.assert_frame_equal(wide.iloc[:, :13], simulate(500, rng=np.random.default_rng(3)))
    assert not wide.equals(simulate(500, p=200, rng=4))
    assert stats.kstest(wide.iloc[:, 13:].to_numpy().ravel(), "norm").pvalue > 0.001


def test_an_arm_may_be_empty():
    assert simulate(1, rng=0).shape == (1, 13)


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (simulate, {"n": 0}, "n=0"),
        (simulate, {"n": 10.5}, "whole number"),
        (simulate, {"n": 10, "p": 9}, "10 or more"),
        (simulate, {"n": 10, "case": "c2"}, "Did you mean 'C2'"),
        (simulate, {"n": 10, "rng": -1}, "rng=-1"),
        (simulate, {"n": 10, "seed": 1}, "options are"),
        (true_values, {"case": "C3"}, "Valid choices"),
        (true_values, {"times": [0.6]}, "whole numbers"),
        (true_values, {"times": [401]}, "0 to 400"),
        (true_values, {"times": [np.nan]}, "whole numbers"),
        (true_values, {"times": "60"}, "whole numbers"),
    ],
)
def test_bad_arguments(function, arguments, message):
    with pytest.raises(DataError, match=message):
        function(**arguments)
