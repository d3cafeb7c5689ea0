"""The release 07e3370: its public names and parameters, and the tables of every class."""

import functools

import numpy as np
import pandas as pd

import wsurv

from .recording import Release, asked, pooled

REFERENCES = {"arm": None, "dose": "none"}


@functools.cache
def cohort(n=4000, imputation=None):
    """Confounded arms of unequal size. By time 8 every arm has many events of each cause."""
    rng = np.random.default_rng(2)
    x, z, sex = rng.normal(size=n), rng.uniform(-1, 1, n), rng.integers(0, 2, n)
    treated = rng.random(n) < 1 / (1 + np.exp(0.4 - 0.6 * x + 0.4 * z - 0.2 * sex))
    dose = np.where(treated, "high", np.where(rng.random(n) < 0.45 + 0.1 * z, "low", "none"))
    survival = rng.exponential(14 * np.exp(0.3 * z - 0.4 * x + 0.2 * treated))
    exact = np.minimum(survival, np.minimum(rng.uniform(0, 60, n), 20))
    event = (exact == survival).astype(int)
    columns = {
        "time": np.ceil(exact),
        "exact": exact,
        "event": event,
        "fate": event * rng.integers(1, 3, n),
        "arm": treated.astype(int),
        "dose": dose,
        "entry": np.floor(exact * rng.random(n)) * (rng.random(n) < 0.3),
        "sampling": rng.uniform(0.5, 2, n),
        "own": rng.uniform(1, 3, n),
        "family": np.arange(n) // 2,
        "site": rng.integers(0, 12, n),
        "rare": event * (rng.random(n) < 0.01),
    }
    if imputation is not None:
        x[::4] += np.random.default_rng(imputation).normal(size=len(x[::4]))
    return pd.DataFrame({**columns, "x": x, "z": z, "sex": sex})


def model(kind, outcome="time, event", arm="arm", n=4000, imputation=None, **options):
    options = {"confounders": "x + z + sex", "reference": REFERENCES[arm], **options}
    return kind.from_formula(f"Surv({outcome}) ~ {arm}", cohort(n, imputation), **options)


def scores(arm="arm", imputation=None):
    formula, data = f"{arm} ~ x + z + sex", cohort(4000, imputation)
    return wsurv.PropensityScore.from_formula(formula, data, reference=REFERENCES[arm])


NAMES = {
    "wsurv": wsurv,
    "cohort": cohort,
    "scores": scores,
    "hr": functools.partial(model, wsurv.HazardRatio),
    "curves": functools.partial(model, wsurv.SurvivalCurves),
    "risks": functools.partial(model, wsurv.CumulativeIncidence, outcome="time, fate"),
    "aipw": functools.partial(model, wsurv.AIPWSurvivalCurves),
    "T": [8, 14],
    "CHECKS": ["positivity", "means", "distributions", "largest weight", "effective size"],
    "WORDS": {
        "variables": {"x": "Age", "sex": "Sex"},
        "levels": {"sex": {0: "Male", 1: "Female"}},
        "arms": {0: "Usual care", 1: "Surgery"},
    },
}


WEIGHTING = """method; estimand; nobs; effective_sample_size; weight_summary(); balance();
    balance_summary(); balance_table(); flow_table(); table_one(); diagnostics().loc[CHECKS]"""
ONE_FIT = "weights; terms; censoring_test(); propensity.params"
RATIO = "hazard_ratio(); wald_test()"
ALL_RATIO = f"""{RATIO}; hazard_ratio(0.1); params; bse; tvalues; pvalues; conf_int(); cov_params();
    cov_type; wald_test(0.1); e_value(); compare_variances(); proportional_hazards_test();
    summary(); outcome_table(per=100)"""
CURVES = "survival(T); contrast(T, 'risk_ratio'); rmst(14); logrank_test(); wald_test(T)"
ALL_CURVES = f"""{CURVES}; survival(); risk(T, 'log', 0.1); contrast(T); quantile(0.3); e_value(T);
    contrast(T, 'risk_difference'); contrast(T, 'cumulative_hazard_ratio'); at_risk(T);
    contrast(T, 'hazard_ratio'); compare_variances(T); summary(T); cov_type"""
RISKS = "incidence(T); contrast(14, 2); time_lost(14, 1); gray_test(1)"
ALL_RISKS = f"""{RISKS}; causes; survival(T); incidence(T, 2, 'log', 0.1); contrast(T); at_risk(T);
    contrast(T, 1, 'risk_ratio'); time_lost(14); wald_test(T, 2); e_value(T, 1); outcome_table();
    compare_variances(T, 1); summary(T)"""
PAIRS = "pairs='all', simultaneous=True"
RATIO_PAIRS = f"{RATIO}; hazard_ratio(pairs=[('none', 'low')]); hazard_ratio({PAIRS}); cov_params()"
CURVE_PAIRS = f"{CURVES}; contrast(T, pairs='all'); contrast(14, {PAIRS}); rmst(14, {PAIRS})"
RISK_PAIRS = f"{RISKS}; contrast(14, 1, {PAIRS}); time_lost(14, 2, pairs='all')"
GROUPS = "table(); interaction_test()"
ALL_GROUPS = f"{GROUPS}; table(0.1, overall=True); summary(); measure"
RESAMPLES = "table(); table(0.2, scale='ratio')"
ALL_RESAMPLES = f"{RESAMPLES}; bse; replicates; failures; summary()"

# Every arm has many events and many left at risk, and clusters are many and equal: all is held.
AMPLE = {
    "hr().fit()": asked(ALL_RATIO, WEIGHTING, ONE_FIT, "influence; linear_fallbacks()"),
    "hr(arm='dose').fit()": asked(RATIO_PAIRS, WEIGHTING, "summary(); e_value()"),
    "hr(outcome='time, fate', cause=2).fit()": asked(RATIO),
    "hr(outcome='time, fate', cause=2, hazard='subdistribution').fit()": asked(RATIO),
    "hr(outcome='entry, time, event').fit()": asked("entry_test(); outcome_table()"),
    "hr(confounders=None, weights='own').fit()": asked(RATIO),
    "hr().fit('cal_ridge')": asked(RATIO),
    "hr().fit().labelled(**WORDS)": asked(ALL_RATIO, WEIGHTING),
    "hr().fit().trimmed(0.2, 0.8)": asked("flow_table(); nobs"),
    "hr().fit_regularized('rml', 0.01).regularization": asked("coefficients; penalties; selected"),
    "curves().fit()": asked(
        ALL_CURVES,
        "confidence_band(T); influence(T); logrank_test('xie_liu'); outcome_model(1, 8).params",
    ),
    "curves(arm='dose').fit()": asked(CURVE_PAIRS, "summary(T); e_value(14); quantile(0.3)"),
    "curves().fit().labelled(**WORDS)": asked(CURVES, "summary(T); at_risk(T)"),
    "aipw().fit()": asked(CURVES, "summary(T)"),
    "risks().fit()": asked(ALL_RISKS, "confidence_band(T, 1); influence(T, 1)"),
    "risks(arm='dose').fit()": asked(RISK_PAIRS),
    "risks().fit().labelled(**WORDS, causes={1: 'Relapse', 2: 'Death'})": asked(RISKS),
    "scores().fit()": asked(WEIGHTING, "params; scores; weights; summary(); glm_results[1].bse"),
    "scores('dose').fit('ml')": asked("params; scores; weight_summary(); balance_summary()"),
    "hr().subgroups(['sex', 'z > 0'])": asked(ALL_GROUPS, "fits['sex', 1].bse; overall.bse"),
    "hr(arm='dose').subgroups('sex')": asked(GROUPS),
    "hr().subgroups('sex').labelled(**WORDS)": asked(GROUPS),
    "curves().subgroups('sex', times=T)": asked(ALL_GROUPS),
    "risks().subgroups('sex', times=14, kind='risk_ratio', cause=1)": asked(GROUPS),
    pooled("hr().fit()"): asked(ALL_RATIO, WEIGHTING, "missing_information(); imputations"),
    pooled("hr(arm='dose').fit()"): asked(RATIO_PAIRS),
    pooled("hr().fit()") + ".labelled(**WORDS)": asked(RATIO, "table_one(); fits[0].params"),
    pooled("hr().fit()") + ".trimmed(0.2, 0.8)": asked(RATIO),
    pooled("curves().fit()"): asked(ALL_CURVES, "missing_information(T)"),
    pooled("curves().fit()") + ".truncated()": asked(CURVES),
    pooled("curves(arm='dose').fit()"): asked(CURVE_PAIRS),
    pooled("risks().fit()"): asked(ALL_RISKS, "missing_information(T, 1)"),
    pooled("risks(arm='dose').fit()"): asked(RISK_PAIRS),
    pooled("hr().subgroups('sex')"): asked(ALL_GROUPS, "parts[0].table()"),
    pooled("curves().subgroups('sex', times=14)"): asked(GROUPS),
    pooled("scores().fit()"): asked(WEIGHTING, "summary(); imputations"),
    "hr().fit().bootstrap(5)": asked(ALL_RESAMPLES, "table(scale='log')"),
    "hr(arm='dose', cluster='family').fit().bootstrap(5)": asked(RESAMPLES),
    "hr().fit().trimmed(0.2, 0.8).bootstrap(5)": asked(RESAMPLES),
    "curves().fit().bootstrap(5, times=T)": asked(ALL_RESAMPLES, "table(scale='risk')"),
    "curves(arm='dose').fit().bootstrap(5, times=14)": asked(RESAMPLES),
    "risks().fit().bootstrap(5, times=T, cause=2)": asked(RESAMPLES, "table(scale='risk')"),
    "scores().fit().bootstrap(5)": asked("table(); bse"),
    "wsurv": asked(
        """compare([hr().fit('ml'), hr().fit()]);
        compare({'all': hr(arm='dose').fit()}, scale='ratio');
        compare([curves().fit('ml'), curves().fit()], T);
        compare({'all': curves(arm='dose').fit()}, 14, 0.1, scale='risk');
        standardized_difference(curves().fit('ml'), curves().fit(), T);
        interactions(cohort(), 'x + z + sex'); discretize(cohort()['exact'], 5)"""
    ),
    "wsurv.report(curves().fit(), hr().fit(), times=T, title='A study')": asked(
        "title; methods.count('weight') > 0; as_html().count('A study') > 0"
    ),
}
DESIGNS = [
    "outcome='exact, {}'",
    "outcome='entry, time, {}'",
    "outcome='entry, time, {}', start=2, horizon=16",
    "outcome='time, {}', cluster='family'",
    "outcome='time, {}', sampling_weights='sampling', estimand='att'",
]
for name, status, questions in [
    ("hr", "event", RATIO),
    ("curves", "event", CURVES),
    ("risks", "fate", RISKS),
]:
    calls = [f"{name}({design.format(status)}).fit()" for design in DESIGNS]
    for call in [*calls, f"{name}().fit().trimmed(0.2, 0.8)", f"{name}().fit().truncated(0.95)"]:
        AMPLE[call] = AMPLE.get(call, []) + asked(questions)

# Few events, but no weights or clusters, and many left at risk: the limits of one estimate were
# right, and are held. Joint tests are not asked.
RARE = "outcome='time, rare'"
PLAIN_FEW_EVENTS = {
    f"hr({RARE}, confounders=None).fit()": asked("hazard_ratio(); conf_int()"),
    f"curves({RARE}, confounders=None).fit()": asked(
        "survival(T); contrast(T); contrast(T, 'risk_ratio'); rmst(14)"
    ),
    "risks(outcome='time, fate * rare', confounders=None).fit()": asked(
        "incidence(T); contrast(14)"
    ),
}

# Later releases correct these limits and p-values, so their columns must only be there.
SPARSE = {
    call: asked(questions)
    for design in [RARE, f"{RARE}, sampling_weights='sampling'", "cluster='site'", "n=80"]
    for call, questions in [
        (f"hr({design}).fit()", RATIO),
        (f"curves({design}).fit()", CURVES),
        (pooled(f"hr({design}).fit()"), RATIO),
    ]
} | {
    f"curves({RARE}, arm='dose').fit()": asked("contrast(14, pairs='all'); logrank_test()"),
    f"hr({RARE}).subgroups('sex')": asked("table()"),
    "risks(cluster='site').fit()": asked(RISKS),
    pooled(f"curves({RARE}).fit()"): asked(CURVES),
}


FUNCTIONS = """
    pool report compare plot_comparison standardized_difference plot_standardized_difference
    interactions discretize datasets.load_nhefs simulation.simulate simulation.true_values
    simulation.run simulation.summarize HazardRatio SurvivalCurves CumulativeIncidence
    AIPWSurvivalCurves PropensityScore
""".split()  # noqa: SIM905
# The import paths of most classes are not public, so each is reached through a call.
CLASSES = {
    "HazardRatio": "hr()",
    "SurvivalCurves": "curves()",
    "CumulativeIncidence": "risks()",
    "AIPWSurvivalCurves": "aipw()",
    "PropensityScore": "scores()",
    "HazardRatioResults": "hr().fit()",
    "SurvivalCurvesResults": "curves().fit()",
    "CumulativeIncidenceResults": "risks().fit()",
    "PropensityScoreResults": "scores().fit()",
    "SubgroupResults": "hr().subgroups('sex')",
    "Summary": "hr().fit().summary()",
    "ChiSquaredTest": "hr().fit().wald_test()",
    "CensoringTest": "hr().fit().censoring_test()",
    "EntryTest": "hr(outcome='entry, time, event').fit().entry_test()",
    "BootstrapResults": "hr().fit().bootstrap(2)",
    "RegularizationResults": "hr().fit_regularized('rml', 0.01).regularization",
    "PooledHazardRatio": pooled("hr().fit()"),
    "PooledSurvivalCurves": pooled("curves().fit()"),
    "PooledCumulativeIncidence": pooled("risks().fit()"),
    "PooledSubgroups": pooled("hr().subgroups('sex')"),
    "pooled propensity scores": pooled("scores().fit()"),
    "Report": "wsurv.report(curves(n=400).fit())",
}
# The release's API page hid these members, or did not list them.
NOT_PUBLIC = """
    check reader record thetas with_labels cause_label remarks cautions any_event
""".split()  # noqa: SIM905


RELEASE = Release(
    "07e3370", NAMES, FUNCTIONS, CLASSES, NOT_PUBLIC, AMPLE | PLAIN_FEW_EVENTS, SPARSE
)

if __name__ == "__main__":
    print(RELEASE.record())
