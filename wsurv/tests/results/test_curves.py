"""Survival, contrasts, tests and numbers at risk, at the times that users ask for."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import wsurv
from wsurv.tests.codes import warns
from wsurv.tests.cohorts import cohort, model

DATA = cohort(0, n=300)
CURVES = model(wsurv.SurvivalCurves, DATA).fit()


def test_curve_is_carried_forward_to_the_end_of_follow_up_and_no_further():
    last = DATA["time"].where(DATA["event"] == 0).where(DATA["treatment"] == 1).idxmax()
    data = DATA.assign(time=DATA["time"].mask(DATA.index == last, 20))
    curves = model(wsurv.SurvivalCurves, data).fit()
    with pytest.warns(wsurv.WsurvWarning, match="Follow-up in the arm .* ends at") as caught:
        table = curves.survival([8, 20, 21]).set_index(["arm", "time"])
    assert [str(w.message).split()[4] for w in caught] == ["treatment=0", "treatment=1"]
    assert {w.filename for w in caught} == {__file__}
    assert_allclose(table.loc[1, 20], table.loc[1, 8])
    assert table.isna().all(axis=1).tolist() == [False, True, True, False, False, True]
    with warns("after_follow_up", match="at 8"):
        assert curves.rmst(20)["se"].isna().tolist() == [True, False, True, True]
    assert curves.survival().notna().all(axis=None)


def test_a_time_off_by_rounding_finds_its_event():
    curves = model(wsurv.SurvivalCurves, DATA.assign(time=DATA["time"] * 0.1)).fit()
    assert_allclose(curves.survival(0.3)["estimate"], CURVES.survival(3)["estimate"])
    assert_allclose(curves.at_risk(0.3).iloc[:, 2:], CURVES.at_risk(3).iloc[:, 2:])


@pytest.mark.tolerates("long_period")
def test_contrasts_are_functions_of_the_curves():
    control, treated = CURVES.survival([2, 4])["estimate"].to_numpy().reshape(2, 2)
    expected = {
        "survival_difference": treated - control,
        "risk_difference": control - treated,
        "risk_ratio": (1 - treated) / (1 - control),
        "hazard_ratio": (1 - treated / [1, treated[0]]) / (1 - control / [1, control[0]]),
    }
    for kind, values in expected.items():
        assert_allclose(CURVES.contrast([2, 4], kind)["estimate"], values)
    periods = CURVES.contrast([0, 2, 4], "hazard_ratio")
    assert periods[["start", "time"]].to_numpy().tolist() == [[0, 2], [2, 4]]


def test_wald_test_counts_only_distinct_information():
    assert CURVES.wald_test(2).pvalue == pytest.approx(CURVES.contrast(2)["pvalue"].item())
    padded, plain = CURVES.wald_test([0.5, 2, 2.5, 4]), CURVES.wald_test([2, 4])
    assert (padded.statistic, padded.df) == (pytest.approx(plain.statistic), 2)


def test_augmented_logrank_is_the_weighted_one_where_the_arms_are_alike():
    # The two forms differ by a term in the gap between the hazards, so make that gap tiny.
    twins = pd.concat([DATA.assign(treatment=0), DATA.assign(treatment=1)] * 5, ignore_index=True)
    curves = model(wsurv.SurvivalCurves, twins[1:])
    weighted, augmented = (
        curves.fit(cov_type="calibrated"),
        curves.fit_regularized("rcal_lin", alpha=0),
    )
    assert augmented.logrank_test().statistic == pytest.approx(
        weighted.logrank_test().statistic, rel=1e-3
    )


def test_at_risk_counts_subjects():
    table = CURVES.at_risk([0, 3, 99]).set_index(["arm", "time"])
    treated = DATA[DATA["treatment"] == 1]
    assert table.loc[1, "at_risk"].tolist() == [len(treated), (treated["time"] >= 3).sum(), 0]
    assert table.loc[(1, 3), "events"] == treated["event"][treated["time"] <= 3].sum()
