"""The options, results, refusals and hard cases of `AIPWSurvivalCurves`."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import wsurv
from wsurv import AIPWSurvivalCurves, DataError, WsurvWarning
from wsurv.estimators.curves import aipw
from wsurv.estimators.curves import base as curves
from wsurv.tests.codes import warns
from wsurv.tests.person_period import FORMULA, TERMS, Paper, cohort

METHODS = ["aipw", "aipw_cal", "ipw", "ice"]
DATA = cohort(0, 300)


def model(data=DATA, **options):
    if "propensity" not in options:
        options.setdefault("confounders", TERMS)
    return AIPWSurvivalCurves.from_formula(FORMULA, data, **options)


def score(**options):
    return wsurv.PropensityScore.from_formula("treatment ~ x1 + x2 + x3", DATA, **options)


@pytest.mark.parametrize("method", METHODS)
def test_everything_that_curves_offer(method):
    fit = pickle.loads(pickle.dumps(model().fit(method)))
    times = [1, 2, 3, 4]
    survival = fit.survival(times)["estimate"].to_numpy().reshape(2, -1)
    influence = fit.influence(times) / fit.nobs
    difference = fit.contrast(times)
    assert_allclose(difference["se"], np.linalg.norm(influence[1] - influence[0], axis=0))
    ratio = fit.contrast(times, "risk_ratio")["estimate"]
    assert_allclose(ratio, (1 - survival[1]) / (1 - survival[0]))
    assert_allclose(fit.contrast(times, "hazard_ratio")["estimate"][0], ratio[0])
    rmst = fit.rmst(5).loc[1]
    assert_allclose(rmst["estimate"], 1 + survival[1].sum())
    assert_allclose(rmst["se"], np.linalg.norm(influence[1].sum(axis=1)))
    assert_allclose(fit.wald_test(4).pvalue, difference["pvalue"][3])
    band = fit.confidence_band(times).query("arm == 'difference'")
    widening = (band["upper"] - band["estimate"]) / band["se"]
    assert ((widening > 2) & (widening < 2.6)).all()
    assert fit.quantile(0.25)["estimate"][0] == 1 + np.argmax(survival[0] <= 0.75)
    text = " ".join(str(fit.summary()).split())
    assert "are valid if" in text
    uncorrected = "aipw" if method.startswith("aipw") else "stacked"
    assert fit.cov_type == f"{uncorrected}_hc3"
    variances = fit.compare_variances(times)
    assert_allclose(variances[uncorrected], model().fit(method, uncorrected).survival(times)["se"])
    assert (variances[fit.cov_type] > variances[uncorrected]).all()

    # With one period, the log-rank test compares survival through it.
    short = model(horizon=1).fit(method)
    assert_allclose(short.logrank_test().statistic, short.wald_test(1).statistic)


@pytest.mark.parametrize("options", [{}, {"cluster": "family"}])
def test_shared_multipliers_have_the_covariance_of_the_curves(monkeypatch, options):
    monkeypatch.setattr(curves, "MOST_MULTIPLIERS", 50)
    fitted, steps, rng = (
        model(**options).fit().record.curves(),
        np.array([1, 4]),
        np.random.default_rng(0),
    )
    errors = np.hstack([fitted.draw(steps, rng, 200).reshape(4, -1) for _ in range(150)])
    expected = fitted.joint(steps, np.stack([np.eye(2)] * 2))
    scale = np.outer(*[np.sqrt(np.diag(expected))] * 2)
    assert_allclose(np.cov(errors) / scale, expected / scale, atol=0.06)


def test_plots_draw_the_estimates():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    fit = model().fit()
    arms = fit.plot(interval="band", ax=figure.add_subplot(211))
    difference = fit.plot_difference(ax=figure.add_subplot(212))
    for ax, table in ((arms, fit.survival(3)), (difference, fit.contrast(3))):
        drawn = np.concatenate([line.get_ydata() for line in ax.lines])
        assert np.isin(table["estimate"], drawn).all()


@pytest.mark.parametrize("weighted", [True, False])
def test_bootstrap_refits_the_same_models(weighted):
    fit = model(censoring="x1", outcome="x2").fit(weighted_hazards=weighted)
    counts = np.bincount(np.random.default_rng([0, 1]).integers(300, size=300), minlength=300)
    resample = DATA.loc[DATA.index.repeat(counts[fit._sample.sampling_groups])]
    again = model(resample, censoring="x1", outcome="x2").fit(weighted_hazards=weighted)
    expected = again.survival(3)["estimate"]
    assert_allclose(fit.bootstrap(2, times=3).replicates.iloc[1, :2], expected)


def test_other_ways_to_state_the_same_model():
    expected = model(censoring="x1").fit().survival()
    columns = [DATA[name] for name in ("time", "event", "treatment")]
    labelled = DATA.assign(treatment=DATA["treatment"].map({0: "b", 1: "a"}))
    padded = pd.concat([DATA, DATA[:5].assign(x1=np.nan)], ignore_index=True)
    with pytest.warns(WsurvWarning, match="Dropped 5 of 305"):
        incomplete = model(padded, censoring="x1")
    for same in (
        AIPWSurvivalCurves(*columns, DATA[TERMS], censoring=DATA[["x1"]]),
        AIPWSurvivalCurves(*columns, sparse.csr_array(DATA[TERMS]), censoring=DATA[["x1"]]),
        model(DATA[::-1], propensity=score().fit("ml"), censoring="x1"),
        model(labelled, treated="a", censoring="I(1e6 + 1e3 * x1)", outcome=TERMS),
        model(padded, subset=padded.index < 300, censoring="x1"),
        incomplete,
    ):
        assert_allclose(same.fit().survival().iloc[:, 1:], expected.iloc[:, 1:], 1e-8)
    reused = model(propensity=score().fit()).fit()
    assert_allclose(reused.survival(), model().fit("aipw_cal").survival())
    cut = DATA.assign(time=DATA["time"].clip(upper=3), event=DATA["event"] & (DATA["time"] <= 3))
    assert_allclose(model(horizon=3).fit().survival(), model(cut).fit().survival())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: model(weights="sampling"), "takes no weights="),
        (lambda: model(confounders=None), "needs confounders="),
        (lambda: model(estimand="att"), "Valid choices: 'ate'"),
        (lambda: model(propensity=score(estimand="att").fit()), "Valid choices: 'ate'"),
        (lambda: model(propensity=score().fit_regularized(alpha=0)), "not from fit_regularized"),
        (lambda: model(propensity=score().fit()).fit("aipw"), "Valid choices: 'aipw_cal'"),
        (lambda: model(propensity=score().fit("ml")).fit("aipw_cal"), "'aipw', 'ipw', 'ice'"),
        (lambda: model(propensity=score().fit("cal_ridge")), "cannot use relaxed"),
        (lambda: model().fit("cal_lin"), "'aipw', 'aipw_cal', 'ipw', 'ice'"),
        (lambda: model().fit("ipw", "aipw"), "Valid choices: 'stacked'"),
        (lambda: model().fit(weighted_hazards="no"), "True or False"),
        (lambda: model(censoring="x1 + time"), "time"),
        (lambda: model(cohort(0, 20_000, periods=None)).fit(), "discretize"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(DataError, match=message):
        call()


def test_calibrated_weights_stay_exact_and_the_error_names_what_works():
    rare = (DATA["treatment"] == 0) & (DATA.index < 6)
    built = model(DATA.assign(rare=rare), confounders="x1 + rare", censoring="x1", outcome="x1")
    with pytest.raises(wsurv.PositivityError, match=r'rare.*fit\("aipw"\).*with SurvivalCurves'):
        built.fit("aipw_cal")
    with pytest.warns(WsurvWarning, match="Separation: rare"):
        assert np.isfinite(built.fit("aipw").contrast(3)["se"]).all()


def test_stacked_errors_at_too_many_times_are_refused(monkeypatch):
    monkeypatch.setattr(aipw, "MAX_STACKED_WORK", 300 * 6 * 2)
    fit = model().fit("ice")
    fit.survival([1, 2])
    with pytest.raises(DataError, match="fewer times"):
        fit.survival()


def test_memory_stays_far_below_one_array_of_subjects_by_times(monkeypatch):
    monkeypatch.setattr(aipw, "_BLOCK_CELLS", 1)
    data = cohort(0, 5000, periods=None)
    unfitted = model(data)
    tracemalloc.start()
    try:
        unfitted.fit("ice").rmst(0.1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * len(data) * data["event"].sum() / 10


def test_redundant_terms_are_dropped_with_a_warning():
    with pytest.warns(WsurvWarning, match="Dropped from the outcome model as .*: double, one"):
        fit = model(DATA.assign(double=2 * DATA["x1"], one=1.0), outcome="x1 + double + one").fit()
    assert_allclose(fit.survival(), model(outcome="x1").fit().survival())

    data = DATA.assign(dose=DATA["x2"] * DATA["treatment"])
    with pytest.warns(WsurvWarning, match="outcome model of the arm treatment=0.*: dose"):
        fit = model(data, outcome="dose + x1").fit()
    assert_allclose(fit.survival(4)[:1], model(outcome="x1").fit().survival(4)[:1])


def test_a_group_without_events_has_hazard_zero():
    immune = DATA["x3"] == 1
    data = DATA.assign(event=DATA["event"] & ~immune)
    with pytest.warns(WsurvWarning, match="Separation in the outcome model.*x3"):
        fit = model(data, confounders="1", outcome="x3").fit("ice", "stacked").survival(4)
    rest = wsurv.SurvivalCurves.from_formula(FORMULA, data[~immune]).fit().survival(4)
    share = immune.mean()
    assert_allclose(fit["estimate"], share + (1 - share) * rest["estimate"], atol=1e-9)
    by_share = (1 - rest["estimate"]) ** 2 * share * (1 - share) / len(data)
    assert_allclose(fit["se"] ** 2, ((1 - share) * rest["se"]) ** 2 + by_share, rtol=1e-6)


@pytest.mark.parametrize("method", ["aipw", "ice"])
def test_complete_separation_warns(method):
    data = cohort(1, 40, periods=None).assign(order=lambda d: d["time"].rank() + d["x2"] / 9)
    with pytest.warns(WsurvWarning, match="Separation in the outcome model.*order"):
        fit = model(data, confounders="1", censoring="1", outcome="order + x1").fit(method)
    assert np.isfinite(fit.survival(0.5)["se"]).all()


def test_a_site_that_closes_early_warns_although_no_weight_is_large():
    closed = (DATA["x3"] == 1) & (DATA["time"] > 3)
    data = DATA.assign(time=DATA["time"].mask(closed, 3), event=DATA["event"] & ~closed)
    data = data[data["event"] | closed | (data["time"] == 6)]
    with warns("censoring_certain", "hazard_separation") as caught:
        model(data, censoring="x3").fit()
    assert sum(x.code == "censoring_certain" and "past time 3" in str(x) for x in caught) == 2
    model(data, censoring="x3", horizon=3).fit()


def test_the_warning_names_the_first_time_with_a_probability_near_zero():
    data = cohort(2, 400, periods=12, dependence=2.5)
    with pytest.warns(WsurvWarning, match="near zero") as caught:
        fit = model(data).fit("ipw")
    for arm, warning in zip((0, 1), caught, strict=True):
        paper = Paper(data, arm, fit.weights.to_numpy())
        low = paper.pibar < 0.05
        reached = (low & (paper.R * paper.w[:, None] > 0)).any(axis=0) | (low.mean(axis=0) >= 0.01)
        assert f"horizon={paper.times[reached.argmax() - 2]:g}." in str(warning.message)


@pytest.mark.tolerates("wide_limits")
@pytest.mark.parametrize("method", METHODS)
def test_an_arm_without_events_and_an_arm_that_dies_out(method):
    fit = model(DATA.assign(event=DATA["treatment"] == 1), censoring="1").fit(method)
    assert_allclose(fit.survival(6)[["estimate", "se"]], [[1, 0], [0, 0]], atol=1e-15)
    nobody = model(DATA.assign(event=False, time=2.0).astype({"event": int}))
    assert_allclose(nobody.fit(method).survival(2)[["estimate", "se"]], [[1, 0], [1, 0]])


def test_without_censoring_ipw_is_a_weighted_count_of_survivors():
    data = DATA.assign(event=True, time=DATA["time"] - 1)
    fit = model(data).fit("ipw")
    for time in (0, 3):
        survivors = (fit.weights * (data["time"] > time)).groupby(data["treatment"]).sum()
        assert_allclose(fit.survival(time)["estimate"], survivors / len(data))
