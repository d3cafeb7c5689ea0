"""Variances under survey strata: against R's survey package, and against the formula."""

import json
from importlib import resources

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import wsurv
from wsurv.tests.codes import warns
from wsurv.tests.cohorts import cohort, model

pytestmark = pytest.mark.tolerates(
    "few_clusters", "wide_limits", "ratio_of_zero", "censoring_certain"
)

STORED = json.loads(resources.files("wsurv.tests").joinpath("reference/survey.json").read_text())
DATA = cohort(5, 200, periods=30).assign(stratum=np.arange(200) % 7, psu=np.arange(200) % 3)
# The subset leaves one cluster of the first stratum without subjects.
KEPT = (DATA["stratum"] > 0) | (DATA["psu"] > 0)
SURVEY = {"sampling_strata": "stratum", "cluster": "psu", "sampling_weights": "sampling"}


@pytest.mark.parametrize("rows", ["all", "subset"])
@pytest.mark.parametrize("units", ["psu", "subjects"])
def test_svycoxph(units, rows):
    results = wsurv.HazardRatio.from_formula(
        "Surv(time, event) ~ treatment",
        pd.DataFrame(STORED["data"]),
        sampling_strata="stratum",
        sampling_weights="weight",
        cluster="psu" if units == "psu" else None,
        subset=np.array(STORED["data"]["kept"]) if rows == "subset" else None,
    ).fit()
    assert_allclose([*results.params, *results.bse], STORED[units][rows], atol=1e-8)


def stratified(influence):
    """Write out the covariance of influence values, which have a row for each subject kept."""
    covariance = 0
    for _, stratum in DATA.groupby("stratum"):
        sums = influence.reindex(stratum.index, fill_value=0).groupby(stratum["psu"]).sum()
        covariance += len(sums) * np.atleast_2d(np.cov(sums.to_numpy().T))
    return covariance


@pytest.mark.parametrize(
    ("kind", "method"),
    [
        (wsurv.SurvivalCurves, "cal_lin"),
        (wsurv.SurvivalCurves, "ml"),
        (wsurv.SurvivalCurves, "cal"),
        (wsurv.AIPWSurvivalCurves, "aipw"),
    ],
)
def test_curves_and_their_draws_have_the_stratified_covariance(kind, method):
    results = model(kind, DATA, subset=KEPT, **SURVEY).fit(method)
    times = np.arange(2.0, 14)
    influence = results.influence(times) / results.nobs
    expected = stratified(influence)
    assert_allclose(results.survival(times)["se"] ** 2, np.diag(expected), atol=1e-12)
    gaps = stratified(influence[1] - influence[0])
    assert_allclose(results.contrast(times)["se"] ** 2, np.diag(gaps), atol=1e-12)

    survival = results.survival(times)["estimate"].to_numpy().reshape(2, -1)
    before = np.column_stack([np.ones(2), survival[:, :-1]])
    logs = [np.diff(influence[arm] / survival[arm], axis=1, prepend=0) for arm in (0, 1)]
    with np.errstate(divide="ignore", invalid="ignore"):
        risks = [logs[arm] * (survival / (survival - before))[arm] for arm in (0, 1)]
        periods = np.diag(stratified(pd.DataFrame(risks[1] - risks[0], influence.index)))
    moved = (survival < before).all(axis=0)
    found = results.contrast(times, "hazard_ratio")["se"] ** 2
    assert_allclose(found[moved], periods[moved], rtol=1e-8)

    curves = results.record.curves()
    steps = np.searchsorted(curves.risk.times, times[::3], side="right")
    drawn = curves.draw(steps, np.random.default_rng(0), 20000).reshape(-1, 20000)
    assert_allclose(np.cov(drawn), expected[::3, ::3], atol=0.04 * expected.max())


@pytest.mark.parametrize("method", ["cal_lin", "ml", "cal"])
def test_theta_has_the_stratified_covariance(method):
    results = model(wsurv.HazardRatio, DATA, subset=KEPT, **SURVEY).fit(method)
    assert_allclose(results.bse**2, stratified(results.influence / results.nobs)[0])


def sites(sizes, treated, per_stratum):
    """Everyone is followed to time 1, so a risk is a plain mean."""
    rng, site = np.random.default_rng(0), np.arange(len(sizes)).repeat(sizes)
    died = rng.random(len(site)) < rng.uniform(0.3, 0.7, len(sizes))[site]
    columns = {"time": 2 - died, "died": died, "arm": np.isin(site, treated), "psu": site}
    return pd.DataFrame(columns).assign(stratum=site // per_stratum)


def survey_fit(data, kind=wsurv.SurvivalCurves, **options):
    options = {"cluster": "psu", "sampling_strata": "stratum"} | options
    return kind.from_formula("Surv(time, died) ~ arm", data, **options).fit()


@pytest.mark.parametrize(
    ("treated", "per_stratum", "emptied"), [([0, 2, 4], 2, []), ([0, 1, 2, 7], 6, [3, 20])]
)
def test_an_arm_in_few_clusters_gets_satterthwaites_t(treated, per_stratum, emptied):
    sizes = np.random.default_rng(1).integers(80, 160, 30)
    data = sites(sizes, treated, per_stratum)
    row = survey_fit(data, subset=~data["psu"].isin(emptied)).contrast(1).iloc[0]

    # The difference, and the clusters' influence on it, as matrices in the clusters' effects.
    sizes[emptied], own = 0, np.isin(np.arange(30), treated)
    a, b = (sizes * x / (sizes @ x) for x in (own, ~own))
    influence = np.diag(a - b) - np.outer(a, a) + np.outer(b, b)
    within = (np.eye(per_stratum) - 1 / per_stratum) * per_stratum / (per_stratum - 1)
    form = influence.T @ np.kron(np.eye(30 // per_stratum), within) @ influence
    df, bias = np.trace(form) ** 2 / np.sum(form**2), np.trace(form) / (a @ a + b @ b)
    expected = stats.t.ppf(0.975, df) / np.sqrt(min(bias, 1)) * row["se"]
    assert row["upper"] - row["estimate"] == pytest.approx(expected)


def test_three_treated_clusters_are_warned_of():
    with warns("few_clusters", "wide_limits"):
        survey_fit(sites([60] * 30, [0, 2, 4], 2), wsurv.HazardRatio).hazard_ratio()


def implied_df(row):
    """Return the whole degrees of freedom that give a hazard ratio's limits."""
    critical = np.log(row["upper"] / row["estimate"]) / row["se"]
    (df,) = [x for x in range(1, 40) if np.isclose(stats.t.ppf(0.975, x), critical)]
    return df


def test_degrees_of_freedom_count_only_clusters_with_an_analysed_subject():
    rng, data = np.random.default_rng(2), sites([200] * 16, [], 2)
    inside = ~data["psu"].isin([0, 2, 4, 6, 8])
    data = data.assign(inside=inside, arm=rng.random(len(data)) < np.where(inside, 0.5, 0.1))
    # Eleven clusters in eight strata, for which R's degf gives 3.
    for options in ({"subset": inside}, {"sampling_weights": inside * 1.0}):
        assert (
            implied_df(survey_fit(data, wsurv.HazardRatio, **options).hazard_ratio().iloc[0]) == 3
        )
    everyone = survey_fit(data, wsurv.HazardRatio, confounders="inside")
    assert implied_df(everyone.trimmed(0.3).hazard_ratio().iloc[0]) == 3

    data = data.assign(arm=data.index % 2, half=data.index % 4 < 2)
    data["inside"] = data["half"] | (data["psu"] > 10)
    model = wsurv.HazardRatio.from_formula(
        "Surv(time, died) ~ arm", data, cluster="psu", sampling_strata="stratum"
    )
    levels = model.subgroups("inside").table()
    assert [implied_df(row) for _, row in levels.iterrows()] == [11 - 6, 16 - 8]


def test_one_cluster_in_each_stratum_leaves_no_degrees_of_freedom():
    data = sites([100] * 24, [], 2).assign(arm=np.arange(2400) % 2)
    kept = data["psu"] % 2 == 0
    with warns("one_cluster_a_stratum"):
        assert np.isnan(survey_fit(data, wsurv.HazardRatio, subset=kept).pvalues.item())
    merged = survey_fit(data.assign(stratum=data["psu"] // 4), wsurv.HazardRatio, subset=kept)
    assert implied_df(merged.hazard_ratio().iloc[0]) == 12 - 6
    assert survey_fit(data, wsurv.HazardRatio, subset=kept, sampling_strata=None).pvalues.item() > 0
