"""Rubin's rules against R's mice, and what pooled results answer and refuse."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from scipy.special import stdtrit

import wsurv
from wsurv import CumulativeIncidence, DataError, HazardRatio, SurvivalCurves
from wsurv.estimators.few_clusters import NORMAL
from wsurv.inference.intervals.wald import ChiSquaredTest
from wsurv.inference.pooling import joint_tests as joint
from wsurv.inference.pooling.rubin import Rubin
from wsurv.tests.cohorts import cohort, imputations, model

R = json.loads((Path(__file__).parents[1] / "reference" / "pool.json").read_text())
LIMITS = ["estimate", "lower", "upper"]


def pooled(kind, data, **options):
    return wsurv.pool(model(kind, one, **options).fit() for one in imputations(data))


def pbc(kind):
    formula, frames = "Surv(time, event) ~ hepato", map(pd.DataFrame, R["data"])
    models = (kind.from_formula(formula, frame, confounders="age + chol") for frame in frames)
    return wsurv.pool([one.fit("ml", "survival_robust") for one in models])


def assert_like_r(values, name, columns):
    assert_allclose(np.ravel(values[columns]), [R[name][x] for x in columns], rtol=2e-5)


def test_the_hazard_ratio_equals_that_of_mice():
    hr = pbc(HazardRatio)
    table = hr.hazard_ratio()
    assert_like_r(np.log(table), "theta", LIMITS)
    assert_like_r(table, "theta", ["se", "pvalue"])
    assert_like_r(hr.missing_information(), "theta", ["within", "between", "df", "fmi"])
    assert_allclose(hr.conf_int(), np.log(table[["lower", "upper"]]))
    assert_allclose([hr.params.item(), hr.bse.item()], [R["theta"]["estimate"], R["theta"]["se"]])
    assert_allclose(hr.cov_params().iloc[0, 0], hr.bse.item() ** 2)
    assert_allclose(hr.wald_test().pvalue, hr.pvalues.item())
    assert_allclose(hr.wald_test(hr.conf_int().iloc[0, 1]).pvalue, 0.05)


def test_curves_equal_those_of_mice_on_each_scale():
    curves = pbc(SurvivalCurves)
    survival = curves.survival(3000).iloc[1]
    assert_like_r(np.log(-np.log(survival[["estimate"]].astype(float))), "loglog", ["estimate"])
    assert_allclose(np.log(-np.log(survival["upper"])), R["loglog"]["lower"], rtol=2e-5)
    assert_like_r(curves.contrast(3000), "difference", ["estimate", "se"])
    ratio = curves.contrast(3000, "risk_ratio")
    assert_like_r(np.log(ratio), "log_risk_ratio", ["estimate"])
    assert_like_r(ratio, "log_risk_ratio", ["se"])
    assert_like_r(curves.missing_information(3000), "difference", ["df", "fmi"])


def test_finite_complete_data_df_equal_those_of_mice():
    known = R["theta_12_df"]
    rubin = Rubin.of(np.array(known["q"]), np.array(known["u"]), 12)
    lower = rubin.estimate - stdtrit(rubin.df, 0.975) * rubin.se
    found = [rubin.df, rubin.fmi, rubin.pvalue, lower]
    assert_allclose(found, [known[x] for x in ("df", "fmi", "pvalue", "lower")], rtol=1e-7)


def test_joint_tests_on_paper():
    # Between variances 1 and 0, within 1 and 4: r = (4/3) * 1 / 2, and t = 4.
    estimates, within = np.array([[1.0, 2], [2, 2], [3, 2]]), np.array([np.diag([1.0, 4])] * 3)
    d1 = joint.of_estimates("", estimates, within, [NORMAL] * 3)
    assert_allclose(d1.pvalue, stats.f.sf((4 + 1) / 2 / (5 / 3), 2, 4 * 1.5 * 2.5**2 / 2))
    # The roots 2, 3 and 4 have variance 1: r = 4/3.
    d2 = joint.of_tests([ChiSquaredTest("", x, 2) for x in (4, 9, 16)])
    assert_allclose(d2.pvalue, stats.f.sf((29 / 6 - 8 / 3) / (7 / 3), 2, 1.75**2))


def test_joint_tests_hold_their_level():
    rng, rejected = np.random.default_rng(0), []
    for _ in range(600):
        # A third of the information is missing.
        estimates = rng.normal(0, 1.5**0.5, 3) + rng.normal(0, 0.5**0.5, (10, 3))
        d1 = joint.of_estimates("", estimates, np.array([np.eye(3)] * 10), [NORMAL] * 10)
        d2 = joint.of_tests([ChiSquaredTest("", x @ x, 3) for x in estimates])
        rejected.append([d1.pvalue < 0.05, d2.pvalue < 0.05])
    assert_allclose(np.mean(rejected, axis=0), 0.05, atol=0.027)


def test_few_clusters_give_the_complete_data_df():
    data = cohort(1, 300).assign(site=np.arange(300) % 12)
    hr = pooled(HazardRatio, data, cluster="site")
    references = [fit.record.cluster_correction.overall for fit in hr.fits]
    thetas = np.array([fit.params.item() for fit in hr.fits])
    scaled = [fit.bse.item() * x.scale for fit, x in zip(hr.fits, references, strict=True)]
    added, complete = thetas.var(ddof=1) * 4 / 3, np.mean([x.df for x in references])
    total = np.mean(np.square(scaled)) + added
    old, seen = 2 / (added / total) ** 2, (complete + 1) / (complete + 3) * complete
    df = 1 / (1 / old + 1 / (seen * (1 - added / total)))
    assert df < 11
    assert_allclose(hr.conf_int().iloc[0], stats.t.interval(0.95, df, thetas.mean(), total**0.5))


def three_arms(seed, n):
    data = cohort(seed, n)
    return data.assign(treatment=np.where(np.arange(n) % 3 == 1, 2, data["treatment"]))


def with_causes(data):
    return data.assign(event=data["event"] * (1 + np.arange(len(data)) % 4 // 3))


QUESTIONS = {
    HazardRatio: [
        lambda x: x.hazard_ratio(0.1, pairs="all"),
        lambda x: x.compare_variances(),
        lambda x: x.cov_params(),
        lambda x: x.e_value(),
        lambda x: x.table_one(median=["x2"]),
        lambda x: x.balance_table(),
        lambda x: x.balance_summary(),
        lambda x: x.outcome_table(100),
    ],
    SurvivalCurves: [
        lambda x: x.survival(),
        lambda x: x.risk([0, 1, 4, 99], "log"),
        lambda x: x.contrast([1, 4], "risk_ratio"),
        lambda x: x.contrast([2, 4], "cumulative_hazard_ratio", pairs="all"),
        lambda x: x.rmst(4),
        lambda x: x.quantile([0.2, 0.5]),
        lambda x: x.compare_variances([2]),
        lambda x: x.at_risk([2]),
    ],
    CumulativeIncidence: [
        lambda x: x.incidence([1, 4]),
        lambda x: x.survival(2),
        lambda x: x.contrast(4, 2),
        lambda x: x.time_lost(4, 2),
        lambda x: x.e_value(4),
    ],
}


@pytest.mark.tolerates("after_follow_up", "identical_fits", "wide_limits")
@pytest.mark.parametrize("kind", QUESTIONS)
@pytest.mark.parametrize("n", [70, 400])
def test_copies_of_one_fit_give_its_answers_with_a_warning(kind, n, warned):
    data = three_arms(2, n)
    data = with_causes(data) if kind is CumulativeIncidence else data
    fit = model(kind, data, reference=0).fit()
    copies = wsurv.pool([fit] * 3)
    assert warned[-1].code == "identical_fits"
    for question in QUESTIONS[kind]:
        assert_frame_equal(question(copies), question(fit), rtol=1e-7, atol=1e-10)
    arguments = [] if kind is HazardRatio else [[2, 4]]
    assert_allclose(copies.wald_test(*arguments).pvalue, fit.wald_test(*arguments).pvalue)


@pytest.mark.tolerates("arm_without_events", "ratio_of_zero", "wide_limits")
def test_an_arm_without_events_keeps_its_limits(warned):
    data = cohort(3).assign(event=lambda x: x["event"] * (1 - x["treatment"]))
    hr, curves = pooled(HazardRatio, data), pooled(SurvivalCurves, data)
    assert "arm_without_events" in [x.code for x in warned]
    uppers = [fit.hazard_ratio()["upper"].item() for fit in hr.fits]
    ratio = hr.hazard_ratio().iloc[0]
    assert ratio["estimate"] == ratio["lower"] == 0
    assert min(uppers) < ratio["upper"] < 1.1 * max(uppers)
    assert ratio["pvalue"] < 0.001
    for table in (curves.survival(3), curves.contrast(3), curves.contrast(3, "risk_ratio")):
        assert (table["lower"] < table["upper"]).all()
    assert (curves.rmst(3)["lower"] < curves.rmst(3)["upper"]).all()
    before_any = curves.contrast(0.5, "risk_ratio").iloc[0]
    assert (before_any["lower"], before_any["upper"]) == (0, np.inf)
    assert warned[-1].code == "ratio_of_zero"


def test_limits_for_all_pairs_at_once_are_wider():
    hr = pooled(HazardRatio, three_arms(4, 300), reference=0)
    each, together = (hr.hazard_ratio(pairs="all", simultaneous=x) for x in (False, True))
    assert_allclose(together["pvalue"], 1 - (1 - each["pvalue"]) ** 3)
    assert_allclose(together[LIMITS], hr.hazard_ratio(1 - 0.95 ** (1 / 3), pairs="all")[LIMITS])


def test_table_one_is_of_all_the_imputations():
    frames = imputations(cohort(5))
    table = pooled(HazardRatio, cohort(5)).table_one()["Before weighting", "treatment=1"]
    values = pd.concat(frames).query("treatment == 1")["x1"]
    spread = values.std(ddof=3)
    assert table["x1, mean (SD)"].item() == f"{values.mean():.2f} ({spread:.2f})"
    assert table["Subjects"].item() == str(len(values) // 3)


@pytest.mark.parametrize("kind", QUESTIONS)
def test_summaries_and_plots_have_the_labels(kind):
    data = with_causes(cohort(6)) if kind is CumulativeIncidence else cohort(6)
    results = pickle.loads(pickle.dumps(pooled(kind, data))).labelled(arms={0: "Old", 1: "New"})
    for text in (repr(results), results.summary().as_text()):
        assert "New" in text
        assert "mputations" in text
    assert (results.diagnostics()["fails_in"] <= 3).all()
    plots = ["plot_variances"] if kind is HazardRatio else ["plot", "plot_difference"]
    for name in [*plots, "plot_balance"]:
        assert getattr(results, name)().has_data()


def test_what_cannot_be_pooled_is_refused_by_name():
    curves = pooled(SurvivalCurves, cohort(7))
    for name in ("weights", "bootstrap", "influence", "propensity"):
        with pytest.raises(DataError, match=f"{name} cannot be pooled"):
            getattr(curves, name)
        assert not hasattr(curves, name)


@pytest.mark.tolerates("identical_fits")
@pytest.mark.parametrize("kind", [SurvivalCurves, CumulativeIncidence])
def test_a_pooled_band_is_that_of_one_fit_widened_for_the_imputation(kind):
    data, options = three_arms(2, 1500), {"times": [2, 3, 4, 5], "reps": 20_000}
    if kind is CumulativeIncidence:
        data, options["cause"] = with_causes(data), 1
    fit = model(kind, data, reference=0).fit()
    copies = wsurv.pool([fit] * 2).confidence_band(**options)
    assert_frame_equal(copies, fit.confidence_band(**options), atol=1e-3, rtol=0)

    curves = pooled(kind, data, reference=0)
    band = curves.confidence_band(**options)[:12]
    pointwise = (
        curves.incidence(options["times"], 1)
        if "cause" in options
        else curves.survival([2, 3, 4, 5])
    )
    assert_allclose(band[["estimate", "se"]], pointwise[["estimate", "se"]])
    widths = (band["upper"] - band["lower"]) / (pointwise["upper"] - pointwise["lower"])
    # Between the pointwise intervals and Bonferroni's for four times.
    assert widths.between(1.05, stats.norm.isf(0.025 / 4) / 1.96).all()
    assert curves.plot(interval="band").collections


DATA = cohort(8)
OTHERS = {
    "kind": lambda: model(SurvivalCurves, DATA).fit(),
    "outcome": lambda: HazardRatio.from_formula(
        "Surv(time, x3) ~ treatment", DATA, confounders="x1"
    ).fit(),
    "horizon": lambda: model(HazardRatio, DATA, horizon=4).fit(),
    "arms": lambda: model(HazardRatio, DATA, treated=0).fit(),
    "estimand": lambda: model(HazardRatio, DATA, estimand="att").fit(),
    "number of subjects": lambda: model(HazardRatio, DATA[80:]).fit(),
    "different subjects": lambda: model(HazardRatio, cohort(9)).fit(),
    "variance": lambda: model(HazardRatio, DATA).fit(cov_type="survival_robust"),
    "method": lambda: model(HazardRatio, DATA).fit("ml"),
    "confounders: only one has x3": lambda: model(HazardRatio, DATA, confounders="x1 + x2").fit(),
    "Call its fit": lambda: model(HazardRatio, DATA),
}


@pytest.mark.parametrize("fault", OTHERS)
def test_fits_that_do_not_belong_together_are_refused(fault):
    with pytest.raises(DataError, match=fault):
        wsurv.pool([model(HazardRatio, DATA).fit(), OTHERS[fault]()])


@pytest.mark.tolerates("censoring_certain")
@pytest.mark.parametrize("role", ["censoring", "outcome"])
def test_other_hazard_models_are_another_analysis(role):
    data = DATA.assign(time=np.ceil(DATA["time"]))
    fits = [model(wsurv.AIPWSurvivalCurves, data, **{role: x}).fit() for x in ("x1", "x2")]
    with pytest.raises(DataError, match=f"{role} terms: only one has x1, x2"):
        wsurv.pool(fits)


@pytest.mark.tolerates("outcomes_differ")
def test_fits_that_belong_together_are_accepted(warned):
    first, second = imputations(DATA, 2)
    renumbered = second[::-1].set_axis(range(1000, 1150))
    fits = [model(HazardRatio, first).fit(), model(HazardRatio, renumbered).fit("cal_ridge")]
    warned.clear()
    assert "cal_lin in 1, cal_ridge in 1" in wsurv.pool(fits).summary().as_text()
    assert not warned
    second.loc[:4, "treatment"] = 1 - second["treatment"]
    wsurv.pool([fits[0], model(HazardRatio, second).fit()])
    assert "treatment: up to 5" in str(warned[-1])
    scores = [wsurv.PropensityScore.from_formula("x3 ~ x1", x).fit() for x in (first, second)]
    assert_allclose(wsurv.pool(scores).balance(), (scores[0].balance() + scores[1].balance()) / 2)
    with pytest.raises(DataError, match="2 or more"):
        wsurv.pool(fits[:1])


@pytest.mark.tolerates("missing_values")
def test_only_a_large_loss_of_rows_points_to_pooling(warned):
    for lost in (3, 30):
        model(HazardRatio, DATA.assign(x1=DATA["x1"].mask(DATA.index < lost)))
    assert ["wsurv.pool" in str(x) for x in warned] == [False, True]


@pytest.mark.tolerates("outcomes_differ", "wide_limits")
@pytest.mark.parametrize("start", [0, 1])
def test_a_pooled_mean_time_is_at_most_the_length_of_its_period(start):
    data = cohort(0, 400)
    fits = [
        model(SurvivalCurves, data.assign(event=data.event * (data.index % k == 0)), start=start)
        for k in (1, 7)
    ]
    assert list(wsurv.pool(x.fit() for x in fits).rmst(4).upper[:2]) == [4 - start] * 2


@pytest.mark.parametrize("order", [1, -1])
def test_the_propensity_of_an_outcome_model_pools_with_one_fitted_alone(order):
    one, other = imputations(cohort(0, 300).assign(lost=lambda x: 1 - x["event"]), 2)
    alone = [
        wsurv.PropensityScore.from_formula("treatment ~ x1 + x2", x).fit() for x in (one, other)
    ]
    own = model(HazardRatio, one, confounders="x1 + x2", censoring="lost ~ x1").fit().propensity
    mixed, expected = wsurv.pool([own, alone[1]][::order]), wsurv.pool(alone[::order])
    for table in ("balance", "table_one", "flow_table"):
        assert_frame_equal(getattr(mixed, table)(), getattr(expected, table)())
    assert "pooled" in mixed.summary().title
