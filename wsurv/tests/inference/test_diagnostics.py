"""The checks of a fit: each against a literal version or a case with a known answer."""

import pickle
import re
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import expit, logit, ndtri

import wsurv
from wsurv.core.design import Design
from wsurv.core.sampling import SamplingDesign
from wsurv.estimators.diagnostics import agreement
from wsurv.estimators.diagnostics.balance import WeightedArms, relative_difference
from wsurv.inference.checks import STATISTICS
from wsurv.tests.codes import warns
from wsurv.tests.cohorts import CONFOUNDERS, cohort, model

DIFFER = "distributions_differ"


def follow_up(data, rng):
    return data.assign(time=rng.exponential(size=len(data)), event=rng.random(len(data)) < 0.8)


def node_cohort(n=2000):
    """Nobody without nodes is treated, though the treated can match the mean number."""
    rng = np.random.default_rng(0)
    nodes = rng.geometric(0.2, n) * (rng.random(n) < 0.55)
    data = pd.DataFrame({"age": rng.normal(55, 10, n), "nodes": nodes})
    return follow_up(data.assign(treatment=(nodes > 0) & (rng.random(n) < 0.3)), rng)


def bent_cohort(bend, n=3000, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 2)), columns=["x", "z"])
    chance = expit(0.4 * data["x"] + 0.4 * data["z"] + bend(data["x"], data["z"]))
    return follow_up(data.assign(treatment=rng.random(n) < chance), rng)


def warning_of(call, code, match=""):
    with warns(code, match=match) as caught:
        results = call()
    (warning,) = caught
    return results, str(warning)


def arms_of(arm, weights, cluster=None):
    return WeightedArms(
        [np.flatnonzero(arm == a) for a in np.unique(arm)], weights, SamplingDesign(cluster)
    )


@pytest.mark.tolerates("events_beyond_the_overlap")
@pytest.mark.parametrize("method", ["cal_lin", "ml"])
def test_a_missing_range_is_named_and_the_advice_works(method):
    data = node_cohort()
    fit = model(wsurv.HazardRatio, data, confounders="age + nodes").fit
    results, message = warning_of(lambda: fit(method), DIFFER, "of nodes")
    table = results.diagnostics()
    assert not table.loc[["positivity", "distributions"], "holds"].any()
    assert table.loc["positivity", "value"] == pytest.approx((data["nodes"] == 0).mean())
    controls = results.weights[~data["treatment"]]
    share = controls[data["nodes"] == 0].sum() / controls.sum()
    assert table.loc["distributions", "value"] == pytest.approx(share)
    assert message in results.summary().notes

    subset = eval(re.search(r"subset=(.*?),", message)[1], {"data": data})
    mended = model(wsurv.HazardRatio, data, confounders="age + nodes", subset=subset).fit(method)
    assert mended.diagnostics()["holds"].all()


def test_the_target_arm_may_lack_a_range_and_a_term_mends_it():
    data, options = node_cohort(), {"confounders": "age + nodes", "estimand": "att"}
    results, message = warning_of(model(wsurv.HazardRatio, data, **options).fit, DIFFER, "of nodes")
    assert results.diagnostics().loc["positivity", "holds"]
    options["confounders"] += " + " + re.search(r"Add (I\(.*?\))", message)[1]
    mended = model(wsurv.HazardRatio, data, **options).fit()
    assert (mended.weights == 0).any()
    assert mended.diagnostics()["holds"].all()


def test_exact_means_do_not_hide_a_missing_square():
    data = bent_cohort(lambda x, z: 0.5 * (x**2 - 1))
    score = wsurv.PropensityScore.from_formula("treatment ~ z + x", data)
    results, message = warning_of(score.fit, DIFFER, "of x")
    holds = results.diagnostics()["holds"]
    assert holds["means"]
    assert not holds["scores agree"]
    shuffled = data.sample(frac=1, random_state=0)
    again = wsurv.PropensityScore.from_formula("treatment ~ z + x", shuffled)
    assert warning_of(again.fit, DIFFER)[1] == message
    mended = wsurv.PropensityScore.from_formula("treatment ~ z + x + I(x**2)", data).fit()
    assert mended.diagnostics()["holds"].all()


def test_the_scores_disagree_over_a_product_that_no_margin_shows():
    data = bent_cohort(lambda x, z: 0.5 * x * z)
    results = wsurv.PropensityScore.from_formula("treatment ~ x + z", data).fit()
    assert results.diagnostics().loc["scores agree", "value"] < 1e-6
    assert any("differ by more than chance" in note for note in results.summary().notes)


def test_the_test_of_the_scores_is_the_wald_test_of_their_coefficients():
    data = bent_cohort(lambda x, z: 0.03 * x * z, n=40_000)
    results = wsurv.PropensityScore.from_formula("treatment ~ x + z", data).fit()
    f = np.column_stack([np.ones(len(data)), data[["x", "z"]]])
    treated = data["treatment"].to_numpy()
    influence = []
    for own, score in zip((~treated, treated), results.scores.to_numpy().T, strict=True):
        odds = own * np.exp(np.where(treated, -1, 1) * logit(score))
        influence.append((odds - ~own)[:, None] * f @ np.linalg.inv(f.T * odds @ f))
    spread = influence[0] + influence[1]
    difference = np.diff(results.params.to_numpy(), axis=1)[:, 0]
    wald = difference @ np.linalg.solve(spread.T @ spread, difference)
    test = agreement.score_agreement(f, treated, np.ones(len(f)), SamplingDesign())
    assert test.df == 3
    assert test.statistic == pytest.approx(wald, rel=0.1)


def test_a_saturated_model_has_scores_that_cannot_differ():
    data = cohort(0, 300)
    table = model(wsurv.HazardRatio, data, confounders="x3").fit().diagnostics()
    assert table.loc["scores agree", "value"] == 1


@pytest.mark.parametrize("clustered", [False, True])
def test_a_gap_and_its_limit_equal_the_literal_sums(clustered):
    rng = np.random.default_rng(1)
    arm, x = rng.integers(3, size=300), rng.integers(4, size=300) * 1.0
    weights = rng.lognormal(size=300) * (rng.random(300) < 0.9) * (1 + 3 * (arm == 2) * (x > 1))
    cluster = rng.integers(30, size=300) if clustered else None
    (gap,) = arms_of(arm, weights, cluster).share_gaps(Design(x[:, None], ("x",)), least=1)

    shares = [weights * (arm == a) / weights[arm == a].sum() for a in gap.arms]
    low, sizes = x <= gap.below, np.array([1 / (share @ share) for share in shares])
    assert_allclose(gap.shares, [share @ low for share in shares])
    common = np.average(gap.shares, weights=sizes)
    parts = (shares[0] - shares[1]) * (low - common)
    variances = [common * (1 - common) * (1 / sizes).sum(), parts @ parts]
    if clustered:
        variances.append((np.bincount(cluster, parts) ** 2).sum())
    # Two sides, three cuts and three pairs of arms.
    assert gap.threshold == pytest.approx(-ndtri(0.01 / 18) * np.sqrt(max(variances)))


def test_chance_allows_for_clusters_and_a_large_cohort_for_what_matters():
    rng = np.random.default_rng(2)
    cluster = np.arange(6000) // 300
    design, weights = Design(rng.normal(size=(20, 1))[cluster], ("x",)), np.ones(6000)
    assert arms_of(cluster % 2, weights).share_gaps(design, 1)[0].excess > 1
    assert arms_of(cluster % 2, weights, cluster).share_gaps(design, 1)[0].excess < 1

    arm = np.arange(100_000) % 2
    design = Design((rng.normal(size=len(arm)) + 0.1 * arm)[:, None], ("x",))
    (gap,) = arms_of(arm, np.ones(len(arm))).share_gaps(design, 1)
    assert gap.difference > 0.03
    assert gap.excess < 1


@pytest.mark.parametrize("seed", range(3))
def test_the_first_look_misses_no_term_dense_or_sparse(seed):
    rng = np.random.default_rng(seed)
    arm = rng.integers(2, size=3000)
    x = rng.normal(size=(3000, 40)) + np.outer(arm, np.linspace(0, 0.5, 40))
    x *= rng.random(x.shape) < rng.uniform(0.1, 2, 40)
    x[:, ::3] = x[:, ::3] > 0.5
    arms, names = arms_of(arm, rng.uniform(0, 2, 3000)), tuple(f"x{j}" for j in range(40))
    every = [gap for gap in arms.share_gaps(Design(x, names), least=40) if gap.excess > 1]
    assert 5 < len(every) < 35
    for matrix in (x, sparse.csc_array(x)):
        assert [gap for gap in arms.share_gaps(Design(matrix, names)) if gap.excess > 1] == every


def test_the_check_of_distributions_makes_no_copy_of_the_design():
    rng = np.random.default_rng(0)
    design = Design(rng.random((100_000, 50)), tuple(map(str, range(50))))
    arms = arms_of(np.arange(100_000) % 2, np.ones(100_000))
    tracemalloc.start()
    arms.share_gaps(design, least=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < design.matrix.nbytes / 3


def test_the_checks_run_once_for_a_reused_fit_and_never_in_a_replicate(monkeypatch):
    calls, share_gaps = [], WeightedArms.share_gaps
    monkeypatch.setattr(WeightedArms, "share_gaps", lambda *a: calls.append(1) or share_gaps(*a))
    data = cohort(0, 300)
    score = wsurv.PropensityScore.from_formula(f"treatment ~ {CONFOUNDERS}", data).fit()
    model(wsurv.SurvivalCurves, data, propensity=score).fit().summary()
    model(wsurv.HazardRatio, data, propensity=score).fit().bootstrap(5)
    assert len(calls) == 1


@pytest.mark.parametrize(
    ("heavy", "weight", "dominate"), [(1000, 1e4, False), (15, 1e5, True), (1, 2000, True)]
)
def test_subjects_dominate_only_if_they_are_few(heavy, weight, dominate):
    weights = np.ones(11_200)
    weights[-heavy:] = weight
    data = pd.DataFrame({"treatment": np.arange(11_200) < 200, "w": weights})
    fit = model(wsurv.HazardRatio, follow_up(data, np.random.default_rng(0)), weights="w").fit
    results = warning_of(fit, "dominant_weights", "treatment=")[0] if dominate else fit()
    holds = results.diagnostics()["holds"]
    assert holds[["largest weight", "effective size"]].all() != dominate


def crowded():
    rng = np.random.default_rng(3)
    data = pd.DataFrame(rng.normal(size=(240, 12))).add_prefix("x")
    return follow_up(data.assign(treatment=np.arange(240) < 50), rng), list(data.columns)


@pytest.mark.parametrize("method", ["cal_lin", "cal"])
def test_the_papers_variance_warns_of_leverage_and_the_advice_works(method):
    data, terms = crowded()
    fit = model(wsurv.HazardRatio, data, confounders=terms).fit
    narrow, message = warning_of(lambda: fit(method, "calibrated"), "narrow_variance")
    advised = re.search(r'cov_type="calibrated_hc3"|(?<=fit\().*?(?=\))', message)[0]
    assert eval(f"fit({advised})", {"fit": fit}).bse.iloc[0] > 1.1 * narrow.bse.iloc[0]

    squares, hats = [], []
    for _, arm in data.assign(weight=narrow.weights).groupby("treatment"):
        f = np.column_stack([np.ones(len(arm)), arm[terms]]) * np.sqrt(arm[["weight"]] - 1).values
        hats += [*np.diag(f @ np.linalg.pinv(f))]
        squares += [*(arm["weight"] / arm["weight"].sum()) ** 2]
    leverage = narrow.diagnostics().loc["leverage", "value"]
    assert leverage == pytest.approx(np.average(hats, weights=squares))


def test_the_stacked_variance_warns_of_few_effective_subjects():
    data = cohort(0, 200).assign(treatment=np.arange(200) < 14, event=1)
    fit = model(wsurv.HazardRatio, data, confounders="x2").fit
    results, _ = warning_of(lambda: fit("ml"), "narrow_variance", "plain fit()")
    assert results.diagnostics().loc["variance", "value"] == results.effective_sample_size.iloc[1]
    assert results.diagnostics().loc["variance", "meaning"] == "effective subjects >= limit"
    assert fit().diagnostics().loc["variance", "holds"]
    assert fit().diagnostics().loc["variance", "meaning"] == "effective subjects; any passes"


def test_the_naive_variance_warns_only_of_weights_that_are_not_one():
    fit = model(wsurv.SurvivalCurves, cohort(0)).fit
    warning_of(lambda: fit("ml", "survival_naive"), "weights_read_as_counts")
    row = fit("unweighted", "survival_naive").diagnostics().loc["variance"]
    assert (row["value"], row["meaning"]) == (1, "share of the due standard error >= limit")


@pytest.mark.parametrize("n", [400, 1000])
def test_the_papers_analysis_of_its_own_design_is_quiet(n):
    for seed in range(5):
        data = wsurv.simulation.simulate(n, rng=seed)
        results = model(wsurv.HazardRatio, data, confounders=list(data.columns[3:])).fit(
            "cal_lin", "calibrated"
        )
        assert results.diagnostics().loc["leverage", "value"] < 0.15


FITS = {
    "curves": lambda data: model(wsurv.SurvivalCurves, data).fit(),
    "clusters": lambda data: model(
        wsurv.HazardRatio, data, cluster="family", sampling_weights="sampling"
    ).fit(),
    "ato": lambda data: model(wsurv.HazardRatio, data, estimand="ato").fit("ml"),
    "own": lambda data: model(wsurv.HazardRatio, data, weights="own").fit(),
    "crude": lambda data: model(wsurv.HazardRatio, data).fit("unweighted"),
    "lasso": lambda data: model(wsurv.HazardRatio, data).fit_regularized("rcw", 0.01),
    "refit": lambda data: model(wsurv.HazardRatio, data).fit_regularized(alpha=0.01),
    "aipw": lambda data: model(wsurv.AIPWSurvivalCurves, data, horizon=1).fit(),
    "no terms": lambda data: model(
        wsurv.AIPWSurvivalCurves, data, confounders="1", horizon=1
    ).fit(),
}


@pytest.mark.parametrize("name", FITS)
def test_every_fit_has_a_table_with_advice_where_a_check_does_not_hold(name):
    results = FITS[name](cohort(0, 400, periods=None))
    table = results.diagnostics()
    assert list(table) == ["value", "limit", "holds", "where", "advice", "meaning"]
    assert {"largest weight", "subjects", "events", "censoring"} <= set(table.index)
    assert ("clusters" in table.index) == (name == "clusters")
    assert (table["holds"].fillna(False) == (table["advice"] == "")).all()
    failing = table.index[~table["holds"].fillna(True)].drop("censoring", errors="ignore").tolist()
    assert failing == ["means"] * (name == "crude")
    for row in table.dropna().itertuples():
        assert row.Index in STATISTICS or row.meaning.startswith(("P value", "nothing to test"))
        if row.meaning.endswith("limit"):
            gap = row.value - row.limit if ">=" in row.meaning else row.limit - row.value
            assert row.holds == (gap >= 0)
    assert table["holds"].isna().tolist() == table["value"].isna().tolist()
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(results)).diagnostics(), table)


def test_dependent_censoring_fails_unless_the_estimator_allows_for_it():
    data = cohort(0, 600)
    data["event"] *= (data["x2"] < 0.3) | (data.index % 4 == 0)
    curves = model(wsurv.SurvivalCurves, data).fit()
    row = curves.diagnostics().loc["censoring"]
    assert row["value"] == curves.censoring_test().pvalue.min()
    assert not row["holds"]
    modelled = model(wsurv.AIPWSurvivalCurves, data, horizon=2).fit().diagnostics().loc["censoring"]
    assert modelled["value"] < 0.01
    assert modelled["holds"]


def test_the_figures_give_no_false_all_clear():
    data = node_cohort().assign(sampling=lambda d: 1.0 + (d["nodes"] > 5))
    score = wsurv.PropensityScore.from_formula(
        "treatment ~ age + nodes", data, sampling_weights="sampling"
    )
    results, _ = warning_of(score.fit, DIFFER)
    figure = pytest.importorskip("matplotlib.figure").Figure
    label = results.plot_balance(ax=figure().subplots()).get_xlabel()
    assert "distribution of nodes" in " ".join(label.split())
    bars = results.plot_overlap(ax=figure().subplots()).patches[::2]
    for patch, rows in zip(bars, (data["treatment"], ~data["treatment"]), strict=True):
        heights, edges, _ = patch.get_data()
        counts = np.histogram(
            results.scores.iloc[:, 0][rows], edges, weights=data["sampling"][rows]
        )
        assert_allclose(np.abs(heights), 100 * counts[0] / data["sampling"][rows].sum())


def test_the_relative_difference_of_three_arms_is_that_of_the_worst_pair():
    x, arm = np.array([0.0, 2, 1, 3, -3, -1]), np.repeat([0, 1, 2], 2)
    difference = relative_difference(Design(x[:, None], ("x",)), arm, np.ones(6))
    assert_allclose(difference, [4 / np.sqrt(2)])


def test_a_penalty_that_leaves_a_confounder_is_told_to_fall():
    fit = model(wsurv.HazardRatio, cohort(0, 400, periods=None)).fit_regularized
    with pytest.warns(wsurv.WsurvWarning, match="distribution of x1.*lower alpha"):
        fit("rcw", 0.6)
    assert fit("rcw", 0.01).diagnostics().loc["distributions", "holds"]
