"""The augmented estimators against the paper's equations and numerical derivatives."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import wsurv
from wsurv.estimators.curves import aipw
from wsurv.estimators.pooled_hazards import HazardModel, longest_first
from wsurv.glm import pooled
from wsurv.inference.curves.at_times import CurvesAtTimes
from wsurv.tests.codes import raises
from wsurv.tests.person_period import FORMULA, TERMS, Paper, cohort, hazards

UNCORRECTED = {"aipw": "aipw", "aipw_cal": "aipw", "ipw": "stacked", "ice": "stacked"}


def model(data, kind=wsurv.AIPWSurvivalCurves, **options):
    return kind.from_formula(FORMULA, data, **{"confounders": TERMS, **options})


def estimate(results, times, arm):
    return results.survival(times).query(f"arm == {arm}")["estimate"].to_numpy()


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    """Make these small cohorts span several tiles and blocks."""
    monkeypatch.setattr(pooled, "_TILE_PERIODS", 16)
    monkeypatch.setattr(pooled, "_TILE_CELLS", 400)
    monkeypatch.setattr(aipw, "_BLOCK_CELLS", 1)


@pytest.mark.parametrize("periods", [6, 40, None])
@pytest.mark.parametrize("censoring", [False, True])
def test_hazards_are_those_of_statsmodels_on_the_expanded_table(periods, censoring):
    data = cohort(0, periods=periods)
    sample, weights = model(data)._sample, data["sampling"].to_numpy()
    rows = longest_first(sample, 1)
    fit = HazardModel(sample, rows, weights, sample.confounders, censoring=censoring)
    times = fit.periods.times
    survival = np.column_stack([fit.survival(j) for j in range(len(times))])
    assert_allclose(1 - survival, hazards(data, 1, weights, TERMS, times, censoring), atol=1e-9)


@pytest.mark.parametrize(("periods", "weighted"), [(6, True), (None, True), (6, False)])
@pytest.mark.parametrize("method", UNCORRECTED)
def test_estimates_and_variances_follow_the_equations(method, periods, weighted):
    data = cohort(1, 120, periods=periods)
    terms = {"censoring": ["x1", "x3"], "outcome": ["x1", "x2"]}
    built = model(data, sampling_weights="sampling", **terms)
    fit = built.fit(method, UNCORRECTED[method], weighted_hazards=weighted)
    sampling, f = data["sampling"].to_numpy(), sm.add_constant(data[TERMS].to_numpy())
    share = sampling / sampling.sum()
    for arm in (0, 1):
        paper = Paper(data, arm, fit.weights.to_numpy(), sampling, **terms, weighted=weighted)
        own = (data["treatment"] == arm).to_numpy()
        steps = 1 + np.flatnonzero(np.isin(paper.times, data["time"][own & data["event"]]))

        def calibrated(k, paper=paper, own=own):
            first, w = paper.weighted_imputation(k), paper.w
            regression = sm.WLS(first[own] / w[own], f[own], ((w - 1) * sampling)[own]).fit()
            return first - (w - 1) * regression.predict(f)

        formula = {"aipw": paper.phi_ps, "aipw_cal": calibrated, "ipw": paper.ipw, "ice": paper.ice}
        phi = np.column_stack([formula[method](k) for k in steps])
        readings = CurvesAtTimes(fit.record, paper.times[steps - 1])
        assert_allclose(readings.estimate[arm], share @ phi, atol=1e-9)
        if method.startswith("aipw"):
            variance = share**2 @ (phi - share @ phi) ** 2
            assert_allclose(readings.covariance[arm, arm], variance, rtol=1e-7)
        if method == "aipw":
            assert_allclose(np.column_stack([paper.phi_or(k) for k in steps]), phi, atol=1e-12)


def test_two_period_formulas_of_the_supplement():
    data = cohort(2, periods=2)
    fit = model(data).fit("aipw", "aipw")
    p = Paper(data, 1, fit.weights.to_numpy())
    w, (_, r1, r2), (_, pi1, pi2), (_, m1, m2), (_, u1, u2) = p.w, p.R.T, p.pi.T, p.m.T, p.alive.T
    by_propensity = (
        w * r1 * r2 / (pi1 * pi2) * u2
        - w * r1 / pi1 * (r2 / pi2 - 1) * m2 * u1
        - w * (r1 / pi1 - 1) * m2 * m1
        - (w - 1) * m2 * m1
    )
    by_outcome = (
        w * r1 * r2 / (pi1 * pi2) * u1 * (u2 - m2) + w * r1 / pi1 * m2 * (u1 - m1) + m2 * m1
    )
    phi = estimate(fit, 2, 1) + fit.influence(2)[1, 2.0]
    assert_allclose(phi, by_propensity, atol=1e-8)
    assert_allclose(phi, by_outcome, atol=1e-8)


@pytest.mark.parametrize("periods", [6, None])
@pytest.mark.parametrize("options", [{}, {"sampling_weights": "sampling", "cluster": "family"}])
def test_constant_hazards_reduce_to_the_weighted_curves(periods, options):
    data = cohort(3, periods=periods)
    constant = model(data, censoring="1", outcome="1", **options)
    weighted = model(data, wsurv.SurvivalCurves, **options)
    ml = weighted.fit("ml", "stacked").survival()
    assert_allclose(constant.fit("aipw").survival()["estimate"], ml["estimate"], atol=1e-12)
    assert_allclose(constant.fit("ice", "stacked").survival(), ml, atol=1e-10)
    for ours, theirs in [("aipw", "calibrated"), ("aipw_hc3", "calibrated_hc3")]:
        cal_lin = weighted.fit("cal_lin", theirs).survival()
        # With few clusters the limits differ: only cal_lin's allow for the confounders' cost in df.
        same = ["estimate", "se"] if options else cal_lin.columns
        assert_allclose(constant.fit("aipw_cal", ours).survival()[same], cal_lin[same], atol=1e-10)
    # Without confounders the weights are normalised, which ipw needs.
    trial = model(data, confounders="1", **options).fit("ipw", "stacked").survival()
    assert_allclose(trial, weighted.fit("unweighted").survival(), atol=1e-10)


# Cohorts this small overfit the censoring model. The identities hold all the same.
@pytest.mark.tolerates("censoring_certain")
@pytest.mark.parametrize(("periods", "weighted"), [(6, True), (None, True), (6, False)])
@pytest.mark.parametrize("method", ["ipw", "ice"])
def test_stacked_influence_is_the_derivative_of_the_whole_fit(method, periods, weighted):
    data = cohort(4, 120, periods=periods)
    times = np.unique(data["time"])[:-1]

    def fit(subject=0, factor=1.0):
        weights = data["sampling"] * np.where(data.index == subject, factor, 1.0)
        built = model(data, sampling_weights=weights)
        return built.fit(method, "stacked", weighted_hazards=weighted)

    influence = fit().influence(times).to_numpy() / len(data)
    for subject in data.groupby(["treatment", "event"]).head(1).index:
        up, down = (
            CurvesAtTimes(fit(subject, np.exp(h)).record, np.asarray(times, float)).estimate.ravel()
            for h in (1e-4, -1e-4)
        )
        assert_allclose(influence[subject], (up - down) / 2e-4, rtol=1e-6, atol=1e-10)


@pytest.mark.tolerates("censoring_certain")
@pytest.mark.parametrize("weighted", [True, False])
def test_the_default_variance_widens_each_residual_for_its_leverage(weighted):
    data = cohort(7, 120)
    fit = model(data, outcome="x1 + x3").fit(weighted_hazards=weighted)
    paper = Paper(data, 1, fit.weights.to_numpy(), outcome=["x1", "x3"], weighted=weighted)
    own = paper.w > 0
    terms = sm.add_constant(data.loc[own, ["x1", "x3"]].to_numpy())
    rows = terms * np.sqrt(paper.w[own, None] ** weighted)
    leverage = np.zeros(len(data))
    leverage[own] = np.diag(rows @ np.linalg.pinv(rows))
    phi = paper.ice(4) + (paper.phi_ps(4) - paper.ice(4)) / (1 - leverage)
    assert_allclose(fit.influence(4)[1, 4.0], phi - phi.mean(), atol=1e-8)


@pytest.mark.parametrize("weighted", [True, False])
@pytest.mark.parametrize("method", ["aipw", "ipw", "ice"])
def test_the_corrected_error_of_a_proportion_is_the_jackknifes(method, weighted):
    data = cohort(8, 40).assign(event=True)
    fit = model(data, confounders="1").fit(method, weighted_hazards=weighted)
    for arm, alive in (data["time"] > 2).groupby(data["treatment"]):
        left_out = (alive.sum() - alive) / (len(alive) - 1)
        assert_allclose(fit.survival(2)["se"][arm], np.linalg.norm(left_out - alive.mean()))


@pytest.mark.tolerates("censoring_certain")
@pytest.mark.parametrize("method", UNCORRECTED)
def test_a_subject_copied_within_a_cluster_is_a_sampling_weight(method):
    data = cohort(5).assign(copies=lambda d: 1 + d.index % 3, subject=lambda d: d.index)
    copied = data.loc[data.index.repeat(data["copies"])].sample(frac=1, random_state=0)
    weighted = model(data, sampling_weights="copies").fit(method, UNCORRECTED[method])
    clustered = model(copied, cluster="subject").fit(method, UNCORRECTED[method])
    tables = (fit.contrast([2, 5])[["estimate", "se"]] for fit in (clustered, weighted))
    assert_allclose(*tables, 1e-7)


def test_outcome_model_regresses_the_modelled_imputation():
    data = cohort(6)
    fit = model(data).fit("aipw_cal")
    paper, own = Paper(data, 1, fit.weights.to_numpy()), (data["treatment"] == 1).to_numpy()
    imputed = paper.weighted_imputation(4)[own] / paper.w[own]
    expected = sm.WLS(imputed, sm.add_constant(data[TERMS][own]), paper.w[own] - 1).fit()
    assert_allclose(fit.outcome_model(1, 4).params, expected.params, atol=1e-8)
    with raises("not_available", wsurv.DataError):
        model(data).fit().outcome_model(1, 4)
