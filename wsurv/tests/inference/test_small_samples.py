"""Few events, few clusters, and curves that reach 0, against textbook answers."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import wsurv
from wsurv.core.notes import collected
from wsurv.estimators.few_clusters import ClusterResponse
from wsurv.inference.intervals.small_samples import WIDE_LIMITS
from wsurv.tests.codes import warns
from wsurv.tests.cohorts import cohort, model


def counts(kind, events, size, control_events, controls, **options):
    """Fit arms with these numbers of events, spread over a follow-up that ends at 1."""

    def arm(events, size):
        return np.append(np.arange(1, events + 1) / (events + 1), np.ones(size - events))

    time = np.append(arm(events, size), arm(control_events, controls))
    return kind(time, time < 1, np.repeat([1, 0], [size, controls]), **options).fit()


@pytest.mark.tolerates("wide_limits")
def test_no_events_in_a_small_arm_are_no_evidence():
    curves = counts(wsurv.SurvivalCurves, 0, 40, 80, 4000)
    with warns("arm_without_events", match="hazard ratio is 0"):
        hazard_ratio = counts(wsurv.HazardRatio, 0, 40, 80, 4000)
    with warns("ratio_of_zero"):
        risk_ratio = curves.contrast(1, "risk_ratio")
    pvalues = [
        *(test.pvalue for test in (curves.logrank_test(), curves.wald_test([0.5, 1]))),
        *(table["pvalue"].item() for table in (curves.contrast(1), risk_ratio)),
        *curves.rmst(1)["pvalue"].iloc[2:],
        *hazard_ratio.compare_variances()["pvalue"],
        hazard_ratio.wald_test().pvalue,
    ]
    # R's survdiff gives 0.37, and the mid-p value of the count is 0.45.
    assert all(0.3 < p < 1 for p in pvalues)
    # The mid-p limit of a risk of 0 in 40 is 0.072, or 3.6 times that of the controls.
    assert 1 - curves.survival(1)["lower"][1] == pytest.approx(1 - 0.05 ** (1 / 40), rel=0.05)
    assert risk_ratio["upper"].item() == pytest.approx(3.6, rel=0.06)
    assert hazard_ratio.hazard_ratio()["upper"].item() == pytest.approx(3.7, rel=0.06)
    assert hazard_ratio.e_value()["e_value_limit"].item() == 1
    assert "few events" in str(hazard_ratio.summary())


@pytest.mark.tolerates("wide_limits")
@pytest.mark.parametrize("events", [0, 1, 2, 9])
def test_without_weights_or_censoring_the_limits_are_beta_quantiles(events):
    row = counts(wsurv.SurvivalCurves, events, 50, 30, 100).survival(1, "plain").iloc[1]
    lower = stats.beta.ppf(0.025, 50 - events + 1 / 3, events + 2 / 3)
    upper = stats.beta.ppf(0.975, 50 - events + 2 / 3, events + 1 / 3) if events else 1
    assert_allclose([row["lower"], row["upper"]], [lower, upper])


@pytest.mark.tolerates("wide_limits")
def test_the_limit_without_events_counts_only_those_still_followed():
    time = np.concatenate([np.full(90, 1.0), np.full(10, 3.0), np.full(50, 3.0)])
    curves = wsurv.SurvivalCurves(time, np.zeros(150), np.repeat([1, 0], [100, 50])).fit()
    expected = [stats.beta.ppf(0.025, size + 1 / 3, 2 / 3) for size in (100, 10)]
    assert_allclose(curves.survival([1, 2])["lower"][2:], expected)


@pytest.mark.tolerates("arm_without_events", "ratio_of_zero", "wide_limits")
@pytest.mark.parametrize("clusters", [None, 12])
@pytest.mark.parametrize("events", [(0, 9), (3, 12), (15, 4), (16, 30), (40, 55)])
def test_an_interval_at_the_level_of_the_p_value_just_reaches_the_null(events, clusters):
    rng = np.random.default_rng(0)
    options = {"weights": rng.uniform(1, 2, 300)}
    options["cluster"] = clusters and rng.integers(clusters, size=300)
    design = (events[0], 140, events[1], 160)
    curves = counts(wsurv.SurvivalCurves, *design, **options)
    tables = [
        (lambda alpha: curves.contrast(1, "risk_difference", alpha), 0),
        (lambda alpha: curves.contrast(1, "risk_ratio", alpha), 1),
        (lambda alpha: curves.contrast(1, "cumulative_hazard_ratio", alpha), 1),
        (lambda alpha: curves.rmst(1, alpha).iloc[[2]], 0),
        (counts(wsurv.HazardRatio, *design, **options).hazard_ratio, 1),
    ]
    for table, null in tables:
        row = table(table(0.05)["pvalue"].item()).iloc[0]
        assert min(abs(row["lower"] - null), abs(row["upper"] - null)) < 1e-4


def case_cohort(size):
    """All cases, and one in a hundred of the others."""
    rng = np.random.default_rng(0)
    arm = rng.binomial(1, 0.5, size)
    time = rng.exponential(1 / (0.0005 * 0.6**arm))
    chance = np.where(time < 10, 1, 0.01)
    kept = rng.random(size) < chance
    return (np.minimum(time, 10)[kept], time[kept] < 10, arm[kept]), 1 / chance[kept]


def test_a_case_cohort_study_has_the_usual_limits():
    columns, weights = case_cohort(100_000)
    row = wsurv.HazardRatio(*columns, sampling_weights=weights).fit().hazard_ratio().iloc[0]
    # From R's svycoxph.
    assert_allclose(row[["estimate", "lower", "upper"]], [0.496, 0.394, 0.625], atol=5e-4)
    curves = wsurv.SurvivalCurves(*columns, sampling_weights=weights).fit()
    for row in (curves.contrast(10).iloc[0], curves.rmst(10).iloc[2]):
        assert row["upper"] - row["estimate"] == pytest.approx(stats.norm.ppf(0.975) * row["se"])


@pytest.mark.tolerates("wide_limits")
def test_an_unseen_case_has_the_sampling_weight_of_the_cases():
    (time, event, arm), weights = case_cohort(20_000)
    kept = ~event | (arm == 0)
    curves = wsurv.SurvivalCurves(
        time[kept], event[kept], arm[kept], sampling_weights=weights[kept]
    )
    size = weights[kept & (arm == 1)].sum()
    expected = stats.beta.ppf(0.975, 2 / 3, size + 1 / 3)
    assert 1 - curves.fit().survival(10)["lower"][1] == pytest.approx(expected, rel=0.02)


@pytest.mark.tolerates("wide_limits")
def test_events_that_only_happen_to_be_light_leave_the_unseen_one_typical():
    weights = np.tile([1.0, 4.0], 100)
    weights[[1, 101]] = 1.0
    sampled, weighted = (
        counts(wsurv.SurvivalCurves, 1, 100, 1, 100, **{name: weights}).contrast(1)
        for name in ("sampling_weights", "weights")
    )
    assert_allclose(sampled, weighted)


def by_period(table):
    """Fit arms with a row of `table` each: the events at times 1, 2, ..., and then the rest."""
    table = np.asarray(table)
    arm, period = (x.ravel().repeat(table.ravel()) for x in np.indices(table.shape))
    return wsurv.SurvivalCurves(period + 1.0, period + 1 < table.shape[1], arm, reference=0).fit()


@pytest.mark.parametrize(
    ("table", "tolerance"),
    [
        ([[29, 5, 66], [19, 26, 55]], 1e-9),
        ([[29, 5, 66], [20, 26, 54]], 1e-9),
        ([[9, 6, 0, 85], [2, 16, 7, 75]], 0.01),
        ([[12, 6, 82], [8, 20, 122], [25, 11, 84]], 0.06),
        ([[8, 92], [14, 86], [19, 81], [11, 89]], 0.06),
    ],
)
def test_the_joint_test_with_few_events_is_near_pearsons(table, tolerance):
    expected = stats.chi2_contingency(table)
    test = by_period(table).wald_test(np.arange(1, len(table[0])))
    assert test.df == expected.dof
    assert test.statistic == pytest.approx(expected.statistic, rel=tolerance)


def test_joint_tests_of_six_arms_stay_near_pearsons_as_events_are_added():
    for events in range(8, 23):
        table = [[n, 300 - n] for n in (events, 24, 30, 36, 40, 27)]
        curves, expected = by_period(table), stats.chi2_contingency(table).statistic
        assert curves.logrank_test().statistic == pytest.approx(expected, rel=0.05)
        assert curves.wald_test(1).statistic == pytest.approx(expected, rel=0.06)


@pytest.mark.tolerates("arm_without_events")
def test_the_tests_of_hazard_ratios_of_several_arms_pass_smoothly_to_walds():
    for events in (0, 5, 10, 11, 19, 20):
        table = np.array([[n, 300 - n] for n in (24, events, 30)])
        arm, late = (x.ravel().repeat(table.ravel()) for x in np.indices(table.shape))
        test = wsurv.HazardRatio(late + 1.0, late == 0, arm, reference=0).fit().wald_test()
        assert test.statistic == pytest.approx(stats.chi2_contingency(table).statistic, rel=0.1)


def reasons(question):
    """Return the arm and the code of each reason that is given for wide limits."""
    with collected(silently=True) as notes:
        question()
    given = [x.values["why"] for x in notes if x.code == WIDE_LIMITS]
    return [(x.values.get("arm"), x.code) for x in given]


def test_wide_limits_are_put_down_to_their_true_cause():
    # Nothing happens after time 1, but by time 3 only two of the treated are still followed.
    first = np.linspace(0.1, 0.9, 8)
    time = np.r_[first, np.full(190, 2.0), 4, 4, first, first, np.full(184, 4.0)]
    curves = wsurv.SurvivalCurves(time, time < 1, np.repeat([1, 0], 200)).fit()
    assert reasons(lambda: curves.contrast([0, 1.5])) == []
    with pytest.warns(wsurv.WsurvWarning, match="at 3 lies .* treatment=1 has only 2 of its 200"):
        curves.contrast([1.5, 3])

    rare = counts(wsurv.SurvivalCurves, 0, 40, 80, 4000)
    for question in (rare.survival, rare.contrast, rare.rmst):
        assert set(reasons(functools.partial(question, 1))) == {(1, "few_events")}
    assert reasons(rare.survival) == []

    weights = np.where(np.arange(400) % 200 < 12, 1, 15)
    light = counts(wsurv.HazardRatio, 12, 200, 100, 200, weights=weights)
    assert reasons(light.hazard_ratio) == [(1, "unequal_weights")]
    with warns("few_clusters", "identical_fits"):
        clustered = by_cluster(4, lambda cluster: cluster % 2)[0].fit()
        pooled = wsurv.pool([light, light])
    assert reasons(lambda: clustered.contrast(1)) == [(None, "few_clusters")]
    assert reasons(pooled.hazard_ratio) == [(1, "unequal_weights")]
    assert reasons(light.compare_variances) == [(1, "unequal_weights")]
    assert reasons(clustered.quantile) == [(None, "few_clusters")] * 2
    assert reasons(lambda: clustered.confidence_band([1])) == [(None, "few_clusters")] * 3


def test_wide_limits_are_put_down_to_few_imputations():
    rng = np.random.default_rng(0)
    arm, time = np.arange(400) % 2, rng.exponential(size=400)
    fits = [wsurv.HazardRatio(time * x**arm, np.ones(400), arm).fit() for x in (1, 1.6)]
    with warns("repeated_fits"):
        two, twenty = wsurv.pool(fits), wsurv.pool(fits * 10)
    assert reasons(two.hazard_ratio) == [(None, "few_imputations")]
    assert reasons(twenty.hazard_ratio) == []


def test_wide_limits_name_their_cause():
    status = np.where(np.arange(400) == 0, "rare", np.tile(["alive", "died"], 200))
    columns = np.linspace(0.1, 2, 400), status, np.arange(400) // 2 % 2
    fit = wsurv.CumulativeIncidence(*columns, censored="alive").fit()
    with pytest.warns(wsurv.WsurvWarning, match="For the cause rare, .*=1 has 0 events"):
        fit.incidence(1)


@pytest.mark.parametrize("design", ["plain", "weights", "sampling_weights", "cluster", "arms"])
def test_one_more_subject_moves_no_limit_or_p_value_far_more_than_the_estimate(design):
    """Arm 1 gains early events one by one, through the whole range in which a rule fades.

    Each newcomer is a cluster of their own. The curves cross, so that tests at single times and
    a joint test disagree.
    """
    rng, newcomers = np.random.default_rng(0), 24
    # Each arm's events before 0.5, its events after, and its survivors.
    table = [[29, 5, 66], [2, 26, 55]]
    if design == "arms":
        table = [[15, 15, 90], [2, 2, 90], *[[n, n, 90] for n in (12, 13, 24, 25)]]
    table = np.array(table)
    arm, period = (
        np.append(x.ravel().repeat(table.ravel()), [new] * newcomers)
        for x, new in zip(np.indices(table.shape), (1, 0), strict=True)
    )
    size, first = len(arm), table.sum()
    time = np.minimum((period + rng.random(size)) / 2, 1)
    hospital = rng.permutation(np.append(np.arange(40), rng.integers(6, size=first - 40)))
    options = {
        "weights": rng.lognormal(0, 0.2, size),
        "sampling_weights": rng.uniform(1, 2, size) * np.where(time < 1, 1, 1.2),
        "cluster": np.append(hospital, 40 + np.arange(newcomers)),
    }

    def answers(n):
        columns = time[:n], time[:n] < 1, arm[:n]
        given = {design: options[design][:n]} if design in options else {}
        curves, ratio = (
            kind(*columns, reference=0, **given).fit()
            for kind in (wsurv.SurvivalCurves, wsurv.HazardRatio)
        )
        names = ["estimate", "lower", "upper"]
        rows = np.vstack([curves.contrast([0.5, 1])[names], np.log(ratio.hazard_ratio()[names])])
        tests = curves.wald_test([0.5, 1]), curves.logrank_test(), ratio.wald_test()
        return rows, stats.norm.isf([test.pvalue / 2 for test in tests])

    rows, z = map(np.array, zip(*map(answers, range(first, size)), strict=True))
    # Moves are in standard errors, of which an interval spans about four.
    moves = np.abs(np.diff(rows, axis=0)) / (rows[1:, :, 2:] - rows[1:, :, 1:2]) * 4
    largest = np.maximum(moves[:, :, 1:].max(axis=(1, 2)), np.abs(np.diff(z, axis=0)).max(axis=1))
    assert (largest / moves[:, :, 0].max(axis=1)).max() < 3


@pytest.mark.tolerates("wide_limits")
def test_a_curve_that_has_reached_zero_stays_there():
    time, event = [1, 2, 3, 4, 5, 6, 2, 4, 7, 9, 12, 12], [1] * 10 + [0, 0]
    curves = wsurv.SurvivalCurves(time, event, [0] * 6 + [1] * 6).fit()
    row = curves.survival(10).iloc[0]
    assert (row["estimate"], row["se"], row["lower"]) == (0, 0, 0)
    assert row["upper"] == pytest.approx(stats.beta.ppf(0.975, 2 / 3, 6 + 1 / 3))
    assert curves.rmst(10)["estimate"][0] == pytest.approx(3.5)
    assert curves.contrast(10)["estimate"].item() == pytest.approx(1 / 3)
    assert curves.survival().query("arm == 0")["time"].max() == 6
    with warns("after_follow_up", match="at 12"):
        assert curves.survival(13)["estimate"].isna().tolist() == [False, True]


def by_cluster(n_clusters, arm):
    """Return curves of equal clusters with one event time, and each cluster's risk by arm."""
    rng, cluster = np.random.default_rng(1), np.arange(n_clusters).repeat(100)
    data = pd.DataFrame({"cluster": cluster, "arm": arm(cluster)})
    data["event"] = rng.random(len(data)) < rng.uniform(0.3, 0.6, n_clusters)[cluster]
    curves = wsurv.SurvivalCurves(np.ones(len(data)), data["event"], data["arm"], cluster=cluster)
    return curves, data.groupby(["cluster", "arm"])["event"].mean().unstack()


@pytest.mark.tolerates("wide_limits")
def test_equal_clusters_treated_whole_give_the_two_sample_t_test():
    curves, risks = by_cluster(6, lambda cluster: cluster % 2)
    with pytest.warns(wsurv.WsurvWarning, match=r"6 clusters .* 4.0 degrees of freedom"):
        fit = curves.fit()
    expected = stats.ttest_ind(risks[1].dropna(), risks[0].dropna()).pvalue
    assert fit.contrast(1)["pvalue"].item() == pytest.approx(expected)
    assert fit.wald_test(1).pvalue == pytest.approx(expected)
    assert fit.logrank_test().pvalue == pytest.approx(expected, rel=0.1)


@pytest.mark.tolerates("wide_limits")
def test_equal_clusters_treated_within_give_the_paired_t_test():
    curves, risks = by_cluster(15, lambda cluster: np.arange(len(cluster)) % 2)
    fit = curves.fit()
    assert fit.contrast(1)["pvalue"].item() == pytest.approx(stats.ttest_rel(risks[1], risks[0])[1])
    assert "t with 14.0 degrees" in " ".join(str(fit.summary()).split())


def test_the_allowance_fades_as_equal_clusters_grow_many():
    def widening(n_clusters):
        row = by_cluster(n_clusters, lambda cluster: cluster % 2)[0].fit().contrast(1).iloc[0]
        return (row["upper"] - row["estimate"]) / (stats.norm.ppf(0.975) * row["se"])

    factors = np.array([widening(n) for n in (48, 50, 60, 62, 118, 120)])
    assert (np.diff(factors) < 0).all()
    assert np.diff(factors)[::2].min() > -0.003
    assert factors[-1] == pytest.approx(1)


def test_one_more_hospital_of_one_patient_hardly_changes_the_interval():
    rng = np.random.default_rng(0)
    sizes = np.ceil(30 * np.exp(1.2 * stats.norm.ppf((np.arange(49) + 0.5) / 49))).astype(int)
    site = np.append(np.repeat(np.arange(49), sizes), 49)
    arm = rng.binomial(1, 0.5, len(site))
    time = rng.exponential(np.exp(rng.normal(0, 0.3, (50, 2))[site, arm]))
    data = pd.DataFrame({"time": np.minimum(time, 1), "event": time < 1, "arm": arm, "site": site})
    before, after = (
        wsurv.HazardRatio.from_formula("Surv(time, event) ~ arm", x, cluster="site").fit()
        for x in (data[:-1], data)
    )
    assert_allclose(before.hazard_ratio(), after.hazard_ratio(), rtol=0.01)
    assert np.ptp(after.conf_int().to_numpy()) > 1.3 * 2 * 1.96 * after.bse.item()


def test_with_strata_the_degrees_of_freedom_are_clusters_less_strata():
    cluster = np.random.default_rng(0).integers(12, size=400)
    options = {"cluster": cluster, "sampling_strata": cluster // 3}
    row = counts(wsurv.HazardRatio, 60, 200, 80, 200, **options).hazard_ratio().iloc[0]
    assert np.log(row["upper"] / row["estimate"]) == pytest.approx(
        stats.t.ppf(0.975, 8) * row["se"]
    )


def test_clusters_that_leave_nothing_to_estimate_give_nan():
    with warns("few_clusters"):
        fit = model(wsurv.SurvivalCurves, cohort(3, n=600), cluster=np.arange(600) % 4).fit()
    with warns("too_few_clusters_to_test"):
        assert np.isnan(fit.wald_test([1, 2, 3, 4]).pvalue)


@pytest.mark.parametrize(("method", "cov_type"), [("ml", "stacked"), ("cal_lin", "calibrated_hc3")])
def test_the_cluster_response_is_the_influence_of_cluster_indicators(method, cov_type):
    cluster = np.random.default_rng(2).integers(7, size=200)
    record = model(wsurv.SurvivalCurves, cohort(3, n=200)).fit(method, cov_type).record
    weighting = record.weighting
    influence, member = weighting.influence_map(1, record.variance), np.eye(7)[cluster]
    own, weights = member[influence.rows], weighting.total[influence.rows]
    expected = member.T @ influence((own - weights @ own / weights.sum()) / weights.sum())
    diagonal, left, right = ClusterResponse.of(cluster, weighting.total, influence).covariance()
    assert_allclose(np.diag(diagonal) + left @ right.T, expected @ expected.T, atol=1e-12)


@pytest.mark.tolerates("ratio_of_zero")
@pytest.mark.parametrize("cluster", [None, "family"])
@pytest.mark.parametrize("method", ["unweighted", "ml", "cal_lin"])
def test_period_variances_equal_those_from_the_influence(method, cluster):
    data, times = cohort(4, n=300), [1, 1.5, 2, 4, 5]
    curves = model(wsurv.SurvivalCurves, data, cluster=cluster).fit(method)
    survival = curves.survival(times)["estimate"].to_numpy().reshape(2, -1)
    of_logs = curves.influence(times).to_numpy().reshape(300, 2, -1) / survival / 300
    with np.errstate(invalid="ignore"):
        relative = np.diff(of_logs, prepend=0) / np.diff(np.log(survival), prepend=0)
    gaps = pd.DataFrame(relative[:, 1] - relative[:, 0])[[0, 2, 3, 4]]
    expected = np.linalg.norm(gaps.groupby(data[cluster]).sum() if cluster else gaps, axis=0)
    found = curves.contrast(times, "cumulative_hazard_ratio")["se"]
    assert_allclose(found[[0, 2, 3, 4]], expected)
    assert np.isnan(found[1])


def test_a_constant_hazard_ratio_is_the_cumulative_one_in_every_period():
    quantiles = -np.log((np.arange(5000) + 0.5) / 5000)
    time = np.append(quantiles / 0.2, quantiles / 0.1)
    curves = wsurv.SurvivalCurves(time, np.ones(10000), np.repeat([0, 1], 5000)).fit()
    assert_allclose(curves.contrast([6, 24], "cumulative_hazard_ratio")["estimate"], 0.5, 0.01)
    with pytest.warns(wsurv.WsurvWarning, match=r"to 6 it is 0.646.*cumulative_hazard_ratio"):
        assert_allclose(curves.contrast([6, 24], "hazard_ratio")["estimate"], [0.65, 0.86], 0.01)
    assert_allclose(curves.contrast([0.5, 1], "hazard_ratio")["estimate"], 0.51, 0.02)


def test_compare_names_its_scale_and_offers_another():
    data = cohort(5)
    fit, curves = (model(kind, data).fit() for kind in (wsurv.HazardRatio, wsurv.SurvivalCurves))
    assert "log hazard ratio" in str(wsurv.compare([fit]))
    ratios = wsurv.compare([fit], scale="ratio")
    assert ratios.columns.names[0] == "hazard ratio"
    assert_allclose(ratios, fit.hazard_ratio().drop(columns="pvalue"))
    risks = wsurv.compare([curves], 2, scale="risk")
    assert_allclose(risks["upper"].iloc[:, 0], 1 - curves.survival(2)["lower"])
    with pytest.raises(wsurv.DataError, match="'survival', 'risk'"):
        wsurv.compare([curves], scale="ratio")


def test_the_bootstrap_names_its_scale_and_offers_others():
    data = cohort(5, n=300)
    fit, curves = (
        model(kind, data).fit("ml") for kind in (wsurv.HazardRatio, wsurv.SurvivalCurves)
    )
    thetas = fit.bootstrap(41)
    assert "log hazard ratio" in str(thetas.table())
    assert "Log hazard ratio" in str(thetas)
    limits = ["estimate", "lower", "upper"]
    assert_allclose(thetas.table(scale="ratio")[limits], np.exp(thetas.table()[limits]))
    assert_allclose(thetas.table(scale="ratio")["se"], thetas.bse)

    resampled = curves.bootstrap(41, times=[2, 4])
    risk, survival = resampled.table(scale="risk"), resampled.table()
    assert (survival.columns.name, risk.columns.name) == ("survival", "risk")
    assert_allclose(risk["upper"], [1, 1, 1, 1, 0, 0] - survival["lower"])
    for kind, table in [("difference", risk), ("ratio", resampled.table(scale="ratio"))]:
        expected = curves.contrast([2, 4], f"risk_{kind}")
        assert_allclose(table.loc[kind, "estimate"], expected["estimate"])
        assert_allclose(table.loc[kind, "se"], expected["se"], rtol=0.35)


def test_the_bootstrap_warns_of_few_events_and_few_clusters():
    with pytest.warns(wsurv.WsurvWarning, match=r"few events in the arm treatment=0 \(1 in"):
        resampled = counts(wsurv.SurvivalCurves, 20, 50, 1, 50).bootstrap(30, times=1)
    assert resampled.table(scale="ratio")["upper"].item() == np.inf
    with pytest.warns(wsurv.WsurvWarning, match="With 15 clusters"):
        by_cluster(15, lambda cluster: cluster % 2)[0].fit().bootstrap(5, times=1)
