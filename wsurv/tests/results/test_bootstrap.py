"""The bootstrap refits everything, keeps clusters whole and hides no failure."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import wsurv
from wsurv.tests.cohorts import cohort, model

DATA = cohort(0, n=300)


@pytest.mark.parametrize("method", ["ml", "cal_lin"])
def test_a_replicate_is_the_whole_analysis_on_resampled_clusters(method):
    found = model(wsurv.HazardRatio, DATA, cluster="family").fit(method).bootstrap(3, rng=7)
    families = [rows for _, rows in DATA.groupby("family")]
    for number in range(3):
        drawn = np.random.default_rng([7, number]).integers(len(families), size=len(families))
        resample = pd.concat([families[family] for family in drawn])
        expected = model(wsurv.HazardRatio, resample).fit(method).params
        assert_allclose(found.replicates.loc[number], expected)


def test_it_agrees_with_the_analytic_errors_and_refits_a_reused_propensity():
    score = wsurv.PropensityScore.from_formula("treatment ~ x1 + x2 + x3", DATA).fit()
    curves = model(wsurv.SurvivalCurves, DATA, propensity=score).fit()
    table = curves.bootstrap(400, times=2).table()
    analytic = pd.concat([curves.survival(2), curves.contrast(2)])
    assert_allclose(table["estimate"], analytic["estimate"])
    assert_allclose(table["se"], analytic["se"], rtol=0.15)  # four Monte Carlo errors
    direct = model(wsurv.SurvivalCurves, DATA).fit().bootstrap(400, times=2).table()
    assert_allclose(table, direct)
    assert_allclose(score.bootstrap(400).bse[1], score.glm_results[1].bse, rtol=0.2)


def test_failed_replicates_are_counted_and_reported():
    rare = DATA.groupby("treatment").cumcount() < 2
    results = model(wsurv.HazardRatio, DATA.assign(rare=1.0 * rare), confounders="x1 + rare").fit(
        "cal_lin"
    )
    with pytest.warns(wsurv.WsurvWarning, match=r"\d+ of 40 bootstrap replicates failed"):
        found = results.bootstrap(40)
    assert found.failed > 0
    assert found.failed + len(found.replicates) == found.reps == 40
    assert found.failures.str.contains("Exact calibration has no solution").all()
    assert dict(found.summary().facts)["Failed"] == str(found.failed)


def test_workers_change_nothing():
    results = model(wsurv.HazardRatio, DATA).fit_regularized()
    serial = results.bootstrap(6, rng=1).replicates
    pd.testing.assert_frame_equal(
        results.bootstrap(6, rng=1, n_jobs=2).replicates, serial, check_exact=True
    )
    assert not serial.equals(results.bootstrap(6, rng=2).replicates)


def test_a_dask_cluster_changes_nothing(dask_cluster):
    curves = model(wsurv.SurvivalCurves, DATA, cluster="family").fit()
    serial = curves.bootstrap(12, times=[1, 3]).replicates
    with dask_cluster():
        spread = curves.bootstrap(12, times=[1, 3], n_jobs=-1).replicates
    pd.testing.assert_frame_equal(spread, serial, check_exact=True)


def test_a_seed_under_another_name_is_pointed_to_rng():
    with pytest.raises(TypeError, match="with rng="):
        model(wsurv.HazardRatio, DATA).fit().bootstrap(3, seed=7)
