"""Changes to the data or the call that must leave the answer as it is."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import wsurv
from wsurv.tests.cohorts import CONFOUNDERS, cohort, model

TIMES = [1, 3]
METHODS = pytest.mark.parametrize(
    "method", ["unweighted", "ml", "cal_lin", "cal", "refit", "rcal_lin"]
)


@pytest.fixture(params=range(2))
def data(request):
    return cohort(request.param, n=200)


def fit(kind, data, method, cov_type=None, **options):
    built = model(kind, data, **options)
    return built.fit_regularized(method) if method.startswith("r") else built.fit(method, cov_type)


def estimates(data, method, **options):
    """Return rows of (estimate, se): theta, then each arm's survival."""
    theta = fit(wsurv.HazardRatio, data, method, **options)
    survival = fit(wsurv.SurvivalCurves, data, method, **options).survival(TIMES)
    return np.vstack([[theta.params.item(), theta.bse.item()], survival[["estimate", "se"]]])


def same(found, expected):
    assert_allclose(found, expected, rtol=0, atol=1e-7)


@METHODS
def test_row_order(data, method):
    same(estimates(data.sample(frac=1, random_state=1), method), estimates(data, method))


@METHODS
def test_scale_and_origin_of_covariates(data, method):
    moved = data.assign(x1=data["x1"] * 1e9 + 3e10, x2=data["x2"] * 1e-6, x3=data["x3"] + 2000)
    same(estimates(moved, method), estimates(data, method))


@METHODS
def test_swapping_the_arms_negates_theta(data, method):
    swapped, original = estimates(data, method, treated=0), estimates(data, method)
    same(swapped[0] * [-1, 1], original[0])
    same(swapped[[3, 4, 1, 2]], original[1:])


@pytest.mark.parametrize("method", ["ml", "cal_lin", "cal"])
def test_effect_in_the_controls_mirrors_that_in_the_treated(data, method):
    mirrored = estimates(data, method, estimand="att", treated=0)
    same(mirrored[0] * [-1, 1], estimates(data, method, estimand="atc")[0])
    same(mirrored[3:], estimates(data, "unweighted")[1:3])


@pytest.mark.parametrize("method", ["unweighted", "ml", "cal_lin", "cal"])
def test_sampling_weights_are_repeated_rows_in_one_cluster(data, method):
    counts = 1 + np.arange(len(data)) % 3
    repeated = data.loc[data.index.repeat(counts)].reset_index()
    # Leverage belongs to a row, so the default variance of cal_lin changes when one is split.
    cov_type = "calibrated" if method == "cal_lin" else None
    same(
        estimates(data, method, cov_type=cov_type, sampling_weights=counts),
        estimates(repeated, method, cov_type=cov_type, cluster="index"),
    )


@METHODS
def test_sampling_weights_have_no_scale_and_zero_drops_the_row(data, method):
    weights = data["sampling"] * (data.index % 7 > 0)
    kept = estimates(data[weights > 0], method, sampling_weights="sampling")
    same(estimates(data, method, sampling_weights=1000 * weights), kept)


def test_each_distinct_risk_set_gets_one_model():
    data = cohort(0, periods=None)
    lassos = model(wsurv.HazardRatio, data).fit_regularized("rcal_lin_group").regularization
    end = data.groupby("treatment")["time"].max().min()
    grid = np.unique(data["time"][(data["event"] == 1) & (data["time"] <= end)])
    for arm, times in data.groupby("treatment")["time"]:
        sizes = {(times >= time).sum() for time in grid} - {len(times)}
        fitted = lassos.penalties.query("model == 'at risk' and time <= @end")
        assert (fitted["arm"] == arm).sum() == len(sizes)


@pytest.mark.parametrize("kind", ["score", "xie_liu"])
def test_logrank_ignores_the_scale_of_the_weights(data, kind):
    fits = [model(wsurv.SurvivalCurves, data, weights=c * data["own"]).fit() for c in (1, 250)]
    same(*[curves.logrank_test(kind).pvalue for curves in fits])


@METHODS
def test_horizon_is_censoring(data, method):
    cut = data.assign(time=data["time"].clip(upper=3), event=data["event"] * (data["time"] <= 3))
    same(estimates(data, method, horizon=3), estimates(cut, method))


@pytest.mark.parametrize("method", ["ml", "cal_lin", "cal", "refit", "rcal_lin", "rml"])
@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_a_reused_propensity_is_the_same_fit_in_any_row_order(data, method, estimand):
    score = wsurv.PropensityScore.from_formula(
        f"treatment ~ {CONFOUNDERS}", data, estimand=estimand
    )
    fitter = score.fit_regularized if method.startswith("r") else score.fit
    reused = fitter("ml" if method.endswith("ml") else "cal")
    expected = estimates(data, method, estimand=estimand)
    same(estimates(data, method, propensity=reused), expected)
    same(estimates(data[::-1], method, propensity=reused), expected)


def test_arrays_equal_formulas_and_the_data_are_untouched(data):
    before = data.copy()
    exog = data[["x1", "x2", "x3"]].to_numpy()
    columns = [data[name].to_numpy() for name in ("time", "event", "treatment")]
    for matrix in (exog, np.column_stack([np.ones(len(data)), exog])):
        results = wsurv.HazardRatio(*columns, matrix).fit()
        same([results.params.item(), results.bse.item()], estimates(data, "cal_lin")[0])
    pd.testing.assert_frame_equal(data, before)


def test_results_do_not_change_after_the_fit(data):
    results = model(wsurv.HazardRatio, data).fit()
    expected = str(results.summary()), results.balance("x1:x2"), results.propensity.params
    for values in (results.params, results.weights, results.influence, results.propensity.weights):
        values.iloc[:] = 0.0
    data.loc[:, "x1"] = 0.0
    assert str(results.summary()) == expected[0]
    pd.testing.assert_frame_equal(results.balance("x1:x2"), expected[1])
    pd.testing.assert_frame_equal(results.propensity.params, expected[2])
    with pytest.raises(AttributeError):
        results.params = 0


@pytest.mark.tolerates("balance_lost")
@pytest.mark.parametrize("method", ["cal_lin", "ml", "refit"])
@pytest.mark.parametrize("n_arms", [2, 3])
def test_no_result_depends_on_the_names_of_equal_arms(method, n_arms):
    data = cohort(n_arms, n=600)
    # Noisy ranks of a confounder give arms of exactly one size.
    ranks = (data["x1"] + 2 * data["own"]).rank(method="first") - 1
    arm = (ranks * n_arms // len(data)).astype(int)

    def answers(names):
        named = data.assign(treatment=np.take(names, arm))
        curves = fit(wsurv.SurvivalCurves, named, method, reference=min(names))
        by_arm = [
            x.survival(TIMES).set_index("arm").loc[names]
            for x in (curves, curves.trimmed(0.2 if n_arms > 2 else 0.35), curves.truncated(0.9))
        ]
        checks = curves.diagnostics()[["value", "limit"]]
        tables = [*by_arm, checks, curves.balance(), curves.censoring_test().table.loc[names]]
        pvalue = curves.wald_test(TIMES).pvalue
        return np.concatenate([*(x.to_numpy(float).ravel() for x in tables), [pvalue]])

    names = ["a", "b", "c"][:n_arms]
    assert_allclose(answers(names[::-1]), answers(names), rtol=1e-6, atol=1e-8)
