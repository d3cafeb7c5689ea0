"""The tables, tests and summaries that results give."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.iolib.summary2 import summary_col

import wsurv
from wsurv.tests.cohorts import CONFOUNDERS, NARROW, cohort, model

DATA = cohort(0, n=300)
THETA = model(wsurv.HazardRatio, DATA).fit()
CURVES = model(wsurv.SurvivalCurves, DATA).fit()


def test_params_and_their_kin_agree():
    theta, se = THETA.params["treatment"], THETA.bse["treatment"]
    assert_allclose(THETA.conf_int(0.1).loc["treatment"], stats.norm.interval(0.9, theta, se))
    assert_allclose(THETA.pvalues, 2 * stats.norm.sf(abs(THETA.tvalues)))
    assert_allclose(THETA.cov_params(), (THETA.influence**2).sum() / THETA.nobs**2)
    assert_allclose(THETA.hazard_ratio()[["lower", "upper"]], np.exp(THETA.conf_int()))
    test = THETA.wald_test(0.1)
    assert (test.statistic, test.df) == (pytest.approx(((theta - 0.1) / se) ** 2), 1)
    assert THETA.wald_test().pvalue == pytest.approx(THETA.pvalues.item())


def test_text_treatment_is_labelled_as_in_statsmodels():
    data = DATA.assign(treatment=DATA["treatment"].map({0: "old", 1: "new"}))
    assert model(wsurv.HazardRatio, data, treated="new").fit().params.index == ["treatment[T.new]"]
    curves = model(wsurv.SurvivalCurves, data, treated="new").fit()
    assert curves.survival([2, 1])[["arm", "time"]].to_numpy().tolist() == [
        ["old", 2], ["old", 1], ["new", 2], ["new", 1]
    ]  # fmt: skip
    assert list(curves.rmst(3).index) == ["old", "new", "difference", "ratio"]


def test_summary_col():
    text = str(summary_col([THETA, THETA.model.fit("ml")], stars=True))
    assert f"{THETA.params.item():.4f}" in text
    assert f"({THETA.bse.item():.4f})" in text


@pytest.mark.parametrize("method", ["unweighted", "ml", "cal_lin", "cal"])
@NARROW
def test_compare_variances_lists_what_each_fit_would_give(method):
    table = THETA.model.fit(method).compare_variances()
    errors = CURVES.model.fit(method).compare_variances([1, 3])
    assert list(errors) == list(table.index) == list(errors.attrs["assumes"])
    assert table["assumes"].is_unique
    for cov_type in table.index:
        assert_allclose(table.loc[cov_type, "se"], THETA.model.fit(method, cov_type).bse)
        assert_allclose(errors[cov_type], CURVES.model.fit(method, cov_type).survival([1, 3])["se"])


@pytest.mark.parametrize("kind", [wsurv.HazardRatio, wsurv.SurvivalCurves])
def test_summary_states_what_was_done(kind):
    data = DATA.assign(x1=DATA["x1"].mask(DATA.index < 7))
    with pytest.warns(wsurv.WsurvWarning, match="x1"):
        results = model(kind, data, estimand="att", horizon=6).fit()
    summary, kept = results.summary(), data[7:]
    facts = dict(summary.facts)
    assert facts["Estimator"].startswith("cal_lin")
    assert facts["Estimand"].startswith("ATT")
    assert facts["Treated"] == "treatment=1"
    assert facts["Rows dropped"] == "7 (missing values)"
    assert facts["Horizon"] == "6"
    assert facts["Ties"] in ("Breslow", "events before censoring")
    events = (kept["event"] * (kept["time"] <= 6)).groupby(kept["treatment"])
    assert_allclose(summary.tables[0][["subjects", "events"]], events.agg(["size", "sum"]))
    assert_allclose(summary.tables[0]["effective size"], results.effective_sample_size, atol=0.5)
    assert "allow for sampling and for the calibrated fit" in summary.notes[0]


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
    with pytest.warns(wsurv.WsurvWarning, match="ends at 8"):
        assert curves.rmst(20)["se"].isna().tolist() == [True, False, True, True]
    assert curves.survival().notna().all(axis=None)


def test_a_time_off_by_rounding_finds_its_event():
    curves = model(wsurv.SurvivalCurves, DATA.assign(time=DATA["time"] * 0.1)).fit()
    assert_allclose(curves.survival(0.3)["estimate"], CURVES.survival(3)["estimate"])
    assert_allclose(curves.at_risk(0.3).iloc[:, 2:], CURVES.at_risk(3).iloc[:, 2:])


@pytest.mark.filterwarnings("ignore:.*ratio of risks within a period")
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


def test_e_values_solve_the_bias_bound():
    # Confounding of strength E on both sides can produce a risk ratio of E^2 / (2E - 1).
    data = DATA.assign(time=DATA["time"] * (1 + 2 * DATA["treatment"]))
    curves, theta = (model(kind, data).fit() for kind in (wsurv.SurvivalCurves, wsurv.HazardRatio))
    for table, ratios in [
        (curves.e_value(4), curves.contrast(4, "risk_ratio")),
        (theta.e_value(rare=True), theta.hazard_ratio()),
    ]:
        values = table[["e_value", "e_value_limit"]].to_numpy()
        assert_allclose(values**2 / (2 * values - 1), 1 / ratios[["estimate", "upper"]])
    ratio = theta.hazard_ratio()["estimate"].item()
    common = (1 - 0.5**ratio**0.5) / (1 - 0.5 ** (1 / ratio) ** 0.5)
    assert theta.e_value()["risk_ratio"].item() == pytest.approx(common)
    assert THETA.e_value(alpha=1e-9)["e_value_limit"].item() == 1


@pytest.mark.parametrize(
    ("method", "cov_type", "cluster"),
    [
        ("cal_lin", "calibrated_hc3", "pairs"),
        ("ml", "stacked", None),
        ("cal", "calibrated", "pairs"),
        ("unweighted", "survival_naive", None),
    ],
)
def test_band_has_the_critical_value_of_the_joint_normal(method, cov_type, cluster):
    cluster = cluster and DATA.index // 2
    built, times = model(wsurv.SurvivalCurves, DATA, cluster=cluster), [1, 2, 3, 5]
    band = built.fit(method, cov_type).confidence_band(times, "plain", reps=20_000)
    # Unweighted, Greenwood's covariance is that of the influence values.
    influence = built.fit(method, None if method == "unweighted" else cov_type).influence(times)
    if cluster is not None:
        influence = influence.groupby(cluster).sum()
    parts = {0: influence[0], 1: influence[1], "difference": influence[1] - influence[0]}
    weights, df = built.fit(method).weights, {}
    for arm in (0, 1):
        own = weights[DATA["treatment"] == arm]
        died = [(DATA["time"] <= time) & (DATA["event"] == 1) for time in times]
        left = [(DATA["time"] >= time) & ~dead for time, dead in zip(times, died, strict=True)]
        sizes = [[own[w].sum() ** 2 / (own[w] ** 2).sum() for w in who] for who in (died, left)]
        df[arm] = 2 * np.min(sizes, axis=0)
    variance = [band["se"][band["arm"] == arm].to_numpy() ** 2 for arm in (0, 1)]
    df["difference"] = sum(variance) ** 2 / (variance[0] ** 2 / df[0] + variance[1] ** 2 / df[1])
    for arm, values in parts.items():
        rows = band[band["arm"] == arm]
        student = ((rows["upper"] - rows["estimate"]) / rows["se"]).to_numpy()
        critical = stats.norm.isf(stats.t.sf(student, df[arm]))
        assert np.ptp(critical) < 1e-6
        inside = stats.multivariate_normal.cdf(critical, cov=values.corr(), lower_limit=-critical)
        assert inside == pytest.approx(0.95, abs=0.006)  # four Monte Carlo errors


def test_band_is_seeded_and_spans_the_stable_times():
    band = CURVES.confidence_band()
    pd.testing.assert_frame_equal(
        band, model(wsurv.SurvivalCurves, DATA[::-1]).fit().confidence_band()
    )
    assert not band.equals(CURVES.confidence_band(rng=1))
    assert CURVES.at_risk(band["time"].unique())[["at_risk", "events"]].min(axis=None) >= 10
    with pytest.raises(wsurv.EstimationError, match="band is unreliable"):
        model(wsurv.SurvivalCurves, DATA[:20], confounders=None).fit().confidence_band()


def test_balance_is_the_relative_difference_also_outside_the_model():
    table = THETA.balance("x1 + I(x1**2)")
    for when, weights in {"before": np.ones(len(DATA)), "after": THETA.weights.to_numpy()}.items():
        arms = [
            (DATA["x1"][rows] ** 2, weights[rows])
            for rows in DATA.groupby("treatment").indices.values()
        ]
        gap = np.diff([np.average(x, weights=w) for x, w in arms]).item()
        pooled = np.mean([np.cov(x, aweights=w) for x, w in arms]) ** 0.5
        assert table.loc["I(x1 ** 2)", when] == pytest.approx(abs(gap) / pooled)
    assert table.loc["x1", "after"] < 1e-10
    counts = THETA.balance_summary()["imbalanced"]
    assert counts.tolist() == [(THETA.balance()["before"] > 0.1).sum(), 0]


def test_weight_summary():
    weights = THETA.weights.groupby(DATA["treatment"])
    table = THETA.weight_summary()
    assert_allclose(
        table[["sum", "min", "median", "max"]], weights.agg(["sum", "min", "median", "max"])
    )
    assert_allclose(table["effective"], weights.agg(lambda w: w.sum() ** 2 / (w**2).sum()))


def test_compare_has_a_row_per_outcome_and_a_column_per_fit():
    other = wsurv.HazardRatio.from_formula(
        "Surv(time, event == 0) ~ treatment", DATA, confounders=CONFOUNDERS
    )
    robust = THETA.model.fit("ml", "survival_robust")
    table = wsurv.compare([THETA, THETA.model.fit("ml"), robust, other.fit()])
    assert list(table["se"]) == ["cal_lin", "ml, stacked", "ml, survival_robust"]
    assert table["estimate", "cal_lin"].tolist() == [THETA.params.item(), other.fit().params.item()]
    assert table["se", "ml, survival_robust"].iloc[0] == robust.bse.item()


def test_curves_side_by_side():
    crude = CURVES.model.fit("unweighted")
    table = wsurv.compare({"crude": crude, "adjusted": CURVES}, times=[1, 3])
    assert list(table.index) == [(0, 1), (0, 3), (1, 1), (1, 3)]
    assert_allclose(table["estimate", "crude"], crude.survival([1, 3])["estimate"])
    gaps = wsurv.standardized_difference(CURVES, crude, [1, 3])
    gap = (table["estimate", "adjusted"] - table["estimate", "crude"]).abs()
    assert_allclose(
        gaps[["by_se_a", "by_se_b"]], table["se"][["adjusted", "crude"]].rdiv(gap, axis=0)
    )


@pytest.mark.parametrize("method", ["cal_lin", "cal", "ml", "refit", "rcal"])
@pytest.mark.parametrize("kind", [wsurv.HazardRatio, wsurv.SurvivalCurves])
def test_results_pickle_with_a_local_function_in_the_formula(kind, method):
    def softened(x):
        return np.tanh(x)

    built = kind.from_formula(
        "Surv(time, event) ~ treatment", DATA, confounders="softened(x1) + x2"
    )
    results = built.fit_regularized(method) if method.startswith("r") else built.fit(method)
    expected = str(results.summary()), str(results.propensity.summary())
    revived = pickle.loads(pickle.dumps(results))
    assert (str(revived.summary()), str(revived.propensity.summary())) == expected
    pd.testing.assert_frame_equal(revived.bootstrap(3).table(), results.bootstrap(3).table())


def test_labels_stay_text_in_every_format():
    data = DATA.assign(treatment=DATA["treatment"].map({0: "<b>&", 1: "=1+$x_1$"}))
    summary = model(wsurv.SurvivalCurves, data, treated="=1+$x_1$").fit().summary()
    assert "&lt;b&gt;&amp;" in summary._repr_html_()
    assert "<b>&" not in summary._repr_html_()
    assert r"\$x\_1\$" in summary.as_latex()
    assert '"\'=1+$x_1$"' in summary.as_csv()
