"""Relaxed calibration, and the line between a gap due to chance and a real one."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import wsurv
from wsurv.estimators.weights.calibration import RIDGE
from wsurv.tests.codes import warns
from wsurv.tests.cohorts import CONFOUNDERS, cohort, model

DATA = cohort(0, n=300)
TERMS = {"confounders": f"{CONFOUNDERS} + rare"}
KINDS = pytest.mark.parametrize("kind", [wsurv.HazardRatio, wsurv.SurvivalCurves])


def marked(data, controls=0, treated=0):
    """Add a category `rare` of so many controls, and one `other` of so many treated."""
    place = data.groupby("treatment").cumcount()
    rare, other = (data["treatment"] == 0) & (place < controls), (data["treatment"] == 1)
    return data.assign(rare=rare * 1, other=(other & (place < treated)) * 1)


@pytest.mark.tolerates("relaxed_balance")
@pytest.mark.parametrize("estimand", ["ate", "att", "atc"])
def test_weights_minimise_the_penalised_loss(estimand):
    data = marked(DATA, controls=3)
    x, c = data[["x1", "x2", "x3", "rare"]].to_numpy(), data["sampling"] / data["sampling"].mean()
    x = x - np.average(x, axis=0, weights=c)
    f = np.column_stack([np.ones(len(x)), x / np.sqrt(np.average(x**2, axis=0, weights=c))])
    target = data["treatment"].isin({"ate": [0, 1], "att": [1], "atc": [0]}[estimand])
    expected = target * 1.0
    for own in (data["treatment"] == arm for arm in (0, 1)):
        if target[~own].all():
            penalty = RIDGE * c[target].sum() / len(x)

            def loss(params, own=own, penalty=penalty):
                linear = f @ params
                return (
                    c @ np.where(own, np.exp(-linear), linear) + penalty * sum(params[1:] ** 2) / 2
                )

            expected += own * np.exp(-f @ minimize(loss, np.zeros(5), tol=1e-10).x)
    options = {"estimand": estimand, "sampling_weights": "sampling"}
    score = wsurv.PropensityScore.from_formula("treatment ~ x1 + x2 + x3 + rare", data, **options)
    with wsurv.ignore_warnings("relaxed_balance"):
        results = score.fit("cal_ridge")
    assert_allclose(results.weights, expected, rtol=1e-5)
    assert_allclose(results.weight_summary()["sum"], data["sampling"][target].sum())


@pytest.mark.tolerates("relaxed_balance")
@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_influence_is_close_to_the_numerical_derivative(estimand):
    # It leaves out only the effect of a subject on the terms' scales, which the penalty uses.
    data = marked(DATA, controls=3)

    def fit(weights):
        options = {"sampling_weights": weights, "estimand": estimand, **TERMS}
        return model(wsurv.HazardRatio, data, **options).fit("cal_ridge", "calibrated")

    nudges = 1e-5 * np.eye(len(data))[:12]
    slopes = [(fit(1 + e).params.item() - fit(1 - e).params.item()) / 2e-5 for e in nudges]
    influence = fit(np.ones(len(data))).influence / len(data)
    assert_allclose(influence[:12], slopes, atol=0.03 * influence.std())


@KINDS
def test_a_plain_fit_relaxes_over_a_chance_gap_and_warns_once(kind):
    built = model(kind, marked(DATA, controls=3), **TERMS)
    with warns("relaxed_balance") as caught:
        results = built.fit()
    (warning,) = caught
    assert re.search(
        r"arm treatment=1 has no counterpart for 3 subjects \(1% .* on rare\. Chance can explain"
        r".* left is 0\.1 standard deviations of rare",
        str(warning),
    )
    assert (results.method, results.cov_type) == ("cal_ridge", "calibrated_hc3")
    with warns("relaxed_balance"):
        assert_allclose(results.weights, built.fit("cal_ridge").weights)
    for method in ("cal_lin", "cal"):
        with pytest.raises(wsurv.PositivityError, match=r"3 subjects.*a plain fit\(\)"):
            built.fit(method)


@KINDS
def test_a_plain_fit_is_exact_where_it_can_be(kind):
    results = model(kind, DATA).fit()
    assert (results.method, results.cov_type) == ("cal_lin", "calibrated_hc3")
    assert results.balance()["after"].max() < 1e-9


@pytest.mark.tolerates("relaxed_balance")
def test_a_relaxed_score_is_reused_and_bootstrapped():
    data = marked(DATA, controls=3)
    score = wsurv.PropensityScore.from_formula(f"treatment ~ {TERMS['confounders']}", data).fit()
    fits = [model(wsurv.HazardRatio, data, **x).fit() for x in (TERMS, {"propensity": score})]
    assert score.method == fits[1].method == "cal_ridge"
    assert_allclose(*[fit.bootstrap(5).replicates for fit in fits])


@pytest.mark.tolerates("failed_resamples")
def test_the_bootstrap_of_a_plain_fit_loses_no_replicate_to_a_chance_gap():
    data = marked(DATA, controls=6, treated=1).eval("rare = rare + other")
    built = model(wsurv.HazardRatio, data, **TERMS)
    assert built.fit().method == "cal_lin"
    assert built.fit().bootstrap(30).failed == 0
    assert built.fit("cal_lin").bootstrap(30).failed > 5


def test_a_trifling_gap_in_a_large_cohort_is_answered_and_called_real():
    data = marked(cohort(1, n=20_000), controls=100)
    with pytest.warns(wsurv.WsurvWarning, match="100 subjects.*Chance cannot explain.*subset="):
        results = model(wsurv.HazardRatio, data, **TERMS).fit()
    assert results.balance()["after"].drop("rare").max() < 0.002


def test_a_wide_gap_in_a_tiny_cohort_is_refused():
    with pytest.raises(wsurv.PositivityError, match=r"15 subjects \(25%"):
        model(wsurv.HazardRatio, marked(cohort(2, n=60), controls=15), **TERMS).fit()


def sites(data, closed, size):
    """Spread subjects over sites, of which the first `closed` have `size` controls alone."""
    place = data.groupby("treatment").cumcount()
    apart = (data["treatment"] == 0) & (place < closed * size)
    return data.assign(site=np.where(apart, place // size, closed + place % 4))


@pytest.mark.parametrize("method", [None, "cal_ridge"])
@pytest.mark.parametrize(
    ("data", "terms", "count"),
    [
        (marked(DATA, controls=30), "rare", 30),
        (marked(DATA, controls=18, treated=18), "rare + other", 36),
        (sites(DATA, 1, 33), "C(site)", 33),
        (sites(DATA, 3, 14), "C(site)", 42),
        (marked(DATA, controls=45).eval("dose = x2 + 9 * rare"), "dose", 45),
        (marked(DATA, controls=60).eval("u = x1 + rare"), "u", 60),
    ],
    ids=["category", "both arms", "first level", "several levels", "range", "combination"],
)
def test_a_tenth_without_counterparts_is_refused(data, terms, count, method):
    with pytest.raises(wsurv.PositivityError, match="Chance cannot explain") as got:
        model(wsurv.HazardRatio, data, confounders=f"x1 + x3 + {terms}").fit(method)
    assert count <= len(got.value.subjects) <= count * 1.2


@pytest.mark.tolerates("dropped_terms", "separation")
@pytest.mark.parametrize("method", [None, "cal_lin"])
@pytest.mark.parametrize("estimand", ["ate", "att", "atc"])
@pytest.mark.parametrize("treated", [0, 40])
def test_every_remedy_on_offer_works_and_no_other_target_does(treated, estimand, method):
    data, terms = marked(DATA, controls=40, treated=treated), "x1 + rare + other"

    def works(method=method, **options):
        options = {"estimand": estimand, "confounders": terms, **options}
        try:
            return model(wsurv.HazardRatio, data, **options).fit(method), None
        except wsurv.PositivityError as error:
            return None, error

    results, error = works()
    if results:
        assert (estimand, treated) == ("att", 0)
        return
    message = str(error)
    if treated and estimand == "ate":
        assert all(f"treatment={arm} has no counterpart for 40 " in message for arm in (0, 1))
    for other in ("att", "atc"):
        assert (f'estimand="{other}"' in message) == bool(works(estimand=other)[0])
    assert 'estimand="ato"' in message
    assert works("ml" if 'method="ml"' in message else method, estimand="ato")[0]
    assert "subset=" in message
    assert works(subset=~data.index.isin(error.subjects))[0]
    assert "plain fit()" not in message


def test_the_overlap_population_is_fitted_by_a_plain_call_and_never_advised_to_itself():
    built = model(wsurv.HazardRatio, DATA, estimand="ato")
    assert_allclose(built.fit().params, built.fit("ml").params)
    assert built.fit_regularized(alpha=0.01).method == "rml"
    score = wsurv.PropensityScore(DATA["treatment"], DATA[["x1"]], estimand="ato")
    assert score.fit().method == score.fit_regularized(alpha=0.01).method == "ml"
    apart = pd.DataFrame.assign(DATA, x2=DATA["x2"] + 3 * DATA["treatment"])
    with pytest.raises(wsurv.PositivityError) as got:
        model(wsurv.HazardRatio, apart, estimand="ato").fit()
    assert "estimand=" not in str(got.value)


@pytest.mark.parametrize("labels", [3, 100, 300])
def test_advice_to_leave_subjects_out_allows_for_repeated_index_labels(labels):
    data = marked(DATA, controls=40).set_axis(np.arange(300) % labels)
    with pytest.raises(wsurv.PositivityError, match="leave these subjects out") as got:
        model(wsurv.HazardRatio, data, **TERMS).fit()
    assert ("first reset the index" in str(got.value)) == (labels < 300)


def strongly_confounded(seed):
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=300), rng.binomial(1, 0.4, 300)
    arm = rng.random(300) < 1 / (1 + np.exp(1.5 - 1.2 * x - 0.5 * z))
    return arm, pd.DataFrame({"x": x, "z": z, "rare": np.arange(300) == np.argmin(arm)})


@pytest.mark.parametrize("seed", range(8))
def test_a_rare_flag_does_not_change_the_verdict_on_other_terms(seed):
    arm, terms = strongly_confounded(seed)
    assert wsurv.PropensityScore(arm, terms[["x", "z"]]).fit().method == "cal"
    with pytest.warns(wsurv.WsurvWarning, match=r"for 1 subject \(.*\), on rare\S* Chance can "):
        assert wsurv.PropensityScore(arm, terms).fit().method == "cal_ridge"
    with pytest.raises(wsurv.PositivityError) as got:
        wsurv.PropensityScore(arm, terms).fit("cal")
    assert got.value.terms == ("rare",)


def test_a_rare_flag_does_not_hide_a_gap_in_a_combination():
    data = marked(DATA, controls=60).eval("u = x1 + rare")
    data["flag"] = (data.index == data.index[data["treatment"] == 0][-1]) * 1
    with pytest.raises(wsurv.PositivityError, match="combination of") as got:
        model(wsurv.HazardRatio, data, confounders="x1 + x3 + u + flag").fit()
    assert set(got.value.terms) == {"x1", "u"}
