"""Variances under survey strata: against R's survey package, and against the formula."""

import json
from importlib import resources

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import wsurv
from wsurv.tests.cohorts import cohort, model

pytestmark = pytest.mark.filterwarnings("ignore::wsurv.WsurvWarning")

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
