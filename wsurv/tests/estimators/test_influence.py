"""Every influence function and variance against the numerical derivative of the whole fit.

The case weights are nudged through ``sampling_weights``, and everything is refitted.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import wsurv
from wsurv.tests.cohorts import cohort, model

DATA = cohort(3, n=60)
TIMES, GRID = [1, 2, 4], [1, 2, 3, 4]
# Each moves every log weight by at least 1, so that an error in any one subject shows in full.
RNG = np.random.default_rng(0)
DIRECTIONS = RNG.choice([-1, 1], (3, len(DATA))) * RNG.uniform(1, 2, (3, len(DATA)))
# Name: method, model options, and whether the sampling weights are uneven.
DESIGNS = {
    "unweighted": ("unweighted", {"confounders": None}, False),
    "own weights": ("weighted", {"weights": "own"}, True),
    "ml": ("ml", {}, False),
    "cal_lin": ("cal_lin", {}, False),
    "ml sampled": ("ml", {}, True),
    "cal_lin sampled": ("cal_lin", {}, True),
    "ml att": ("ml", {"estimand": "att"}, True),
    "ml atc": ("ml", {"estimand": "atc"}, False),
    "ml ato": ("ml", {"estimand": "ato"}, True),
    "cal_lin att": ("cal_lin", {"estimand": "att"}, True),
    "cal_lin atc": ("cal_lin", {"estimand": "atc"}, False),
}


def fits(design, nudge=1.0, **more):
    method, options, uneven = DESIGNS[design]
    weights = nudge * (DATA["sampling"].to_numpy() if uneven else np.ones(len(DATA)))
    options = {**options, **more, "sampling_weights": weights}
    kinds = (wsurv.HazardRatio, wsurv.SurvivalCurves)
    cov_type = "calibrated" if method == "cal_lin" else None
    return [model(kind, DATA, **options).fit(method, cov_type) for kind in kinds]


def estimands(hazard_ratio, curves):
    """Return every estimate, with ratios on the log scale, and its standard error."""
    rmst = curves.rmst(3.5)
    plain = [curves.survival(TIMES), curves.contrast(TIMES), rmst.iloc[:3]]
    ratios = [
        hazard_ratio.hazard_ratio(),
        curves.contrast(TIMES, "risk_ratio"),
        curves.contrast(TIMES, "hazard_ratio"),
        rmst.iloc[3:],
    ]
    estimates = [np.log(t["estimate"]) for t in ratios] + [t["estimate"] for t in plain]
    return np.concatenate(estimates), np.concatenate([t["se"] for t in ratios + plain])


def of_curves(survival):
    """Write the curves' `estimands` out, from both arms' survival at the times 1 to 4."""
    rmst = 1 + survival[:, :3] @ [1, 1, 0.5]
    at = survival[:, np.subtract(TIMES, 1)]
    within = 1 - at / np.column_stack([np.ones(2), at[:, :-1]])
    ratios = [np.log(x[1] / x[0]) for x in (1 - at, within, rmst)]
    return np.hstack([*ratios, *at, at[1] - at[0], rmst, rmst[1] - rmst[0]])


def claimed_slopes(hazard_ratio, curves):
    """Carry the influence values over to every estimate, (subject, estimate)."""
    survival = curves.survival(GRID)["estimate"].to_numpy().reshape(2, -1)
    influence = curves.influence(GRID).to_numpy().reshape(len(DATA), 2, -1) / len(DATA)
    # A complex step differentiates without rounding error.
    slopes = [of_curves(survival + 1e-20j * own).imag / 1e-20 for own in influence]
    return np.column_stack([hazard_ratio.influence / len(DATA), slopes])


@pytest.mark.parametrize("method", ["ml", "cal_lin"])
def test_wald_test_uses_the_covariance_of_the_influence(method):
    curves = model(wsurv.SurvivalCurves, cohort(3, n=600)).fit(method)
    influence = curves.influence(TIMES) / curves.nobs
    gaps = (influence[1] - influence[0]).to_numpy()
    difference = curves.contrast(TIMES)["estimate"].to_numpy()
    wald = difference @ np.linalg.solve(gaps.T @ gaps, difference)
    assert curves.wald_test(TIMES).statistic == pytest.approx(wald)


@pytest.mark.tolerates("long_period", "narrow_variance", "wide_limits")
@pytest.mark.parametrize("design", DESIGNS)
def test_influence_and_standard_errors_equal_the_derivative(design):
    hazard_ratio, curves = fits(design)
    slopes, step = claimed_slopes(hazard_ratio, curves), 1e-5
    for direction in DIRECTIONS:
        up, down = (estimands(*fits(design, np.exp(x * direction)))[0] for x in (step, -step))
        assert_allclose(direction @ slopes, (up - down) / (2 * step), atol=1e-6)
    assert_allclose(estimands(hazard_ratio, curves)[1], np.linalg.norm(slopes, axis=0), rtol=1e-5)

    by_family = pd.DataFrame(slopes).groupby(DATA["family"]).sum()
    clustered = estimands(*fits(design, cluster="family"))[1]
    assert_allclose(clustered, np.linalg.norm(by_family, axis=0), rtol=1e-5)


@pytest.mark.tolerates("curve_not_monotone", "wide_limits")
@pytest.mark.parametrize("periods", [8, None])
@pytest.mark.parametrize("cluster", [None, "family"])
@pytest.mark.parametrize("estimand", ["ate", "att"])
@pytest.mark.parametrize(
    ("method", "cov_type"),
    [
        ("cal_lin", "calibrated"),
        ("cal_lin", "calibrated_hc3"),
        ("cal_lin", "survival_robust"),
        ("ml", "stacked"),
        ("cal", "calibrated"),
    ],
)
def test_cumulative_sums_equal_the_influence_array(
    periods, cluster, estimand, method, cov_type, monkeypatch
):
    # Blocks of three steps, so that sums are carried from block to block as in a large cohort.
    monkeypatch.setattr("wsurv.estimators.curves.kaplan_meier.CACHED", 12)
    data = cohort(1, periods=periods)
    options = {"cluster": cluster, "estimand": estimand, "sampling_weights": "sampling"}
    curves = model(wsurv.SurvivalCurves, data, **options).fit(method, cov_type)
    end = data.groupby("treatment")["time"].max().min()
    times = np.unique(data["time"][data["time"] <= end])
    influence = curves.influence(times) / len(data)
    if cluster:
        influence = influence.groupby(data[cluster]).sum()
    gap = influence[1] - influence[0]
    assert_allclose(curves.contrast(times)["se"], np.linalg.norm(gap, axis=0), atol=1e-10)
    se = curves.compare_variances(times)[cov_type]
    assert_allclose(se, np.linalg.norm(influence, axis=0), atol=1e-10)


def test_few_times_of_a_wide_model_equal_their_rows_of_the_whole_curve():
    data = wsurv.simulation.simulate(500, p=20, rng=0)
    curves = model(wsurv.SurvivalCurves, data, confounders=list(data.columns[3:])).fit()
    assert_allclose(curves.contrast([30, 60]), curves.contrast(range(30, 61)).iloc[[0, -1]])


def test_hc3_divides_residuals_by_one_minus_leverage():
    data = cohort(2)
    curves = model(wsurv.SurvivalCurves, data).fit(cov_type="calibrated_hc3")
    fit, member = curves.outcome_model(1, 3), (data["treatment"] == 1).to_numpy()
    f = np.column_stack([np.ones(len(data)), data[["x1", "x2", "x3"]]])
    odds = curves.weights.to_numpy()[member] - 1
    leverage = odds * np.diag(
        f[member] @ np.linalg.solve(f[member].T * odds @ f[member], f[member].T)
    )
    expected = f @ fit.params.to_numpy()
    expected[member] += (1 + odds) * (fit.model.endog - expected[member]) / (1 - leverage)
    assert_allclose(curves.influence(3)[1, 3.0], expected - expected.mean(), atol=1e-9)
