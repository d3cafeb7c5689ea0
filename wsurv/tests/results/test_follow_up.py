"""What a fit answers when its weights change over follow-up."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import wsurv
from wsurv.tests.codes import raises
from wsurv.tests.cohorts import VISITS, cohort, model, visits

DATA = visits(1, 400)


def spec(adherence="kept ~ lab", **options):
    lapses = adherence and "at_visits"
    return {"id": "id", "adherence": adherence, "lapses": lapses, "horizon": 8} | options


def curves(data=DATA, **options):
    return wsurv.SurvivalCurves.from_formula(VISITS, data, **spec(**options))


def ratio(data=DATA, **options):
    return wsurv.HazardRatio.from_formula(VISITS, data, **spec(**options))


def decisions(arm):
    """The arm's rows up to and including a first lapse, with the fitted chance of staying."""
    rows = DATA.query("arm == @arm and start < 8").sort_values(["id", "start"])
    rows = rows[(~rows["kept"]).groupby(rows["id"]).cumsum() == ~rows["kept"]]
    later = rows[rows["start"] > 0].astype({"kept": int})
    by_subject = {"groups": later["id"], "use_correction": False}
    fit = smf.logit("kept ~ lab", later).fit(disp=0, cov_type="cluster", cov_kwds=by_subject)
    return rows.assign(chance=fit.predict(rows).where(rows["start"] > 0, 1.0)), fit


@pytest.mark.parametrize("arm", [0, 1])
def test_models_weights_and_balance_equal_those_worked_out_by_hand(arm):
    results, (rows, expected) = curves().fit(), decisions(arm)
    found = results.follow_up_models["adherence"][arm]
    assert_allclose([found.params, found.bse], [expected.params, expected.bse], atol=1e-7)
    assert "lab" in str(found.summary())

    rows["weight"] = 1 / rows.groupby("id")["chance"].cumprod()
    kept, lapses = rows[rows["kept"]], rows["start"][~rows["kept"]]
    staying = 1.0
    for time, count in lapses[lapses < 6].value_counts().items():
        staying *= 1 - count / (count + kept.eval(f"start <= {time} < stop").sum())
    weights = kept.query("start < 6 <= stop")["weight"] * staying
    row = results.weights_over_time(6).iloc[arm]
    effective = weights.sum() ** 2 / (weights**2).sum()
    assert_allclose(row.iloc[2:], [len(weights), effective, weights.mean(), weights.max()])
    assert results.at_risk(6)["at_risk"][arm] == len(weights)

    later = rows[rows["start"] > 0]
    lab = (later["lab"] - later["lab"].mean()) / later["lab"].std(ddof=0)
    means = [np.average(lab, weights=later["kept"] / x) for x in (1, later["chance"])]
    found = results.follow_up_balance().loc["adherence", arm, "lab"]
    assert_allclose(found, np.multiply(means, len(later) / rows["id"].nunique()), atol=1e-7)


def test_the_imbalance_of_those_who_stay_does_not_vanish_where_times_are_many():
    fine = visits(2, 1500, ties=False)
    coarse = fine.assign(start=fine.groupby("id").cumcount(), stop=lambda x: x["start"] + 1)
    before = [
        curves(x, adherence=None, censoring="ill ~ lab", horizon=None).fit().follow_up_balance()
        for x in (fine, coarse)
    ]
    assert_allclose(before[0]["before"], before[1]["before"], rtol=0.3)


@pytest.mark.parametrize("ties", [True, False])
def test_a_later_start_gives_the_conditional_curve(ties):
    """Those who die before it are no more at risk of censoring than they are without it."""
    data = visits(1, 400, ties=ties)
    whole, later = (curves(data, censoring="lab", start=x).fit() for x in (None, 3))
    at = whole.survival([3, 7])["estimate"].to_numpy()
    assert_allclose(later.survival(7)["estimate"], at[1::2] / at[::2])


def test_the_censoring_test_takes_the_censoring_terms_of_the_first_row():
    fit = curves(censoring="lab").fit()
    pd.testing.assert_frame_equal(fit.censoring_test().table, fit.censoring_test("lab").table)
    assert "first row" in " ".join(repr(fit.censoring_test()).split())


def test_xie_and_lius_test_is_refused():
    with raises("unsupported", wsurv.DataError, match="weights"):
        curves().fit().logrank_test("xie_liu")


@pytest.mark.parametrize("ties", [True, False])
def test_stabilised_weights_have_a_mean_near_one(ties):
    fit = curves(visits(2, 1500, ties=ties), censoring="lab", confounders="age").fit()
    table = fit.weights_over_time()
    assert_allclose(table["mean"], 1, atol=0.08)
    assert table["time"].iloc[[0, -1]].tolist() == [0, 8]
    assert fit.diagnostics()["holds"][["effective at risk", "follow-up balance"]].all()


def test_an_arm_in_which_nobody_lapses_has_no_model_and_its_plain_curve():
    data = DATA.assign(kept=DATA["kept"] | (DATA["arm"] == 0))
    results, plain = curves(data).fit(cov_type="stacked"), curves(data, adherence=None).fit()
    assert list(results.follow_up_models["adherence"]) == [1]
    assert_allclose(results.survival(6).iloc[0, :4], plain.survival(6).iloc[0, :4])


def test_without_such_weights_there_is_nothing_to_describe():
    results = model(wsurv.SurvivalCurves, cohort(0)).fit()
    assert results.follow_up_models == {}
    for method in (results.weights_over_time, results.follow_up_balance):
        with pytest.raises(wsurv.DataError, match="do not change over follow-up"):
            method()


@pytest.mark.tolerates("mean_weight", "stopping_determined")
def test_a_rule_for_stopping_is_warned_of(warned):
    fit = curves(DATA.assign(kept=(DATA["lab"] < 0.8) | (DATA["start"] == 0))).fit()
    assert sum(x.code == "stopping_determined" and "by lab" in str(x) for x in warned) == 2
    assert not fit.diagnostics()["holds"]["stopping determined"]


@pytest.mark.tolerates("few_carry_follow_up", "stopping_determined")
def test_one_subject_who_carries_a_curve_is_warned_of_and_truncation_ends_that(warned):
    data = visits(3, 1500)
    data["kept"] = (data["lab"] + 0.2 * np.sin(data.index) < 0.8) | (data["start"] == 0)
    odd = data.query("arm == 0 and kept").groupby("id").size().idxmax()
    data.loc[data["id"] == odd, "lab"] = 1.0
    fit = curves(data).fit()
    assert any(x.code == "few_carry_follow_up" and "arm=0" in str(x) for x in warned)
    assert not fit.diagnostics()["holds"]["effective at risk"]
    assert fit.truncated(0.99).diagnostics()["holds"]["effective at risk"]


@pytest.mark.tolerates("late_events")
def test_a_hazard_ratio_that_rests_on_late_events_asks_for_a_horizon(warned):
    data = cohort(1, 2000, periods=None)
    data = data.assign(
        time=np.minimum(data["time"], np.random.default_rng(0).exponential(0.4, 2000))
    )
    data["event"] *= data["time"] == cohort(1, 2000, periods=None)["time"]
    model(wsurv.HazardRatio, data, censoring="x1", horizon=0.7).fit()
    model(wsurv.SurvivalCurves, data, censoring="x1").fit()
    assert not warned
    model(wsurv.HazardRatio, data, censoring="x1").fit()
    assert warned and all(x.code == "late_events" and "horizon=" in str(x) for x in warned)


def test_whole_sampling_weights_act_as_repeated_subjects():
    options = {"confounders": "age", "censoring": ["ill ~ lab", "moved ~ age"]}
    copies = pd.concat([DATA, DATA.query("sex == 1").assign(id=lambda x: x["id"] + 1000)])
    counted = ratio(DATA.assign(n=1 + DATA["sex"]), sampling_weights="n", **options).fit()
    assert_allclose(counted.params, ratio(copies, **options).fit().params)


def test_subgroups_and_trimming_fit_every_model_again():
    options = {"confounders": "age", "censoring": "lab"}
    table = ratio(**options).subgroups("sex").table()
    alone = ratio(DATA.query("sex == 1"), **options).fit().hazard_ratio()
    columns = ["estimate", "lower", "upper"]
    assert_allclose(table[columns].tail(1), alone[columns])
    trimmed = ratio(**options).fit().trimmed(0.3)
    assert trimmed.nobs < 400
    kept = DATA[DATA["id"].isin(trimmed.weights.index)]
    assert_allclose(trimmed.bse, ratio(kept, **options).fit().bse)


def test_the_bootstrap_of_subjects_comes_near_the_standard_error():
    fit = ratio(confounders="age", censoring="lab").fit(cov_type="calibrated")
    assert_allclose(fit.bootstrap(150).table()["se"], fit.bse, rtol=0.2)


def test_a_lasso_that_keeps_every_term_gives_the_plain_fit():
    built = curves(confounders="age + sex", censoring="lab")
    assert_allclose(built.fit_regularized(alpha=1e-6).survival(6), built.fit().survival(6))


def test_the_log_rank_test_and_the_band_follow_the_weighted_curves():
    fit, theta = curves(confounders="age").fit(), ratio(confounders="age").fit()
    assert_allclose(fit.logrank_test().pvalue, theta.pvalues, atol=0.03)
    band = fit.confidence_band().query("arm == 0")
    pointwise = fit.survival(band["time"]).query("arm == 0")
    assert_allclose(band["estimate"].astype(float), pointwise["estimate"])
    assert (band["lower"].to_numpy() < pointwise["lower"]).all()


def test_pooling_averages_the_weights_and_refuses_other_models():
    noisy = DATA.assign(lab=DATA["lab"] + 0.3 * np.sin(DATA.index))
    fits = [curves().fit(), curves(noisy).fit()]
    pooled = wsurv.pool(fits)
    for table in (lambda x: x.weights_over_time()["max"], lambda x: x.follow_up_balance()):
        assert_allclose(table(pooled), (table(fits[0]) + table(fits[1])) / 2)
    with pytest.raises(wsurv.DataError, match="only one has adherence ~ age"):
        wsurv.pool([fits[0], curves(noisy, adherence="kept ~ lab + age").fit()])


def test_the_summary_and_the_figure_tell_of_the_weights():
    fit = curves(adherence="kept ~ lab + arm").fit()
    text = " ".join(fit.summary().as_text().split())
    for part in ("per protocol", "first lapse", "every model", "left out of it: arm"):
        assert part in text
    assert "propensity" not in text
    heights = np.concatenate([line.get_ydata() for line in fit.plot_weights_over_time().lines])
    assert_allclose(heights.max(), fit.weights_over_time()["max"].max())
    # The weights of those at risk at 5 are those of their rows from before 5.
    time, mean = fit.plot_weights_over_time().lines[0].get_data()
    assert_allclose(mean[np.searchsorted(time, 4.5) - 1], fit.weights_over_time(5)["mean"][0])


OWN = DATA.assign(w=DATA["sampling"] * np.exp(DATA["lab"] * DATA["start"] / 20))


def test_own_weights_that_change_are_those_of_the_first_row_at_baseline():
    fit = curves(OWN, adherence=None, weights="w").fit()
    assert_allclose(fit.weights, OWN.query("start == 0")["w"])
    at_risk = OWN.query("start < 5 <= stop").groupby("arm")["w"]
    assert_allclose(fit.at_risk(5)["weighted_at_risk"], at_risk.sum())
    assert_allclose(fit.weights_over_time(5)["max"], at_risk.max())


def test_a_marginal_structural_model_in_which_everyone_starts_untreated():
    data = OWN.assign(arm=(OWN["start"] > OWN["id"] % 5).astype(int))
    built = ratio(data, adherence=None, weights="w", horizon=None)
    fit = built.fit()
    # Each row as a subject who enters late, in the cluster of their id.
    rows = wsurv.HazardRatio.from_formula(
        VISITS, data.assign(start=data["start"] + 1e-3), weights="w", cluster="id"
    ).fit()
    assert_allclose([fit.params, fit.bse], [rows.params, rows.bse])
    assert fit.weight_summary()["subjects"].tolist() == data.groupby("arm")["id"].nunique().tolist()
    assert fit.diagnostics()["holds"].all()
    subgroups = built.subgroups("sex")
    assert subgroups.table()["estimate"].notna().all()
    assert np.isfinite(subgroups.interaction_test()["pvalue"]).all()
    for method in (fit.balance, fit.balance_table, fit.table_one, fit.censoring_test):
        with raises("unsupported", wsurv.DataError, match="arm changes"):
            method("age")
