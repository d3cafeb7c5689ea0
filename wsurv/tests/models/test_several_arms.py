"""Three arms and more: against R, numerical derivatives, and the same fit under other labels."""

import functools
import json
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtr, softmax
from scipy.stats import studentized_range

import wsurv
from wsurv.inference.intervals.pairs import all_pairs
from wsurv.inference.intervals.simultaneous import LargestError
from wsurv.tests.codes import warns
from wsurv.tests.cohorts import cohort

R = json.loads((Path(__file__).parents[1] / "reference" / "colon.json").read_text())
COLON = pd.DataFrame(R["data"]).astype({"rx": pd.CategoricalDtype(["Obs", "Lev", "Lev+5FU"])})
TIMES = [2, 4]


def colon(kind, **options):
    terms = "age + sex + nodes + obstruct"
    formula = "Surv(time, status) ~ rx"
    return kind.from_formula(formula, COLON, confounders=terms, reference="Obs", **options)


def drugs(seed, n, arms="ABC"):
    data, rng = cohort(seed, n), np.random.default_rng([seed, 1])
    logs = np.outer(data["x1"] - data["x2"], np.linspace(0, 0.6, len(arms)))
    drawn = (rng.random((n, 1)) > softmax(logs, axis=1).cumsum(axis=1)).sum(axis=1)
    return data.assign(drug=np.array(list(arms))[drawn])


DATA = drugs(0, 600, "ABCD")


def model(kind, data=DATA, **options):
    options = {"reference": "A", "confounders": "x1 + x2", **options}
    return kind.from_formula("Surv(time, event) ~ drug", data, **options)


@pytest.mark.tolerates("weights_read_as_counts")
def test_multinomial_weights_curves_and_cox_model_equal_r():
    ratios = colon(wsurv.HazardRatio).fit("ml", "survival_robust")
    assert list(ratios.params.index) == ["rx[T.Lev]", "rx[T.Lev+5FU]"]
    assert_allclose(ratios.propensity.scores, R["scores"], atol=1e-7)
    assert_allclose(ratios.propensity.scores, R["polished"], atol=1e-11)
    close = functools.partial(assert_allclose, rtol=1e-7)
    close(ratios.params, R["theta"])
    close(ratios.cov_params(), R["robust"])
    close(ratios.wald_test().statistic, R["wald"])
    close(colon(wsurv.HazardRatio).fit("ml", "survival_naive").cov_params(), R["naive"])
    clustered = colon(wsurv.HazardRatio, cluster="group").fit("ml", "survival_robust")
    close(clustered.cov_params(), R["clustered"])
    curves = colon(wsurv.SurvivalCurves).fit("ml", "survival_robust")
    close(curves.survival([365, 1825])[["estimate", "se"]].T, [R["survival"], R["se"]])
    close(curves.logrank_test().statistic, R["score"])
    classical = colon(wsurv.SurvivalCurves).fit("unweighted").logrank_test("xie_liu")
    close([classical.statistic, classical.df], [*R["logrank"], 2])


@pytest.mark.tolerates("narrow_variance")
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("cal_lin", {}),
        ("cal_lin", {"estimand": "att", "treated": "C"}),
        ("ml", {}),
        ("ml", {"estimand": "atc"}),
        ("ml", {"estimand": "ato"}),
    ],
)
def test_influence_equals_the_numerical_derivative(method, options):
    data = drugs(1, 120)

    def fits(weights):
        cov_type = "stacked" if method == "ml" else "calibrated"
        kinds = wsurv.HazardRatio, wsurv.SurvivalCurves
        built = (model(kind, data, sampling_weights=weights, **options) for kind in kinds)
        return [one.fit(method, cov_type) for one in built]

    def estimates(log_factors):
        ratios, curves = fits(data["sampling"] * np.exp(log_factors))
        return np.append(ratios.params, curves.survival(TIMES)["estimate"])

    ratios, curves = fits(data["sampling"])
    influence = np.hstack([ratios.influence, curves.influence(TIMES)]) / len(data)
    for direction in np.random.default_rng(0).normal(size=(3, len(data))):
        slope = (estimates(1e-5 * direction) - estimates(-1e-5 * direction)) / 2e-5
        assert_allclose(direction @ influence, slope, atol=1e-8)
    assert_allclose(ratios.cov_params(), influence[:, :2].T @ influence[:, :2])


@pytest.mark.parametrize("method", ["cal_lin", "cal_ridge", "ml"])
@pytest.mark.parametrize("cluster", [None, "family"])
def test_whole_curves_have_the_covariance_of_their_influence(method, cluster):
    curves = model(wsurv.SurvivalCurves, cluster=cluster, sampling_weights="sampling").fit(method)
    times = np.arange(1, 7)
    influence = curves.influence(times) / len(DATA)
    influence = influence.groupby(DATA[cluster]).sum() if cluster else influence
    assert_allclose(curves.survival(times)["se"], np.sqrt((influence**2).sum()))
    for (arm, other), rows in curves.contrast(times, pairs="all").groupby(["arm", "reference"]):
        assert_allclose(rows["se"], np.sqrt(((influence[arm] - influence[other]) ** 2).sum()))


def test_each_arm_is_calibrated_to_the_target_population():
    for options, target in [
        ({}, DATA),
        ({"estimand": "att", "treated": "C"}, DATA.query("drug == 'C'")),
    ]:
        weights = model(wsurv.HazardRatio, **options).fit().weights
        sums = DATA[["x1", "x2"]].mul(weights, axis=0).groupby(DATA["drug"]).sum()
        assert_allclose(sums, [target[["x1", "x2"]].sum()] * 4, atol=1e-7)


@pytest.mark.parametrize("method", ["cal_lin", "cal_ridge", "ml", "unweighted", "refit"])
@pytest.mark.parametrize("events", [1.0, 0.08])
def test_labels_and_the_reference_change_no_comparison(method, events):
    data = DATA.assign(event=DATA["event"] * (DATA["own"] < 1 + 3 * events))
    other = dict(zip("ABCD", "zxwy", strict=True))

    def comparisons(data, names, reference):
        built = (
            model(x, data, reference=reference) for x in (wsurv.HazardRatio, wsurv.SurvivalCurves)
        )
        ratios, curves = (
            x.fit_regularized(alpha=0.02) if method == "refit" else x.fit(method) for x in built
        )
        chosen = {"pairs": [(names[a], names[b]) for a, b in all_pairs(4)], "simultaneous": True}
        tables = [
            ratios.hazard_ratio(**chosen),
            curves.contrast(TIMES, "risk_ratio", **chosen),
            curves.rmst(4, **chosen).loc["difference"],
        ]
        tests = [ratios.wald_test(), curves.logrank_test(), curves.wald_test(TIMES)]
        return np.append(
            pd.concat(x.loc[:, "estimate":] for x in tables), [x.pvalue for x in tests]
        )

    relabelled = comparisons(data.replace({"drug": other}), list(other.values()), "x")
    assert_allclose(relabelled, comparisons(data, "ABCD", "A"), rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("arms", [3, 4, 6])
def test_simultaneous_limits_of_equal_arms_are_tukeys(arms):
    matrix = np.array([np.eye(arms)[a] - np.eye(arms)[b] for a, b in all_pairs(arms)])
    family = LargestError([matrix @ matrix.T])
    critical = studentized_range.ppf(0.95, arms, np.inf) / np.sqrt(2)
    assert family.each(0.05) == pytest.approx(2 * (1 - ndtr(critical)), rel=0.02)
    assert family.overall(family.each(0.05)) == pytest.approx(0.05)


def test_simultaneous_limits_lie_between_plain_and_bonferroni():
    curves = model(wsurv.SurvivalCurves).fit()
    for table in (
        functools.partial(curves.contrast, TIMES),
        model(wsurv.HazardRatio).fit().hazard_ratio,
    ):
        joint = table(simultaneous=True)
        assert list(joint["arm"].unique()) == ["B", "C", "D"]
        assert (table()["upper"] < joint["upper"]).all()
        assert (joint["upper"] < table(alpha=0.05 / 3)["upper"]).all()


def test_an_arm_without_events_leaves_the_other_ratios_finite():
    data = DATA.assign(event=DATA["event"] * (DATA["drug"] != "A"))
    with warns("arm_without_events", match="drug=A"):
        ratios = model(wsurv.HazardRatio, data, confounders=None).fit()
    rest = model(wsurv.HazardRatio, data.query("drug != 'A'"), confounders=None, reference="B")
    found = ratios.hazard_ratio(pairs=[("C", "B"), ("D", "B")])
    assert_allclose(found.loc[:, "estimate":], rest.fit().hazard_ratio().loc[:, "estimate":])
    assert np.isinf(ratios.params).all()
    assert (ratios.hazard_ratio()["lower"] > 5).all()
    assert ratios.wald_test().pvalue < 1e-6


@pytest.mark.parametrize("method", ["cal_lin", "ml", "refit"])
def test_every_table_figure_and_bootstrap_has_every_arm(method):
    built = (model(kind) for kind in (wsurv.HazardRatio, wsurv.SurvivalCurves))
    ratios, curves = (x.fit_regularized() if method == "refit" else x.fit(method) for x in built)
    texts = [x.summary() for x in (ratios, curves, ratios.propensity, curves.censoring_test())]
    texts += [curves.rmst(4), curves.e_value(4), curves.quantile(), ratios.e_value()]
    texts += [curves.contrast(TIMES, "cumulative_hazard_ratio"), ratios.propensity.params]
    texts += [wsurv.compare([ratios]), wsurv.compare([curves]), ratios.compare_variances()]
    assert all("D" in str(text) for text in texts)
    assert list(ratios.terms) == list("ABCD")
    assert ratios.diagnostics().loc["means", "holds"]
    names = [*"ABCD", "B - A", "C - A", "D - A"]
    assert list(curves.confidence_band(reps=100)["arm"].unique()) == names
    resampled = curves.bootstrap(3, times=4)
    assert list(resampled.table().index.unique("arm")) == names
    assert_allclose(
        resampled.table(scale="ratio")["estimate"], curves.contrast(4, "risk_ratio")["estimate"]
    )
    assert_allclose(ratios.bootstrap(3).table()["estimate"], ratios.params)
    if method == "cal_lin":
        plots = [curves.plot, curves.plot_difference, ratios.plot_variances]
        for plot in [
            *plots,
            ratios.propensity.plot_overlap,
            lambda: wsurv.plot_comparison([ratios]),
        ]:
            figure = plot().figure
            assert any("D" in text.get_text() for text in figure.findobj(plt.Text))
            plt.close(figure)


@pytest.mark.parametrize("method", ["cal", "ml"])
def test_a_propensity_fit_is_reused_predicts_and_bootstraps(method):
    score = wsurv.PropensityScore.from_formula("drug ~ x1 + x2", DATA, reference="A").fit(method)
    reused = model(wsurv.HazardRatio, confounders=None, propensity=score, reference=None).fit()
    assert_allclose(reused.bse, model(wsurv.HazardRatio).fit(reused.method).bse)
    own = score.scores.to_numpy()[np.arange(len(DATA)), pd.factorize(DATA["drug"], sort=True)[0]]
    assert_allclose(1 / own, score.weights)
    if method == "ml":
        assert_allclose(score.glm_results["B"].predict(DATA), score.scores)
    assert score.bootstrap(3).table()["se"].gt(0).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: model(wsurv.HazardRatio).fit("cal"), "limited to two"),
        (lambda: model(wsurv.HazardRatio).fit_regularized("rca"), "limited to two"),
        (lambda: model(wsurv.SurvivalCurves).fit_regularized("rml"), "limited to two"),
        (lambda: model(wsurv.AIPWSurvivalCurves).fit(), "limited to two"),
        (lambda: model(wsurv.SurvivalCurves).fit().outcome_model("A", 2), "limited to two"),
        (lambda: model(wsurv.HazardRatio, estimand="att"), "needs treated="),
        (
            lambda: model(wsurv.HazardRatio).fit().hazard_ratio(pairs=("B", "E")),
            "'E' is not an arm",
        ),
        (lambda: model(wsurv.HazardRatio).fit().hazard_ratio(pairs="B"), "list of pairs"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(wsurv.DataError, match=message):
        call()


@pytest.mark.tolerates("arm_without_events")
def test_two_arms_without_events_are_told_that_their_ratio_is_missing():
    data = DATA.assign(event=DATA["event"] * DATA["drug"].isin(["B", "D"]))
    built = wsurv.HazardRatio.from_formula("Surv(time, event) ~ drug", data, reference="A")
    fit = built.fit()
    assert np.isinf(fit.params).tolist() == [True, False, True]
    of_reference, of_other = (x.text(fit.record.sample) for x in fit.record.cautions)
    assert "of an arm with events is infinite" in of_reference
    assert "drug=C has no events, like the reference, so their hazard ratio is NaN" in of_other


@pytest.mark.tolerates("imbalance_by_period")
@pytest.mark.parametrize("estimand", ["ate", "atc"])
def test_the_advice_on_censoring_can_be_followed_and_is_not_given_again(estimand):
    lost = np.random.default_rng(0).random(len(DATA)) < np.where(DATA["x1"] > 0.5, 0.5, 0.05)
    data = DATA.assign(time=DATA["time"].mask(lost, 1), event=DATA["event"].mask(lost, 0))

    def advice(**more):
        options = {"reference": "A", "confounders": "x1", "estimand": estimand, **more}
        fit = wsurv.SurvivalCurves.from_formula("Surv(time, event) ~ drug", data, **options).fit()
        texts = str(fit.censoring_test()), fit.diagnostics().loc["censoring", "advice"]
        return ['with censoring="terms"' in " ".join(text.split()) for text in texts]

    assert all(advice())
    assert not any(advice(censoring="x1"))


@pytest.mark.parametrize(
    ("barred", "remedy"),
    [("x3 * (drug != 'B')", "leaving them out"), ("x2 + 3 * (drug == 'B')", "whole arm")],
)
def test_separation_says_that_an_arm_is_ruled_out(barred, remedy):
    terms = pd.DataFrame({"x1": DATA["x1"], "barred": DATA.eval(barred, engine="python") * 1})
    with pytest.warns(wsurv.WsurvWarning, match=f"barred rules out an arm of drug.*{remedy}"):
        wsurv.PropensityScore(DATA["drug"], terms, reference="A").fit("ml")
