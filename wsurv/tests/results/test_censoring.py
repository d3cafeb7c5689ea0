"""The test of whether censoring depends on covariates."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse, stats

import wsurv
from wsurv.tests.person_period import FORMULA, TERMS, cohort, expand

DATA = cohort(0, 600)


def curves(data=DATA, **options):
    options.setdefault("confounders", TERMS)
    return wsurv.SurvivalCurves.from_formula(FORMULA, data, **options).fit()


def text(test):
    return " ".join(str(test).split())


def expanded(own):
    """Return an arm's person-period table, without the end of the study."""
    times = np.unique(own["time"][~own["event"]])[:-1]
    subject, period, censored = expand(own, times, censoring=True)
    return own.iloc[subject], np.eye(len(times))[period], censored


def score_test(own, terms):
    """Return the censorings, statistic, degrees of freedom and p-value from statsmodels."""
    rows, intercepts, censored = expanded(own)
    null = sm.GLM(censored, intercepts, sm.families.Binomial()).fit(tol=1e-12)
    peer = null.model.score_test(
        null.params, exog_extra=rows[terms].to_numpy(float), observed=False
    )
    return [censored.sum(), np.squeeze(peer[0]), len(terms), np.squeeze(peer[1])]


@pytest.mark.parametrize("periods", [6, None])
def test_statistic_is_the_score_test_of_statsmodels(periods):
    data = cohort(1, 600, periods=periods)
    test = curves(data).censoring_test()
    for arm, own in data.groupby("treatment"):
        assert_allclose(test.table.loc[arm], score_test(own, TERMS), rtol=1e-7)


@pytest.mark.parametrize("cluster", [None, "family"])
def test_sandwich_statistic_on_the_expanded_table(cluster):
    test = curves(sampling_weights="sampling", cluster=cluster).censoring_test()
    for arm, own in DATA.groupby("treatment"):
        rows, intercepts, censored = expanded(own)
        weights = rows["sampling"].to_numpy()
        residual = sm.WLS(censored, intercepts, weights).fit().resid
        centered = rows[TERMS].apply(lambda x, d=intercepts, w=weights: sm.WLS(x, d, w).fit().resid)
        units = rows.index if cluster is None else rows[cluster].to_numpy()
        scores = centered.mul(weights * residual, axis=0).groupby(units).sum().to_numpy()
        statistic = scores.sum(axis=0) @ np.linalg.solve(scores.T @ scores, scores.sum(axis=0))
        assert_allclose(test.statistic[arm], statistic, rtol=1e-9)
        assert_allclose(test.pvalue[arm], stats.chi2.sf(statistic, 3))


def test_a_small_group_without_censoring_is_no_evidence_under_the_sandwich():
    data = cohort(2, 3000, dependence=0)
    data = data[data["event"] | (data["time"] == 6) | (data.index % 10 == 0)]
    group = data[data["event"]].groupby("treatment").head(40).index
    data = data.assign(group=data.index.isin(group))
    test = curves(data).censoring_test("group")
    assert "Variance, treatment=0: sandwich" in text(test)
    for arm, own in data.groupby("treatment"):
        assert_allclose(test.table.loc[arm], score_test(own, ["group"]), rtol=1e-7)


def test_many_rare_terms_do_not_inflate_the_level():
    rng, pvalues = np.random.default_rng(0), []
    for _ in range(100):
        failure, censoring = rng.exponential([[1], [3]], (2, 1000))
        columns = np.minimum(failure, censoring), failure < censoring, np.arange(1000) % 2
        fit = wsurv.SurvivalCurves(*columns).fit()
        pvalues += fit.censoring_test(1.0 * (rng.random((1000, 20)) < 0.02)).pvalue.tolist()
    assert np.mean(np.array(pvalues) >= 0.05) > 0.93


def test_text_says_what_follows():
    data = cohort(3, 600, dependence=1.2)
    dependent = pickle.loads(pickle.dumps(curves(data).censoring_test()))
    assert "the estimates are biased" in text(dependent)
    assert "Build the model with censoring=" in dependent._repr_html_()
    assert "no evidence" in text(dependent.summary(alpha=1e-30))
    assert "That is no proof" in text(curves(data).censoring_test("x2"))
    model = wsurv.AIPWSurvivalCurves.from_formula(
        FORMULA, data, confounders="x2 + x3", censoring="x1 + x2", horizon=4
    )
    augmented = model.fit().censoring_test()
    assert_allclose(augmented.table, curves(data, horizon=4).censoring_test().table)
    assert "This fit, by method='aipw', allows for that" in text(augmented)


@pytest.mark.parametrize("confounders", [None, "age + sex"])
def test_administrative_censoring_leaves_nothing_to_test(confounders):
    model = wsurv.SurvivalCurves.from_formula(
        "Surv(months, death) ~ qsmk", wsurv.datasets.load_nhefs(), confounders=confounders
    )
    test = model.fit().censoring_test()
    assert "There is nothing to test" in text(test)
    assert test.pvalue.isna().all()
    assert test.table["censored"].tolist() == [0, 0]


def test_each_arm_is_judged_alone():
    data = DATA.assign(event=DATA["event"] | (DATA["treatment"] == 0))
    data["treatment"] = data["treatment"].map({0: "b", 1: "a"})
    test = curves(data, treated="a").censoring_test()
    assert test.df.to_dict() == {"b": 0, "a": 3}
    assert_allclose(test.statistic["a"], curves().censoring_test().statistic[1])
    assert "treatment=b, nobody is censored" in text(test)


def test_terms():
    expected, crude = curves().censoring_test().table, curves(confounders=None)
    for terms in ("x1 + x2 + x3 + I(x1 - x2) + I(0 * x1)", DATA[TERMS] * 1e3 + 1e6):
        assert_allclose(crude.censoring_test(terms).table, expected)
    assert "no term varies" in text(crude.censoring_test("1"))
    with pytest.raises(wsurv.DataError, match="Name the terms"):
        crude.censoring_test()


def test_a_term_too_rare_to_test_is_left_out_by_name():
    data = DATA.assign(
        rare=1.0 * DATA.index.isin(DATA[~DATA["event"]].groupby("treatment").head(1).index)
    )
    test = curves(data).censoring_test([*TERMS, "rare"])
    assert_allclose(test.table, curves().censoring_test().table)
    assert "too rare or skewed to test: rare" in text(test)


@pytest.mark.tolerates("few_clusters")
@pytest.mark.parametrize(
    ("data", "options", "lacking"),
    [
        (DATA[:80], {}, "censorings"),
        (DATA.assign(site=DATA.index % 8), {"cluster": "site"}, "clusters"),
        # One subject in each arm outlasts the end of the study, and nobody drops out before it.
        (
            DATA.assign(
                event=DATA["event"] | (DATA["time"] < 6),
                time=DATA["time"].mask(DATA.groupby("treatment").cumcount() == 0, 7),
            ),
            {},
            "censorings",
        ),
    ],
)
def test_too_little_to_test_gives_no_p_value_and_is_no_pass(data, options, lacking):
    fit = curves(data, **options)
    assert fit.censoring_test().pvalue.isna().all()
    assert text(fit.censoring_test()).count(f"too few {lacking}") == 2
    checks = fit.diagnostics()
    assert checks.loc["censoring", "holds"] is pd.NA
    # Neither a terminal nor a notebook cuts off the advice.
    for shown in (" ".join(repr(checks).split()), checks._repr_html_()):
        assert checks.loc["censoring", "advice"] in shown


def test_after_a_lasso_the_selected_terms_are_tested():
    noise = sparse.random(len(DATA), 700, density=0.05, random_state=0)
    exog = sparse.hstack([sparse.csc_array(DATA[TERMS].to_numpy()), noise]).tocsc()
    model = wsurv.SurvivalCurves(DATA["time"], DATA["event"], DATA["treatment"], exog)
    fit = model.fit_regularized("rml", alpha=0.055)
    (selected,) = fit.regularization.selected.values()
    columns = [fit._sample.confounders.names.index(name) for name in selected]
    expected = curves().censoring_test(exog[:, columns].toarray())
    assert expected.pvalue.notna().all()
    assert_allclose(fit.censoring_test().table, expected.table)
    assert f"the {len(selected)} of 703 that the lassos selected" in text(fit.censoring_test())


def test_distinct_times_need_no_table_of_subjects_by_times():
    test = curves(cohort(4, 100_000, periods=None, dependence=0.1)).censoring_test()
    assert (test.table["censored"] > 10_000).all()
    assert (test.pvalue < 1e-6).all()


def test_imputations_are_pooled_by_d2():
    rng = np.random.default_rng(0)
    fits = [curves(DATA.assign(x2=DATA["x2"] + rng.normal(0, 0.5, len(DATA)))) for _ in range(3)]
    each = np.array([fit.censoring_test().statistic for fit in fits])
    increase = 4 / 3 * np.sqrt(each).var(axis=0, ddof=1)
    d2 = (each.mean(axis=0) / 3 - 2 * increase) / (1 + increase)
    pooled = wsurv.pool(fits).censoring_test()
    assert_allclose(pooled.pvalue, stats.f.sf(d2, 3, 2 / 3 * (1 + 1 / increase) ** 2), rtol=1e-6)
    assert "3, pooled by D2" in text(pooled)
