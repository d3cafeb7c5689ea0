"""The checks of the models of stopping, the advice that they give, and the weights of the rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import wsurv
from wsurv.tests.codes import warns
from wsurv.tests.cohorts import VISITS, cohort, model, visits


def curves(data, formula="Surv(time, death) ~ arm", **options):
    return wsurv.SurvivalCurves.from_formula(formula, data, **options).fit()


def closing_study(rate, n=3000):
    """Drop-out depends on x, at this `rate` for x = 0. The study ends at about time 1."""
    rng = np.random.default_rng(0)
    x, end = rng.integers(2, size=n), rng.uniform(0.95, 1.05, n)
    death, lost = rng.exponential(np.exp(-np.outer([1.5, 2], x)) * [[4], [1 / rate]])
    time = np.min([death, lost, end], axis=0)
    columns = {"time": time, "death": time == death, "dropped_out": time == lost, "x": x}
    return pd.DataFrame(columns).assign(arm=np.arange(n) % 2, dies_by=death)


@pytest.mark.tolerates("few_carry_follow_up", "mean_weight")
def test_drop_out_mixed_with_the_end_of_the_study_is_found():
    with warns("imbalance_by_period"):
        fit = curves(closing_study(0.1), censoring="x")
    assert not fit.diagnostics()["holds"]["balance by period"]
    after = fit.follow_up_balance([0.9, 1.0])["after"].xs(0.9, level="time")
    assert (after < -0.05).all()


@pytest.mark.parametrize(
    "mend", [{"censoring": "dropped_out ~ x"}, {"censoring": "x", "horizon": 0.9}]
)
def test_either_remedy_gives_the_true_risk_and_passes_the_checks(mend):
    data = closing_study(0.1)
    fit, without_drop_out = curves(data, **mend), np.mean(data["dies_by"] <= 0.9)
    assert_allclose(fit.risk(0.9)["estimate"].mean(), without_drop_out, atol=0.01)
    assert fit.diagnostics()["holds"][["mean weight", "balance by period"]].all()


@pytest.mark.tolerates("few_carry_follow_up")
def test_a_mean_weight_that_falls_because_one_kind_of_subject_has_gone_is_found():
    with warns("mean_weight") as found:
        curves(closing_study(2.0), censoring="dropped_out ~ x")
    assert all(0.3 < warning.values["mean"] < 0.67 for warning in found)


@pytest.mark.parametrize("lapses", ["at_visits", "any_time"])
def test_a_slope_that_changes_over_the_visits_is_found_and_mended(lapses):
    rng, (who, start) = np.random.default_rng(1), np.divmod(np.arange(2000 * 8), 8)
    lab = rng.normal(size=len(who))
    kept = rng.random(len(who)) > expit(-2.5 + lab * (4 - start) / 3) * (start > 0)
    if lapses == "any_time":
        lab = np.roll(lab, -1)
    data = pd.DataFrame({"id": who, "arm": who % 2, "start": start, "lab": lab, "kept": kept})
    data = data.assign(stop=start + 1, status=(start == 7) & (lab > 0))
    with warns("imbalance_by_period"):
        curves(data, VISITS, id="id", adherence="kept ~ lab", lapses=lapses)
    curves(data, VISITS, id="id", adherence="kept ~ lab * bs(start, df=3)", lapses=lapses)


def test_the_balance_of_a_period_equals_that_worked_out_by_hand():
    data = visits(1, 400).sort_values(["id", "start"])
    fit = curves(data, VISITS, id="id", adherence="kept ~ lab", lapses="at_visits")
    table = fit.follow_up_balance([6, 3, 99])
    assert table.index.names == ["model", "arm", "term", "time"]
    assert_allclose(fit.follow_up_balance(99), fit.follow_up_balance())

    rows = data[(~data["kept"]).groupby(data["id"]).cumsum() == ~data["kept"]].query("arm == 1")
    followed = rows["stop"].where(rows["kept"], rows["start"]).groupby(rows["id"]).max() >= 3
    rows = rows[rows["start"] > 0]
    lab, (intercept, slope) = rows["lab"], fit.follow_up_models["adherence"][1].params
    inside = rows["start"].between(3, 6, inclusive="left")
    shifts = [
        np.average(lab, weights=inside * rows["kept"] / chance) - lab[inside].mean()
        for chance in (1, expit(intercept + slope * lab))
    ]
    expected = np.divide(shifts, lab.std(ddof=0)) * inside.sum() / followed.sum()
    assert_allclose(table.loc["adherence", 1, "lab", 6], expected)


def test_row_weights_give_the_same_hazard_ratio_as_weights_of_ones_own():
    data = visits(2, 300, ties=False).assign(id=lambda x: "p" + x["id"].astype(str))
    options = {"adherence": "kept ~ lab", "lapses": "any_time", "censoring": "ill ~ lab"}
    fit = wsurv.HazardRatio.from_formula(
        VISITS, data, id="id", confounders="age", horizon=7, **options
    ).fit(cov_type="survival_robust")
    assert list(fit.row_weights) == ["id", "start", "stop", "weight"]
    rows = fit.row_weights.merge(data[["id", "stop", "status"]], how="left").fillna({"status": 0})
    rows["arm"] = rows["id"].map(data.groupby("id")["arm"].first())
    given = wsurv.HazardRatio.from_formula(VISITS, rows, id="id", weights="weight").fit()
    assert_allclose([fit.params, fit.bse], [given.params, given.bse])


def test_row_weights_have_a_row_for_each_subject_if_they_do_not_change():
    data = cohort(0)
    fit = model(wsurv.HazardRatio, data, sampling_weights="sampling").fit()
    assert_allclose(fit.row_weights.T, [data.index, 0 * data.index, data["time"], fit.weights])


def test_a_baseline_term_given_alone_is_not_taken_for_the_protocol_in_silence():
    data = visits(3, 300).assign(sex=lambda x: x["id"] % 3 > 0)
    with warns("lapses_only_at_entry", match="kept ~ term"):
        curves(data, VISITS, id="id", adherence="sex")
    mended = curves(data, VISITS, id="id", adherence="kept ~ sex", lapses="at_visits")
    assert len(mended.follow_up_models["adherence"]) == 2


def test_to_censor_without_a_model_is_not_reported_as_an_adjustment():
    fit = curves(visits(3, 300), VISITS, id="id", adherence="kept")
    assert fit.follow_up_models == {}
    assert (fit.row_weights["weight"] == 1).all()
    methods = wsurv.report(fit, times=5).methods
    assert "No weights allowed for this censoring" in methods
    assert "were weighted" not in methods


def test_a_column_called_censoring_is_one_reason_like_any_other():
    data = closing_study(0.1).assign(moved=lambda x: x["dropped_out"] & (x.index % 3 == 0))
    data = data.assign(censoring=data["moved"])
    fits = [
        curves(data, confounders="x", censoring=f"{x} ~ x", horizon=0.9)
        for x in ("moved", "censoring")
    ]
    assert [fit.diagnostics()["holds"]["censoring"] for fit in fits] == [False, False]
    assert_allclose(*(fit.flow_table()["rows"] for fit in fits))
    assert fits[1].flow_table().index[-1] == "censored: censoring"
